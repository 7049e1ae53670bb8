"""The public calls: filter a model, and fit one."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, replace
from itertools import chain
from typing import Any

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.core.checks import whole_number
from gradmatch.core.errors import FitError, InputError
from gradmatch.core.parallel import in_threads, worker_count
from gradmatch.core.progress import stage
from gradmatch.core.seeds import child_seed, generator, resolve_seed
from gradmatch.core.threads import single_threaded
from gradmatch.data.counts import Counts
from gradmatch.data.reading import one_series
from gradmatch.dynamics.markov import StateModel
from gradmatch.likelihood.particle.climbing import Scale, Schedule, climb, settled
from gradmatch.likelihood.particle.filtering import checked_model, evaluate
from gradmatch.likelihood.particle.newton import finish
from gradmatch.likelihood.particle.result import ParticleFit

# Log-likelihoods this close, beyond their Monte Carlo error, count as the same maximum.
_AGREEMENT = 2.0


@single_threaded
def particle_filter(
    model: StateModel,
    counts: Any,
    *,
    particles: int,
    seed: int | None = None,
    replicates: int = 6,
    after: float | None = None,
    workers: int | None = None,
) -> ParticleFit:
    """Estimate a model's log-likelihood at its given parameters.

    Parameters
    ----------
    model : Blowfly, Ricker, Gompertz or MarkovModel
    counts : Counts or pandas object
        Times may be uneven, and counts missed.
    particles : int
        In each replicate.
    seed : int, optional
    replicates : int
        Independent filters, which give the standard error. With 1 it is NaN.
    after : float, optional
        Score only the counts after this time, given the earlier ones.
    workers : int, optional
        Threads; one for each core by default. The result does not depend on it.

    Raises
    ------
    FitError
        If every particle dies. It names the observation.
    """
    series, seed = one_series(counts), resolve_seed(seed)
    model = checked_model(model, series)
    settings: dict[str, Any] = {"particles": particles, "replicates": replicates, "after": after}
    with stage("Filtering"):
        filtered = evaluate(model, series, seed=seed, workers=worker_count(workers), **settings)
    doubts = []
    if filtered.error > 1 or (replicates > 1 and np.isnan(filtered.error)):
        doubts.append("The replicate filters disagree, so the log-likelihood is probably too low. Use more particles.")
    if (filtered.ess < 2).any():
        when = series.time[filtered.rows[filtered.ess < 2]]
        doubts.append(
            f"At {len(when)} counts, first at time {when[0]:.10g}, the filter rests on a single particle. The model "
            "finds those counts very unlikely, and the standard error may be too small."
        )
    centre, spread = filtered.mean[:, :1], filtered.sd[:, :1]
    return ParticleFit(
        name=model.name,
        counts=series,
        n_params=len(model.params),
        loglik_se=filtered.error,
        settings=settings,
        seed=seed,
        warnings=tuple(doubts),
        notes=("The parameters were given, not fitted.",),
        _params=model.params,
        _rows=filtered.rows,
        _conditional=filtered.conditional,
        _fitted=centre + spread * [0, -1.96, 1.96],
        _model=model,
        _ess=filtered.ess,
        _states=np.stack([filtered.mean, filtered.sd]),
    )


@single_threaded
def iterated_filtering(
    model: StateModel,
    counts: Any,
    *,
    starts: int | Sequence[Mapping[str, float]] = 2,
    fixed: Collection[str] = (),
    particles: int = 1000,
    iterations: int = 40,
    perturbation: float = 0.4,
    cooling: float = 0.15,
    newton_steps: int = 6,
    final_particles: int = 5000,
    seed: int | None = None,
    after: float | None = None,
    workers: int | None = None,
) -> ParticleFit:
    """Maximise a model's likelihood by iterated filtering (IF2), from several starts in parallel.

    The best start is chosen by fresh filters with no perturbation, and its log-likelihood is then
    estimated by yet others, so that the choice does not inflate it.

    Parameters
    ----------
    model : Blowfly, Ricker, Gompertz or MarkovModel
        Its parameters are the first start.
    counts : Counts or pandas object
    starts : int or list of mappings
        How many starts, scattered about the model's parameters; or, for each, the parameters to change.
    fixed : list of str
        Parameters that are held.
    particles, iterations : int
    perturbation : float
        How far a transformed parameter wanders in the first pass over the series, as a standard deviation.
    cooling : float
        The last pass's perturbation, as a share of the first's.
    newton_steps : int
        Each start ends with this many Newton steps, of two filters for each parameter. With 0 it is plain IF2.
    final_particles : int
        In each of the six filters that give the reported log-likelihood.
    seed : int, optional
    after : float, optional
        Report the log-likelihood of the counts after this time. All the counts are used for fitting.
    workers : int, optional
        Threads; one for each core by default. The result does not depend on it.
    """
    series, seed, threads = one_series(counts), resolve_seed(seed), worker_count(workers)
    schedule = Schedule(particles, iterations, perturbation, cooling)
    final_particles = whole_number(final_particles, "final_particles", at_least=2)
    newton_steps = whole_number(newton_steps, "newton_steps", at_most=10_000)
    fixed = [fixed] if isinstance(fixed, str) else list(fixed)
    scale = Scale(checked_model(model, series), fixed)
    if not scale.free.any():
        raise InputError("Every parameter is fixed, so there is nothing to fit. Use particle_filter.")
    points = _starting_points(scale, starts, seed)

    with stage(f"Fitting the {model.name}", len(points) * (iterations + newton_steps)) as advance:

        def scored(point: Floats) -> tuple[tuple[float, float], Floats]:
            return _score(scale.at(point), series, final_particles, child_seed(seed, 2)), point

        def search(k: int) -> tuple[Floats, list[tuple[tuple[float, float], Floats]]]:
            trace = climb(scale, points[k], series, schedule, child_seed(seed, 1, k), advance)
            reached = [settled(trace)]
            if newton_steps:
                reached.append(
                    finish(scale, reached[0], series, particles, newton_steps, child_seed(seed, 6, k), advance)
                )
            # With one start, the run's own midpoint is the second opinion.
            midpoint = [scored(trace[iterations // 2, 1:])] if len(points) == 1 else []
            return trace, [max(map(scored, reached), key=lambda end: end[0][0]), *midpoint]

        traces, found = zip(*in_threads(search, range(len(points)), threads), strict=True)
        scores, ends = (np.array(part) for part in zip(*chain(*found), strict=True))
        runner_up, best = np.argsort(scores[:, 0])[-2:]
        (second, second_error), (first, first_error) = scores[[runner_up, best]]
        converged = bool(first - second < _AGREEMENT + min(2 * np.hypot(first_error, second_error), _AGREEMENT))
        estimate = ends[best]
        if converged and len(points) > 1:
            # Two ends on one hill miss its top in different directions, so their midpoint is usually higher.
            (score, error), midpoint = scored((ends[best] + ends[runner_up]) / 2)
            estimate = midpoint if score > first - np.hypot(error, first_error) else estimate
        fit = particle_filter(
            scale.at(estimate),
            series,
            particles=final_particles,
            seed=child_seed(seed, 3),
            after=after,
            workers=threads,
        )
    doubts = []
    if not converged:
        rivals = "The best two starts differ" if len(traces) > 1 else "The middle and the end of the run differ"
        doubts.append(
            f"{rivals} by {first - second:.1f} in log-likelihood, so the maximum may not have been reached. "
            "Use more particles, iterations or starts (in a comparison, more effort), and look at the traces."
        )
    return replace(
        fit,
        n_params=int(scale.free.sum()),
        converged=converged,
        settings=fit.settings
        | {"fixed": fixed, "starts": len(points), "schedule": asdict(schedule), "newton_steps": newton_steps},
        seed=seed,
        warnings=(*doubts, *fit.warnings),
        notes=(),
        _traces=np.array([np.column_stack([trace[:, 0], scale.natural(trace[:, 1:])]) for trace in traces]),
    )


def _starting_points(scale: Scale, starts: int | Sequence[Mapping[str, float]], seed: int) -> list[Floats]:
    if isinstance(starts, Sequence) and starts:
        if held := [name for start in starts for name in start if name in np.array(scale.names)[~scale.free]]:
            raise InputError(f"{held[0]} is fixed, so a start cannot change it.")
        return [scale.point(scale.model.with_params(**start)) for start in starts]
    count = whole_number(starts, "starts", at_least=1, at_most=1000)
    scatter = generator(seed, 0).normal(0, 0.3, (count - 1, len(scale.names))) * scale.steps
    return list(scale.point(scale.model) + np.vstack([0 * scale.steps, scatter]))


def _score(model: StateModel, counts: Counts, particles: int, seed: int) -> tuple[float, float]:
    try:
        filtered = evaluate(
            model, counts, particles=max(particles // 2, 2), replicates=3, seed=seed, after=None, workers=1
        )
    except FitError:
        return -1e300, 0.0
    return filtered.loglik, filtered.error
