"""The summary and figures of a test of a form, or of an interaction."""

from dataclasses import replace
from functools import partial

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.core.charts import BLACK, BLUE, Chart, Charts, Layer
from gradmatch.core.summary import Summary
from gradmatch.systems.inference.forms import FormScore
from gradmatch.systems.inference.intervals import bands, intervals
from gradmatch.systems.language.evaluation import Formula
from gradmatch.systems.language.expressions import parse
from gradmatch.systems.presentation.curve_charts import slice_chart
from gradmatch.systems.presentation.tables import argument_names

_LEVEL = 0.05  # the customary one


def summary(score: FormScore) -> Summary:
    curve, names = score.curve, argument_names(score.free.model, score.curve)
    heading = f"Test that {curve}({', '.join('xy'[: len(names)])}) = {score.formula}"
    facts = [("Arguments", f"x is {names[0]}, and y is {names[1]}")] if len(names) == 2 else []
    null, meaning, notes = "the form", "; a small one means that the data depart from the form", []
    if score.parts:
        tied = [k for k, each in enumerate(score.free.model.curves[curve].margins) if each.zero_at is not None]
        main, other = names[:: -1 if tied == [1] else 1]
        shown = ", which is evidence" if score.p_value < _LEVEL else ", so the data do not show"
        null, meaning = "no interaction", f"{shown} that the effect of {main} depends on {other}"
        if tied:
            notes = [f"{curve} is tied to zero along {main}, so any effect of {other} on it is an interaction."]
    with_form, free = (2 * (each.n_params - each.loglik) for each in (score.null, score.free))
    facts += [
        ("p-value", f"{score.p_value:.3g}{meaning}"),
        ("AIC", f"{with_form:.2f} with {null}, and {free:.2f} with the free curve; lower is better"),
    ]
    own = [label for label in score.null.quantities if label not in score.free.quantities]
    table = intervals(score.null, 0.95).loc[own].rename_axis("parameter").reset_index() if own else None
    return Summary.build(heading, facts, table=table, warnings=score.warnings, notes=notes)


def charts(score: FormScore) -> Charts:
    return {"form": partial(_curve if len(score.free.model.curves[score.curve].margins) == 1 else _surface, score)}


def _form(score: FormScore, arguments: Floats) -> Floats:
    """The fitted form, at a row of each of its arguments."""
    field = score.null.field()
    known = {**field.params, **dict(zip("xy", arguments, strict=False))}
    kinds = dict.fromkeys(known, "parameter") | dict.fromkeys(field.curves, "curve")
    values = Formula.of(parse(score.formula, kinds, "The form"))(lambda node: known[node.name], field.curves)
    return np.broadcast_to(values, arguments.shape[1:])


def _curve(score: FormScore) -> Chart:
    band = bands(score.free, score.curve, None, 0.95)
    x, (argument,) = band["x"].to_numpy(), argument_names(score.free.model, score.curve)
    layers = [
        Layer("band", x, lower=band["lower"], upper=band["upper"], label="95% band", colour=BLUE),
        Layer("line", x, band["estimate"], label="free curve", colour=BLUE),
        Layer("dashed", x, _form(score, x[None]), label="form", colour=BLACK),
    ]
    caption = f"The form is {score.formula}."
    return Chart("The form beside the free curve", argument, score.curve, layers, caption=caption)


def _surface(score: FormScore) -> Chart:
    chart = slice_chart(score.free, score.curve, 0, partial(_form, score))
    null = "the fit with no interaction" if score.parts else f"the form, {score.formula}"
    title = f"{'No interaction' if score.parts else 'The form'} (dashed) and the free curve"
    return replace(chart, title=title, caption=f"The dashed lines are {null}. {chart.caption}")
