"""One population as a study's truth."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from gradmatch.core.arrays import Floats, frozen
from gradmatch.core.checks import number, one_of
from gradmatch.core.errors import FitError, InputError
from gradmatch.core.seeds import child_seed
from gradmatch.data.counts import Counts
from gradmatch.data.sampling import FAMILIES, BinomialSampling, Sampling, sampling_from
from gradmatch.dynamics.delay import DelayModel, quiet
from gradmatch.dynamics.populations import POPULATIONS
from gradmatch.rates.accuracy import scoring_densities
from gradmatch.rates.result import RateFit
from gradmatch.studies.design import Design

# A cycle lasts two to four delays, so the start is forgotten over several of them.
_BURN_IN_DELAYS = 15


@dataclass(frozen=True)
class Truth:
    """A model, where it starts, and how long it runs before the first count."""

    error_keys: ClassVar = ("sampling", "capture_probability", "dispersion", "sd")
    length: ClassVar = 200
    most_length: ClassVar = 1_000_000

    model: DelayModel
    history: float
    burn_in: float
    interval: float
    time_unit: str | None = None
    ceiling: float | None = None

    @classmethod
    def build(cls, source: Any, history: Any = None, burn_in: Any = None, **changes: Any) -> Self:
        """From a built-in population's name, a fit or a `DelayModel`. `changes` are to the model."""
        if isinstance(source, RateFit):
            observed = source.counts.count[source.counts.observed]
            level = float(observed.mean() if source.delay else observed[0] or observed.mean())
            truth = cls(source.model(), level, 0, source.counts.interval, source.counts.time_unit, 1e3 * observed.max())
        elif isinstance(source, DelayModel):
            if history is None and not hasattr(source.birth, "scale"):
                raise InputError("history is needed: the size at which the population starts.")
            truth = cls(source, getattr(source.birth, "scale", 0), 0, source.delay / 7 or 1.0)
        else:
            truth = cls(POPULATIONS[one_of(source, "population", POPULATIONS)], 500, 0, 2.0, "days")
        return replace(
            truth.changed(**changes),
            history=number(truth.history if history is None else history, "history", above=0),
            burn_in=number(_BURN_IN_DELAYS * truth.model.delay if burn_in is None else burn_in, "burn_in", at_least=0),
        )

    def changed(self, **changes: Any) -> Self:
        """With these fields of the model replaced; None leaves one as it is."""
        if changes.get("delay_spread") and not self.model.delay:
            raise InputError("This population has no delay to spread. Leave out delay_spread.")
        return replace(self, model=replace(self.model, **{k: v for k, v in changes.items() if v is not None}))

    @property
    def delay(self) -> float:
        return self.model.delay

    @property
    def curve_names(self) -> tuple[str, ...]:
        return ("birth", "death") if self.model.delay else ("growth",)

    def values(self, density: Floats) -> Floats:
        """The true curves, a row each. A user's function may take only one number at a time."""
        rates = np.array([[float(quiet(rate)(x)) for x in density] for rate in (self.model.birth, self.model.death)])
        return rates if self.model.delay else rates[:1] - rates[1:]

    def run(self, time: Floats, seed: int) -> Counts:
        sizes = self.model.simulate(time, history=self.history, start=-self.burn_in, seed=seed, ceiling=self.ceiling)
        return sizes._with(time_unit=self.time_unit)

    def scoring_points(self, time: Floats, seeds: list[int]) -> Floats:
        """Percentiles of the population, over a run for each seed."""
        sizes, failure = [], None
        for seed in seeds:
            try:
                sizes.append(self.run(time, seed).count)
            except FitError as error:
                failure = error
        if not sizes:
            raise FitError(f"The true model failed in all {len(seeds)} trial runs. {failure}")
        return scoring_densities(np.concatenate(sizes))

    def describe(self) -> str:
        model = self.model
        birth, death = (getattr(rate, "__name__", None) or repr(rate) for rate in (model.birth, model.death))
        spread = f" with a spread of {model.delay_spread:g}" * bool(model.delay_spread)
        return f"births {birth}, deaths {death}, delay {model.delay:g}{spread}, process noise {model.process_noise:g}"

    def sampling(self, settings: Mapping[str, Any], length: int) -> Sampling:
        """With no error model named, the counts are exact."""
        named, error = settings.get("sampling"), {key: settings.get(key) for key in self.error_keys[1:]}
        given = any(value is not None for value in error.values())
        family = one_of(("poisson" if given else "none") if named is None else named, "sampling", [*FAMILIES, "none"])
        if family == "none" and given:
            raise InputError("With sampling = 'none' the counts are exact, so an error's parameters cannot be given.")
        for key, value in error.items():
            if isinstance(value, list | tuple | np.ndarray) and len(value) != length:
                raise InputError(f"{key} has {len(value)} values for {length} counts. Give one, or one for each count.")
        return BinomialSampling(1.0) if family == "none" else sampling_from({"family": family, **error})

    def observe(self, design: Design, seed: int) -> tuple[Counts, Counts]:
        sizes = self.run(design.time, child_seed(seed, 0))
        counts = design.sampling.sample(sizes, seed=child_seed(seed, 1))
        return counts._with(count=frozen(np.where(design.misses(seed, design.length), np.nan, counts.count))), sizes
