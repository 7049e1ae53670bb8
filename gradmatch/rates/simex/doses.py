"""The rate curves fitted again with more and more error in the counts, as `inference.simex` explains."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from gradmatch.core.arrays import Floats
from gradmatch.core.checks import flag
from gradmatch.core.errors import InputError
from gradmatch.core.progress import stage
from gradmatch.core.seeds import generator, resolve_seed
from gradmatch.core.threads import single_threaded
from gradmatch.data.sampling import Sampling, checked_sampling
from gradmatch.inference.simex import Refits, checked_refits
from gradmatch.rates.gradient.estimator import GradientMethod
from gradmatch.rates.records.estimate import RateEstimate
from gradmatch.rates.records.rows import predictors
from gradmatch.rates.simex.smoothing import error_matters, resmoothed, row_averaging
from gradmatch.splines.additive import AdditiveModel
from gradmatch.splines.program import Moments, nearest_point

_VALUES_AT_ONCE = 5_000


@dataclass(frozen=True, eq=False)
class Doses:
    """The `refits` hold rotated coefficients.

    `model` and `penalties` are those of every refit, and `moments` those of the counts as they are.
    """

    fit: RateEstimate
    sampling: Sampling
    seed: int
    hold_gradient: bool
    shrink: bool
    model: AdditiveModel
    penalties: Floats
    moments: Moments
    refits: Refits


@single_threaded
def add_doses(
    fit: RateEstimate,
    sampling: Sampling,
    *,
    refits: int,
    seed: int | None,
    doses: int,
    hold_gradient: bool,
    shrink: bool,
) -> Doses:
    """Refit the regression with more and more error in the counts."""
    _check_fit(fit)
    aligned = checked_sampling(sampling)._aligned(fit.counts)
    refits = checked_refits(refits)
    seed, shrink = resolve_seed(seed), flag(shrink, "shrink")
    hold_gradient = flag(hold_gradient, "hold_gradient") or fit.gradient.bandwidth is None
    anew, counts = shrink and error_matters(fit, aligned), np.nan_to_num(fit.counts.count)
    response, averaging = _response_function(fit, hold_gradient, anew)
    observed = response(counts[None])[0]
    model, penalties = resmoothed(fit, observed, averaging) if anew else (fit._regression, fit._penalties)
    moments = model.moments(fit._regressors, observed, fit._whitening, averaging)

    first_dose = model.program.solve(moments, penalties).coefficients if anew else fit._coefficients
    is_exact = has_no_error(fit, aligned)
    found = Refits.starting(first_dose, refits, doses, is_exact)
    random, start = generator(seed), None
    batch = max(1, _VALUES_AT_ONCE // len(counts))
    with stage("Refitting with added error", refits) as advance:
        for first in () if is_exact else range(0, refits, batch):
            members = found.group[first : first + batch]
            sample = np.broadcast_to(counts, (len(members), len(counts)))
            for dose in range(1, doses):
                sample = aligned._draw(sample, random)
                noisy = predictors(fit.counts, fit._rows.index, fit.delay, sample)
                drivers = np.broadcast_to(fit._drivers, (len(members), *fit._drivers.shape))
                noisy = np.concatenate([noisy, drivers], axis=-1)
                products = model.products(noisy, response(sample), fit._whitening, averaging)
                for member, each in zip(members, products, strict=True):
                    problem = model.program.projection(each[:-1, :-1], each[-1, :-1], penalties)
                    point, start = nearest_point(problem, start)
                    found.sums[member, dose] += problem.unwhiten @ point
            advance(len(members))
    return Doses(fit, aligned, seed, hold_gradient, shrink, model, penalties, moments, found)


def _response_function(
    fit: RateEstimate, hold: bool, average: bool
) -> tuple[Callable[[Floats], Floats], csr_array | None]:
    """Takes rows of noisier counts to their gradients at the rows of the regression; and how these average the rates.

    With `average`, that averaging stands in for the gradient's own bias correction, which grows with the noise.
    """
    gradient, observed = fit.gradient, fit.counts.observed
    if hold or gradient.bandwidth is None or gradient.degree is None:
        return lambda counts: np.broadcast_to(fit._response, (len(counts), fit.n_rows)), None
    # The columns of a term that changes between counts are averages already.
    average &= gradient.correction_penalty is not None and fit._regression is fit._model
    methods = []
    for own, part in fit.counts._parts():
        method = GradientMethod(part.time[part.observed], gradient.bandwidth, gradient.degree, bool(gradient._widest))
        count = part.count[part.observed]
        corrects = not average and method.can_correct(count, method.pairs(count))
        methods.append(
            (method, own.start + np.flatnonzero(part.observed), gradient.correction_penalty if corrects else None)
        )
    rows = np.cumsum(observed)[fit._rows.index] - 1

    def estimate(counts: Floats) -> Floats:
        return np.hstack([method.many(counts[:, made], penalty) for method, made, penalty in methods])[:, rows]

    # Zero, unless groups had different corrections, or the gradient is that of other counts at the same times.
    offset = (gradient.raw[fit._rows.index] if average else fit._response) - estimate(fit.counts.count[None])[0]
    averaging = row_averaging([method for method, _, _ in methods], rows) if average else None
    return lambda counts: offset + estimate(counts), averaging


def has_no_error(fit: RateEstimate, sampling: Sampling) -> bool:
    return not sampling.variance(fit.counts.count)[fit.counts.observed].any()


def _check_fit(fit: RateEstimate) -> None:
    if fit.correction is not None or fit.refinement is not None:
        raise InputError("This fit is already corrected for sampling error. Pass the plain fit.")
    if fit._nonlinear_constraints:
        raise InputError("SIMEX cannot hold non-linear constraints in its refits. Restate them as linear ones.")
