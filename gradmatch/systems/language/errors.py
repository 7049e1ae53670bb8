"""The observation errors that a column may have. The rest of a system knows of one only what is stated here."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.data.detection import detection_limit
from gradmatch.latent.parts import densities
from gradmatch.latent.parts.densities import Density, VarianceFunction

_MOST_POISSON = 1e18  # numpy draws none with a larger mean


class Dispersion(NamedTuple):
    """An error's own parameter: its `setting` in the model file, and the start of its `label` in a fit's `params`.

    It is the coefficient of this `power` of the mean in the `VarianceFunction`, raised to the `exponent`.
    """

    setting: str
    label: str
    power: int
    exponent: float


SD, SIZE = Dispersion("sd", "error_sd", 0, 0.5), Dispersion("size", "size", 2, -1.0)


class ObservationError(ABC):
    """
    Attributes
    ----------
    log_link
        Whether the solver fits the log of what the column measures. Its values then cannot be negative.
    whole
        Whether its values are whole numbers.
    censored
        Whether a zero stands for any value below a detection limit.
    precision_power
        The variance of the log of a small value falls as this power of the value.
    """

    dispersion: Dispersion | None = None
    log_link, whole, censored = True, False, False
    precision_power = 0

    def variance(self, given: float | None, per_mean: float = 0.0) -> VarianceFunction:
        """With the dispersion as `given`, or else left to be estimated."""
        known, own = [0.0, per_mean, 0.0], self.dispersion
        if own and given is not None:
            known[own.power] = given ** (1 / own.exponent)
        return VarianceFunction((known[0], known[1], known[2]), (own.power,) if own and given is None else ())

    @abstractmethod
    def density(self, given: float | None, values: Floats) -> Density:
        """For the solver, of a column with these values."""

    @abstractmethod
    def draw(self, mean: Floats, dispersion: Any, random: np.random.Generator) -> Floats:
        """Values with their errors, around what the column measures."""


class _Lognormal(ObservationError):
    dispersion, censored = SD, True

    def density(self, given: float | None, values: Floats) -> Density:
        return densities.Lognormal(self.variance(given), detection_limit(values))

    def draw(self, mean: Floats, dispersion: Any, random: np.random.Generator) -> Floats:
        return mean * np.exp(dispersion * random.standard_normal(mean.shape))


class _Normal(ObservationError):
    dispersion, log_link, precision_power = SD, False, 2

    def density(self, given: float | None, values: Floats) -> Density:
        return densities.Normal(self.variance(given))

    def draw(self, mean: Floats, dispersion: Any, random: np.random.Generator) -> Floats:
        return mean + dispersion * random.standard_normal(mean.shape)


class _Poisson(ObservationError):
    whole, precision_power = True, 1

    def density(self, given: float | None, values: Floats) -> Density:
        return densities.NegativeBinomial(self.variance(given, per_mean=1.0), log_link=True)

    def draw(self, mean: Floats, dispersion: Any, random: np.random.Generator) -> Floats:
        return random.poisson(np.fmin(np.fmax(mean, 0), _MOST_POISSON)).astype(float)


class _NegativeBinomial(_Poisson):
    dispersion = SIZE

    def draw(self, mean: Floats, dispersion: Any, random: np.random.Generator) -> Floats:
        return super().draw(mean * random.gamma(dispersion, 1 / dispersion, mean.shape), None, random)


ERRORS: dict[str, ObservationError] = {
    "lognormal": _Lognormal(),
    "normal": _Normal(),
    "poisson": _Poisson(),
    "negative binomial": _NegativeBinomial(),
}
