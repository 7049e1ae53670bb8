"""A MARSS fit in words."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from gradmatch.core.summary import Summary, figure
from gradmatch.data.counts import first_few
from gradmatch.inference.multiple_testing import significant
from gradmatch.likelihood.marss.fitting.estimate import Estimate
from gradmatch.likelihood.marss.fitting.maximum import reached_best
from gradmatch.likelihood.marss.model.stability import MEASURES, is_community, stability_of
from gradmatch.likelihood.marss.model.structure import MATRICES
from gradmatch.likelihood.marss.presentation.answers import answers
from gradmatch.likelihood.marss.uncertainty.smoothing import residuals

FILLED = "Covariates were filled in by straight lines, and taken as known"  # begins a note that the methods repeat
_MEANINGS = {
    "B": "is the effect of the second state named on the first, one step later",
    "U": "is the constant in each step's change (without B, the trend)",
    "C": "is a covariate's effect on that change",
    "Q": "is the variance of real change",
    "R": "is the variance of the error of counting",
    "x0": "is the first state",
}
_INTERVAL_NOTES = {
    "profile": "Intervals are 95%, from the profile of the restricted likelihood.",
    "hessian": "Intervals are 95%, from the curvature of the likelihood. They are too narrow if a variance may be "
    'zero: then use conf_int(method="profile"). The limits of the states take the parameters as known, so they are '
    "too narrow as well.",
}


def describe_data(fit: Estimate) -> str:
    data = fit.problem.data
    rows = f"{len(data.time):,} rows" + data.timed * f" from {data.when(0)} to {data.when(-1)}".replace("time ", "")
    missing = f"{np.isnan(data.values).sum():,} values missing"
    return f"{len(data.names)} series ({', '.join(data.names)}), {rows}, {missing}"


def describe_scale(fit: Estimate) -> str:
    value = "log of the value" if fit.settings["log"] else "value"
    return "standardised " * bool(fit.settings["standardise"]) + value


def summarise(fit: Estimate, intervals: pd.DataFrame) -> Summary:
    model, start_logliks = fit.model, fit.start_logliks
    own = {key: model.within(key) for key in MATRICES} | {"A": model.within("A") & ~model.within("D")}
    estimated = ", ".join(f"{key} ({free.sum()})" for key, free in own.items() if free.any())
    facts = [
        ("Data", describe_data(fit)),
        ("Model", f"{model.sizes[0]} state{'s' * (model.sizes[0] > 1)}; estimated: {estimated or 'nothing'}"),
        ("Log-likelihood", f"{fit.loglik:.3f}"),
        ("AIC", f"{fit.aic:.2f} (AICc {fit.aicc:.2f}), with {fit.params.size} parameters"),
    ]
    if start_logliks.size:
        reached = f"{reached_best(start_logliks)} of {len(start_logliks)} starts reached this maximum"
        facts.append(("Converged", f"yes; {reached}" if fit.converged else "no"))
    if is_community(model):
        measures = pd.Series(stability_of(model, fit.params, None), MEASURES).dropna()
        facts.append(("Stability", "; ".join(f"{name} {figure(v)}" for name, v in measures.items())))
    for label, kind in (("Outliers", "observation"), ("Breaks", "state")):
        if found := _extremes(fit, kind):
            facts.append((label, first_few(found)))
    notes = [note for note in fit.problem.data.notes if note not in fit.warnings]
    if meanings := [f"{key} {meaning}" for key, meaning in _MEANINGS.items() if own[key].any()]:
        notes.append(f"In the table, {'; '.join(meanings)}.")
    if varying := [key for key in MATRICES if model.varies(key)]:
        notes.append(f"These vary in time: {', '.join(varying)}. Tables and figures of them show their means.")
    if certain := int(fit.problem.certain.sum()):
        notes.append(f"The model gives {certain} values exactly, so they are not scored.")
    warnings = list(fit.warnings)
    if fit.params.size:
        notes.append(_INTERVAL_NOTES[fit.interval_method])
    if unfinished := intervals.attrs["unfinished"]:
        warnings.append(
            f"The likelihood has a long ridge, so the intervals of {first_few(unfinished)} may be wider than shown, or "
            "have no end. Fix some of the parameters."
        )
    table = intervals.drop(columns="se").rename_axis("parameter").reset_index() if fit.params.size else None
    first = answers(fit, intervals)
    return Summary.build("State-space (MARSS) model", facts, answers=first, table=table, warnings=warnings, notes=notes)


def summarise_forecast(fit: Estimate, forecast: pd.DataFrame) -> Summary:
    """The first and the last step of each series."""
    times = forecast["time"]
    ends = forecast[times.isin(times.iloc[[0, -1]])].drop(columns="se")
    note = "These are the first and last steps, with 95% limits for the value that will be observed."
    return Summary.build("Forecast", [("Scale", describe_scale(fit))], table=ends, notes=[note])


def _extremes(fit: Estimate, kind: str) -> list[str]:
    """Residuals so large that a true model would show any such one time in twenty."""
    frame = residuals(fit, kind)
    places = zip(*np.unravel_index(significant(2 * ndtr(-frame.abs().to_numpy().ravel())), frame.shape), strict=True)
    return [f"{frame.columns[j]} at {fit.problem.data.when(i)} ({frame.iat[i, j]:+.1f} s.d.)" for i, j in places]
