"""Models of sampling error. Each is unbiased: a count estimates the population, as ``caught / p``."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from gradmatch.core.arrays import Floats, as_floats, frozen
from gradmatch.core.checks import one_of
from gradmatch.core.errors import InputError
from gradmatch.core.seeds import generator
from gradmatch.data.counts import Counts
from gradmatch.data.detection import are_unscaled
from gradmatch.data.reading import as_counts, per_row

_RANGES = {
    "capture_probability": ("above 0 and at most 1", lambda value: (value > 0) & (value <= 1)),
    "dispersion": ("above 0", lambda value: value > 0),
    "sd": ("zero or more", lambda value: value >= 0),
}
_MOST_CAUGHT = 1e15


@dataclass(frozen=True, eq=False, repr=False)
class Sampling(ABC):
    """A model of sampling error. Each parameter is one number, or one for each row of the counts."""

    family: ClassVar[str]

    def __post_init__(self) -> None:
        for name, given in self._parameters().items():
            if given is None or isinstance(given, str | bool):
                raise InputError(f"{name} must be a number, or one for each count, not {given!r}.")
            values = as_floats(given, name)
            if values.ndim > 1:
                raise InputError(f"{name} must be a number or a flat list, not an array of shape {values.shape}.")
            wanted, allowed = _RANGES[name]
            # In a list, NaN may stand beside a missed count.
            bad = ~(allowed(values) & np.isfinite(values)) & ~(np.isnan(values) & (values.ndim == 1))
            if bad.any():
                where = f" (value {np.flatnonzero(bad)[0] + 1} of the list)" if values.ndim else ""
                raise InputError(f"{name} must be {wanted}, not {values[bad].flat[0]:g}{where}.")
            kept = given.copy() if hasattr(given, "reindex") else frozen(values) if values.ndim else float(values)
            object.__setattr__(self, name, kept)

    def _parameters(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.describe()}>"

    def describe(self) -> str:
        """The model and its parameters, in a line."""
        parts = [
            f"{name.replace('_', ' ')} " + (f"{np.nanmin(v):.4g} to {np.nanmax(v):.4g}" if np.ndim(v) else f"{v:.4g}")
            for name, v in self._parameters().items()
        ]
        return f"{self.family} sampling, {', '.join(parts)}"

    @abstractmethod
    def _variance(self, size: Floats) -> Floats: ...

    @abstractmethod
    def _draw(self, size: Floats, random: np.random.Generator) -> Floats:
        """Counts of populations of `size`, with no NaN in either. The last axis runs over rows."""

    def variance(self, size: ArrayLike) -> Floats:
        """The variance of a count of a population of this size."""
        sizes = as_floats(size, "size")
        try:
            return np.asarray(self._variance(sizes))
        except ValueError as error:
            raise InputError("This model has parameters for each count. Give one size, or one for each.") from error

    def sample(self, population: Any, *, seed: int | None = None) -> Counts:
        """Count a population whose true sizes are known. A negative Gaussian count is recorded as zero."""
        true = as_counts(population)
        counts = self._aligned(true)._draw(np.nan_to_num(true.count), generator(seed))
        return true._with(count=frozen(np.where(true.observed, np.maximum(counts, 0), np.nan)))

    def from_catches(self, catches: Any) -> Counts:
        """Turn raw catches into population estimates, by dividing by the capture probability."""
        caught = as_counts(catches)
        probability = getattr(self._aligned(caught), "capture_probability", None)
        if probability is None:
            raise InputError(f"{self.family} sampling has no capture probability to divide raw catches by.")
        fractional = np.abs(caught.count - np.round(caught.count)) > 1e-9
        if fractional.any():
            raise InputError(
                f"Raw catches are whole numbers, but the count at time {caught.time[fractional][0]:.10g} is "
                f"{caught.count[fractional][0]:g}. If these are already estimates, use them as they are."
            )
        note = "The counts were raw catches, and were divided by the capture probability."
        return caught._with(count=frozen(caught.count / probability), notes=(*caught.notes, note))

    def _aligned(self, counts: Counts) -> Self:
        """This model with each list of parameters checked, and in the order of the counts' rows."""
        changes = {}
        for name, given in self._parameters().items():
            if np.ndim(given):
                values = per_row(given, counts, name)
                if (lacking := np.isnan(values) & counts.observed).any():
                    raise InputError(f"{name} is missing at time {counts.time[lacking][0]:.10g}, which has a count.")
                changes[name] = np.where(np.isnan(values), np.nanmax(values), values)
        return replace(self, **changes)

    def _head(self, rows: int) -> Self:
        """An aligned model, for only the first rows."""
        return replace(self, **{name: value[:rows] for name, value in self._parameters().items() if np.ndim(value)})

    def _to_record(self) -> dict[str, Any]:
        return {"family": self.family, **self._parameters()}


def _poisson(mean: Floats, random: np.random.Generator) -> Floats:
    if mean.max(initial=0) > _MOST_CAUGHT:
        raise InputError(f"A catch of {mean.max():.3g} individuals cannot be simulated. Check the counts' unit.")
    return random.poisson(mean).astype(float)


