"""Populations that died out: series that end in more zeros than chance would put there."""

from collections.abc import Iterator

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.data.counts import Counts, first_few

_LEAST_ZEROS = 3  # times in a row
_FALSE_ALARM_RATE = 0.005  # for a table, if its zeros fell at random
_EARLIER_RUNS = 2  # times the longest earlier run of zeros, so that a species that is away each winter is not named
_COMMON = 20  # times the least count: a population that was typically so large is not missed by chance


def extinction_warnings(counts: Counts, consequence: str) -> list[str]:
    """One warning if the population of any group died out, or none. `consequence` says what a fit makes of that."""
    if not (counts.count == 0).any() or (counts.count < 0).any():
        return []
    if not (named := [*_endings(counts._take(counts.observed)._averaged())]):
        return []
    return [f"{counts.name!r} seems to have died out, since {first_few(named)}. {consequence}"]


def _endings(counts: Counts) -> Iterator[str]:
    parts, least = counts._slices(), counts.count[counts.count > 0].min(initial=np.inf)
    for rows in parts:
        if zeros := _last_zeros(counts.count[rows], least, _FALSE_ALARM_RATE / len(parts)):
            group = "" if counts.group is None else f" in group {str(counts.group[rows.start])!r}"
            yield f"it is zero{group} at the last {zeros} times, from {counts._when(counts.time[rows.stop - zeros])} on"


def _last_zeros(values: Floats, least: float, level: float) -> int:
    found = np.flatnonzero(values)
    if not found.size:
        return 0
    values, zeros = values[found[0] :], len(values) - 1 - int(found[-1])
    earlier = int(np.diff(found).max(initial=1)) - 1
    if zeros < max(_LEAST_ZEROS, _EARLIER_RUNS * earlier + 1):
        return 0
    # The hypergeometric chance that so many of the zeros would all come last.
    chance = np.prod(1 - len(found) / (len(values) - np.arange(zeros)))
    return zeros * bool(chance < level or (not earlier and np.median(values[:-zeros]) >= _COMMON * least))
