"""Partially observed Markov models: a simulator of the population, and a density for its counts.

One definition serves simulation, filtering and fitting. Before any of them a model is bound to the
times of a series, which gives a `BoundModel` that moves particles from each row to the next.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.random import Generator

from gradmatch.core.arrays import Floats, Indices, as_floats, frozen
from gradmatch.core.checks import number, one_of
from gradmatch.core.errors import InputError
from gradmatch.core.seeds import generator
from gradmatch.data.counts import Counts
from gradmatch.data.grids import check_grid
from gradmatch.data.reading import as_counts

TRANSFORMS = ("none", "log", "logit")
# Every step is listed in advance, and this many take 400 MB.
MAX_STEPS = 10_000_000

Threads = tuple[Executor, int] | None  # a pool, and how many threads share each step
Moved = tuple[Floats, Floats]  # the particles' new states, and their log weights


class Swarm(NamedTuple):
    """The particles ``states[ancestors]``. `params` has a row for each, or one for all."""

    states: Floats
    ancestors: Indices
    params: Floats


class BoundModel(ABC):
    """A model bound to a series. It starts from the rows before `first`, and predicts the rest."""

    first: int

    @abstractmethod
    def start(self, params: Floats, particles: int, random: Generator) -> Floats:
        """The first states, a row for each particle. `params` has a row for each, or one for all."""

    @abstractmethod
    def advance(self, row: int, count: float, swarm: Swarm, random: Generator, threads: Threads = None) -> Moved:
        """Move the swarm to this row, and weight it by `count`, which is NaN if that was missed."""

    def simulate(self, row: int, states: Floats, params: Floats, random: Generator) -> Floats:
        """The states at this row, with no count to guide them."""
        return self.advance(row, math.nan, Swarm(states, np.arange(len(states)), params), random)[0]

    def resize(self, row: int, states: Floats, sizes: Floats, random: Generator) -> None:
        """Give the states at this row other sizes, in place, as a harvest does."""
        states[:, 0] = sizes

    def shown(self, states: Floats) -> Floats:
        """The columns of the states that are reported, the population's size first."""
        return states[:, :1]


class StateModel(ABC):
    """What the particle filter needs of a model."""

    name: ClassVar[str]

    @property
    @abstractmethod
    def params(self) -> dict[str, float]:
        """The parameters, by name."""

    @property
    def _transforms(self) -> dict[str, str]:
        return dict.fromkeys(self.params, "log")

    @property
    def _longest_lag(self) -> float:
        """For how long a past size goes on acting on the population."""
        return 0.0

    def with_params(self, **params: float) -> Self:
        """A copy with some parameters changed."""
        for key in params:
            one_of(key, "parameter", self.params)
        return self._with_params({key: number(value, key) for key, value in params.items()})

    def _with_params(self, params: dict[str, float]) -> Self:
        return replace(self, **params)  # type: ignore[type-var]

    @abstractmethod
    def _bind(self, counts: Counts) -> BoundModel: ...

    def _bind_each(self, counts: Counts) -> list[tuple[slice, Counts, BoundModel]]:
        """For each replicate series: where its rows lie, its counts, and the model bound to them."""
        bound = []
        for rows, series in counts._parts():
            try:
                bound.append((rows, series, self._bind(series)))
            except InputError as error:
                if counts.group is None:
                    raise
                raise InputError(f"In group {counts.group[rows][0]}: {error}") from error
        return bound

    def _detection_limit(self, counts: Counts) -> float:
        """The value below which a count is written as zero."""
        return 0.0

    def _precomputed(self) -> "StateModel":
        """The same model, in the form that is quickest to run if the parameters are not to change."""
        return self

    @abstractmethod
    def _measure(self, states: Floats, random: Generator) -> Floats: ...

    def _check_counts(self, counts: Counts) -> None:  # noqa: B027  (most models take any counts)
        """Refuse counts that the model cannot give a likelihood."""

    def simulate(self, like: Any, *, history: float | None = None, seed: int | None = None) -> Counts:
        """Simulate a series of counts.

        Parameters
        ----------
        like : Counts or array_like
            The series whose times, gaps, groups and starting counts the simulation takes; or times,
            with `history`.
        history : float, optional
            The constant starting counts, when `like` is only times.
        seed : int, optional
        """
        if history is not None:
            time = as_floats(like, "like")
            like = Counts(time, np.full(time.shape, number(history, "history", at_least=0)))
        elif isinstance(like, np.ndarray | list | range):
            raise InputError("With only times, give history: the count that the population starts from.")
        series, random, params = as_counts(like), generator(seed), np.array([list(self.params.values())])
        counts = series.count.copy()
        for rows, part, process in self._bind_each(series):
            states = process.start(params, 1, random)
            for row in range(process.first, len(part)):
                states = process.simulate(row, states, params, random)
                counts[rows][row] = self._measure(states, random)[0]
        return series._with(count=frozen(np.where(series.observed, counts, np.nan)), notes=())


def last_starting_row(counts: Counts, span: float) -> int:
    """The first count that has `span` of data behind it. Models start there, and score what follows."""
    made = np.flatnonzero(counts.observed)
    late = made[counts.time[made] - counts.time[made[:1]] >= span * (1 - 1e-7)] if made.size else made
    if late.size < 2:
        raise InputError(
            f"No counts are left to score after the first {span:g} of time, which start the model. "
            f"The series has {counts.describe()}."
        )
    return int(late[0])


