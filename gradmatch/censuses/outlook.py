"""Where one population has been, and its risk of falling."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gradmatch.censuses.estimate import CensusEstimate
from gradmatch.censuses.forecasting import CensusForecaster
from gradmatch.systems.presentation.tables import state_table

_FALLS = (0.5, 0.1)  # of the last size
_MOST_STEPS = 20  # nor does a risk reach further ahead than the counts reach back
_PATHS = 2000  # these fix a chance to about one point


class Size(NamedTuple):
    """The true size at one time, in the likeliest model, with its 95% limits."""

    time: float
    size: float
    lower: float
    upper: float


class Outlook(NamedTuple):
    """`turns` has the "lowest" and the "highest" size, if it lies clearly beyond both ends.

    The `risks` are of falling to a half and to a tenth of the `base` within so many `steps`. That is the last size, or
    the median if a regulated population ended above it, since a fall from a peak is no risk. A trend that the counts
    leave in doubt has little weight in the risks, so they are also given on condition that there is one.
    """

    first: Size
    last: Size
    turns: dict[str, Size]
    base: float
    steps: int
    risks: tuple[float, ...]
    risks_of_trend: tuple[float, ...]


def outlook(estimate: CensusEstimate) -> Outlook:
    census, table = estimate.census, state_table(estimate.chosen, 0.95)
    rows = np.column_stack([census.data.clock.time, table[["estimate", "lower", "upper"]]])
    sizes = [Size(*row) for row in rows[np.isfinite(census.counts)].tolist()]
    first, last = sizes[0], sizes[-1]
    lowest, highest = (pick(sizes, key=lambda each: each.size) for pick in (min, max))
    turns = {"lowest": lowest} if lowest.upper < min(first.lower, last.lower) else {}
    turns |= {"highest": highest} if highest.lower > max(first.upper, last.upper) else {}
    steps = min(round((last.time - first.time) / census.data.interval), _MOST_STEPS)
    base = min(last.size, float(np.median([each.size for each in sizes]))) if estimate.regulated else last.size

    def risks(rivals: CensusEstimate) -> tuple[float, ...]:
        least = CensusForecaster(rivals).project(steps, paths=_PATHS, seed=estimate.seed).sizes.min()
        return tuple(float(np.mean(least < fall * base)) for fall in _FALLS)

    trends = [each for each in estimate.entries if each.rival.form == "trend" and each.estimate][:1]
    of_trend = risks(replace(estimate, entries=tuple(trends))) if trends and not estimate.regulated else ()
    return Outlook(first, last, turns, base, steps, risks(estimate), of_trend)
