"""Whether a system's groups are as alike as its model takes them to be, and long enough for what each has of its own.

About the fitted path the equations are nearly linear, so the error of predicting each count from the one before has a
tridiagonal covariance. A group that grows faster than the rest, or to another size, shifts its errors in a known
direction. The size of that shift is a random effect, whose variance is tested by a likelihood ratio.
`simulations/doubtful_inputs.py` measures the false alarms and the power.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.special import chdtri

from gradmatch.core.arrays import Floats, Indices
from gradmatch.systems.estimate import SystemEstimate
from gradmatch.systems.language.errors import SIZE
from gradmatch.systems.language.field import Reader
from gradmatch.systems.problem.grids import read_nodes

_FALSE_ALARM_RATE = 0.02  # for a fit, shared among its tests
_LEAST_GROUPS = 3  # two differ in one way only, which a treatment's effect would take up
_NUDGE = 1e-4  # of a log size, for the slope of a rate
_NOISE_RATIOS = np.r_[0, np.geomspace(0.01, 100, 9)]  # of the process's variance in one step to the error's
_EFFECT_RATIOS = np.geomspace(0.03, 1e4, 16)  # of the variance among groups to that of one group's estimate
# Nickell's (1981) bias is of the order of the root of groups over times, in standard errors. At this ratio it is 0.7.
_GROUPS_PER_TIME, _MANY_GROUPS = 0.5, 5
_CLEAR_NOISE = 0.3  # the standard error of the log of a process noise, below which it is plainly not zero


def fitted_reader(estimate: SystemEstimate, sizes: Floats, time: Floats, group: Any) -> Reader:
    """Reads covariates, and states from their `sizes` at the nodes."""

    def read(name: str, lag: float) -> Floats:
        if name in estimate.model.covariates:
            return estimate.data.covariate(name, time - lag, group)
        return read_nodes(estimate.grid, sizes[:, estimate.equations.index[name]], time - lag, group)

    return read


def group_warnings(estimate: SystemEstimate) -> Iterator[str]:
    if len(estimate.data.labels) >= _LEAST_GROUPS:
        yield from _short_groups(estimate)
        yield from _unlike_groups(estimate)


def _short_groups(estimate: SystemEstimate) -> Iterator[str]:
    model, data = estimate.model, estimate.data
    own = [name for name, each in model.parameters.items() if each.per_group]
    shared = [name for name, each in model.parameters.items() if not each.per_group and each.fixed is None]
    noises = (estimate.quantities[f"process_sd.{name}"] for name in model.states)
    groups = len(data.labels)
    times = np.count_nonzero(~data.clock._take(data.seen)._repeats()) / groups
    if (
        own
        and (shared := [*shared, *model.curves])
        and groups >= max(_MANY_GROUPS, _GROUPS_PER_TIME * times)
        and any(each.value > 0 and each.se < _CLEAR_NOISE for each in noises)
    ):
        yield (
            f"Each of {groups:,} groups has its own {', '.join(own)}, from only about {times:.0f} times. That biases "
            f"what they share ({', '.join(shared)}), usually towards a faster return to equilibrium, and more groups "
            "only narrow the intervals around the wrong value. Use longer series, or explain the groups' differences "
            "by a covariate."
        )


def _unlike_groups(estimate: SystemEstimate) -> Iterator[str]:
    columns = {name: each.measures for name, each in estimate.model.observations.items() if each.measures}
    with np.errstate(all="ignore"):
        ratios = {name: _likelihood_ratios(estimate, name, state) for name, state in columns.items()}
    # A variance cannot be negative, which halves the chance of each ratio.
    critical = chdtri(1, 2 * _FALSE_ALARM_RATE / max(sum(map(len, ratios.values())), 1))
    if unlike := [name for name, own in ratios.items() if max(own, default=0) > critical]:
        yield (
            f"The groups differ in {', '.join(unlike)} by more than the model allows. The intervals take them to be "
            "alike, so they are too narrow, and a treatment can seem to have an effect that it has not. Give the "
            "parameter that differs per_group = true, and compare treatments by the groups' own estimates."
        )


def _likelihood_ratios(estimate: SystemEstimate, column: str, state: str) -> list[float]:
    """For groups that differ by a constant rate, in their pace, and in the size to which they return."""
    data, grid, equations, fit = estimate.data, estimate.grid, estimate.equations, estimate.columns[column]
    k, own, error = equations.index[state], estimate.model.states[state], estimate.model.observations[column].family
    values = data.observed[column]
    used = np.isfinite(fit.fitted) & ~(fit.slip > 0.5) & ((np.minimum(values, fit.fitted) > 0) | (not own.positive))
    if used.sum() < 3 * _LEAST_GROUPS:
        return []
    rows = data.clock._take(used)
    new, fitted = ~rows._repeats(), fit.fitted[used]
    time, group, visit = rows.time[new], data.group[used][new], np.cumsum(new) - 1
    size = read_nodes(grid, estimate.sizes[:, k], time, group)
    misses = np.log(values[used] / fitted) if own.positive else (values[used] / fitted - 1) * size[visit]
    clumping = 1 / estimate.quantities[f"size.{column}"].value if error.dispersion is SIZE else 0.0
    variance = fitted**-error.precision_power + clumping if own.positive else np.ones(len(fitted))
    repeats = np.bincount(visit)
    miss, variance = np.bincount(visit, misses) / repeats, np.bincount(visit, variance) / repeats**2

    # The grid's steps, and the interval between counts in which each lies.
    step, length = grid.steps, grid.widths
    middle, segment = grid.time[step] + length / 2, grid.segment[step]
    nodes = np.arange(len(grid.time), dtype=float)
    interval = np.searchsorted(read_nodes(grid, nodes, time, group), step + 0.5) - 1
    inside = np.r_[np.diff(group) == 0, False][interval]
    level = np.log(estimate.sizes[:, k]) if own.positive else estimate.sizes[:, k]
    rate, slope = _rate_and_slope(estimate, state, middle, segment)
    parts = [np.diff(level)[step] / length - rate, np.ones(len(step)), rate, slope]
    # What is added in a step has grown or shrunk by the end of its interval.
    interval, length, decay = interval[inside], length[inside], (slope * length)[inside]
    total = np.cumsum(decay)
    reach = np.exp(total[np.searchsorted(interval, interval, "right") - 1] - total + decay / 2)
    noise = reach**2 / (estimate.sizes[step[inside], k] if own.noise == "demographic" else 1.0)
    summed = [np.bincount(interval, each, len(time))[:-1] for each in (decay, noise * length)]
    summed += [np.bincount(interval, reach * part[inside] * length, len(time))[:-1] for part in parts]
    pairs = np.flatnonzero(np.diff(group) == 0)
    decay, noise, defect, *directions = np.array(summed, float)[:, pairs]
    carried = np.exp(decay)
    errors = miss[pairs + 1] - carried * miss[pairs] + defect
    shared = -np.r_[carried[1:] * (np.diff(pairs) == 1), 0] * variance[pairs + 1]
    bands = np.array([variance[pairs + 1] + carried**2 * variance[pairs], shared])
    return _tested(errors, np.array(directions), bands, noise, group[pairs])


def _rate_and_slope(estimate: SystemEstimate, state: str, time: Floats, group: Indices) -> tuple[Floats, Floats]:
    """A state's rate on the fitted path, per head if it is positive, and the slope of that in the state or its log."""
    equations, positive = estimate.equations, estimate.model.states[state].positive
    field = equations.field(estimate.unknowns, group)
    read = fitted_reader(estimate, estimate.sizes, time, group)
    size, unit = read(state, 0.0), 1.0 if positive else equations.scales.size[state]

    def rate(moved: Floats) -> Floats:
        found = field.rates(lambda name, lag: moved if name == state and not np.any(lag) else read(name, lag), time)
        return np.broadcast_to(found[equations.index[state]] / (moved if positive else 1.0), time.shape)

    at = rate(size)
    return at, (rate(size * np.exp(_NUDGE) if positive else size + _NUDGE * unit) - at) / (_NUDGE * unit)


