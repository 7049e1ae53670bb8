"""The size and rhythm of a series' fluctuations."""

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.data.counts import Counts
from gradmatch.inference import autocorrelation
from gradmatch.rates.gradient.spacing import count_interval

_LEAST_PEAK = 0.1


def correlogram(counts: Counts) -> tuple[Floats, float]:
    """The autocorrelation at each number of steps up to half the series, and the step. Gaps are skipped."""
    counts = counts._without_strays()
    time = counts.time[counts.observed]
    step = max(count_interval(counts), np.ptp(time) / 1e6)
    return autocorrelation.correlogram(time, counts.count[counts.observed], step), step


def period_of(counts: Counts) -> float:
    """The lag of the autocorrelation's first peak after it has turned negative; NaN if there is no clear one."""
    correlation, step = correlogram(counts)
    fallen = np.cumsum(correlation < 0) > 0
    risen = np.flatnonzero(fallen & (correlation > _LEAST_PEAK))
    if not risen.size:
        return np.nan
    end = risen[0] + np.argmax(np.append(correlation[risen[0] :], -1) < 0)
    peak = min(risen[0] + int(correlation[risen[0] : end].argmax()), len(correlation) - 2)
    before, top, after = correlation[peak - 1 : peak + 2]
    return float(step * (peak + np.clip((after - before) / (2 * max(2 * top - before - after, 1e-12)), -0.5, 0.5)))
