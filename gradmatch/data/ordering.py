"""Times that were probably mistyped: those far from the rest, and those out of order among rows that are in order."""

from collections.abc import Iterator

import numpy as np

from gradmatch.core.arrays import Floats, Indices, Mask

# A time is a stray if the gap to it is longer than the whole of the rest of the series (whose middle four fifths are
# measured), and also many intervals long, so that a short series with one pause has none.
_STRAY_SPANS, _STRAY_INTERVALS = 1.25, 10
_MOST_BACK = 0.15  # of the steps from row to row: half go back in a shuffled table, and one for each slip
_LONGEST_RUN = 3  # of rows with the same slip, as when the old year is written on into January
_ON_TIME = 0.25  # of the usual interval: a visit may be so early or late, and still be the one that was planned
_REGULAR = 0.7  # of the steps are on time in a series that keeps a schedule, even with a visit in four missed
_FAR = 3  # usual intervals beyond the end of a series that keeps no schedule


def find_strays(time: Floats, order: Indices | None) -> Mask:
    """Which times lie far from the rest. `order` says where each row of a single series stood as given."""
    times = np.unique(time)
    gaps, tail = np.diff(times), max(len(times) // 10, 1)
    if len(times) < 5:
        return np.zeros(len(time), bool)
    least = max(_STRAY_SPANS * (times[-1 - tail] - times[tail]), _STRAY_INTERVALS * np.median(gaps))
    # Gaps that widen step by step, even tenfold, are those of times that are even in their logs.
    beside = np.minimum(np.r_[np.inf, gaps[:-1]], np.r_[gaps[1:], np.inf])
    is_wide = (gaps > least) & (gaps > (_STRAY_INTERVALS + 1) * beside)
    if order is not None and (np.diff(order[1:-1]) > 0).all():
        # A nearer time is a stray too if it stood among rows that are otherwise in order.
        moved = np.array([order[0] > order[1], order[-1] < order[-2]])
        is_wide[[0, -1]] |= moved & (gaps[[0, -1]] > _STRAY_INTERVALS * np.median(gaps))
    wide = np.flatnonzero(is_wide)
    first, last = max(wide[wide < tail] + 1, default=0), min(wide[wide >= tail], default=len(gaps))
    return (time < times[first]) | (time > times[last])


def find_misplaced(time: Floats, series: Indices) -> list[tuple[int, int, int]]:
    """The rows, as given, whose time is out of order by a likely slip; each with the rows around it, or -1 for none.

    A row that was only entered in the wrong place leaves no hole there, and fills one where it belongs.
    """
    order = np.argsort(series, kind="stable")
    within = np.diff(series[order]) == 0
    steps = np.sign(np.diff(time[order])) * within
    number, edges = np.r_[0, np.cumsum(~within)], np.flatnonzero(np.r_[True, ~within, True])
    direction = np.where(np.bincount(number, np.r_[0, steps]) < 0, -1, 1)  # a series may run from last to first
    back = np.flatnonzero(steps == -direction[number[1:]])
    if len(back) > max(1, _MOST_BACK * within.sum()):
        return []
    found = []
    for k in np.unique(number[back]):
        rows = np.r_[-1, order[edges[k] : edges[k + 1]], -1]
        found += [(rows[at], rows[low], rows[high]) for at, low, high in _slips(direction[k] * time[rows[1:-1]])]
    return sorted(found)


def _slips(time: Floats) -> Iterator[tuple[int, int, int]]:
    """Of one rising series, with its rows counted from 1."""
    ranked, padded = np.sort(time), np.r_[-np.inf, time, np.inf]
    steps = np.diff(ranked)
    if np.count_nonzero(steps) < 3:
        return
    usual, around = float(np.median(steps[steps > 0])), np.r_[-np.inf, ranked, np.inf]
    regular = np.mean(np.abs(steps / usual - 1) <= _ON_TIME) >= min(_REGULAR, 1 - 3 / len(steps))

    def hole(before: int, after: int) -> float:
        """The empty time between two rows, in usual intervals."""
        low, high = padded[before], padded[after]
        empty = np.searchsorted(ranked, low, "right") >= np.searchsorted(ranked, high)
        return float(high - low) / usual if empty and np.isfinite(high - low) else 0.0

    def belongs(row: int) -> bool:
        place = np.searchsorted(ranked, padded[row])
        gaps = np.diff(around[place : place + 3]) / usual
        if np.isinf(gaps).any() and gaps.min() > (2 - 2 * _ON_TIME if regular else _FAR):
            return False
        return bool(gaps.min() >= 1 - _ON_TIME or (not regular and row in (1, len(time))))

    for last in np.flatnonzero(np.diff(padded) < 0).tolist():
        for size in range(1, _LONGEST_RUN + 1):
            # Either the rows up to the step back are too late, or those after it are too early.
            spans = [(last - size, last + 1), (last, last + size + 1)]
            spans = [(a, b) for a, b in spans if a >= 0 and b < len(padded) and padded[a] <= padded[b]]
            if not spans:
                continue
            before, after = max(spans, key=lambda span: (hole(*span), not belongs(span[0] + 1)))
            room = hole(before, after) - size
            if (room >= 2 * _ON_TIME or not belongs(before + 1)) if size == 1 else abs(room - 1) <= 2 * _ON_TIME:
                yield from ((row, before, after) for row in range(before + 1, after))
            break
