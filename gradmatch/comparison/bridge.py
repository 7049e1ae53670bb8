"""From a rate fit, which has no likelihood, to stochastic models that do."""

import math
import warnings
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from gradmatch.core.arrays import Floats
from gradmatch.core.checks import number, one_of, whole_number
from gradmatch.core.errors import InputError
from gradmatch.likelihood.particle.models.recruitment import (
    Blowfly,
    CurveModel,
    RecruitmentModel,
    SplineModel,
    spline_basis,
    table_densities,
)
from gradmatch.rates.gradient.spacing import count_interval
from gradmatch.rates.result import RateFit

_FORMS = ("curves", "spline", "blowfly")
_VALUES = (5, 3)
# Starting curves stay above this share of their peak: the likelihood is flat in the log of a rate near zero.
FLOOR = 0.02


def default_step(interval: float, delay: float) -> float:
    """The sampling interval, cut into up to four parts so that a delay spans about 14 steps."""
    return interval / min(4, math.ceil(14 * interval / delay * (1 - 1e-7))) if delay else interval / 2


def stochastic_model(
    fit: RateFit, form: str = "curves", *, step: float | None = None, values: tuple[int, int] = _VALUES
) -> RecruitmentModel:
    """Turn a rate fit into a model for `particle_filter` and `iterated_filtering`.

    It is the `Blowfly` model with other curves and ``midpoint=True``, so that its delay and rates mean
    what the fit's do. The noise parameters are only starting values.

    Parameters
    ----------
    fit : RateFit
        With delay 0, positive net growth counts as births and negative as deaths. The model's delay is fixed, so
        the "curves" of a refined fit whose delay is spread come with a warning.
    form : {"curves", "spline", "blowfly"}
        The fit's curves as they are, with only the noise free; small splines that start close to
        them; or the blowfly's formulas, with the parameters that come closest.
    step : float, optional
        By default the sampling interval, cut into up to four parts.
    values : (int, int)
        For "spline": how many free values the birth and the death curve have.
    """
    if not isinstance(fit, RateFit):
        raise InputError(f"stochastic_model needs a fit from gm.fit_rates, not {type(fit).__name__}.")
    model = bridged(fit, form, step, values)
    for text in spread_warnings(fit) * (form == "curves"):
        warnings.warn(text, stacklevel=2)
    return model


def spread_warnings(fit: RateFit) -> tuple[str, ...]:
    """For a model that keeps the fit's curves as they are."""
    said = (
        f"The curves were fitted with a delay that varies by {fit._delay_spread:.0%}, and the stochastic model's delay "
        "is fixed, so its likelihood is not that of the fit. Refine with delay_spread=False to score like with like."
    )
    return (said,) * (fit._delay_spread > 0)


def bridged(fit: RateFit, form: str, step: float | None, values: tuple[int, int] = _VALUES) -> RecruitmentModel:
    """`stochastic_model`, with no warning."""
    if fit.effects:
        raise InputError("The stochastic model has no further terms. Fit the curves without them.")
    one_of(form, "form", _FORMS)
    interval = count_interval(fit.counts)
    step = default_step(interval, fit.delay) if step is None else number(step, "step", above=0)
    common: Any = {"delay": fit.delay, "step": step, "midpoint": True, "sigma_y": 0.05}
    common |= dict.fromkeys(("sigma_p", "sigma_d"), 0.5 * math.sqrt(interval))
    counts = fit.counts.count[fit.counts.observed]
    limit = 1.5 * float(counts.max())
    if form == "curves":
        births, deaths = _per_capita(fit, table_densities(limit))
        return CurveModel(limit=limit, births=births, deaths=deaths, **common)

    x = np.quantile(counts[counts > 0], np.linspace(0.01, 0.99, 99))
    births, deaths = _per_capita(fit, x)
    if not (births.any() and deaths.any()):
        raise InputError("The fit has no births or no deaths at any density, so it gives no start. Check the delay.")
    if form == "blowfly":
        level, decline = _closest(np.column_stack([np.ones(len(x)), -x / limit]), x, births)
        delta = float(np.sum(deaths * x**2) / np.sum(x**2))
        return Blowfly(P=math.exp(level), N0=limit / max(decline, 0.1), delta=delta, **common)
    if len(values) != 2:
        raise InputError(f"values must be a pair such as (5, 3), not {values!r}.")
    sizes = [whole_number(size, "values", at_least=1, at_most=20) for size in values]
    knots = [np.linspace(np.sqrt(x[1]), np.sqrt(x[-2]), size) ** 2 for size in sizes]
    logs = [_closest(spline_basis(places, x), x, rates) for places, rates in zip(knots, (births, deaths), strict=True)]
    return SplineModel(limit=limit, birth_knots=knots[0], death_knots=knots[1], values=np.concatenate(logs), **common)


def _per_capita(fit: RateFit, x: Floats) -> tuple[Floats, Floats]:
    """A negative rate, which only a free shape allows, counts as the opposite kind at delay 0 and else as zero."""
    rates = [curve._per_capita(x) for curve in fit.curves]
    births, deaths = rates if fit.delay else (rates[0], -rates[0])
    return np.maximum(births, 0), np.maximum(deaths, 0)


def _closest(design: Floats, x: Floats, per_capita: Floats) -> Floats:
    """Coefficients of a log per-capita rate, matched on the square root of the total rate."""
    total = np.maximum(x * per_capita, FLOOR * np.max(x * per_capita))
    start = np.linalg.lstsq(design, np.log(total / x))[0]

    def misfit(coefficients: Floats) -> Floats:
        return (np.sqrt(x * np.exp(design @ coefficients)) - np.sqrt(total)) / np.sqrt(total.max())

    return least_squares(misfit, start).x


def spline_values(spline: SplineModel, like: Blowfly, floor: float = 0.0) -> dict[str, float]:
    """The parameters with which a spline-rate model is the given blowfly model, but for a floor under its births."""
    knots = spline.birth_knots
    births = np.log(like.P) - knots / like.N0
    if floor:
        births = np.maximum(births, np.log(floor * like.birth(knots).max() / knots))
    values = [
        *births.tolist(),
        *[math.log(like.delta)] * len(spline.death_knots),
        like.sigma_p,
        like.sigma_d,
        like.sigma_y,
    ]
    return dict(zip(spline.params, values, strict=True))
