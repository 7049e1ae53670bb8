"""The posterior of the parameters, by Hamiltonian Monte Carlo on the Kalman likelihood.

The states are integrated out, so the chains mix even where a variance is near zero, which would
freeze a Gibbs sampler. Standard deviations are sampled as logarithms.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.core.checks import number, whole_number
from gradmatch.core.errors import InputError
from gradmatch.core.parallel import in_threads, worker_count
from gradmatch.core.progress import stage
from gradmatch.core.seeds import generator, resolve_seed
from gradmatch.core.threads import single_threaded
from gradmatch.inference.hamiltonian import WARM_UP, chain
from gradmatch.inference.maximising import Objective
from gradmatch.likelihood.marss.fitting.em import initial_inverse_hessian
from gradmatch.likelihood.marss.fitting.equivalents import relabelled
from gradmatch.likelihood.marss.fitting.estimate import Estimate, Sample
from gradmatch.likelihood.marss.fitting.maximum import climb
from gradmatch.likelihood.marss.kernels.quasi_newton import loglik_and_score
from gradmatch.likelihood.marss.model.problem import MarssProblem
from gradmatch.likelihood.marss.uncertainty.intervals import standard_axes

_CHAINS = 4
# Draws for limits to average over. With these, a limit's Monte Carlo error is a few percent of the interval's width.
_DRAWS = 400
# A chain for limits starts at the maximum with its curvature, so it needs only a short warm-up.
_SHORT_WARM_UP = (40, 80, 30)


@single_threaded
def posterior(
    fit: Estimate, draws: int, prior_mean: float, prior_sd: float, seed: int | None, workers: int | None
) -> Sample:
    each = -(-whole_number(draws, "draws", at_least=40, at_most=1_000_000) // _CHAINS)
    settings: dict[str, Any] = {"prior_mean": number(prior_mean, "prior_mean"), "chains": _CHAINS}
    settings["prior_sd"] = number(prior_sd, "prior_sd", above=0)
    problem, seed = fit.problem, resolve_seed(seed)
    if not fit.params.size:
        raise InputError("The model has no parameters to draw.")
    is_sd, in_b = problem.coordinates.positive, fit.model.within("B")
    centre, spread = in_b * prior_mean * problem.units, np.where(in_b, prior_sd * problem.units, problem.vague_sd)
    log_posterior = _with_normal_prior(problem, centre, spread)

    def density(place: Floats) -> tuple[float, Floats]:
        stretch = np.exp(logs := place * is_sd)
        value, gradient = log_posterior(np.where(is_sd, stretch, place))
        return value + logs.sum(), gradient * stretch + is_sd

    def run(k: int) -> Floats:
        random = generator(seed, k)
        point = climb(problem, problem.centred(problem.guess(random, 0.5)), 20, 0.1)[0]
        point = problem.off_boundary(point, 0.1)
        stretch = np.where(is_sd, point, 1.0)
        metric = initial_inverse_hessian(problem, point) / np.outer(stretch, stretch)
        drawn = chain(density, np.where(is_sd, np.log(stretch), point), metric, each, random, advance)
        drawn[:, is_sd] = np.exp(drawn[:, is_sd])
        return np.array([relabelled(fit, problem.coordinates.params(point)) for point in drawn])

    with stage("Sampling the posterior", _CHAINS * (WARM_UP + each)) as advance:
        chains = in_threads(run, range(_CHAINS), worker_count(workers))
    return Sample(fit, settings, seed, np.vstack(chains))


def _with_normal_prior(problem: MarssProblem, centre: Floats, spread: Floats) -> Objective:
    """The log posterior under independent normal priors. A standard deviation's is on its size, whatever its sign."""
    likelihood, is_sd = problem.likelihood, problem.coordinates.positive
    is_even = not centre[is_sd].any()

    def log_posterior(point: Floats) -> tuple[float, Floats]:
        loglik, gradient = loglik_and_score(likelihood, point, -np.inf)
        offset = (point - (centre if is_even else np.where(is_sd, np.copysign(centre, point), centre))) / spread
        return loglik - offset @ offset / 2, gradient - offset / spread

    return log_posterior


@lru_cache(2)  # tables at every level share the draws for the states, and forecasts and paths share theirs
@single_threaded
def predictive_draws(fit: Estimate, seed: int, flat_below: float) -> Floats:
    """Parameters for limits to average over, from one chain under vague priors that centre on the estimates.

    A standard deviation's prior is flat up to `flat_below` times the series' typical change, and above that it is
    flat in the logarithm.
    """
    problem, is_sd = fit.problem, fit.problem.coordinates.positive
    start, least = problem.off_boundary(fit.point), flat_below * problem.units
    if not (fit.params.size and problem.loglik(start) > -np.inf):
        return fit.params[None]
    log_posterior = _with_normal_prior(problem, start, problem.vague_sd)

    def density(place: Floats) -> tuple[float, Floats]:
        point = np.where(is_sd, least * np.sinh(place), place)
        value, gradient = log_posterior(point)
        return value, gradient * np.where(is_sd, np.hypot(least, point), 1)

    axes = standard_axes(problem, start)
    axes /= np.where(is_sd, np.hypot(start, np.linalg.norm(axes, axis=1)), 1)[:, None]
    metric = axes @ axes.T + 1e-9 * np.diag((axes**2).sum(axis=1))
    with stage("Averaging over the parameters", sum(_SHORT_WARM_UP) + _DRAWS) as advance:
        place = np.where(is_sd, np.arcsinh(start / least), start)
        drawn = chain(density, place, metric, _DRAWS, generator(seed, 0), advance, _SHORT_WARM_UP)
    drawn[:, is_sd] = least[is_sd] * np.sinh(drawn[:, is_sd])
    return np.array([problem.coordinates.params(point) for point in drawn])
