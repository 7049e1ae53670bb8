"""Laying the counts on the engine's grid. Sizes are in units of the largest count, and time in steps of the grid."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import gaussian_filter1d, median_filter

from gradmatch.core.arrays import Floats, Indices, Mask
from gradmatch.core.errors import InputError
from gradmatch.latent.parts.grid import Grid
from gradmatch.latent.parts.model import StatePrior
from gradmatch.rates.gradient.spacing import lag_step
from gradmatch.rates.records.estimate import RateEstimate
from gradmatch.rates.records.rows import lagged

# Time grows as the square of the steps in a delay, and this many resolve any pulse that a delay can make.
_MOST_LAG = 150
# Numbers held at once: a little over a gigabyte.
_MOST_STORED = 150_000_000
# In sampling intervals. Across a gap longer than this and the delay, the equation would only guess.
_LONG_GAP = 10
# The sampling intervals that the equation must cover, to say anything about two curves.
_LEAST_INTERVALS = 10
# In steps, so under one sampling interval: it halves the errors' variance and leaves a pulse its place.
_GUESS_BANDWIDTH = 1.5
# The factor by which a count must stand out for the search to start without it. The fit judges it afresh.
_SPIKE = 2.5


def despiked(y: Floats) -> Floats:
    """The counts, with each that stands far above or below both its neighbours replaced by the nearer of them."""
    middle, offset = median_filter(y, 3, mode="mirror"), np.median(y) / 10 + 1e-300
    return np.where(np.abs(np.log((y + offset) / (middle + offset))) > np.log(_SPIKE), middle, y)


@dataclass(frozen=True, eq=False)
class Lattice:
    """
    Attributes
    ----------
    step, unit
        In the counts' own units.
    lags
        The range within which the delay may move.
    group
        Of each of the grid's segments.
    segment, time
        Of each row of the counts. The time is NaN in a stretch that is left out.
    rows
        Of the counts that are used.
    governed
        For each step, whether the equation can be written: not within a delay of a start, nor where a term is unknown.
    terms
        For each step, the basis functions of every further term.
    """

    grid: Grid
    step: float
    unit: float
    lags: tuple[float, float]
    group: Indices
    segment: Indices
    time: Floats
    rows: Indices
    governed: Mask
    terms: Floats

    def first_guess(self, y: Floats) -> Floats:
        """A smooth curve through the counts, at each node. One that followed their errors would mislead the search."""
        position = self.grid.position(self.segment[self.rows], self.time[self.rows])
        roots = PchipInterpolator(position, np.sqrt(despiked(y)))(np.minimum(np.arange(len(self.grid)), position[-1]))
        pieces = [
            gaussian_filter1d(own, _GUESS_BANDWIDTH, mode="nearest") for own in np.split(roots, self.grid.first[1:])
        ]
        return np.concatenate(pieces) ** 2

    def state_prior(self, guess: Floats) -> StatePrior:
        """Where the equation cannot be written, each step may depart from the guess's by most of the local pace.

        The smaller parts leave room where the guess is flat, and where it is zero.
        """
        steps, first = self.grid.steps, guess[self.grid.first, None]
        increment = guess[steps + 1] - guess[steps]
        pace = np.convolve(np.abs(increment), np.ones(5) / 5, "same")
        sd = 0.7 * pace + 0.05 * guess[steps] + 0.002 * guess.max()
        return StatePrior(first, np.ones(first.shape), ~self.governed[:, None], increment[:, None], sd[:, None] ** 2)


def _steps_per_interval(delay: float, interval: float) -> int:
    """Two resolve a pulse between counts. A short delay is cut into six steps, and a very long one needs one."""
    return 1 if delay > 20 * interval else int(np.clip(np.ceil(6 * interval / (delay or np.inf)), 2, 6))


def lattice_of(fit: RateEstimate, room: float = 0.0, among: tuple[float, float] | None = None) -> Lattice:
    """The delay may move by `room`. Fits `among` the same shortest and longest delay get the same rows."""
    counts, interval = fit.counts, lag_step(fit.counts)
    shortest, longest = among or (fit.delay, fit.delay + room)
    parts = _steps_per_interval(shortest, interval)
    step = max(interval / parts, longest / _MOST_LAG)
    # The cubic through a lagged state reaches one node further back.
    history = int(np.ceil(longest / step)) + 1 if longest else 0

    stretches = []
    for k, (rows, part) in enumerate(counts._parts()):
        made = np.flatnonzero(part.observed)
        for run in np.split(made, 1 + np.flatnonzero(np.diff(part.time[made]) > max(shortest, _LONG_GAP * interval))):
            if len(run) and np.ptp(part.time[run]) > (history + 1) * step:
                stretches.append((k, rows, slice(rows.start + run[0], rows.start + run[-1] + 1)))
    spans = [(0.0, float(np.ptp(counts.time[own])) / step) for *_, own in stretches]
    if (size := sum(last for _, last in spans)) * (3 * history + 200) > _MOST_STORED:
        raise InputError(
            f"The trajectory would need {size:,.0f} states, too many to hold. Refine a part of the series."
        )

    grid = Grid.covering(spans or [(0, 0)], 1.0)
    segment, time, governed, terms = np.zeros(len(counts), np.intp), np.full(len(counts), np.nan), [], []
    for k, (_, rows, own) in enumerate(stretches):
        segment[own], time[own] = k, (counts.time[own] - counts.time[own.start]) / step
        edges = counts.time[own.start] + step * np.arange(grid.sizes[k])
        middles = edges[1:] - step / 2
        known = [lagged(counts, e._column, rows, middles - e.lag) for e in fit._effects if e._column is not None]
        governed.append((np.arange(len(edges) - 1) >= history) & np.isfinite(np.sum(known, axis=0)))
        blocks = [each._means(counts, rows, edges) * each._unit for each in fit._effects]
        terms.append(np.nan_to_num(np.hstack([np.empty((len(edges) - 1, 0)), *blocks])))
    if sum(map(np.sum, governed)) < _LEAST_INTERVALS * parts:
        raise InputError(
            "Too few counts follow a whole delay without a long gap, so the trajectory cannot be estimated."
        )
    return Lattice(
        grid=grid,
        step=step,
        unit=fit.curves[0]._spline.basis.upper,  # the curves' own range: a shortened fit may lack the largest count
        lags=((fit.delay - room) / step, (fit.delay + room) / step),
        group=np.array([k for k, *_ in stretches]),
        segment=segment,
        time=time,
        rows=np.flatnonzero(counts.observed & ~np.isnan(time)),
        governed=np.concatenate(governed),
        terms=np.vstack(terms),
    )