def substeps(counts: Counts, step: float, first: int = 0) -> list[Floats]:
    """Each interval from the row `first` on, cut into the fewest equal parts no longer than `step`."""
    if counts._stray_time():  # the particles would be stepped through all the empty years
        check_grid(counts, max(step, counts.interval), "A stochastic model")
    time = counts.time[first:]
    parts = np.ceil(np.diff(time) / step * (1 - 1e-7))
    if parts.sum() > MAX_STEPS:
        raise InputError(f"A step of {step:g} needs {parts.sum():.3g} steps, and the limit is {MAX_STEPS:,}. Raise it.")
    return [np.full(int(n), gap / n) for gap, n in zip(np.diff(time), parts, strict=True)]


@dataclass(frozen=True, eq=False)
class MarkovModel(StateModel):
    """Your own model, in plain NumPy.

    Each function works on all particles at once. `states` has a row for each particle: a number, or
    several with the population's size first. `params` maps each name to a number or, while fitting,
    to an array with a value for each particle. `random` is a `numpy.random.Generator`.

    Parameters
    ----------
    values : mapping
        The parameters, by name.
    initial : callable
        ``initial(params, particles, random)`` gives the states at the time of the first row.
    advance : callable
        ``advance(states, params, time, dt, random)`` gives the states at ``time + dt``.
    log_density : callable
        ``log_density(count, states, params)`` gives the log probability of a count for each particle.
    measure : callable, optional
        ``measure(states, params, random)`` draws counts. Only `simulate` needs it.
    step : float, optional
        The longest ``dt``. By default one step leads from each row to the next.
    transforms : mapping, optional
        "log" for a positive parameter, "logit" for one between 0 and 1. Others are unbounded.
    """

    name = "Markov model"

    values: Mapping[str, float]
    _: KW_ONLY
    initial: Callable[..., Any]
    advance: Callable[..., Any]
    log_density: Callable[..., Any]
    measure: Callable[..., Any] | None = None
    step: float | None = None
    transforms: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in ("values", "transforms"):
            if not hasattr(getattr(self, name), "items"):
                raise InputError(f"{name} must be a mapping by parameter name. See the help of MarkovModel.")
        object.__setattr__(self, "transforms", dict(self.transforms))
        object.__setattr__(self, "values", {key: number(value, key) for key, value in self.values.items()})
        for key, transform in self.transforms.items():
            one_of(key, "parameter", self.values)
            one_of(transform, "transform", TRANSFORMS)
        for key in ("initial", "advance", "log_density"):
            if not callable(getattr(self, key)):
                raise InputError(f"{key} must be a function. See the help of MarkovModel.")
        if self.step is not None:
            number(self.step, "step", above=0)

    @property
    def params(self) -> dict[str, float]:
        return dict(self.values)

    @property
    def _transforms(self) -> dict[str, str]:
        return {key: self.transforms.get(key, "none") for key in self.values}

    def _with_params(self, params: dict[str, float]) -> Self:
        return replace(self, values=self.params | params)

    def _bind(self, counts: Counts) -> BoundModel:
        return _UserProcess(self, counts)

    def _measure(self, states: Floats, random: Generator) -> Floats:
        if self.measure is None:
            raise InputError("To simulate counts, give the model a measure function.")
        return np.asarray(self.measure(states, self.params, random), dtype=float)


class _UserProcess(BoundModel):
    first = 0

    def __init__(self, model: MarkovModel, counts: Counts) -> None:
        self._model, self._time = model, counts.time
        self._steps = [np.empty(0), *substeps(counts, model.step or float(np.ptp(counts.time)) or 1.0)]

    def _named(self, params: Floats) -> dict[str, Any]:
        return dict(zip(self._model.values, params[0] if len(params) == 1 else params.T, strict=True))

    def start(self, params: Floats, particles: int, random: Generator) -> Floats:
        return _one_each(self._model.initial(self._named(params), particles, random), particles, "initial")

    def advance(self, row: int, count: float, swarm: Swarm, random: Generator, threads: Threads = None) -> Moved:
        states, named, particles = swarm.states[swarm.ancestors], self._named(swarm.params), len(swarm.ancestors)
        for k, dt in enumerate(self._steps[row]):
            moved = self._model.advance(states, named, self._time[row - 1] + k * dt, dt, random)
            states = _one_each(moved, particles, "advance")
        if math.isnan(count):
            return states, np.zeros(particles)
        weights = _one_each(self._model.log_density(count, states, named), particles, "log_density")
        if weights.ndim > 1 or (np.isnan(weights) | (weights == np.inf)).any():
            raise InputError(
                f"log_density must give one number or -inf for each particle, but did not at time {self._time[row]:g}. "
                'If a parameter must stay positive while it is fitted, say so with transforms={name: "log"}.'
            )
        return states, weights

    def shown(self, states: Floats) -> Floats:
        return states.reshape(len(states), -1)


def _one_each(values: Any, particles: int, function: str) -> Floats:
    array = np.asarray(values, dtype=float)
    if array.shape[:1] != (particles,):
        raise InputError(f"{function} must return a row for each of {particles:,} particles, not shape {array.shape}.")
    return array
