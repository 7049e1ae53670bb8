"""What a refinement found, besides the curves."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from gradmatch.core.arrays import Floats, Indices, freeze_fields
from gradmatch.core.storage.records import from_record, to_record
from gradmatch.data.sampling import Sampling, sampling_from
from gradmatch.inference.checking.verdict import Checked
from gradmatch.rates.records.assumptions import Assumptions

# A larger catch is as good as continuous, and a far larger one cannot be drawn.
_MOST_CAUGHT = 1e9


@dataclass(frozen=True, eq=False, repr=False)
class Refinement:
    """How a fit was refined by `refine`.

    Attributes
    ----------
    sampling : Sampling or None
        As given.
    sampling_variance : tuple of float, or None
        If none was given, the estimated a and b of a count's variance ``a x + b x**2``.
    process_noise : tuple of float
        The standard deviations of the noise that multiplies births and deaths in one `step`. With no
        delay, that of the per-capita growth rate.
    background_noise : float
        The standard deviation of a further rate, in individuals per unit of time, that does not depend on them.
    noise_correlation : float
        From one step to the next. It is 0 unless the counts show otherwise.
    step : float
        Of the grid, in units of time.
    size, size_se : numpy.ndarray
        The estimated true population at each row, and its standard error.
    delay_se : float or None
        If the delay was estimated.
    widening : float
        By how much correlated residuals widen the bands.
    rounds : int
    converged : bool
    error : {"negative-binomial", "poisson", "normal"} or None
        The distribution of a count, if no sampling was given.
    slip_probability : numpy.ndarray or None
        The chance that each row's count is a slip, if slips were allowed for.
    demographic_noise : float
        The variance that each birth or death adds, in individuals squared; 1 if whole animals are counted in full
        and breed and die one at a time. With no delay, that per individual per unit of time.
    delay_spread : float
        The delay's coefficient of variation; 0 for a fixed delay.
    delay_spread_se : float or None
        If that was estimated.
    """

    sampling: Sampling | None
    sampling_variance: tuple[float, float] | None
    process_noise: tuple[float, ...]
    background_noise: float
    noise_correlation: float
    step: float
    size: Floats
    size_se: Floats
    delay_se: float | None
    widening: float
    rounds: int
    converged: bool
    # The covariance of every spline's clamped B-spline coefficients, in turn, is ``root @ root.T``.
    _root: Floats
    error: str | None = None
    slip_probability: Floats | None = None
    demographic_noise: float = 0.0
    delay_spread: float = 0.0
    delay_spread_se: float | None = None
    _asked: Assumptions = field(default_factory=Assumptions)
    _chosen: Assumptions = field(default_factory=Assumptions)
    # The probability of each set of assumptions that came close.
    _weights: tuple[tuple[Assumptions, float], ...] = ()
    _checked: Checked | None = None
    _averaged: bool = False  # over a mixture of priors, as births and deaths have been since version 0.2

    _added_later = (
        "error",
        "slip_probability",
        "demographic_noise",
        "delay_spread",
        "delay_spread_se",
        "_weights",
        "_checked",
        "_averaged",
    )

    def __post_init__(self) -> None:
        freeze_fields(self, "size", "size_se", "_root", *["slip_probability"] * (self.slip_probability is not None))

    def __repr__(self) -> str:
        return f"<Refinement: {self.describe()}>"

    def describe(self) -> str:
        """The noise, in a line."""
        noise = [f"{value:.3g}" for value in self.process_noise]
        process = f"{noise[0]} in births and {noise[1]} in deaths" if len(noise) > 1 else f"{noise[0]} per capita"
        process += f" over steps of {self.step:.3g}"
        process += f", correlated {self.noise_correlation:.2f}" * (self.noise_correlation > 0)
        process += f", demographic variance {self.demographic_noise:.2g}" * (self.demographic_noise > 0)
        if self.sampling is not None:
            return f"process noise {process}; {self.sampling.describe()}"
        middle = np.nanmedian(self.size)
        share = np.sqrt(self._variance(middle)) / max(middle, 1e-300)
        return f"process noise {process}; sampling error estimated, {share:.1%} of a count of {middle:,.4g}"

    @property
    def _slips(self) -> Indices:
        """The rows that are more likely slips than not."""
        return np.flatnonzero([] if self.slip_probability is None else self.slip_probability > 0.5)

    def _variance(self, size: Any) -> Any:
        a, b = self.sampling_variance or (0, 0)
        return a * size + b * size**2

    def _draw(self, size: Floats, random: np.random.Generator) -> Floats:
        """Counts of these true sizes."""
        if self.sampling is not None:
            return np.maximum(self.sampling._draw(size, random), 0)
        unit, clumping = self.sampling_variance or (0, 0)
        if self.error in ("poisson", "negative-binomial") and size.max(initial=0) < _MOST_CAUGHT * unit:
            mean = random.gamma(1 / clumping, clumping * size) if clumping else size
            return unit * random.poisson(mean / unit).astype(float)
        spread = np.maximum(self._variance(size), 1e-300) / np.maximum(size, 1e-150)
        return random.gamma(size / spread, spread)

    def _settings(self) -> dict[str, Any]:
        """Everything but the arrays and the assumptions."""
        private = ("_root", "_asked", "_chosen", "_weights", "_checked", "_averaged")
        return to_record(self, "size", "size_se", "slip_probability", *private) | {"slip_rows": self._slips}

    def _to_record(self) -> dict[str, Any]:
        return to_record(self) | self._settings()

    @classmethod
    def _from_record(cls, record: Mapping[str, Any]) -> Self:
        # A record that names no assumptions was made under these.
        error, correlated = None if record["sampling"] else "normal", record["noise_correlation"] > 0
        plain = to_record(Assumptions(error, False, False, correlated, False))
        sampling = record["sampling"] and sampling_from(record["sampling"])
        return from_record(cls, {"asked": plain, "chosen": plain, **record}, sampling=sampling)
