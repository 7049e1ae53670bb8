"""Iterated filtering (IF2; Ionides, Nguyen, Atchade, Stoev and King 2015).

Each particle carries its own parameters, which take a small random step before every count.
Resampling favours those that predict well. The series is filtered again and again with ever smaller
steps, and the swarm closes on the maximum of the likelihood.
"""

import math
from collections import deque
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from gradmatch.core.arrays import Floats, Indices
from gradmatch.core.checks import number, one_of, whole_number
from gradmatch.core.errors import InputError
from gradmatch.core.kernels.elementary import in_place
from gradmatch.core.seeds import generator
from gradmatch.data.counts import Counts
from gradmatch.likelihood.particle.allocation import row_shares
from gradmatch.likelihood.particle.filtering import MAX_PARTICLES, Filter, filter_once
from gradmatch.likelihood.particle.models.markov import TRANSFORMS, MarkovModel, StateModel
from gradmatch.likelihood.particle.models.variates import State, normal

LOG, LOGIT = TRANSFORMS.index("log"), TRANSFORMS.index("logit")
# An unbounded parameter's step is large enough once it moves the log-likelihood by this much.
_DETECTABLE = 8.0
# A parameter is on a plateau if it can be doubled this often before the log-likelihood falls by _NOTICED.
_PLATEAU, _NOTICED = 3, 2.0


@dataclass(frozen=True)
class Schedule:
    """The settings of one run of IF2. See `iterated_filtering`."""

    particles: int
    iterations: int
    perturbation: float
    cooling: float

    def __post_init__(self) -> None:
        whole_number(self.particles, "particles", at_least=2, at_most=MAX_PARTICLES)
        whole_number(self.iterations, "iterations", at_least=4, at_most=100_000)
        number(self.perturbation, "perturbation", above=0)
        number(self.cooling, "cooling", above=0, at_most=1)


