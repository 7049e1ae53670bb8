"""Scoring a count by the sizes that it stands for, in a model whose sizes are continuous."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.core.checks import number
from gradmatch.core.errors import InputError
from gradmatch.data.counts import Counts
from gradmatch.data.detection import are_whole, detection_limit
from gradmatch.inference.normal import log_normal_between, log_normal_density

# Below this, the density of a whole count can differ from its probability by several per cent.
_SMALL_COUNT = 10
DENSITY_NOTE = (
    "Small whole counts are scored by a density, so set this AIC against a model of whole counts only through compare."
)


@dataclass(frozen=True)
class Resolution:
    """What a count stands for: every size that is `rounded` to it; if zero, every size below a `limit`; or itself."""

    rounded: bool = False
    limit: float | None = None

    @classmethod
    def of(cls, counts: Counts, limit: float | None = None) -> Self:
        """Whole counts were rounded, unless a `limit` is given. Densities with zeros suggest their own limit."""
        if limit is not None:
            check_limit(counts, limit := number(limit, "detection_limit", above=0))
        elif are_whole(counts.count):
            return cls(rounded=True)
        elif (counts.count == 0).any():
            limit = detection_limit(counts.count)
        return cls(limit=limit)

    def limits(self, count: Floats) -> Floats:
        """The least and the greatest size for each count."""
        half = 0.5 * self.rounded
        if not (self.rounded or self.limit):
            return np.array([count, count])
        return np.where(count == 0, [[-np.inf], [self.limit or half]], [count - half, count + half])

    def recorded(self, sizes: Floats) -> Floats:
        """The count that each size would give."""
        return np.round(sizes) if self.rounded else sizes * (sizes >= (self.limit or 0))

    @staticmethod
    def score(lower: Floats, upper: Floats, mean: Floats, sd: Floats) -> Floats:
        """The log chance that a normal variable is between its limits, or its log density where they are equal."""
        with np.errstate(all="ignore"):
            low, high, wide = (lower - mean) / sd, (upper - mean) / sd, lower < upper
            scores = log_normal_density(high) - np.log(sd)
            scores[..., wide] = log_normal_between(low[..., wide], high[..., wide])
        return scores

    def notes(self, count: Floats) -> list[str]:
        if self.rounded:
            return ["Each count gets the probability of rounding to it, not a density."]
        if self.limit and not count.all():
            return [f"{np.sum(count == 0):,} zeros were treated as below a detection limit of {self.limit:.4g}."]
        return [DENSITY_NOTE] if are_whole(count) and count.min() < _SMALL_COUNT else []


def check_limit(counts: Counts, limit: float) -> None:
    for row in np.flatnonzero((counts.count > 0) & (counts.count < limit))[:1]:
        raise InputError(
            f"Row {counts._row(row)} has a count of {counts.count[row]:g}, which is below the detection limit of "
            f"{limit:g}. Lower the limit."
        )
