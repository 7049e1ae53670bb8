"""Sample paths of a particle fit: parameters from their posterior, then a filtered state, then fresh noise.

The parameters start as draws from the normal approximation at the estimate. That is poor for a short
series, above all near a variance of zero, so each draw then takes Metropolis steps on the filter's
likelihood (particle marginal Metropolis-Hastings; Andrieu, Doucet and Holenstein 2010). The prior is
weak: on the transformed scale a hyperbolic secant, which for a positive parameter is a half-Cauchy.
"""

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.core.errors import FitError, InputError
from gradmatch.core.parallel import in_threads
from gradmatch.core.seeds import generator
from gradmatch.data.counts import Counts
from gradmatch.forecasting.future import Future, SamplePaths
from gradmatch.inference.draws import ensemble_sample
from gradmatch.likelihood.particle.filtering import Filter, filter_once
from gradmatch.likelihood.particle.if2 import Parametrisation
from gradmatch.likelihood.particle.models.built_in import BuiltInModel
from gradmatch.likelihood.particle.models.markov import StateModel, substeps
from gradmatch.likelihood.particle.newton import newton

# So many draws fix the spread that the parameters add to within 7%. A filter's error only slows their steps.
_DRAWS, _PARTICLES = 100, 200
# Each draw's Metropolis steps filter this many rows in all: a short series needs many steps, and can afford them.
_ROWS_FILTERED, _MOST_STEPS = 600, 20
# A posterior draw lies about half a unit for each parameter below the top. One this much lower has missed the ridge.
_ASTRAY = 15.0
# A harvest in continuous time is applied in this many parts of an interval, if the model has no step of its own.
_HARVESTS = 16


def draw_models(model: StateModel, counts: Counts, fixed: list[str], seed: int, workers: int) -> list[StateModel]:
    """The model at draws from the posterior of its free parameters."""
    scale, random = Parametrisation(model, fixed), generator(seed)
    scale.calibrate(counts, _PARTICLES, seed)
    axes = np.diag(scale.steps)[scale.free]
    centre = np.maximum(scale.point(model), scale.plateau_edges(counts, 5 * _PARTICLES, seed) - 1)
    curved = newton(scale, centre, counts, particles=2 * _PARTICLES, shares=None, steps=3, seed=seed, workers=workers)

    def log_posterior(offsets: Floats) -> Floats:
        def loglik(k: int) -> float:
            return max(filter_once(scale.at(centre + offsets[k] @ axes), counts, _PARTICLES, streams[k]).sum(), -1e300)

        streams, log_prior = random.spawn(len(offsets)), -np.logaddexp(offsets, -offsets).sum(axis=1)
        return np.array(in_threads(loglik, range(len(offsets)), workers)) + log_prior

    offsets = random.normal(size=(_DRAWS, len(axes))) @ np.linalg.inv(np.linalg.cholesky(curved.information))
    heights = log_posterior(offsets)
    sound = heights > np.quantile(heights, 0.9) - _ASTRAY - len(axes)
    chosen = np.where(sound, np.arange(_DRAWS), random.choice(np.flatnonzero(sound | ~sound.any()), _DRAWS))
    offsets = offsets[chosen]
    if sweeps := min(_ROWS_FILTERED // len(counts), _MOST_STEPS):
        offsets = ensemble_sample(log_posterior, offsets, sweeps, random, heights=heights[chosen])[0][-1]
    return [scale.at(centre + each @ axes) for each in offsets]


def sample_paths(
    models: list[StateModel], past: Counts, particles: int, future: Future, paths: int, random: np.random.Generator
) -> SamplePaths:
    """Share the paths among the models. Each filters the one series `past`, and goes on from its last states."""
    managed = bool(future.harvest.any() or future.stocking.any())
    if managed and not isinstance(models[0], BuiltInModel):
        raise InputError("Only you know what your model's states mean. Put the harvest or stocking in its advance.")
    ends = Counts(np.r_[future.start, future.time], np.zeros(1 + len(future.time)))
    longest = getattr(models[0], "step", ends.interval / _HARVESTS)
    parts = substeps(ends, longest) if managed else np.diff(ends.time)[:, None]
    dt, interval = np.concatenate(parts), np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    place = np.concatenate([np.arange(len(part)) for part in parts])
    whole = Counts(np.r_[past.time, future.start + dt.cumsum()], np.r_[past.count, np.full(len(dt), np.nan)])
    each, drawn = -(-paths // len(models)), []
    for model in models:
        bound = Filter(model._precomputed(), past, whole)
        run, states, ancestors = bound.run(max(particles // len(models), _PARTICLES), random)
        if not np.isfinite(run.conditional).all():  # every particle died, so these parameters have no weight
            continue
        states, process = states[random.choice(ancestors, each)], bound.parts[0][2]
        found = np.empty((2, each, len(parts)))
        for k, row in enumerate(range(len(past), len(whole))):
            states = process.simulate(row, states, bound.params, random)
            if managed:
                sizes = future.managed(states[:, 0], interval[k], dt[k], place[k], len(parts[interval[k]]))
                process.resize(row, states, sizes, random)
            found[:, :, interval[k]] = process.shown(states)[:, 0], model._measure(states, random)
        drawn.append(found)
    if not drawn:
        raise FitError("Every particle died before the end of the series. Fit the model with more particles.")
    pooled = np.concatenate(drawn, axis=1)
    sizes, counts = pooled[:, np.resize(random.permutation(pooled.shape[1]), paths)]
    limit = models[0]._detection_limit(past) if (past.count == 0).any() else 0
    return SamplePaths(sizes, counts * (counts >= limit))
