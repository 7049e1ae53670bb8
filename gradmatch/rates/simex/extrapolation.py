"""From the mean fits at each dose of error to the corrected curves."""

from dataclasses import replace

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.core.threads import single_threaded
from gradmatch.data.sampling import sampling_warnings
from gradmatch.rates.records.correction import SimexCorrection
from gradmatch.rates.records.estimate import RateEstimate
from gradmatch.rates.simex import extrapolants
from gradmatch.rates.simex.doses import Doses, has_no_error
from gradmatch.rates.simex.shrinkage import shrunk
from gradmatch.splines.program import Moments, Solution
from gradmatch.splines.reported import solve_reported

_FRACTION_SHARE = 0.1  # of all individuals: rounding them away would lose as much of the added variance
_ERROR_SHARE = 0.5  # of the counts' variance: beyond it there is more error than signal
_LARGE_CHANGE = 0.25  # of a curve: three doses then reach far beyond where a quadratic holds
_MONTE_CARLO_ERROR = 0.02  # of a curve: about the error of a good fit itself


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
        free = [extrapolants.weights(extrapolant, means[:, s], moments.gram[s, s]) @ means[:, s] for s in model.slices]
        for k in damped:
            own, basis = model.slices[k], model.terms[k].basis
            change, noise = free[k] - means[0, own], variance * fit.curves[k].df
            free[k] = means[0, own] + shrunk(change, means[-1, own], basis, moments.gram[own, own], noise)
        # With this right-hand side, the fit's own program finds the nearest allowed point to `free`.
        shifted = moments._replace(cross=hessian @ np.concatenate(free))
        return shifted, model.program.solve(shifted, doses.penalties)

    total, refits = doses.sums.sum(axis=0), doses.sizes.sum()
    means, moved = total / refits, fit
    spread = np.zeros((len(doses.sizes), len(model.rotation)))
    at_limit = False
    if not has_no_error(fit, doses.sampling):
        bends = (extrapolants.bend(means[:, s], moments.gram[s, s]) for s in model.slices)
        at_limit = extrapolant == "rational" and max(bends) > 0.999 * extrapolants.MAX_BEND
        df = [float(first.df_by_coefficient[part].sum()) for part in model.slices]
        moved = fit._with_splines(model.splines(solve_reported(model, *estimate(means))), df, fit._penalties.tolist())
        others = (total - doses.sums) / (refits - doses.sizes)[:, None, None]
        without = np.array([estimate(each)[1].coefficients for each in others])
        spread = (without - without.mean(axis=0)) * np.sqrt(1 - 1 / len(without))

    def by_curve(rotated: Floats) -> tuple[Floats, ...]:
        return tuple((rotated @ model.rotation.T)[:, part] for part in model.slices[: len(fit.curves)])

    correction = SimexCorrection(
        doses.sampling,
        extrapolant,
        int(refits),
        doses.seed,
        doses.hold_gradient,
        doses.shrink,
        moved.curves,
        by_curve(means),
        by_curve(spread),
        tuple(curve._spline.coefficients for curve in fit.curves),
    )
    corrected = replace(moved, correction=correction)
    return replace(corrected, warnings=(*fit.warnings, *_warnings(corrected, correction, at_limit)))


def _warnings(fit: RateEstimate, correction: SimexCorrection, at_limit: bool) -> list[str]:
    found = list(sampling_warnings(fit.counts, correction.sampling))
    counts = fit.counts.count[fit.counts.observed]
    fractions = np.sum(counts % 1) > _FRACTION_SHARE * counts.sum()
    if fractions and correction.sampling.family == "binomial" and not has_no_error(fit, correction.sampling):
        found.append(
            "Binomial sampling draws whole individuals, and these counts are largely fractions, so too little "
            "error was added. Give numbers of individuals, not densities."
        )
    variance = correction.sampling.variance(fit.counts.count)[fit.counts.observed].mean()
    if (share := variance / counts.var()) > _ERROR_SHARE:
        found.append(
            f"The assumed error is {share:.0%} of all the variance in the counts. Check it: SIMEX cannot "
            "undo that much."
        )
    for name, (change, error) in correction._sizes(fit._predictors).items():
        if change > _LARGE_CHANGE:
            found.append(
                f"SIMEX moved the {name} curve by {change:.0%}. A correction that large usually falls short, "
                "and depends on the extrapolant."
            )
        if error > _MONTE_CARLO_ERROR:
            found.append(f"The {name} curve has a Monte Carlo error of {error:.1%}. Use more refits.")
    if at_limit:
        found.append("The rational extrapolant bends as far as it is allowed to. Prefer the quadratic here.")
    return found
