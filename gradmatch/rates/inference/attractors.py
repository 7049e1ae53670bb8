"""Where the fitted curves take the population, with no noise, from the states in which it was seen.

A stable equilibrium can share the curves with a cycle, so that what happens depends on where the population starts.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from gradmatch.core.arrays import Floats, frozen
from gradmatch.core.errors import FitError
from gradmatch.data.counts import Counts
from gradmatch.rates.gradient.spacing import lag_step
from gradmatch.rates.inference.cycles import period_of
from gradmatch.rates.inference.simulation import CEILING, start_of
from gradmatch.rates.records.estimate import RateEstimate

_STARTS = 24  # spread over the counts: an attractor that draws a tenth of the observed states is seldom missed
_DELAYS = 240  # the length of a run, which is some eighty cycles
_POINTS = 12  # in each delay, which catches a peak to about 1%
_SETTLED = 0.01  # of the largest count: swings smaller than this are an equilibrium
_FADING = 0.8  # swings that shrink by more than this from the third quarter of a run to the fourth are dying away
_SAME = 0.1  # of the peak: two runs whose ranges agree this well are on one attractor, chaotic or not


class Attractor(NamedTuple):
    kind: str
    low: float
    high: float
    period: float


def attractors(fit: RateEstimate, stable: Floats) -> pd.DataFrame:
    """`stable` holds the densities of the stable equilibria."""
    counts = fit.counts if fit.refinement is None else fit.counts._with(count=frozen(fit.refinement.size))
    starts = [
        (part, time)
        for _, part in counts._parts()
        for time in part.time[part.observed & (part.time >= start_of(part, fit.delay))]
    ]
    chosen = [starts[k] for k in np.unique(np.linspace(0, len(starts) - 1, min(_STARTS, len(starts))).astype(int))]
    runs: dict[Attractor, int] = {}
    for history, start in chosen:
        end = _fate(fit, history, start, stable)
        same = next((known for known in runs if _alike(known, end)), end)
        runs[same] = runs.get(same, 0) + 1
    rows = [(*end, number / len(chosen)) for end, number in sorted(runs.items(), key=lambda pair: -pair[1])]
    return pd.DataFrame(rows, columns=[*Attractor._fields, "share_of_starts"])


def _alike(one: Attractor, other: Attractor) -> bool:
    return one.kind == other.kind and bool(
        np.allclose(one[1:3], other[1:3], rtol=0, atol=_SAME * np.nan_to_num(one.high), equal_nan=True)
    )


def _fate(fit: RateEstimate, history: Counts, start: float, stable: Floats) -> Attractor:
    span, largest = _DELAYS * max(fit.delay, lag_step(fit.counts)), float(np.nanmax(fit.counts.count))
    time = start + np.linspace(span / 2, span, _DELAYS * _POINTS // 2)
    try:
        run = fit._equation.simulate(time, history=history, start=start, ceiling=CEILING * largest, tolerance=1e-4)
    except FitError:
        return Attractor("unbounded growth", np.nan, np.nan, np.nan)
    before, last = np.array_split(run.count, 2)
    low, high, settled = float(last.min()), float(last.max()), _SETTLED * largest
    near = stable[(stable > low - settled) & (stable < high + settled)]
    # With no delay nothing can cycle. A slow spiral is told from a cycle by its fading.
    if not fit.delay or high - low < settled or (near.size and high - low < _FADING * np.ptp(before)):
        level = float(near[np.abs(near - last.mean()).argmin()] if near.size else last.mean())
        return Attractor("equilibrium" if level > 1e-6 * largest else "extinction", level, level, np.nan)
    return Attractor("cycle", low, high, period_of(run))
