"""A rate fit as tables, and as plain data for scripts."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gradmatch.core.checks import one_of, whole_number
from gradmatch.core.storage.saving import plain
from gradmatch.core.summary import Summary
from gradmatch.data.calendars import time_index
from gradmatch.data.counts import Counts
from gradmatch.rates.gradient.spacing import lag_step
from gradmatch.rates.inference.assessment import Assessment
from gradmatch.rates.records.curve import table_densities
from gradmatch.rates.records.estimate import RateEstimate


def residual_table(fit: RateEstimate) -> pd.DataFrame:
    columns = {"time": fit.counts.time[fit._rows.index], "count": fit._predictors[:, -1]}
    if fit.delay:
        columns["delayed_count"] = fit._predictors[:, 0]
    columns |= dict(zip(fit.effects, fit._drivers.T, strict=True))
    columns |= {} if fit.counts.group is None else {"group": fit.counts.group[fit._rows.index]}
    fitted = fit._response - fit._residuals
    columns |= {"gradient": fit._response, "fitted": fitted, "residual": fit._residuals}
    return _dated(pd.DataFrame(columns), fit.counts)


def _dated(table: pd.DataFrame, counts: Counts) -> pd.DataFrame:
    """With a last column of dates, if the times were dates."""
    if counts.start_date is None or "date" in table:
        return table
    return table.assign(date=time_index(counts, table["time"].to_numpy()))


def autocorrelation(fit: RateEstimate, lags: int) -> pd.Series:
    lags = whole_number(lags, "lags", at_least=1, at_most=10_000)
    index = pd.Index(lag_step(fit.counts) * np.arange(1, lags + 1), name="lag")
    return pd.Series(fit._autocorrelation(lags), index, name="autocorrelation")


def rate_table(fit: RateEstimate, x: ArrayLike | None = None) -> pd.DataFrame:
    density = table_densities(fit.curves, x)
    columns: dict[str, Any] = {"density": density}
    columns |= {curve.name: curve._values(density) for curve in fit.curves}
    columns |= {f"{curve.name}_per_capita": curve._per_capita(density) for curve in fit.curves}
    columns |= {f"{curve.name}_extrapolated": curve._outside(density) for curve in fit.curves}
    return pd.DataFrame(columns)


def band_table(assessment: Assessment, x: ArrayLike | None = None, **options: Any) -> pd.DataFrame:
    """`options` are those of `Assessment.limits`."""
    density = table_densities(assessment.fit.curves, x)
    table = pd.DataFrame({"density": density})
    for k, curve in enumerate(assessment.fit.curves):
        table[[curve.name, f"{curve.name}_lower", f"{curve.name}_upper"]] = assessment.limits(k, density, **options).T
    return table


def effect_bands(assessment: Assessment, name: str, z: ArrayLike | None = None, **options: Any) -> pd.DataFrame:
    fit = assessment.fit
    k = list(fit.effects).index(one_of(name, "term", fit.effects))
    effect = fit._effects[k]
    at = np.linspace(*effect.observed_range, 101) if z is None else np.ravel(effect._checked(z))
    estimate, lower, upper = assessment.limits(len(fit.curves) + k, at, **options)
    return pd.DataFrame({"value": at, "effect": estimate, "lower": lower, "upper": upper})


def _rates_with_bands(assessment: Assessment) -> pd.DataFrame:
    rates = rate_table(assessment.fit)
    return rates if assessment.failure else rates.join(band_table(assessment).filter(regex="_(lower|upper)$"))


def main_figures(assessment: Assessment, summary: Summary) -> dict[str, Any]:
    fit = assessment.fit
    names = ("delay", "n_rows", "left_out", "df", "gcv", "r_squared", "morans_i", "version")
    details = ("shape", "penalty", "df", "observed_range", "knots", "coefficients")
    return plain(
        {name: getattr(fit, name) for name in names}
        | {
            "warnings": summary.warnings,
            "time_unit": fit.counts.time_unit,
            "notes": summary.notes,
            "settings": asdict(fit.settings),
            "bandwidth": fit.gradient.bandwidth,
            "autocorrelation": fit._autocorrelation(10).tolist(),
            "curves": {curve.name: {key: getattr(curve, key) for key in details} for curve in fit.curves},
            "effects": {name: _effect_table(assessment, name).to_dict("list") for name in fit.effects},
            "correction": fit.correction and fit.correction._settings(),
            "refinement": fit.refinement and fit.refinement._settings(),
            "delay_profile": fit.delay_profile and fit.delay_profile._to_record(),
            "equilibria": assessment.equilibria.to_dict("records"),
            "attractors": assessment.attractors.to_dict("records"),
            "check": None if assessment.failure else assessment.checked.to_dict("index"),
            "table": _rates_with_bands(assessment).to_dict("list"),
        }
    )


def _effect_table(assessment: Assessment, name: str) -> pd.DataFrame:
    effect = assessment.fit.effects[name]
    z = np.linspace(*effect.observed_range, 101)
    return pd.DataFrame({"value": z, "effect": effect(z)}) if assessment.failure else effect_bands(assessment, name)


def report_tables(assessment: Assessment) -> dict[str, Any]:
    fit = assessment.fit
    found = {"rates": _rates_with_bands(assessment), "residuals": residual_table(fit)}
    if fit.correction:
        found["simex"] = fit.correction.table()
    if fit.refinement:
        columns = {name: getattr(fit.refinement, name) for name in ("size", "size_se", "slip_probability")}
        columns = {name: values for name, values in columns.items() if values is not None}
        found["trajectory"] = _dated(fit.counts.table().assign(**columns), fit.counts)
    if fit.delay_profile:
        found["delays"] = fit.delay_profile.table()
    if fit.effects:
        found["effects"] = pd.concat(_effect_table(assessment, name).assign(term=name) for name in fit.effects)
    return found
