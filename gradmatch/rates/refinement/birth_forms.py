"""The textbook forms of a birth curve, each linearised at its member that is nearest to a given curve.

They are Ricker's, ``a x exp(-x / b)``, and the general ``a x (1 + (x / b)**c)**(-1 / k)``.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import expit, softmax

from gradmatch.core.arrays import Floats

# The prior means and standard deviations of log c and log k. Their 95% ranges take in the curves of Beverton and Holt
# and of Hassell (c = 1) and those of Maynard Smith and Slatkin (k = 1), and come close to the theta-Ricker (k = 0).
_MEANS, _SDS = np.log([2.0, 0.4]), np.array([0.6, 0.9])
# The general curves among which the nearest is sought: the logs of the density that halves breeding, of c and of k.
_TABLE = np.array(np.meshgrid(np.linspace(-6, 1, 57), np.linspace(-0.6, 2.7, 12), np.linspace(-3, 1, 5))).reshape(3, -1)
_LOG_PRIOR = -np.sum(((_TABLE[1:].T - _MEANS) / _SDS) ** 2, axis=1) / 2
# The table's curves are averaged, so that the nearest moves smoothly. One whose squared misfit is larger than the least
# by this share has 1 / e of the weight. No misfit counts as smaller than the table's own spacing would leave.
_NEARLY_AS_GOOD, _SPACING_MISFIT = 0.5, 3e-4


class Form(NamedTuple):
    """Near its member `curve`, a form is `mean`, plus any multiple of each column of `sizes`, plus a standard normal
    multiple of each column of `shapes`. The sizes are its height and its width."""

    curve: Floats
    mean: Floats
    sizes: Floats
    shapes: Floats


@dataclass(frozen=True, eq=False)
class BirthForms:
    """`sites` are densities over the largest count, and `occupancy` is how many counts lie near each.

    Births are given at the sites, with a peak of about 1.
    """

    sites: Floats
    occupancy: Floats

    def peak(self, births: Floats) -> float:
        """At the densities that were seen."""
        return float(births[self.occupancy > 0.01 * self.occupancy.max()].max())

    def ricker(self, births: Floats) -> Form:
        """By weighted least squares on the logs."""
        births = np.maximum(births, 0)
        sites, weights = self.sites, self.occupancy * (births**2 + 1e-12)
        centred = sites - weights @ sites / weights.sum()
        # Births under 3% of the peak are too uncertain to set the slope.
        decline = weights * centred @ np.log(np.hypot(births, 0.03) / sites) / (weights @ centred**2)
        curve = sites * np.exp(min(max(decline, -40), 5) * np.minimum(sites, 1))
        curve /= self.peak(curve)
        middle = np.average(sites, weights=self.occupancy * curve**2)
        return Form(curve, curve, np.column_stack([curve, curve * (sites / middle - 1)]), np.empty((len(curve), 0)))

    @cached_property
    def _table(self) -> Floats:
        """Each curve of length 1, with the sites weighted by their occupancy."""
        curves = _tabled(tuple(self.sites))
        return np.asarray(curves / np.sqrt(curves**2 @ self.occupancy + 1e-300)[:, None])

    def general(self, births: Floats) -> Form:
        births = np.maximum(births, 0) + 1e-6 * self.sites
        weighted = births * self.occupancy
        misfit = 1 + _SPACING_MISFIT - (self._table @ weighted) ** 2 / (births @ weighted)
        logs = _TABLE @ softmax(_LOG_PRIOR - misfit / (_NEARLY_AS_GOOD * misfit.min()))
        curve, logit = _general_curve(self.sites, logs)
        curve *= curve @ weighted / (curve**2 @ self.occupancy)
        share, tail = expit(logit) / np.exp(logs[2]), np.logaddexp(0, logit) / np.exp(logs[2])
        # The derivatives by the logs of a, b, c and k.
        sizes, shapes = np.hsplit(curve[:, None] * np.column_stack([1 + 0 * share, share, -share * logit, tail]), 2)
        return Form(curve / self.peak(curve), curve + shapes @ (_MEANS - logs[1:]), sizes, shapes * _SDS)


@lru_cache(maxsize=2)
def _tabled(sites: tuple[float, ...]) -> Floats:
    """Most fits have the same sites."""
    return _general_curve(np.array(sites), _TABLE[..., None])[0]


def _general_curve(x: Floats, logs: Floats) -> tuple[Floats, Floats]:
    """The curve with a = 1 and these `logs`, as in the table; and ``c log(x / b)``."""
    half, c, k = np.exp(logs)
    logit = c * np.log(x / half) + np.log(2**k - 1)
    return x * np.exp(-np.logaddexp(0, logit) / k), logit
