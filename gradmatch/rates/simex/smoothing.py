"""Taking out of a SIMEX correction the flattening that added error cannot reveal.

Extrapolation leads back to the fit that exact counts would give with the same smoothing, and that fit is flat too.
Noisy counts call for a stiff penalty, which falls hardest on the steep rise of births at low density; and a gradient is
a local average of the true rate of change. So the doses are fitted with a penalty on the per-capita rates, which costs
the usual shapes little, and their curves are averaged over time just as the gradient is.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import block_diag, csr_array, diags_array

from gradmatch.core.arrays import Floats, Indices
from gradmatch.data.sampling import Sampling
from gradmatch.rates.gradient.estimator import GradientMethod
from gradmatch.rates.records.curve import RateCurve
from gradmatch.rates.records.estimate import RateEstimate
from gradmatch.rates.records.rows import predictors
from gradmatch.splines.additive import AdditiveModel
from gradmatch.splines.smoothness import choose_penalties, gcv_score

_ERROR_SHARE = 0.1  # of the residual variance: less error has hardly stiffened the fit, which is then left as it is
_LOW_DENSITY = 0.02  # of the largest count: half a knot interval, below which the spline cannot bend any faster
_TILT_WEIGHT = 0.1  # the slope of per-capita deaths beside their curvature: enough to fix the level of both curves
_LOWEST_BIRTHS = 0.03  # of their peak, about the error of a good fit: below it their logarithm is noise
_UNKNOWN_WEIGHT = 0.1  # a row with more of its average outside the regression's rows is not averaged


def error_matters(fit: RateEstimate, sampling: Sampling) -> bool:
    """Whether sampling error, through the predictors and the gradient, is a material part of the residuals."""
    variances = predictors(fit.counts, fit._rows.index, fit.delay, sampling.variance(fit.counts.count))
    slopes = np.column_stack([curve._spline(x, 1) for curve, x in zip(fit.curves, fit._predictors.T, strict=True)])
    added = np.sum(slopes**2 * variances, axis=1) + variances[:, -1] / (fit.gradient.bandwidth or np.inf) ** 2
    return bool(added.mean() > _ERROR_SHARE * np.mean(fit._residuals**2))


def row_averaging(methods: list[GradientMethod], rows: Indices) -> csr_array:
    """The methods' averaging among the rows of the regression, which are `rows` of all their counts."""
    whole = csr_array(block_diag([method.averaging() for method in methods]))[rows]
    known = whole[:, rows]
    usable = abs(whole).sum(axis=1) - abs(known).sum(axis=1) < _UNKNOWN_WEIGHT
    kept = diags_array(usable.astype(float)) @ known
    return csr_array(kept + diags_array(1 - kept.sum(axis=1)))


def resmoothed(fit: RateEstimate, response: Floats, averaging: csr_array | None) -> tuple[AdditiveModel, Floats]:
    """The fit's model and penalties, with a per-capita penalty for each curve whose smoothness GCV chose."""
    settings, terms = fit.settings, list(fit._model.terms)
    fixed: list[float | None] = fit._penalties.tolist()
    for k, curve in enumerate(fit.curves):
        if settings.penalty[k] is None and settings.criterion == "gcv" and settings.knots:
            terms[k], fixed[k] = replace(terms[k], penalty_rows=_per_capita_rows(curve, fit._predictors[:, k])), None
    model = replace(fit._regression, terms=tuple(terms))
    moments = model.moments(fit._regressors, response, fit._whitening, averaging)
    return model, choose_penalties(model.program, moments, gcv_score(moments, settings.df_cost), fixed).penalties


def _per_capita_rows(curve: RateCurve, densities: Floats) -> Floats:
    """Rows that measure the per-capita rate's roughness, on the scale of log density.

    Free of cost are births of the form ``x (a + b x) exp(-c x)``, with c from the plain fit; deaths in proportion to
    density; and logistic net growth.
    """
    basis = curve._spline.basis
    sites = np.convolve(basis.unit.functions.t[1:-1], np.ones(3) / 3, "valid")[1:]  # one for each coefficient
    trend = np.exp(_decline(curve, densities) * sites) if curve.name == "birth" else np.ones(len(sites))
    slopes = np.diff(basis.unit.functions(sites) / (sites * trend)[:, None], axis=0) / np.diff(sites)[:, None]
    # The powers of density make each sum of squares an integral of the squared total rate, whatever the derivative.
    weights = (sites[1:-1] + _LOW_DENSITY) ** 2.5 * trend[1:-1] / np.sqrt((sites[2:] - sites[:-2]) / 2)
    bends = weights[:, None] * np.diff(slopes, axis=0)
    if curve.name != "death":
        return bends
    tilts = (_TILT_WEIGHT * (sites[1:] + _LOW_DENSITY) ** 1.5 * np.sqrt(np.diff(sites)))[:, None] * slopes
    return np.linalg.qr(np.vstack([bends, tilts]))[1][:-1]


def _decline(birth: RateCurve, densities: Floats) -> float:
    """The slope of log per-capita births on density, in units of the largest count, where births are many."""
    x = densities[densities > 0]
    births = np.maximum(birth._values(x), 0)
    if not births.any():
        return 0.0
    logs = np.log(np.hypot(births, _LOWEST_BIRTHS * births.max()) / x)
    design = np.vander(x / birth._spline.basis.upper, 2) * births[:, None]
    # A steeper decline would fall over sevenfold within a knot interval, which the spline cannot follow.
    return float(np.clip(np.linalg.lstsq(design, logs * births)[0][0], -40, 5))
