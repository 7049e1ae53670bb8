"""Filling the gaps in a covariate by a harmonic regression, and taking its long-term average."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import fdtrc

from gradmatch.core.arrays import Floats, Mask
from gradmatch.core.errors import InputError
from gradmatch.likelihood.time_grid import harmonics

_MAX_HARMONICS = 12  # features half a month wide, in a year
# Shares of a cycle. A filled value over 18 days from any measured date, in a hole of over ten weeks, is extrapolated.
_FAR_FROM_KNOWN, _LONG_HOLE = 0.05, 0.2


@dataclass(frozen=True)
class Filled:
    """A covariate with no gaps.

    `error` and `autocorrelation` are the s.d. and lag-one correlation of the fit's residuals. `unseen` is the share of
    the cycle taken by a season that was filled without ever being measured.
    """

    values: Floats
    period: float | None = None
    order: int = 0
    error: float = 0.0
    autocorrelation: float = 0.0
    unseen: float = 0.0


def _regressions(phase: Floats, values: Floats, most: int) -> Callable[[int], tuple[Floats, float]]:
    """For each order up to `most`, the fitted values and the sum of the squared residuals."""
    design, seen = np.column_stack([np.ones(len(phase)), harmonics(phase, most)]), ~np.isnan(values)
    known, centre = design[seen], values[seen].mean()
    gram, cross = known.T @ known + 1e-10 * len(known) * np.eye(known.shape[1]), (values[seen] - centre) @ known

    def regress(order: int) -> tuple[Floats, float]:
        size = 1 + 2 * order
        fitted = centre + design[:, :size] @ np.linalg.solve(gram[:size, :size], cross[:size])
        return fitted, float(np.sum((values - fitted)[seen] ** 2))

    return regress


def strongest_period(time: Floats, values: Floats) -> float:
    """That of the best single sine, among those that the series holds at least twice."""
    seen, span = ~np.isnan(values), time[-1] - time[0]
    even = np.interp(np.linspace(time[0], time[-1], len(time)), time[seen], values[seen] - values[seen].mean())
    power = np.abs(np.fft.rfft(even, 4 * len(time)))
    cycles = (8 + power[8:].argmax()) / 4 * (len(time) - 1) / len(time)

    def misfit(cycles: float) -> float:
        return _regressions((time - time[0]) * cycles / span, values, 1)(1)[1]

    return float(span / minimize_scalar(misfit, bounds=(cycles - 0.3, cycles + 0.3), options={"xatol": 1e-3}).x)


def fill(name: str, time: Floats, values: Floats, period: float | None) -> Filled:
    """Add harmonics while an F test at 5% asks for the next. The second is tried even if the first fails."""
    seen = ~np.isnan(values)
    if seen.all():
        return Filled(values)
    if seen.sum() < max(8, len(values) / 4):
        raise InputError(
            f"The covariate {name!r} has only {seen.sum()} of {len(values)} values, too few to fill the rest."
        )
    period = strongest_period(time, values) if period is None else period
    phase = (time - time[0]) / period
    most = min(_MAX_HARMONICS, int(period / np.median(np.diff(time)) / 2 - 0.02), (seen.sum() - 3) // 4)
    regress = _regressions(phase, values, max(most, 0))
    order, (fitted, squares) = 0, regress(0)
    for trial in range(1, most + 1):
        better, less = regress(trial)
        added, spare = 2 * (trial - order), seen.sum() - 1 - 2 * trial
        if fdtrc(added, spare, max(squares - less, 0) / added / max(less / spare, 1e-300)) < 0.05:
            order, fitted, squares = trial, better, less
        elif order or trial > 1:
            break
    residuals = np.where(seen, values - fitted, 0.0)
    variance = squares / (seen.sum() - 1 - 2 * order)
    autocorrelation = residuals[1:] @ residuals[:-1] / max(np.sum(seen[1:] & seen[:-1]) * variance, 1e-300)
    error, autocorrelation = float(np.sqrt(variance)), float(np.clip(autocorrelation, 0, 0.99))
    return Filled(
        np.where(seen, values, fitted), period, order, error, autocorrelation, _unseen(phase, seen) if most else 0.0
    )


def _unseen(phase: Floats, seen: Mask) -> float:
    """The longest part of the cycle that has gaps and no values, or 0 if it is short enough to interpolate."""
    known, wanted = np.sort(phase[seen] % 1), phase[~seen] % 1
    known = np.concatenate([[known[-1] - 1], known, [known[0] + 1]])
    later = np.searchsorted(known, wanted)
    inside = np.minimum(known[later] - wanted, wanted - known[later - 1]) > _FAR_FROM_KNOWN
    widest = float(((known[later] - known[later - 1]) * inside).max())
    return widest if widest > _LONG_HOLE else 0.0


def mean_weights(time: Floats) -> Floats:
    """Each row's share of the long-term average: equal, if the times are even."""
    spans = np.gradient(time)
    return spans / spans.sum()
