"""The figures of a fitted system."""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.core.charts import (
    BLACK,
    BLUE,
    GREY,
    PURPLE,
    RED,
    SERIES_COLOURS,
    Chart,
    Charts,
    Layer,
    Part,
    one_of_many,
)
from gradmatch.core.errors import FitError, InputError
from gradmatch.systems.estimate import SystemEstimate
from gradmatch.systems.inference.equilibria import distinct_groups, find_equilibria
from gradmatch.systems.inference.intervals import bands, quantile
from gradmatch.systems.inference.steady import depends_on_time, steady_system
from gradmatch.systems.language.expressions import Node
from gradmatch.systems.language.field import VectorField
from gradmatch.systems.simulation.running import Population, node_step

_MOST_GROUPS, _MOST_PLANES = 8, 3  # that are drawn; the tables have the rest
_LOG_RANGE = 30  # a state that varies by more than this factor is drawn on a log scale
_MOST_NODES = 4000  # of a group whose run without noise is drawn: a few seconds' work


def system_charts(estimate: SystemEstimate, truth: dict[str, Any] | None = None) -> Charts:
    """`truth` holds true curves to draw beside the fitted ones."""
    model, groups = estimate.model, range(min(len(estimate.data.labels), _MOST_GROUPS))
    charts: Charts = {
        f"curve_{name}": partial(_curve, estimate, name, (truth or {}).get(name)) for name in model.curves
    }
    pairs = [*itertools.combinations(_plane_states(estimate), 2)]
    planes = Part("phase planes", range(min(len(pairs), _MOST_PLANES)), len(pairs))
    for k in planes.drawn:
        charts["phase_plane" + f"_{k + 1}" * bool(k)] = one_of_many(
            partial(_phase_plane, estimate, *pairs[k]), k, planes
        )
    charts["residuals"] = partial(_residuals, estimate)
    runs: dict[int, Floats | None] = {}
    for g, (k, name) in itertools.product(groups, enumerate(dict.fromkeys([*model.states, *model.observations]))):
        if name not in model.states or not estimate.data.absent[g, k]:
            key = f"series_{name if name in model.states else k + 1}" + f"_{g + 1}" * (len(groups) > 1)
            part = Part("groups", groups, len(estimate.data.labels))
            charts[key] = one_of_many(partial(_series, estimate, name, g, runs), g, part)
    return charts


def _own_column(estimate: SystemEstimate, state: str) -> Floats | None:
    """The values of a column that measures just this state."""
    columns = [name for name, each in estimate.model.observations.items() if each.tree == Node("state", name=state)]
    return estimate.data.observed[columns[0]] if columns else None


def _plane_states(estimate: SystemEstimate) -> list[str]:
    observed = [name for name in estimate.model.states if _own_column(estimate, name) is not None]
    return observed if len(observed) > 1 else list(estimate.model.states)


def _implied_values(estimate: SystemEstimate, curve: str, state: str, values: Floats) -> Iterator[Floats]:
    """Partial residuals: for each observed change, the curve's argument and the value that would explain it."""
    data, k, positive = estimate.data, estimate.equations.index[state], estimate.model.states[state].positive
    (call,) = (node for node in estimate.model.states[state].tree.find("curve") if node.name == curve)
    nudge = 1e-6 * estimate.equations.scales.size[curve]
    for g, own in enumerate(data.clock._slices()):
        means = data.clock._with(count=values)._take(own)._averaged()
        means = means._take(means.count > (0 if positive else -np.inf))
        # Five points across each interval, of which the third is its middle.
        time = means.time[:-1] + np.diff(means.time) * np.linspace(0.1, 0.9, 5)[:, None]
        field, read = estimate.field(g), estimate.reader(estimate.sizes, time, g)
        spline = field.curves[curve]
        raised = VectorField(field.model, field.params, {**field.curves, curve: lambda x, f=spline: f(x) + nudge})
        rate, higher = (
            (each.rates(read, time)[k] / (read(state, 0) if positive else 1)).mean(axis=0) for each in (field, raised)
        )
        slope = np.diff(np.log(means.count) if positive else means.count) / np.diff(means.time)
        x = np.broadcast_to(field.argument(call, read, time), time.shape)[2]
        yield np.array([x, spline(x) + (slope - rate) * nudge / (higher - rate)])


def _evidence(estimate: SystemEstimate, curve: str) -> tuple[str, Floats] | None:
    """The state whose changes say most about a curve, and their partial residuals."""
    found = []
    for state, each in estimate.model.states.items():
        values = _own_column(estimate, state)
        if values is not None and sum(node.name == curve for node in each.tree.find("curve")) == 1:
            with np.errstate(all="ignore"):
                points = np.hstack(list(_implied_values(estimate, curve, state, values)))
            fixed = (points[0] == 0) & ("zero at zero" in estimate.curves[curve].shape)
            if (points := points[:, np.isfinite(points).all(axis=0) & ~fixed]).size:
                found.append((np.median(np.abs(points[1] - estimate.curves[curve]._spline(points[0]))), state, points))
    return min(found, key=lambda each: each[0])[1:] if found else None


