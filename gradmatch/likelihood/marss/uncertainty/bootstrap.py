"""The parametric and the innovations bootstrap."""

from typing import Any

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.core.checks import one_of, whole_number
from gradmatch.core.errors import FitError, InputError
from gradmatch.core.parallel import in_threads, worker_count
from gradmatch.core.progress import stage
from gradmatch.core.seeds import generator, resolve_seed
from gradmatch.core.threads import single_threaded
from gradmatch.likelihood.marss.fitting.equivalents import relabelled
from gradmatch.likelihood.marss.fitting.estimate import Estimate, Sample
from gradmatch.likelihood.marss.fitting.maximum import refit
from gradmatch.likelihood.marss.model.simulation import from_innovations, resampled, simulate

KINDS = ("parametric", "innovations")


def check_replicates(replicates: int) -> int:
    return whole_number(replicates, "replicates", at_least=10, at_most=1_000_000)


@single_threaded
def bootstrap(fit: Estimate, replicates: int, kind: str, seed: int | None, workers: int | None) -> Sample:
    settings: dict[str, Any] = {"replicates": check_replicates(replicates), "kind": one_of(kind, "bootstrap", KINDS)}
    problem, point, seed, smoothed = fit.problem, fit.point, resolve_seed(seed), fit.smoothed
    if not (fit.params.size and fit.converged):
        raise InputError("A bootstrap needs a converged fit with something estimated. See the fit's summary.")

    def replicate(k: int) -> tuple[Floats, float] | None:
        random = generator(seed, k)
        with np.errstate(all="ignore"):
            if kind == "parametric":
                y = simulate(problem, fit.values, random)
            else:
                y = from_innovations(problem, fit.values, smoothed, resampled(problem, smoothed.white, random))
        end, converged = refit(problem.with_y(np.where(problem.observed, y, np.nan)), point)
        advance(1)
        return (relabelled(fit, problem.coordinates.params(end)), problem.loglik(end)) if converged else None

    with stage("Bootstrapping", replicates) as advance:
        ends = [end for end in in_threads(replicate, range(replicates), worker_count(workers)) if end is not None]
    if len(ends) < replicates / 2:
        raise FitError(f"Only {len(ends)} of {replicates} bootstrap fits converged. Use a model with fewer parameters.")
    draws, logliks = map(np.array, zip(*ends, strict=True))
    logliks[logliks == -np.inf] = np.nan
    return Sample(fit, settings, seed, draws, logliks)