@dataclass(frozen=True, eq=False, repr=False)
class PoissonSampling(Sampling):
    """``Poisson(p * x) / p``, with variance ``x / p``. Right when few of the population are caught.

    Parameters
    ----------
    capture_probability : float or array_like
        The chance ``p`` that an individual is counted.
    """

    family = "poisson"
    capture_probability: Any

    def _variance(self, size: Floats) -> Floats:
        return size / self.capture_probability

    def _draw(self, size: Floats, random: np.random.Generator) -> Floats:
        return _poisson(size * self.capture_probability, random) / self.capture_probability


@dataclass(frozen=True, eq=False, repr=False)
class BinomialSampling(Sampling):
    """``Binomial(x, p) / p``, with variance ``x (1 - p) / p``; ``p = 1`` is a census with no error.

    A fraction of an individual in ``x`` is carried over unchanged.

    Parameters
    ----------
    capture_probability : float or array_like
    """

    family = "binomial"
    capture_probability: Any

    def _variance(self, size: Floats) -> Floats:
        return size * (1 - self.capture_probability) / self.capture_probability

    def _draw(self, size: Floats, random: np.random.Generator) -> Floats:
        if size.max(initial=0) > _MOST_CAUGHT:
            raise InputError(f"A population of {size.max():.3g} is too large for binomial sampling. Use Poisson.")
        whole = np.floor(size + 1e-9)
        caught = random.binomial(whole.astype(np.int64), self.capture_probability)
        return caught / self.capture_probability + np.maximum(size - whole, 0)


@dataclass(frozen=True, eq=False, repr=False)
class NegativeBinomialSampling(Sampling):
    """Poisson sampling of a clumped population, with variance ``x / p + x**2 / dispersion``.

    Parameters
    ----------
    capture_probability : float or array_like
    dispersion : float or array_like
        The negative binomial's ``k``. Smaller is more clumped.
    """

    family = "negative-binomial"
    capture_probability: Any
    dispersion: Any

    def _variance(self, size: Floats) -> Floats:
        return size / self.capture_probability + size**2 / self.dispersion

    def _draw(self, size: Floats, random: np.random.Generator) -> Floats:
        clumping = random.gamma(self.dispersion, 1 / self.dispersion, size.shape)
        return _poisson(size * clumping * self.capture_probability, random) / self.capture_probability


@dataclass(frozen=True, eq=False, repr=False)
class LognormalSampling(Sampling):
    """Multiplicative error with mean 1.

    Parameters
    ----------
    sd : float or array_like
        The standard deviation of the natural logarithm of a count.
    """

    family = "lognormal"
    sd: Any

    def _variance(self, size: Floats) -> Floats:
        return size**2 * np.expm1(self.sd**2)

    def _draw(self, size: Floats, random: np.random.Generator) -> Floats:
        return size * np.exp(self.sd * random.standard_normal(size.shape) - self.sd**2 / 2)


@dataclass(frozen=True, eq=False, repr=False)
class GaussianSampling(Sampling):
    """Additive error.

    Parameters
    ----------
    sd : float or array_like
        The standard deviation of a count, in individuals.
    """

    family = "gaussian"
    sd: Any

    def _variance(self, size: Floats) -> Floats:
        return 0 * size + self.sd**2

    def _draw(self, size: Floats, random: np.random.Generator) -> Floats:
        return size + self.sd * random.standard_normal(size.shape)


FAMILIES: dict[str, type[Sampling]] = {
    model.family: model
    for model in (PoissonSampling, BinomialSampling, NegativeBinomialSampling, LognormalSampling, GaussianSampling)
}


def sampling_from(settings: Mapping[str, Any]) -> Sampling:
    """The model named by ``settings["family"]``, from exactly its own parameters. None means not given."""
    family = FAMILIES[one_of(settings["family"], "sampling", FAMILIES)]
    given = {name: value for name, value in settings.items() if name != "family" and value is not None}
    needed = [field.name for field in fields(family)]
    if unused := [name for name in given if name not in needed]:
        raise InputError(f"{family.family} sampling takes {' and '.join(needed)}, not {unused[0]}.")
    if lacking := [name for name in needed if name not in given]:
        raise InputError(f"{family.family} sampling needs {lacking[0]}. Give it a value.")
    return family(**given)


def checked_sampling(sampling: object) -> Sampling:
    if not isinstance(sampling, Sampling):
        raise InputError(f"sampling must be an error model, such as gm.PoissonSampling(0.1), not {sampling!r}.")
    return sampling


def sampling_warnings(counts: Counts, sampling: Sampling | None) -> Iterator[str]:
    """Whether the counts are on the scale that an aligned error model expects."""
    probability = getattr(sampling, "capture_probability", 1.0)
    caught = (counts.count * probability)[counts.observed]
    # Rounded estimates miss a whole catch by at most half the capture probability.
    whole_catches = np.abs(caught - np.round(caught)).max() <= 0.51 * np.max(probability)
    if not whole_catches and are_unscaled(counts.count[counts.observed]):
        yield (
            "The counts are whole numbers that are not catches divided by the capture probability. If they are "
            "raw catches, the error is overstated: use --raw-catches (in Python, sampling.from_catches)."
        )
