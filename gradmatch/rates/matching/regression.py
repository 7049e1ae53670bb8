"""Gradient matching (Ellner, Seifu and Smith 2002).

If ``dx/dt = B(x(t - delay)) - D(x(t))``, then an estimate of the left side turns the search for B
and D into an additive regression on the delayed and the current count. No equation is solved.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gradmatch.core.arrays import Floats, frozen
from gradmatch.core.errors import InputError
from gradmatch.data.counts import Counts
from gradmatch.rates.gradient.estimator import Gradient, check_groups
from gradmatch.rates.matching.diagnostics import fit_warnings
from gradmatch.rates.records.averaging import with_averages
from gradmatch.rates.records.curve import RateCurve
from gradmatch.rates.records.estimate import RateEstimate
from gradmatch.rates.records.rows import END_ROWS, Rows, describe_left_out, predictors, select_rows
from gradmatch.rates.records.settings import RateSettings
from gradmatch.rates.records.terms import Effect, drivers
from gradmatch.rates.records.whitening import ORDER, whitening
from gradmatch.splines.additive import AdditiveModel
from gradmatch.splines.fitting import fit_additive
from gradmatch.splines.program import Moments
from gradmatch.splines.reported import ConstraintFunction

_ROWS_PER_CURVE = 7  # about twice the three coefficients of a cubic through the origin, which no penalty restrains
_SINGULAR = 1e-11  # the ratio of eigenvalues below which a solve would keep under five digits


def match_gradient(
    counts: Counts,
    gradient: Gradient,
    settings: RateSettings,
    effects: tuple[Effect, ...],
    constraints: ConstraintFunction | None,
) -> RateEstimate:
    """The plain fit, with its warnings. Generalised least squares takes its correlation from an ordinary fit."""
    fit = regress(counts, gradient, settings, effects, constraints)
    if settings.gls:
        correlation = frozen(np.nan_to_num(fit._autocorrelation(ORDER)))
        fit = regress(counts, gradient, settings, effects, constraints, correlation)
    if settings.criterion == "gcv" and None in settings.penalty and math.isinf(fit.gcv):
        raise InputError(
            f"{fit.n_rows} rows cannot pay for even the smoothest curves at df_cost={settings.df_cost:g}. "
            "Lower df_cost, or use more counts."
        )
    return replace(fit, warnings=fit_warnings(fit))


def regress(
    counts: Counts,
    gradient: Gradient,
    settings: RateSettings,
    effects: tuple[Effect, ...],
    constraints: ConstraintFunction | None,
    correlation: Floats | None = None,
) -> RateEstimate:
    rows = select_rows(counts, gradient, settings.delay, drivers(effects, counts))
    _check_rows(rows, counts, settings)
    x = np.hstack([predictors(counts, rows.index, settings.delay), drivers(effects, counts)[rows.index]])
    size = len(settings.curve_names)
    model = settings._model(float(np.nanmax(counts.count)), [effect._term(size - 1) for effect in effects])
    fitted = fit_additive(
        with_averages(model, counts, gradient, effects, rows.index),
        x,
        gradient.corrected[rows.index],
        criterion=settings.criterion,
        df_cost=settings.df_cost,
        penalties=[*settings.penalty, *(effect._fixed_penalty for effect in effects)],
        constraints=constraints,
        whitening=whitening(counts, rows.index, correlation),
        check=lambda moments: _check_identified(model, moments, x[:, :size], effects),
    )
    curves = tuple(
        RateCurve(name, term.shape, 1.0, 0.0, (float(seen.min()), float(seen.max())), spline, settings.grid_only)
        for name, term, seen, spline in zip(settings.curve_names, model.terms, x.T, fitted.splines, strict=False)
    )
    constrained = fitted.model.extra, fitted.nonlinear
    fit = RateEstimate(counts, gradient, settings, curves, rows, *constrained, correlation, _effects=effects)
    df = [float(fitted.found.df_by_coefficient[part].sum()) for part in model.slices]
    return fit._with_splines(fitted.splines, df, fitted.found.penalties.tolist())


def check_counts(counts: Counts, settings: RateSettings) -> None:
    values = counts.count[counts.observed]
    needed = _ROWS_PER_CURVE * len(settings.curve_names)
    if len(values) < needed + END_ROWS:
        raise InputError(
            f"Too few counts: there are {len(values)}, and this fit needs {needed} "
            f"rows after the first delay, besides {END_ROWS} at each end. Use a longer series."
        )
    check_groups(counts)
    if np.ptp(values) == 0:
        raise InputError(
            f"The series is constant: every count is {values[0]:g}. Rates can only be estimated from a "
            "population that changes; check the count column."
        )


def _check_rows(rows: Rows, counts: Counts, settings: RateSettings) -> None:
    needed = _ROWS_PER_CURVE * len(settings.curve_names)
    if len(rows.index) < needed:
        raise InputError(
            f"Too few rows for delay {settings.delay:g}: {len(rows.index)} can be used and {needed} are needed. "
            f"The series has {counts.describe()}. Left out: {describe_left_out(rows)}. Check that the delay is "
            "in the counts' unit of time, or use a longer series or a wider bandwidth."
        )


def _check_identified(model: AdditiveModel, moments: Moments, x: Floats, effects: Sequence[Effect]) -> None:
    """The penalty does not touch cubics, so the data alone must determine those."""
    cubics = ~model.program.roughness.any(axis=0)
    spectrum = np.linalg.eigvalsh(moments.gram[np.ix_(cubics, cubics)])
    if spectrum[0] > _SINGULAR * spectrum[-1]:
        return
    own = cubics & (np.arange(len(moments.gram)) < model.slices[x.shape[1] - 1].stop)
    if np.linalg.eigvalsh(moments.gram[np.ix_(own, own)])[0] > _SINGULAR * spectrum[-1]:
        raise InputError(
            f"The terms ({', '.join(effect.name for effect in effects)}) cannot be told apart from each other or from "
            "density, or take too few values in the rows that are used. Leave one out."
        )
    if x.shape[1] == 2 and np.ptp(x, axis=0).all() and abs(np.corrcoef(x.T).min()) > 0.999:
        raise InputError(
            "Births and deaths cannot be told apart: the delayed count is in step with the current one. "
            "Check the delay, or fit net growth with delay 0."
        )
    raise InputError(
        f"The counts used (from {x.min():.6g} to {x.max():.6g}) vary too little, or take too few values, to "
        "determine a curve from zero to the largest count. Check the count column for errors."
    )
