"""The figures of a free curve: its line and band or, with two arguments, its slices and contours."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.core.charts import BLACK, BLUE, GREEN, GREY, RED, Chart, Charts, Layer
from gradmatch.systems.estimate import SystemEstimate
from gradmatch.systems.inference.intervals import bands
from gradmatch.systems.inference.support import among, arguments_seen, mesh, slices
from gradmatch.systems.presentation.partial_residuals import Evidence, evidence
from gradmatch.systems.presentation.tables import argument_names

_SLICE_COLOURS = (BLUE, GREEN, RED)  # from the lowest to the highest
_MESH = 161  # values of each argument: with fewer, the edge of the contours looks ragged


def curve_charts(estimate: SystemEstimate, name: str, true: Any = None) -> Charts:
    if len(estimate.model.curves[name].margins) == 1:
        return {f"curve_{name}": partial(_curve, estimate, name, true)}
    return {
        f"curve_{name}": partial(slice_chart, estimate, name, 0),
        f"slices_{name}": partial(slice_chart, estimate, name, 1),
        f"contours_{name}": partial(_contours, estimate, name),
    }


def _line_and_band(estimate: SystemEstimate, name: str, at: Floats) -> Floats:
    """Rows of the estimate and its limits. Those of a two-step fit are the estimate."""
    if estimate.method != "joint":
        return np.tile(estimate.curves[name]._spline(at), (3, 1))
    return np.asarray(bands(estimate, name, at, 0.95)[["estimate", "lower", "upper"]]).T


def _about_points(estimate: SystemEstimate, found: Evidence, implied: Floats, drawn: Floats) -> tuple[str, Any]:
    """A caption, and limits that hold all that is `drawn` but not the wildest of the points."""
    low, high = min(drawn.min(), np.quantile(implied, 0.05)), max(drawn.max(), np.quantile(implied, 0.95))
    limits = (low - 0.08 * (high - low), high + 0.08 * (high - low)) if high > low else None
    caption = (
        f" Each point is the value that would explain one observed change in {found.state}, given the rest of the fit."
    )
    caption += " It stands where that step began." * estimate.model.discrete
    if limits and (beyond := int(((implied < limits[0]) | (implied > limits[1])).sum())):
        caption += f" {beyond} of the {len(implied)} lie beyond the axes."
    return caption, limits


def _curve(estimate: SystemEstimate, name: str, true: Any) -> Chart:
    (seen,), curve, limits = arguments_seen(estimate, name), estimate.curves[name], None
    x = np.linspace(seen.min(), seen.max(), 201)
    centre, lower, upper = drawn = _line_and_band(estimate, name, x)
    layers = [Layer("band", x, lower=lower, upper=upper, label="95% band", colour=BLUE)] * (estimate.method == "joint")
    layers.append(Layer("line", x, centre, label="fitted", colour=BLUE))
    layers += [Layer("dashed", x, true(x), label="true", colour=RED)] if true else []
    layers.append(Layer("rug", seen[:: estimate.substeps], colour=BLACK))
    caption = "Ticks show where the fitted states put the curve's argument, once in each sampling interval."
    if found := evidence(estimate, name):
        implied = curve._spline(found.arguments[0]) + found.residuals
        layers.insert(
            0, Layer("points", found.arguments[0], implied, label=f"changes in {found.state}"[:30], colour=GREY)
        )
        about, limits = _about_points(estimate, found, implied, drawn)
        caption += about
    (argument,) = argument_names(estimate.model, name)
    return Chart(f"The curve {name}", argument, name, layers, caption=caption, y_limits=limits)


def slice_chart(estimate: SystemEstimate, name: str, along: int, form: Callable[[Floats], Any] | None = None) -> Chart:
    """A curve of two arguments against one of them, with any `form` dashed beside it."""
    names, lines = argument_names(estimate.model, name), slices(arguments_seen(estimate, name), along)
    other, levels = names[1 - along], np.array([line[1 - along, 0] for line in lines])
    colours, layers, drawn, limits = _SLICE_COLOURS[:: 1 + (len(lines) == 2)], [], [], None
    for line, level, colour in zip(lines, levels.tolist(), colours, strict=False):
        centre, lower, upper = _line_and_band(estimate, name, line)
        layers.append(Layer("band", line[along], lower=lower, upper=upper, colour=colour))
        layers.append(Layer("line", line[along], centre, label=f"{other[:20]} {level:.6g}", colour=colour))
        layers += [Layer("dashed", line[along], form(line), colour=colour)] if form else []
        drawn += [lower, upper, *([form(line)] if form else [])]
    caption = f"Each line holds {other} at one value, and goes only as far as the data do there."
    caption += " The bands are 95%." * (estimate.method == "joint")
    if found := evidence(estimate, name):
        moved, nearest = found.arguments.copy(), np.abs(found.arguments[1 - along] - levels[:, None]).argmin(axis=0)
        moved[1 - along] = levels[nearest]
        implied = estimate.curves[name]._spline(moved) + found.residuals
        for k, colour in enumerate(colours[: len(lines)]):
            layers.insert(0, Layer("points", moved[along, nearest == k], implied[nearest == k], colour=colour))
        about, limits = _about_points(estimate, found, implied, np.concatenate(drawn))
        caption += f"{about} Each is adjusted to the nearest line's {other}, and has that line's colour."
    return Chart(
        f"The curve {name}, against {names[along]}", names[along], name, layers, caption=caption, y_limits=limits
    )


def _contours(estimate: SystemEstimate, name: str) -> Chart:
    seen = arguments_seen(estimate, name)
    grid = mesh(seen, _MESH)
    heights = np.where(among(seen, grid), estimate.curves[name]._spline(grid), np.nan)
    layers = [Layer("contours", *grid, z=heights), Layer("points", *seen[:, :: estimate.substeps], colour=BLACK)]
    caption = (
        f"Each line joins equal values of {name}, which is blue above zero and red below. The points are where the "
        "fitted states put its arguments, and nothing is drawn far from them."
    )
    caption += " A covariate that was not measured stands at its mean." * bool(estimate.data.gaps)
    across, up = argument_names(estimate.model, name)
    return Chart(f"Contours of {name}", across, up, layers, caption=caption)
