"""What is expected of births and deaths before the counts are seen: for each, a mixture of Gaussian processes.

Each component is one idea of the curve: close to a textbook form, the same but for one stretch of densities, or of no
form at all. The counts weigh the ideas, and so decide both how far to lean on a form and where a curve may bend.

Births are in units of their peak, and deaths in units of their mean rate per head times the largest count. Places and
lengths are in the log of the density. The weights, lengths and sizes were set on simulated populations, where halving
or doubling one of them seldom moved the error by over 2%.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from gradmatch.core.arrays import Floats
from gradmatch.rates.refinement.birth_forms import BirthForms, Form
from gradmatch.rates.refinement.mixture import Mixture

_SMALL = 0.01  # of the largest count: below this, densities are as good as equal
# The prior is not meant to hold a height or a width. Each is centred on the present curve's, with this much leeway.
_FREE = 2.0
_PLACES = 9  # at which a curve may do something odd: in a cycling population they are about a third of a log apart
_SMOOTH = 2.0  # a gentle departure from a form runs over several doublings, not within one
# No real curve has exactly a textbook form. The least of these keeps the bands from missing one that nearly has it.
_DEPARTURES = (0.012, 0.03, 0.07, 0.18, 0.5)
# A departure follows its form down to this share of the peak. Births that die away are what tell deaths from births.
_RICKER_TAIL, _GENERAL_TAIL = 0.02, 0.05


class Family(NamedTuple):
    """Components that share a `weight` evenly."""

    weight: float
    covariances: Floats
    mean: Floats | float = 0.0


@dataclass(frozen=True, eq=False)
class CurvePriors:
    """Of the curves' values at the `sites`, which are densities over the largest count.

    `occupancy` is how many counts lie near each site, and `seen` is the range of nearly all of them.
    """

    sites: Floats
    occupancy: Floats
    seen: Floats

    @cached_property
    def forms(self) -> BirthForms:
        return BirthForms(self.sites, self.occupancy)

    def births(self, present: Floats) -> dict[str, list[Family]]:
        """By the name of the form, which is linearised near the `present` births."""
        ricker, general = self.forms.ricker(present), self.forms.general(present)
        close = self.near(general, 0.04)
        return {
            "ricker": [Family(0.3, self.near(ricker, *_DEPARTURES, tail=_RICKER_TAIL), ricker.mean)],
            "general": [
                Family(0.25, self.near(general, *_DEPARTURES), general.mean),
                Family(0.08, self.near(general, 0.1) + self._long_tails, general.mean),
                Family(0.15, close + self._bumps, general.mean),
            ],
            "free": self._formless,
        }

    def near(self, form: Form, *sds: float, tail: float = _GENERAL_TAIL) -> Floats:
        """The covariances of a form with smooth departures of these sizes."""
        own = _FREE**2 * form.sizes @ form.sizes.T + form.shapes @ form.shapes.T
        return np.asarray(own + _sized(self.departure(form, tail), *sds))

    def departure(self, form: Form, tail: float = _GENERAL_TAIL) -> Floats:
        return np.asarray(_outer(np.hypot(form.curve, tail)) * self._smooth)

    @cached_property
    def _long_tails(self) -> Floats:
        """Some breeding goes on however crowded it is: so much per head, or so much in all."""
        middle = np.exp(self._places(3)[1])
        return _sized(_outer(self.sites) + _outer(-np.expm1(-self.sites / middle)), 0.03, 0.1)

    @cached_property
    def _bumps(self) -> Floats:
        """A hump or a dip, narrow or wide, at each place."""
        each = [_outer(self._windows(self._places(), width)) * self._matern(1.5 * width) for width in (0.25, 0.6)]
        return _sized(np.vstack(each), 0.15, 0.45)

    @cached_property
    def _formless(self) -> list[Family]:
        """Any smooth curve that levels off beyond some place; and straight lines with corners at two places."""
        sites, logs, widths = self.sites, self._logs, np.gradient(self._logs)
        rise = sites / (sites + np.exp(self._places()[0]) / 2)
        heights = _outer((expit((self._places()[2:] - logs) / 0.15) + 0.02) * rise)
        smooth = [heights * (1 + sd**2 * self._matern(length)) for length in (0.5, 1.2) for sd in (0.3, 0.7)]

        ramps, places = np.minimum(sites[:, None] / sites, 1), self._places(12)
        corners = (ramps * self._windows(places, 0.1)[:, None] * widths / 0.12) @ ramps.T
        first, second = np.triu_indices(len(places), 2)
        kinked = corners[first] + corners[second] + 0.07**2 * (ramps * widths) @ ramps.T
        return [Family(0.06, np.vstack(smooth) + 0.1**2 * _outer(rise)), Family(0.08, kinked)]

    @cached_property
    def deaths(self) -> Mixture:
        sites, logs, places = self.sites, self._logs, self._places(_PLACES + 2)[1:-1]
        middle, per_head = np.average(sites, weights=self.occupancy * sites**2), _outer(sites)
        level, crowding = _FREE**2 * per_head, _outer(sites * (sites / middle - 1))
        gentle, brisk, rough = (per_head * self._matern(length) for length in (2.5, 1.0, 0.3))
        straight = level + 0.01**2 * (crowding + gentle)

        hinges, near = np.maximum(sites[:, None] - sites, 0), self._windows(places, 0.14) * np.gradient(logs) + 1e-12
        corners = (hinges * (near / near.sum(axis=1, keepdims=True))[:, None]) @ hinges.T
        # A step from zero, whose own shape is a little free.
        steps = _outer(expit((logs - places) / 0.17)) + 0.25**2 * _outer(self._windows(places, 0.3)) * self._matern(0.7)
        steps *= _outer(sites / (sites + _SMALL))
        families = [
            Family(0.22, level + _sized(crowding + gentle, 0.003)),  # the same rate per head at every density
            Family(0.25, level + 0.003**2 * gentle + _sized(crowding, 0.04, 0.12, 0.35)),
            Family(0.25, level + _sized(gentle, 0.03, 0.1, 0.3)),
            Family(0.1, level + 0.2**2 * crowding + _sized(gentle, 0.03, 0.1)),
            Family(0.1, level + _sized(brisk, 0.1, 0.25, 0.7)),
            Family(0.01, level + _sized(rough, 0.2, 1.0)),  # so that enough counts can show any curve
            Family(0.09, straight + _sized(corners, 0.3, 1.0, 3.0)),  # a threshold of crowding
            Family(0.06, straight + _sized(per_head * steps, 0.2, 0.6)),  # a step in the rate per head
            Family(0.1, straight + _sized(np.exp(2 * places)[..., None] * steps, 0.4, 1.2, 3.5)),  # a sated predator
        ]
        return mixture_of([family._replace(mean=sites) for family in families])

    @cached_property
    def _logs(self) -> Floats:
        return np.log(self.sites + _SMALL)

    def _places(self, count: int = _PLACES) -> Floats:
        """A column, evenly spread over the densities that were seen."""
        low, high = np.log(self.seen + _SMALL)
        return np.linspace(low, high, count)[:, None]

    def _windows(self, places: Floats, width: float) -> Floats:
        return np.exp(-(((self._logs - places) / width) ** 2) / 2)

    def _matern(self, length: float) -> Floats:
        """Matern's correlations, of order 5/2."""
        distance = np.sqrt(5) * np.abs(self._logs[:, None] - self._logs) / length
        return np.asarray((1 + distance + distance**2 / 3) * np.exp(-distance))

    @cached_property
    def _smooth(self) -> Floats:
        return self._matern(_SMOOTH)


def mixture_of(families: list[Family]) -> Mixture:
    """With the components in the order of their families."""
    covariances = np.vstack([each.covariances for each in families])
    counts, weights = [len(each.covariances) for each in families], np.array([each.weight for each in families])
    means = np.repeat([each.mean + np.zeros(covariances.shape[1]) for each in families], counts, axis=0)
    return Mixture(np.repeat(np.log(weights / weights.sum() / counts), counts), means, covariances)


def _outer(vectors: Floats) -> Floats:
    return vectors[..., :, None] * vectors[..., None, :]


def _sized(covariances: Floats, *sds: float) -> Floats:
    """Each of the covariances, for a process multiplied by each of these numbers."""
    return np.multiply.outer(np.square(sds), covariances).reshape(-1, *covariances.shape[-2:])
