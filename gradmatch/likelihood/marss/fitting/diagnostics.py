"""The warnings that a fit carries."""

from itertools import compress

import numpy as np

from gradmatch.core.arrays import Floats, Mask
from gradmatch.data.counts import first_few
from gradmatch.inference.maximising import Curvature
from gradmatch.inference.normal import LOGLIK_95, Z_95
from gradmatch.likelihood.marss.fitting.maximum import AGREEING_STARTS, reached_best
from gradmatch.likelihood.marss.model.problem import MarssProblem

# A variance below this share of its typical size is a standard deviation of a thousandth: zero, to the optimiser.
_ZERO_VARIANCE = 1e-6
# Standard errors between two maxima at which no interval round one holds the other.
_FAR_APART = 3
# A cycle with a root this large keeps half its amplitude for 23 steps, or two years of months.
_UNDAMPED = 0.97
# Estimates of Q and R that are correlated below this take each other's place.
_TRADE_OFF = -0.4


def variance_parameters(problem: MarssProblem, *keys: str) -> Mask:
    """Which parameters are variances on the diagonal of these matrices."""
    place, owner, _ = problem.model.terms
    diagonals = np.concatenate([np.diag(problem.model.places[key]) for key in keys])
    return np.isin(np.arange(len(problem.units)), owner[np.isin(place, diagonals)]) & problem.coordinates.rooted


def zero_variances(problem: MarssProblem, params: Floats) -> Mask:
    """Which variances came out as zero."""
    return variance_parameters(problem, "Q", "R", "V0") & (params < _ZERO_VARIANCE * problem.param_units)


def other_mode_warnings(
    problem: MarssProblem, point: Floats, covariance: Floats, ends: Floats, logliks: Floats
) -> list[str]:
    """Another start's end that a 95% profile interval would hold, with a B far outside the Hessian's intervals."""
    if problem.model.within("Z").any():  # then the same model can be written with other states
        return []
    errors, loglik = np.sqrt(np.diag(covariance)), problem.loglik(point)
    identified = problem.model.within("B") & (errors > 0)
    for start in sorted(np.flatnonzero(logliks > loglik - LOGLIK_95), key=lambda start: -logliks[start]):
        apart = identified * np.abs(ends[start] - point) / np.where(identified, errors, 1)
        if apart[k := int(apart.argmax())] > _FAR_APART:
            return [
                f"A quite different B fits almost as well ({max(loglik - logliks[start], 0):.2f} lower in "
                f"log-likelihood), with {problem.model.names[k]} = {ends[start, k]:.3g}. The intervals may not allow "
                "for it. Fix some entries of B, or R."
            ]
    return []


def gap_warnings(problem: MarssProblem, open_signs: Mask) -> list[str]:
    """What a regular pattern of gaps hides, given what `mirror_images` found."""
    model, warnings = problem.model, []
    if open_signs.any():
        warnings.append(
            f"The sign of {first_few(list(compress(model.names, open_signs)))} is not determined: the opposite sign "
            "fits about as well, because few or no values are an odd number of steps apart. The intervals and "
            "forecasts may not allow for it. If whole rows are empty at regular times, remove them."
        )
    period, free = np.gcd.reduce(np.diff(np.flatnonzero(problem.observed.any(axis=1)))), model.free[model.places["B"]]
    if period > 1 and free.sum() > free.trace():
        warnings.append(
            f"Values are seen only every {period} steps, which determines B to the power {period} but not B itself. "
            "Remove the empty rows, so that a step is the time between counts."
        )
    return warnings


def convergence_warnings(problem: MarssProblem, point: Floats, hessian: Curvature, logliks: Floats) -> list[str]:
    warnings = []
    remedy = "Fix R, or set tinitx = 0, or give V0 a variance."
    if problem.is_degenerate(point):
        return [f"The likelihood has no maximum: it grows without limit as the model fits a value exactly. {remedy}"]
    if not hessian.valid:
        warnings.append(
            "The fit did not converge: it stopped at the edge of the valid variance matrices. Use blocks that are "
            'each diagonal, "equalvarcov" or "unconstrained", which can reach that edge.'
        )
    elif not hessian.is_maximum:
        state = (
            "it stopped at a saddle" if hessian.is_saddle else f"a further step promises {hessian.expected_gain:.2g}"
        )
        warnings.append(
            f"The fit did not converge: {state}. Allow more iterations, use the default method, or simplify."
        )
    if collapsed := int(np.isnan(logliks).sum()):
        warnings.append(
            f"{collapsed} of {len(logliks)} starts ran off to a variance of zero, where the likelihood has no limit. "
            f"This is the best proper maximum. {remedy}"
        )
    reached = reached_best(logliks)
    if hessian.is_maximum and reached < AGREEING_STARTS and reached < len(logliks) - collapsed:
        warnings.append(
            f"The likelihood has several maxima, and only {reached} of {len(logliks)} starts reached this one, so "
            "there may be a higher one. Use more starts, or a model with fewer parameters."
        )
    return warnings


def estimate_warnings(problem: MarssProblem, params: Floats, covariance: Floats, unidentified: Mask) -> list[str]:
    model, warnings = problem.model, []
    names = np.array(model.names, dtype=object)
    if unidentified.any():
        warnings.append(
            f"The data do not determine {first_few(list(names[unidentified]))}: other values fit as well. "
            "Fix some of them."
        )
    if cause := _confounding(problem, params, covariance, unidentified):
        warnings.append(
            f"The data cannot separate process variance from observation variance: {cause}. Estimates of B and Q "
            "depend on that split. Fix R from replicate samples, share variances, or add series of the same state."
        )
    roots = np.linalg.eigvals(model.values(params)[model.places["B"]] * model.within("B").any())
    if (radius := np.abs(roots).max()) > 1 + 1e-6:
        warnings.append(f"B has an eigenvalue of size {radius:.3g}, so the fitted process has no stable equilibrium.")
    for root in roots[(np.abs(roots) > _UNDAMPED) & (np.angle(roots) > 6 * np.pi / len(problem.y))][:1]:
        warnings.append(
            f"B makes an almost undamped cycle of {2 * np.pi / np.angle(root):.1f} steps. If that fits the season, the "
            "interactions are imitating it: add its sine and cosine as covariates."
        )
    return warnings


def _confounding(problem: MarssProblem, params: Floats, covariance: Floats, unidentified: Mask) -> str:
    process, error = variance_parameters(problem, "Q"), variance_parameters(problem, "R")
    process, error = process & ~error, error & ~process
    if not (process.any() and error.any()):
        return ""
    names, errors = np.array(problem.model.names, dtype=object), np.sqrt(np.diag(covariance))
    if (unidentified & process).any() and (unidentified & error).any():
        return "one can be traded for the other"
    if (zero := (process | error) & zero_variances(problem, params)).any():
        return f"{first_few(list(names[zero]))} came out as zero"
    correlation = covariance / np.maximum(np.outer(errors, errors), 1e-300)
    traded = np.outer(process, error) & (correlation < _TRADE_OFF)
    if (vague := (traded.any(axis=0) | traded.any(axis=1)) & (params < Z_95 * errors)).any():
        return f"the estimate of {first_few(list(names[vague]))} is loose, as one kind makes up for the other"
    return ""
