"""How far apart the counts are."""

import numpy as np
from scipy.ndimage import median_filter

from gradmatch.core.arrays import Floats
from gradmatch.data.counts import Counts

_BREAK = 6.5  # median steps: five missed counts in a row are still a gap, and more a break
_ADJACENT_SHARE = 0.1  # chance alone leaves more counts than this next to another, unless 90% were missed
_RUN = 7  # steps in a running median: four long ones together are a change of schedule, and fewer are gaps
_SPARSE = 2.0  # times the usual step: much beyond it a count has no second neighbour within the kernel's reach


def typical_interval(time: Floats) -> float:
    """The mean time between counts, leaving out breaks such as a winter with no sampling."""
    steps = np.diff(time)
    return float(steps[steps < _BREAK * np.median(steps)].mean())


def local_intervals(time: Floats, usual: float) -> Floats:
    """For each step between counts, `usual`; or its stretch's own spacing, where that was counted far less often."""
    local = median_filter(np.diff(time), _RUN, mode="mirror")
    return np.where(local > _SPARSE * usual, local, usual)


def scheduled(counts: Counts) -> Counts:
    """The counts without their empty rows, if these part nearly every count from the next.

    Such rows were not missed: they hold something else, as daily temperatures do beside weekly counts.
    """
    made = counts.observed
    if made.all() or made.sum() < 2 or np.mean(np.diff(np.flatnonzero(made)) == 1) > _ADJACENT_SHARE:
        return counts
    return counts._take(made)


def count_interval(counts: Counts) -> float:
    """The usual time between counts, whatever empty rows there are.

    It is the median; or the shortest, if that is also the commonest and the rest are multiples of it, as on a regular
    schedule with many counts missed.
    """
    steps = np.concatenate([np.diff(counts.time[rows][counts.observed[rows]]) for rows in counts._slices()])
    if not steps.size:
        return counts.interval
    multiples = steps / steps.min()
    values, tally = np.unique(multiples.round(), return_counts=True)
    is_regular = values[tally.argmax()] == 1 and np.allclose(multiples, multiples.round(), rtol=0, atol=1e-6)
    return float(np.median(steps[multiples < 1.5] if is_regular else steps))


def lag_step(counts: Counts) -> float:
    """The time between scheduled counts, missed ones included."""
    return min(count_interval(counts), typical_interval(end_to_end(counts)[counts.observed]))


def end_to_end(counts: Counts) -> Floats:
    """The times, with each group moved so far beyond the last that no lag reaches across."""
    if counts.group is None:
        return counts.time
    stride = np.ptp(counts.time) + 20_000 * count_interval(counts)
    return np.concatenate([part.time + k * stride for k, (_, part) in enumerate(counts._parts())])