def _tested(errors: Floats, directions: Floats, bands: Floats, noise: Floats, group: Indices) -> list[float]:
    """Twice the log-likelihood that a random effect in each direction gains. Both variances are estimated afresh.

    `bands` is the covariance of the errors that comes from counting, and `noise` the variance from the process.
    """
    if len(errors) < 2 * _LEAST_GROUPS or not all(
        np.isfinite(each).all() for each in (errors, directions, bands, noise)
    ):
        return []
    null, best = -np.inf, np.full(len(directions), -np.inf)
    for ratio in _NOISE_RATIOS * np.median(bands[0]) / (np.median(noise) or 1.0):
        try:
            factor = cholesky_banded(bands + np.outer([1, 0], ratio * noise), lower=True)
        except np.linalg.LinAlgError:
            continue
        weighted = cho_solve_banded((factor, True), np.vstack([errors, directions]).T).T
        squares, log_det = errors @ weighted[0], 2 * np.log(factor[0]).sum()
        null = max(null, -len(errors) * np.log(squares) - log_det)
        for j, direction in enumerate(directions):
            score, information = (np.bincount(group, direction * weighted[i]) for i in (0, j + 1))
            effect = _EFFECT_RATIOS[:, None] / (information.mean() or np.inf)
            left = squares - (effect * score**2 / (1 + effect * information)).sum(axis=1)
            gains = -len(errors) * np.log(left) - log_det - np.log1p(effect * information).sum(axis=1)
            best[j] = np.fmax.reduce(gains, initial=best[j])
    return np.nan_to_num(best - null).tolist()
