"""What a MARSS fit found, in plain words: trends, links between the series, and the effects of covariates."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from gradmatch.core.summary import Fact, rounded
from gradmatch.data.text.logs import seem_logs
from gradmatch.likelihood.marss.fitting.estimate import Estimate

SEASON = ("season_sin", "season_cos")  # the covariates that the command adds for a season
_LIMITS = ["estimate", "lower", "upper"]
_MANY_TESTS = 10  # with so many, a false finding among them is likely enough to mention
_MOST_LINES = 8  # of each kind; the table has the rest


def answers(fit: Estimate, intervals: pd.DataFrame) -> list[Fact]:
    """Only where each series has a state of its own, since the entries of other models have no plain meaning."""
    model, matrices, size = fit.model, fit.matrices, len(fit.problem.data.names)
    if not fit.converged or model.varying.size or not np.array_equal(matrices["Z"], np.eye(size)):
        return []
    if np.array_equal(matrices["B"], np.eye(size)) and not model.within("B").any():
        return [*_trends(fit, intervals), *_drivers(fit, intervals)]
    return [*_links(fit, intervals), *_drivers(fit, intervals)]


def _clear(row: pd.Series) -> int:
    """The sign of an estimate whose interval excludes zero, or else 0."""
    return int(row["lower"] > 0) - int(row["upper"] < 0)


def _trends(fit: Estimate, intervals: pd.DataFrame) -> Iterator[Fact]:
    clock, states = fit.problem.data.clock, fit.model.labels["state"]
    if fit.settings["standardise"] or fit.model.labels["c"]:  # U is then not the trend of the values
        return
    step = clock.rate_unit if clock.interval == 1 and clock.time_unit and fit.problem.data.timed else "step"
    keys = {f"U[{state}]": f"Trend of {state}" for state in states} if len(states) > 1 else {}
    keys |= dict.fromkeys([key for key in intervals.index if key.startswith("U") and key not in keys], "Trend")
    own = intervals.loc[[key for key in keys if key in intervals.index]]
    if len(own) > 1 and "Trend" in {keys[key] for key in own.index}:  # which series share them is the model's affair
        return
    said = [*fit.problem.data.names, *(note for note in fit.problem.data.notes if note.startswith("Read "))]
    values = fit.problem.data.values
    # Negative values may as well be anomalies, and a percentage needs the base of the logarithms.
    named = seem_logs(said, np.abs(values)) and not any("log10" in text.lower() for text in said)
    logged = fit.settings["log"] or named
    for key, row in [*own.iterrows()][:_MOST_LINES]:
        middle, lower, upper = (f"{np.expm1(each):+.1%}" if logged else f"{each:+.3g}" for each in row[_LIMITS])
        verdict = {1: "a clear rise", -1: "a clear fall", 0: "uncertain"}[_clear(row)]
        whose = [k for k, state in enumerate(states) if len(states) == 1 or key == f"U[{state}]"]
        past = _change(fit, whose, "it") if logged else ""
        yield keys[str(key)], f"{past}The long-run rate is {verdict}: {middle} a {step} ({lower} to {upper})."
    if len(own) and logged and len(states) > 1 and (total := _change(fit, range(len(states)), "their total")):
        yield "Together", f"{total}That has a meaning only if they are parts of one population, in one unit."
    if len(own) and logged and not fit.settings["log"]:
        yield "Scale", "A name suggests that the values are logarithms, and these lines take them for natural ones."


def _change(fit: Estimate, series: Sequence[int], subject: str) -> str:
    """In the sum of these logged series, over the span that the values of them all cover."""
    data = fit.problem.data
    seen = [np.flatnonzero(~np.isnan(data.values[:, k])) for k in series]
    rows = np.array([max((each[0] for each in seen), default=0), min((each[-1] for each in seen), default=0)])
    if rows[0] >= rows[1]:
        return ""
    change = float(np.diff(np.logaddexp.reduce(fit.smoothed.states[fit.problem.lead + rows][:, series], axis=1))[0])
    size = (
        f"a factor of {rounded(np.exp(abs(change)), 2)}" if abs(change) > np.log(2) else f"{abs(np.expm1(change)):.0%}"
    )
    first, last = (data.when(row).removeprefix("time ") for row in rows)
    return f"From {first} to {last} {subject} {'rose' if change > 0 else 'fell'} by about {size}. "


def _links(fit: Estimate, intervals: pd.DataFrame) -> Iterator[Fact]:
    states, b = fit.model.labels["state"], fit.matrices["B"].to_numpy()
    pairs = {f"B[{on}, {of}]": (on, of) for on in states for of in states if on != of}
    rows = {pair: intervals.loc[key] for key, pair in pairs.items() if key in intervals.index}
    clear = sorted((pair for pair, row in rows.items() if _clear(row)), key=lambda pair: -abs(rows[pair]["estimate"]))
    for on, of in clear[:_MOST_LINES]:
        middle, lower, upper = (rounded(each, 2) for each in rows[on, of][_LIMITS])
        way = "more" if _clear(rows[on, of]) > 0 else "less"
        yield "Link", f"More {of} is followed by {way} {on}: {middle} ({lower} to {upper})."
    if len(clear) > _MOST_LINES:
        yield "Link", f"The table has {len(clear) - _MOST_LINES} more that are clear."
    if rows and not clear:
        yield "Links", "No series has a clear effect on another."
    elif pairs and not (b - np.diag(np.diag(b))).any():
        yield "Links", "This model has none between the series."
    if 0 < (kept := np.abs(np.linalg.eigvals(b)).max()) < 1:
        half_life = rounded(np.log(0.5) / np.log(kept), 2)
        yield "Return", f"By the best estimate, half of the most lasting disturbance is gone in {half_life} steps."


def _drivers(fit: Estimate, intervals: pd.DataFrame) -> Iterator[Fact]:
    states = fit.model.labels["state"]
    for name in [name for name in fit.model.labels["c"] if name not in SEASON][:_MOST_LINES]:
        keys = {state: f"C[{state}, {name}]" for state in states}
        signs = {state: _clear(intervals.loc[key]) for state, key in keys.items() if key in intervals.index}
        parts = [
            f"{way} growth of {', '.join(own)}"
            for sign, way in ((1, "faster"), (-1, "slower"))
            if (own := [state for state in signs if signs[state] == sign])
        ]
        if parts:
            rest = " It has no clear effect on the rest." * (not all(signs.values()))
            yield name, f"More of it goes with {'; and with '.join(parts)}.{rest}"
        elif signs:
            yield name, "No clear effect."
    if (tested := sum(key.startswith("C[") and "season_" not in key for key in intervals.index)) >= _MANY_TESTS:
        yield "Caution", f"Of these {tested} effects, about one in twenty that are nil would look clear by chance."