class Parametrisation:
    """Parameters as unbounded numbers. `steps` is the relative size of each one's random step."""

    def __init__(self, model: StateModel, fixed: Collection[str]) -> None:
        self.model, self.names = model, list(model.params)
        self.fixed = [one_of(name, "parameter", self.names) for name in fixed]
        self.free = np.isin(self.names, self.fixed, invert=True)
        self.codes = np.array([TRANSFORMS.index(model._transforms[name]) for name in self.names], np.intp) * self.free
        values = np.abs(list(model.params.values()))
        # A user's unbounded parameter has an unknown unit, so its starting value sets its scale.
        self._unknown = (self.codes == 0) & self.free & isinstance(model, MarkovModel)
        self.steps = np.where(self._unknown & (values > 0), values, 1.0) * self.free

    def _loglik(self, counts: Counts, particles: int, random: np.random.Generator, changed: dict[str, float]) -> float:
        try:
            with np.errstate(all="ignore"):
                return float(filter_once(self.model.with_params(**changed), counts, particles, random).sum())
        except ValueError:  # the model has no meaning there
            return -np.inf

    def calibrate(self, counts: Counts, particles: int, seed: int) -> None:
        """Lengthen the step of each unbounded parameter that is too near zero for its size to be a scale."""
        centre = self._loglik(counts, particles, generator(seed), {}) if self._unknown.any() else np.nan
        for k in np.flatnonzero(self._unknown):
            name, value = list(self.model.params.items())[k]
            for step in self.steps[k] * 3.0 ** np.arange(16):
                loglik = self._loglik(counts, particles, generator(seed), {name: value + np.copysign(step, value)})
                if not abs(loglik - centre) < _DETECTABLE:
                    self.steps[k] = step
                    break

    def plateau_edges(self, counts: Counts, particles: int, seed: int) -> Floats:
        """For each positive parameter that is all but zero, the log value at which it starts to matter; else -inf."""
        edges = np.full(len(self.names), -np.inf)
        lowest = self._loglik(counts, particles, generator(seed, 0), {}) - _NOTICED
        for k in np.flatnonzero(self.codes == LOG):
            name, value = list(self.model.params.items())[k]
            logliks = (self._loglik(counts, particles, generator(seed, 0), {name: value * 2**n}) for n in range(1, 40))
            doublings = next((n for n, loglik in enumerate(logliks, 1) if loglik < lowest), 0)
            if doublings >= _PLATEAU:
                edges[k] = np.log(value) + (doublings - 1) * np.log(2)
        return edges

    def holding(self, name: str, value: float) -> "Parametrisation":
        """The same steps, with one more parameter held at a value."""
        scale = Parametrisation(self.model.with_params(**{name: value}), [*self.fixed, name])
        scale.steps = self.steps * scale.free
        return scale

    def point(self, model: StateModel) -> Floats:
        values = np.array(list(model.params.values()))
        with np.errstate(all="ignore"):
            point = np.select([self.codes == LOG, self.codes == LOGIT], [np.log(values), logit(values)], values)
        for name, value in zip(np.array(self.names)[~np.isfinite(point)], values[~np.isfinite(point)], strict=True):
            raise InputError(f"{name} starts at {value:g}, on or beyond its bound. Start it inside, or hold it fixed.")
        return point

    def natural(self, points: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.select([self.codes == LOG, self.codes == LOGIT], [np.exp(points), expit(points)], points)

    def at(self, point: Floats) -> StateModel:
        values = np.where(self.free, self.natural(point), list(self.model.params.values()))
        return self.model.with_params(**dict(zip(self.names, values.tolist(), strict=True)))


@in_place
def perturb(
    state: State, swarm: Floats, ancestors: Indices, sd: Floats, transforms: Indices, moved: Floats, natural: Floats
) -> None:
    """One random-walk step of each particle's inherited parameters: transformed, and on their own scale."""
    for j in range(len(swarm)):
        for k in range(len(sd)):
            z, state = normal(state)
            moved[j, k] = value = swarm[ancestors[j], k] + sd[k] * z
            if transforms[k] == LOG:
                value = math.exp(value)
            elif transforms[k] == LOGIT:
                value = 1 / (1 + math.exp(-value))
            natural[j, k] = value


def iterate(
    scale: Parametrisation,
    start: Floats,
    counts: Counts,
    schedule: Schedule,
    seed: int,
    advance: Callable[[int], None] = lambda _: None,
) -> tuple[Floats, Floats]:
    """The trace, and the share of particles that each row of the series needs.

    The trace has a row for each iteration: the perturbed filter's log-likelihood, then the swarm's mean over that pass.
    """
    bound, random = Filter(scale.model, counts), generator(seed)
    swarm, rows = np.tile(start, (schedule.particles, 1)), len(bound.rows)
    trace = np.zeros((schedule.iterations, 1 + len(start)))
    latest: deque[Floats] = deque(maxlen=min(schedule.iterations // 2, 20))
    for iteration, row in enumerate(trace):
        cooled = schedule.cooling ** (iteration / (schedule.iterations - 1))
        sd = scale.steps * schedule.perturbation * cooled / np.sqrt(rows)

        def step(ancestors: Indices, sd: Floats = sd, row: Floats = row) -> Floats:
            nonlocal swarm
            old, swarm, natural = swarm, np.empty_like(swarm), np.empty_like(swarm)
            perturb(np.uint64(random.bit_generator.random_raw()), old, ancestors, sd, scale.codes, swarm, natural)
            row[1:] += swarm[:: 1 + len(swarm) // 32].mean(axis=0) / (rows + len(bound.parts))
            return natural

        result, _, ancestors = bound.run(schedule.particles, random, step)
        swarm, row[0] = swarm[ancestors], result.conditional.sum()
        latest.append(result.conditional)
        advance(1)
    return trace, row_shares(np.array(latest), counts.time[bound.rows], scale.model._longest_lag)


def settled(trace: Floats) -> Floats:
    """The estimate: the mean of the last quarter of the iterations, which averages out their noise."""
    return trace[-(len(trace) // 4) :, 1:].mean(axis=0)