def _curve(estimate: SystemEstimate, name: str, true: Any) -> Chart:
    curve, grid = estimate.curves[name], estimate.grid
    x = np.linspace(*curve.observed_range, 201)
    layers, lower, upper = [Layer("line", x, curve(x), label="fitted", colour=BLUE)], curve(x), curve(x)
    if estimate.method == "joint":
        lower, upper = bands(estimate, name, x, 0.95)[["lower", "upper"]].to_numpy().T
        layers.insert(0, Layer("band", x, lower=lower, upper=upper, label="95% band", colour=BLUE))
    layers += [Layer("dashed", x, true(x), label="true", colour=RED)] if true else []
    arguments = estimate.equations.arguments(grid, estimate.states, estimate.unknowns)[name]
    layers.append(Layer("rug", arguments[:: estimate.substeps], colour=BLACK))
    caption = "Ticks show where the fitted states put the curve's argument, once in each sampling interval."
    limits = None
    if evidence := _evidence(estimate, name):
        state, (at, implied) = evidence
        layers.insert(0, Layer("points", at, implied, label=f"changes in {state}"[:30], colour=GREY))
        low, high = min(lower.min(), np.quantile(implied, 0.05)), max(upper.max(), np.quantile(implied, 0.95))
        limits = (low - 0.08 * (high - low), high + 0.08 * (high - low)) if high > low else None
        caption += (
            f" Each point is the value that would explain one observed change in {state}, given the rest of the fit."
        )
        if limits and (beyond := int(((implied < limits[0]) | (implied > limits[1])).sum())):
            caption += f" {beyond} of the {len(implied)} lie beyond the axes."
    read = {call.args[0] for call in estimate.model.find("curve") if call.name == name}
    names = {"t" if each.kind == "time" else each.name if each.kind in ("state", "covariate") else "" for each in read}
    argument = " or ".join(sorted(names)) if all(names) else f"The argument of {name}"
    return Chart(f"The curve {name}", argument, name, layers, caption=caption, y_limits=limits)


def _without_noise(estimate: SystemEstimate, group: int) -> Floats | None:
    """The states at a group's nodes, if it ran from its first by the equations alone."""
    time = estimate.grid.time[estimate.grid.segment == group]
    if len(time) > _MOST_NODES or all(state.sd == 0 for state in estimate.model.states.values()):
        return None
    try:
        return Population.fitted(estimate, group).run(time[0], time, node_step(estimate))[0]
    except (FitError, InputError):
        return None


def _is_wide(values: Floats) -> bool:
    values = values[np.isfinite(values)]
    return bool(values.size and values.min() > 0 and values.max() > _LOG_RANGE * values.min())


def _is_log_spaced(time: Floats) -> bool:
    """Whether half the samples would crowd into the first fiftieth of a plain axis."""
    return bool(time.min() > 0 and np.median(time) < time.max() / 50)


def _series(estimate: SystemEstimate, name: str, group: int, runs: dict[int, Floats | None]) -> Chart:
    data, model, nodes, equations = estimate.data, estimate.model, estimate.grid.segment == group, estimate.equations
    time, rows, population = estimate.grid.time[nodes], data.group == group, Population.fitted(estimate, group)
    axis, label = data.clock._with(time=np.append(data.clock.time, time))._axis()
    (sampled, axis), layers = np.split(axis, [len(rows)]), []

    def values(sizes: Floats) -> Floats:
        read = population.process(False).reader(time, sizes)
        return population.field.measured(name, read, time) if name in model.observations else read(name, 0.0)

    fitted, caption, top = values(estimate.sizes[nodes].T), "", -np.inf
    state = model.observations[name].measures if name in model.observations else name
    if state and estimate.method == "joint":
        k, sizes, ends = equations.index[state], estimate.sizes[nodes].T, []
        reach = quantile(estimate, 0.95) * estimate.state_sd[nodes, k]
        for shift in (-reach, reach):
            with np.errstate(over="ignore"):
                sizes[k] = equations.natural(state, estimate.states[nodes, k] + shift) * (not data.absent[group, k])
            ends.append(values(sizes.copy()))
        top = np.nanmax(ends) if np.isfinite(ends).any() else top
        layers.append(Layer("band", axis, lower=ends[0], upper=ends[1], label="95% band", colour=BLUE))
    layers.append(
        Layer("line", axis, fitted, label="fitted" if estimate.method == "joint" else "smoothed", colour=BLUE)
    )
    if group not in runs:
        runs[group] = _without_noise(estimate, group)
    if (run := runs[group]) is not None:
        layers.append(Layer("dashed", axis, values(run), label="the equations alone", colour=RED))
        caption = (
            "The dashed line runs from the first states with no process noise. Noise shifts the timing of cycles, "
        )
        caption += "so judge it by their size and length."
    observed = data.observed[name][rows] if name in model.observations else _own_column(estimate, name)
    if observed is not None:
        observed = observed if name in model.observations else observed[rows]
        layers.append(Layer("points", sampled[rows], observed, label="observed", colour=BLACK))
    shown = fitted if observed is None else np.append(fitted, observed)
    low, high, logged = np.nanmin(shown), np.nanmax(shown), _is_wide(shown)
    # A run that strays, or the band of a state that the data leave open, must not flatten the rest.
    limits = low - 0.15 * (high - low), np.clip(top, high, 2 * high - low) + 0.1 * (high - low)
    if logged:
        limits = low / 2, high * 2
    title = name + " (not observed alone)" * (observed is None) + f": {data.labels[group]}" * (len(data.labels) > 1)
    log_x, limited = _is_log_spaced(sampled[rows]), limits if high > low else None
    return Chart(title, label, name, layers, caption=caption, wide=True, log_x=log_x, log_y=logged, y_limits=limited)


