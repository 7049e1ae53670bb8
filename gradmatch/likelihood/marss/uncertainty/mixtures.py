"""Limits that allow for the uncertainty of the parameters.

Given the parameters, a state or a future count is normal. Its limits come from the mixture of these normals over
draws of the parameters, so that they allow for an uncertain trend, and for a variance that only happened to be
estimated at zero.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from gradmatch.core.arrays import Floats

# The draws are thinned to keep a mixture to about this many normals in all, but never to fewer than the second.
_MAX_NORMALS, _MIN_DRAWS = 2_000_000, 20
# A limit is sought within sinh(40), or 1e17, standard deviations, and 28 halvings find it to a millionth of one.
_REACH, _HALVINGS = 40.0, 28


def tidy(
    index: pd.Index, label: str, names: list[str], value: str, mean: Floats, variance: Floats, z: float
) -> pd.DataFrame:
    """A row for each name and time, from the last rows of `mean` and `variance`, with the limits of one normal."""
    mean, error = mean[-len(index) :].ravel("F"), np.sqrt(np.maximum(variance[-len(index) :], 0)).ravel("F")
    columns = {"time": np.tile(index, len(names)), label: np.repeat(names, len(index))}
    return pd.DataFrame(columns | {value: mean, "se": error, "lower": mean - z * error, "upper": mean + z * error})


@dataclass(frozen=True)
class Mixture:
    """Normals of equal weight along the first axis. One that overflowed lies half in each far tail."""

    means: Floats
    variances: Floats

    @classmethod
    def over(cls, draws: Floats, moments: Callable[[Floats], tuple[Floats, Floats]], size: int) -> Self:
        """`moments` gives the means and the variances of `size` values, from one draw of the parameters."""
        kept = draws[:: -(-len(draws) // max(_MAX_NORMALS // size, _MIN_DRAWS))]
        means, variances = np.stack([moments(params) for params in kept], axis=1)
        return cls(means, np.maximum(variances, 0))

    @property
    def variance(self) -> Floats:
        return np.nan_to_num(self.means.var(axis=0) + self.variances.mean(axis=0), nan=np.inf, posinf=np.inf)

    def limits(self, z: float, centre: Floats) -> dict[str, Floats]:
        """The limits that hold as much as `z` standard deviations of a normal do, stretched to hold `centre`."""
        lower, upper = self.quantile(ndtr(-z)), self.quantile(ndtr(z))
        return {"lower": np.fmin(lower, centre), "upper": np.fmax(upper, centre)}

    def quantile(self, probability: float) -> Floats:
        finite = np.isfinite(self.means + self.variances)
        means, errors = np.where(finite, self.means, 0), np.sqrt(np.where(finite, self.variances, np.inf)) + 1e-300
        middle = np.median(means, axis=0)
        if len(means) == 1:
            return middle + errors[0] * ndtri(probability)
        unit = np.median(errors + np.abs(means - middle), axis=0) + np.spacing(np.abs(middle))
        place = np.zeros(middle.shape)
        for width in _REACH / 2.0 ** np.arange(1, _HALVINGS):
            with np.errstate(over="ignore"):  # a value with no variance is infinitely many deviations away
                below = ndtr((middle + unit * np.sinh(place) - means) / errors).mean(axis=0)
            place += np.where(below < probability, width, -width)
        return middle + unit * np.where(np.abs(place) > _REACH - 1, np.copysign(np.inf, place), np.sinh(place))
