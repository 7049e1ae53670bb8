"""Iterated filtering (IF2; Ionides, Nguyen, Atchade, Stoev and King 2015).

Each particle carries its own parameters, which take a small random step before every count.
Resampling favours those that predict well. The series is filtered again and again with ever smaller
steps, and the swarm closes on the maximum of the likelihood.
"""

from collections import deque
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from gradmatch.core.arrays import Floats, Indices
from gradmatch.core.checks import number, one_of, whole_number
from gradmatch.core.errors import InputError
from gradmatch.core.seeds import generator
from gradmatch.data.counts import Counts
from gradmatch.likelihood.particle.allocation import row_shares
from gradmatch.likelihood.particle.filtering import MAX_PARTICLES, Filter
from gradmatch.likelihood.particle.models.markov import TRANSFORMS, MarkovModel, StateModel
from gradmatch.likelihood.particle.swarm import LOG, LOGIT, perturb

# An unbounded parameter's step is large enough once it moves the log-likelihood by this much.
_DETECTABLE = 8.0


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

    def calibrate(self, counts: Counts, particles: int, seed: int) -> None:
        """Lengthen the step of each unbounded parameter that is too near zero for its size to be a scale."""
        bound = Filter(self.model, counts)
        values = bound.params

        def loglik(params: Floats) -> float:
            try:
                with np.errstate(all="ignore"):
                    return float(bound.run(particles, generator(seed), lambda _: params)[0].conditional.sum())
            except ValueError:  # the model has no meaning there
                return -np.inf

        centre = loglik(values) if self._unknown.any() else np.nan
        for k in np.flatnonzero(self._unknown):
            away = np.eye(len(self.names))[k] * np.copysign(self.steps[k], values[0, k])
            detectable = (3**n for n in range(16) if not abs(loglik(values + 3**n * away) - centre) < _DETECTABLE)
            self.steps[k] *= next(detectable, 1)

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
            swarm, natural = perturb(np.uint64(random.bit_generator.random_raw()), swarm, ancestors, sd, scale.codes)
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