def _residuals(estimate: SystemEstimate) -> Chart:
    time, label = estimate.data.clock._axis()
    layers = [
        Layer("points", time, column.residual, label=name[:30], colour=colour)
        for (name, column), colour in zip(estimate.columns.items(), itertools.cycle(SERIES_COLOURS))
    ]
    caption = "Each value's distance from what the others predict. About 19 in 20 should lie within the outer lines."
    layers.insert(0, Layer("level", y=[-2, 0, 2]))
    return Chart("Residuals", label, "Standard deviations", layers, caption=caption, log_x=_is_log_spaced(time))


def _phase_plane(estimate: SystemEstimate, across: str, up: str) -> Chart:
    data, pair = estimate.data, [estimate.equations.index[name] for name in (across, up)]
    shown, layers = estimate.sizes[:, pair], []
    for g, colour in zip(range(min(len(data.labels), _MOST_GROUPS)), SERIES_COLOURS, strict=False):
        label = data.labels[g][:20] or "fitted states"
        layers.append(Layer("dotted", *shown[estimate.grid.segment == g].T, label=label, colour=colour))
    first, second = (_own_column(estimate, name) for name in (across, up))
    if first is not None and second is not None:
        layers.append(Layer("points", first, second, label="observed", colour=GREY))
        shown = np.vstack([shown, np.column_stack([first, second])])
    logged, caption = [_is_wide(each) for each in shown.T], "The path of the fitted states, and any equilibria."
    if not depends_on_time(estimate) and len(distinct_groups(estimate)) == 1:
        low, high = np.nanmin(shown, axis=0), np.nanmax(shown, axis=0)
        low, high = np.where(logged, low, low - 0.1 * (high - low)), high + 0.1 * (high - low)
        if len(estimate.model.states) == 2:
            layers += _nullclines(estimate, pair, low, high, logged)
            caption += " Along a dashed line one state stands still, and where they cross both do."
            caption += " That holds once it has been there for as long as the delay." * bool(
                estimate.field().longest_lag
            )
        found = find_equilibria(estimate, 0)
        found = [each for each in found if ((low <= each.states[pair]) & (each.states[pair] <= high)).all()]
        for kind, stability in (("dots", "stable"), ("crosses", "unstable"), ("crosses", "neutral")):
            if places := [each.states[pair] for each in found if each.stability == stability]:
                layers.append(Layer(kind, *np.transpose(places), label=stability, colour=BLACK))  # type: ignore[arg-type]
    title = "Phase plane" + f" of {_MOST_GROUPS} of the {len(data.labels):,} groups" * (len(data.labels) > _MOST_GROUPS)
    return Chart(title, across, up, layers, caption=caption, log_x=logged[0], log_y=logged[1])


def _nullclines(
    estimate: SystemEstimate, pair: list[int], low: Floats, high: Floats, logged: list[bool]
) -> list[Layer]:
    from contourpy import contour_generator  # which matplotlib brings, and only a figure needs

    system, layers = steady_system(estimate, 0), []
    low = np.where(system.positive[pair, 0] & (low <= 0), 1e-4 * high, low)
    x, y = ((np.geomspace if log else np.linspace)(a, b, 120) for a, b, log in zip(low, high, logged, strict=True))
    rates = system.rates(np.array(np.meshgrid(x, y))[np.argsort(pair)])
    for name, rate, colour in zip(estimate.model.states, rates, (BLACK, PURPLE), strict=True):
        lines: Any = contour_generator(x, y, np.ma.masked_invalid(rate)).lines(0)
        pieces = [np.vstack([line, [np.nan, np.nan]]) for line in lines]
        layers += [Layer("dashed", *np.vstack(pieces).T, label=f"{name[:20]} steady", colour=colour)] if pieces else []
    return layers
