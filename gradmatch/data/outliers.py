"""Wild counts: a count typed ten times too large or too small, or a code such as 9999 taken for a count.

Each log count is compared with the line between its neighbours. The worst is set aside, and its residual is
studentised by those that remain, as in Rosner's generalised extreme studentised deviate test, so that two wild counts
do not hide each other. The scale is a root mean square and not a median: a series whose ordinary residuals have
heavy tails should name nothing. `simulations/accuracy/inputs/wild_counts.py` measures the false alarms and the power.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from gradmatch.core.arrays import Floats, frozen
from gradmatch.core.errors import FitError, InputError
from gradmatch.core.summary import figure
from gradmatch.data.counts import MAX_NAMED, Counts

FALSE_ALARM_RATE = 0.015  # per series; the other conditions keep the measured rate well below it
MIN_FACTOR = 4.0  # from the expected count: above the factor of 3.2 that lies halfway to a slip of one digit
MIN_SPIKE = 2.0  # beyond both neighbours: the last count before an outbreak is far below their line, but no spike
MIN_TO_REGRESS = 15  # residuals from which a slope and an intercept can be spared
MIN_COUNTS = 6  # with fewer, under three residuals are left to give a scale
MAX_WILD = 5  # and one in ten at most: more than that is a feature of the series, not a slip
MIN_PEERS = 8  # the fewest residuals at a similar level from which a local scale is taken
LONG_STEP = 2.5  # times the usual step: beyond one missed count, a line between neighbours can cut off a whole peak
CODES = (999, 9999, 99999, 999999, 9999999)  # what field sheets write for "not counted"
CODE_SCORE = 3.0  # a code is suspected before looking, so it needs no allowance for testing every row


@dataclass(frozen=True)
class WildCount:
    """A row of a series, its count, and the count that its neighbours suggest."""

    row: int
    count: float
    expected: float


def find_wild_counts(counts: Counts) -> tuple[WildCount, ...]:
    """The wild counts of each series, in order of row."""
    return tuple(
        WildCount(rows.start + wild.row, wild.count, wild.expected)
        for rows, part in counts._parts()
        for wild in find_wild_values(part.time, part.count)
    )


def find_wild_values(time: Floats, count: Floats) -> tuple[WildCount, ...]:
    """The wild counts of one series in order of time, on the counts' own scale, with NaN for missed ones."""
    rows = np.flatnonzero(np.isfinite(count))
    time, count = time[rows], count[rows]
    if (np.diff(time) == 0).any():
        return tuple(replace(each, row=int(rows[each.row])) for each in _among_replicates(time, count))
    if len(rows) < MIN_COUNTS or count.min() < 0 or np.ptp(count) == 0:
        return ()
    whole = bool((count == np.round(count)).all())
    # What one individual adds to a count. Among densities with zeros, the smaller ones show it.
    resolution = 1.0 if whole else float(np.quantile(count[count > 0], 0.1)) * (count.min() == 0)
    offset = resolution if whole else resolution / 4  # the middle of the densities that round to zero
    logs = np.log(count + offset)

    def judge(suspect: int, kept: np.ndarray) -> tuple[float, float]:
        return _studentised(time[kept], logs[kept], time[suspect], logs[suspect], resolution)

    kept = np.ones(len(rows), bool)
    coded = np.isin(count, CODES) & (count == count.max())
    if (~coded).sum() >= MIN_COUNTS - 1 and any(judge(int(k), ~coded)[0] > CODE_SCORE for k in np.flatnonzero(coded)):
        kept = ~coded
    wild = np.flatnonzero(~kept).tolist()

    suspects: list[int] = []
    for _ in range(min(MAX_WILD, max(1, len(rows) // 10), kept.sum() - MIN_COUNTS + 1)):
        left = np.flatnonzero(kept)
        suspect = int(left[np.argmax(_prominence(time[left], logs[left], resolution))])
        kept[suspect] = False
        suspects.append(suspect)
    # Those that pass return to the series, and so to the scale by which the others are judged.
    while suspects:
        # Neighbouring residuals share counts, which leaves about two thirds of the degrees of freedom.
        critical = -stdtrit(2 * (kept.sum() - 2) / 3, FALSE_ALARM_RATE / (2 * len(rows)))
        verdicts = {k: judge(k, kept) for k in suspects}
        scores = {k: score * (abs(logs[k] - mean) > np.log(MIN_FACTOR)) for k, (score, mean) in verdicts.items()}
        mildest = min(suspects, key=scores.__getitem__)
        if scores[mildest] > critical:
            break
        suspects.remove(mildest)
        kept[mildest] = True
    return tuple(
        WildCount(int(rows[k]), float(count[k]), max(float(np.exp(judge(k, kept)[1]) - offset), 0.0))
        for k in sorted(wild + suspects)
    )


def _among_replicates(time: Floats, count: Floats) -> list[WildCount]:
    """The first count of each time makes one series, the second another, and so on. Replicates vouch for each other."""
    times, first, visit, sizes = np.unique(time, return_index=True, return_inverse=True, return_counts=True)
    found: dict[int, WildCount] = {}
    for turn in range(sizes.max()):
        rows = first + turn % sizes
        found |= {int(rows[each.row]): each for each in find_wild_values(times, count[rows])}
    wild = []
    for row, each in sorted(found.items()):
        others = count[[k for k in range(first[visit[row]], first[visit[row]] + sizes[visit[row]]) if k not in found]]
        if not (others.size and others.min() / MIN_SPIKE <= each.count <= others.max() * MIN_SPIKE):
            wild.append(replace(each, row=row))
    return wild


def _interpolated(time: Floats, logs: Floats) -> Floats:
    """Each value as the line between its two neighbours gives it; at an end, the one neighbour."""
    share = (time[1:-1] - time[:-2]) / (time[2:] - time[:-2])
    return np.r_[logs[1], (1 - share) * logs[:-2] + share * logs[2:], logs[-2]]


def _regressed(lines: Floats, logs: Floats, at: Floats) -> Floats:
    """Correct the line between neighbours by regression: it cuts off the turns of a cycle, and follows mere noise."""
    if len(logs) < MIN_TO_REGRESS or np.ptp(lines) == 0:
        return at
    centred = lines - lines.mean()
    return logs.mean() + (at - lines.mean()) * (centred @ logs) / (centred @ centred)


def _prominence(time: Floats, logs: Floats, resolution: float) -> Floats:
    """How far each value is from what its neighbours suggest, discounted where counts are small."""
    expected = _interpolated(time, logs)
    expected[1:-1] = _regressed(expected[1:-1], logs[1:-1], expected[1:-1])
    size = np.abs(logs - expected) / np.sqrt(1 + resolution * np.exp(-np.maximum(logs, expected)))
    size[[0, -1]] /= np.sqrt(2)
    return size


def _studentised(time: Floats, logs: Floats, when: float, value: float, resolution: float) -> tuple[float, float]:
    """How many standard deviations a log count lies from a series that lacks it, and what was expected."""
    expected = float(np.interp(when, time, logs))
    after = int(np.searchsorted(time, when))
    beside = slice(max(after - 1, 0), after + 1)
    distances = np.abs(time[beside] - when) / np.median(np.diff(time))
    # A species that is mostly absent comes in spikes, so only one beyond all the others stands out.
    usual = logs if np.median(logs) == logs.min() else logs[beside]
    spike = value - np.clip(value, usual.min(), usual.max())
    if len(distances) == 2 and distances.max() < LONG_STEP:
        lines = _interpolated(time, logs)[1:-1]
        fitted = _regressed(lines, logs[1:-1], np.r_[lines, expected])
        levels, expected = fitted[:-1], float(fitted[-1])
        residuals, residual, steps = logs[1:-1] - levels, value - expected, 2 / np.sum(1 / distances)
    else:
        levels, residuals, residual, steps = logs[:-1], np.diff(logs), spike, distances.min()
    if abs(spike) < np.log(MIN_SPIKE):
        return 0.0, expected
    # Troughs are rougher than peaks on the log scale, and no count is steadier than a Poisson one.
    peers = np.argsort(np.abs(levels - expected), kind="stable")[: max(MIN_PEERS, len(levels) // 4)]
    variance = max(np.mean(residuals**2), np.mean(residuals[peers] ** 2), resolution * np.exp(-expected), 1e-12)
    if residual < 0:
        # Logs of clumped counts have a long lower tail, which the Wilson-Hilferty cube root makes normal.
        residual = 3 * np.expm1(residual / 3)
    return float(abs(residual) / np.sqrt(variance * max(steps, 1))), expected


def without_wild_counts(counts: Counts, wild: Sequence[WildCount]) -> Counts:
    """The same rows, with the wild counts missed."""
    count = counts.count.copy()
    count[[each.row for each in wild]] = np.nan
    return counts._with(count=frozen(count))


def name_row(counts: Counts, row: int) -> str:
    """Where a row is, as its user would say: "on 2021-03-08", or "at time 1994 in group 'north'"."""
    place = f"{'at time' if counts.start_date is None else 'on'} {counts._when(counts.time[row])}"
    return place if counts.group is None else f"{place} in group {str(counts.group[row])!r}"


def describe_changes(estimates: Mapping[str, float], without: Mapping[str, float]) -> str:
    """Such as "the trend is 0.01 instead of 0.04", for each estimate that both fits have."""
    pairs = {
        name: (figure(float(without[name])), figure(float(estimates[name]))) for name in estimates if name in without
    }
    clauses = [
        f"{name} stays at {new}" if new == old else f"{name} is {new} instead of {old}"
        for name, (new, old) in pairs.items()
        if new and old
    ]
    return ", and ".join(filter(None, [", ".join(clauses[:-1]), *clauses[-1:]]))


def word_warning(wild: Sequence[WildCount], places: Sequence[str], change: str) -> str:
    """The warning, given where each wild count is and a clause that says what changes without them."""
    named = [
        f"{each.count:.10g} {place} (its neighbours suggest about {figure(float(f'{each.expected:.2g}'))})"
        for each, place in zip(wild[:MAX_NAMED], places, strict=False)
    ]
    listed = ", ".join(named) + (f" and {len(wild) - MAX_NAMED} more" if len(wild) > MAX_NAMED else "")
    lead, it = ("One count looks", "it") if len(wild) == 1 else (f"{len(wild)} counts look", "them")
    effect = f" Without {it}, {change}." if change else ""
    return (
        f"{lead} wild: {listed}.{effect} Nothing was dropped. Check {it} against your records, and correct a slip "
        "or leave its cell empty."
    )


def wild_count_warnings(
    counts: Counts, estimates: Mapping[str, float], refit: Callable[[Counts], Mapping[str, float]]
) -> list[str]:
    """One warning if any count is wild, or none. `refit` gives the same named estimates from other counts."""
    return named_wild_counts(counts, lambda rest: describe_changes(estimates, refit(rest)))


def named_wild_counts(counts: Counts, change: Callable[[Counts], str] = lambda _: "") -> list[str]:
    """The same, where `change` takes the counts without the wild ones, and says in a clause what that changes."""
    if not (wild := find_wild_counts(counts)):
        return []
    try:
        clause = change(without_wild_counts(counts, wild))
    except (InputError, FitError):
        clause = "the model cannot be fitted"
    return [word_warning(wild, [name_row(counts, each.row) for each in wild], clause)]
