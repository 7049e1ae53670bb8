"""What the built-in stochastic models share, and the two without a delay."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np
from numpy.random import Generator

from gradmatch.core.arrays import Floats
from gradmatch.core.checks import number
from gradmatch.core.errors import InputError
from gradmatch.data.counts import Counts
from gradmatch.data.detection import are_whole, detection_limit
from gradmatch.likelihood.particle.models import kernels
from gradmatch.likelihood.particle.models.markov import (
    BoundModel,
    Moved,
    StateModel,
    Swarm,
    Threads,
    last_starting_row,
    substeps,
)


class CompiledProcess(BoundModel):
    """Runs a kernel of `kernels`. `arguments` holds its last arguments for each row from `first` on."""

    def __init__(
        self, kernel: Callable[..., None], first: int, state: Any, arguments: Sequence[tuple[Any, ...]]
    ) -> None:
        self.first, self._kernel, self._state, self._arguments = first, kernel, np.array(state, float), arguments

    def start(self, params: Floats, particles: int, random: Generator) -> Floats:
        return np.tile(self._state, (particles, 1))

    def advance(self, row: int, count: float, swarm: Swarm, random: Generator, threads: Threads = None) -> Moved:
        moved, weights = np.empty((len(swarm.ancestors), swarm.states.shape[1])), np.empty(len(swarm.ancestors))
        job = np.zeros(1, np.intp), np.uint64(random.bit_generator.random_raw()), moved, weights
        arguments = job, tuple(swarm), float(count), *self._arguments[row - self.first]
        running = [threads[0].submit(self._kernel, *arguments) for _ in range(threads[1] - 1)] if threads else []
        self._kernel(*arguments)
        for thread in running:
            thread.result()
        return moved, weights


@dataclass(frozen=True, kw_only=True, eq=False)
class BuiltInModel(StateModel):
    """A model whose fields are its parameters and the settings named in `_settings`."""

    _settings: ClassVar[tuple[str, ...]] = ()
    _may_be_zero: ClassVar[tuple[str, ...]] = ("sigma", "sigma_p", "sigma_d", "sigma_y", "delay")

    def __post_init__(self) -> None:
        for key, value in dict(vars(self)).items():
            if key in self.params or key in ("step", "delay"):
                checked = number(value, key, at_least=0) if key in self._may_be_zero else number(value, key, above=0)
                object.__setattr__(self, key, checked)

    @property
    def params(self) -> dict[str, float]:
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name not in self._settings}

    def _check_counts(self, counts: Counts) -> None:
        if not are_whole(counts.count):
            row = next(row for row, count in enumerate(counts.count) if not are_whole(count))
            raise InputError(
                f"The {self.name} counts individuals, but the count at time {counts._when(counts.time[row])} "
                f"is {counts.count[row]:.6g}. If these are estimates of individuals, round them. If they "
                "are densities, multiply them by the area or volume that was sampled."
            )

    def _measure(self, states: Floats, random: Generator) -> Floats:
        variance = self.params["sigma_y"] ** 2
        means = states[:, 0] * (random.gamma(1 / variance, variance, len(states)) if variance else 1)
        return random.poisson(np.minimum(means, 1e18)).astype(float)  # NumPy's counts are 64-bit integers


@dataclass(frozen=True, kw_only=True, eq=False)
class Ricker(BuiltInModel):
    """``N(t + dt) = N exp(r (1 - N / K) dt + sigma sqrt(dt) z)``, with negative binomial counts.

    It starts from the first count above zero.

    Parameters
    ----------
    step : float
        The longest ``dt``.
    r : float
        Growth at low density, per unit of time.
    K : float
        The equilibrium, in individuals.
    sigma : float
        Process noise, per square root of time.
    sigma_y : float
        A count has variance ``N + (sigma_y N)**2``.
    """

    name = "Ricker state-space model"
    _settings = ("step",)

    step: float
    r: float
    K: float
    sigma: float
    sigma_y: float

    def _bind(self, counts: Counts) -> BoundModel:
        begun = np.cumsum(counts.count > 0) > 0
        row = last_starting_row(counts._with(count=np.where(begun, counts.count, np.nan)), 0)
        steps = [(each,) for each in substeps(counts, self.step, row)]
        return CompiledProcess(kernels.ricker, row + 1, counts.count[[row]], steps)


@dataclass(frozen=True, kw_only=True, eq=False)
class Gompertz(BuiltInModel):
    """``d log N = r log(K / N) dt + sigma dW``, with lognormal counts.

    It starts from its stationary distribution and steps exactly, over any interval. A zero among
    densities is a value below the least one seen, or below half of that if all were rounded to it.

    Parameters
    ----------
    r : float
        The rate of return to equilibrium, per unit of time.
    K : float
        The median population.
    sigma : float
        Process noise, per square root of time.
    sigma_y : float
        The standard deviation of the log of a count about ``log N``.
    """

    name = "Gompertz state-space model"
    _may_be_zero = ("sigma",)

    r: float
    K: float
    sigma: float
    sigma_y: float

    def _check_counts(self, counts: Counts) -> None:
        if (counts.count == 0).any() and are_whole(counts.count):
            when = counts._when(counts.time[counts.count == 0][0])
            raise InputError(f"A lognormal count cannot be zero, as at time {when}. Use fit_gompertz, or Ricker.")

    def _detection_limit(self, counts: Counts) -> float:
        return detection_limit(counts.count)

    def _bind(self, counts: Counts) -> BoundModel:
        limit = self._detection_limit(counts)
        # An infinite first step forgets the starting state.
        steps = [(dt, limit) for dt in np.diff(counts.time, prepend=-np.inf)]
        return CompiledProcess(kernels.gompertz, 0, [1.0], steps)

    def _measure(self, states: Floats, random: Generator) -> Floats:
        return states[:, 0] * random.lognormal(0, self.sigma_y, len(states))
