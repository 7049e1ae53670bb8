"""From the mean fits at each dose of error to the corrected curves."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.core.threads import single_threaded
from gradmatch.data.sampling import sampling_warnings
from gradmatch.inference.simex import at_dose_zero, bend_warnings, error_warnings, size_warnings
from gradmatch.rates.records.correction import SimexCorrection
from gradmatch.rates.records.estimate import RateEstimate
from gradmatch.rates.simex.doses import Doses, has_no_error
from gradmatch.rates.simex.shrinkage import shrunk
from gradmatch.splines.program import Moments, Solution
from gradmatch.splines.reported import solve_reported


@single_threaded
def extrapolate(doses: Doses, extrapolant: str) -> RateEstimate:
    """Follow the doses back to zero, and take the nearest curves that have the fit's shapes."""
    fit, model, moments = doses.fit, doses.model, doses.moments
    hessian = model.program.hessian(moments.gram, doses.penalties)
    first = model.program.solve(moments, doses.penalties)
    variance = first.rss / max(fit.n_rows - fit.df, 1)
    # A per-capita penalty leaves too few wiggles to need damping.
    damped = [k for k in range(len(fit.curves)) if doses.shrink and model.terms[k].penalty_rows is None]

    def estimate(means: Floats) -> tuple[Moments, Solution]:
        free = at_dose_zero(extrapolant, means, moments.gram, model.slices)
        for k in damped:
            own, basis = model.slices[k], model.terms[k].basis
            change, noise = free[k] - means[0, own], variance * fit.curves[k].df
            free[k] = means[0, own] + shrunk(change, means[-1, own], basis, moments.gram[own, own], noise)
        # With this right-hand side, the fit's own program finds the nearest allowed point to `free`.
        shifted = moments._replace(cross=hessian @ np.concatenate(free))
        return shifted, model.program.solve(shifted, doses.penalties)

    means, moved, bends = doses.refits.means, fit, []
    spread = np.zeros_like(doses.refits.sums[:, 0])
    if not has_no_error(fit, doses.sampling):
        bends = list(bend_warnings(extrapolant, means, moments.gram, model.slices))
        df = [float(first.df_by_coefficient[part].sum()) for part in model.slices]
        moved = fit._with_splines(model.splines(solve_reported(model, *estimate(means))), df, fit._penalties.tolist())
        spread = doses.refits.spread(lambda others: estimate(others)[1].coefficients)

    def by_curve(rotated: Floats) -> tuple[Floats, ...]:
        return tuple((rotated @ model.rotation.T)[:, part] for part in model.slices[: len(fit.curves)])

    correction = SimexCorrection(
        doses.sampling,
        extrapolant,
        len(doses.refits.group),
        doses.seed,
        doses.hold_gradient,
        doses.shrink,
        moved.curves,
        by_curve(means),
        by_curve(spread),
        tuple(curve._spline.coefficients for curve in fit.curves),
    )
    corrected = replace(moved, correction=correction)
    return replace(corrected, warnings=(*fit.warnings, *_warnings(corrected, correction), *bends))


def _warnings(fit: RateEstimate, correction: SimexCorrection) -> Iterator[str]:
    counts, made, sampling = fit.counts.count, fit.counts.observed, correction.sampling
    yield from sampling_warnings(fit.counts, sampling)
    yield from error_warnings(counts[made], sampling.variance(counts)[made], sampling.family == "binomial")
    for name, sizes in correction._sizes(fit._predictors).items():
        yield from size_warnings(f"{name} curve", *sizes)
