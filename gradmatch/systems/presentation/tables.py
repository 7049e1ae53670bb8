"""A fitted system as tables and a summary."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gradmatch.core.arrays import Floats
from gradmatch.core.summary import Summary, figure, listed
from gradmatch.data.calendars import time_index
from gradmatch.data.counts import first_few
from gradmatch.data.tables.table import first_names
from gradmatch.systems.estimate import SystemEstimate, label
from gradmatch.systems.inference.groups.curves import own_arguments, own_curve, treatment_curves
from gradmatch.systems.inference.intervals import bands, curve_unit, intervals, quantile
from gradmatch.systems.inference.parameters import limit_warnings, parameter_limits
from gradmatch.systems.inference.support import among, slices
from gradmatch.systems.language.events import Event
from gradmatch.systems.language.expressions import written_arguments
from gradmatch.systems.language.model import Observation, SystemModel
from gradmatch.systems.presentation.doses import halving_facts
from gradmatch.systems.presentation.equilibrium_words import equilibrium_facts
from gradmatch.systems.presentation.group_values import along_columns, group_tables
from gradmatch.systems.presentation.group_words import MOST_LEVELS, along_facts, group_facts, group_notes, untabled
from gradmatch.systems.presentation.outcomes import outcome_facts
from gradmatch.systems.problem.curves import SystemCurve
from gradmatch.systems.problem.experiment.timetable import timetable
from gradmatch.systems.treatments import reporting

_SLIGHT_BEND = 0.1  # of a curve's rise or fall: one that keeps this close to a line looks like one
_MOST_FIRST_STATES = 6  # in a summary's table; many groups' would bury the parameters


def row_index(estimate: SystemEstimate) -> pd.Index:
    """The data's times as they were given, under their groups if there are any."""
    clock = estimate.data.clock
    times = time_index(clock)
    return times if clock.group is None else pd.MultiIndex.from_arrays([clock.group, times], names=["group", "time"])


def states(estimate: SystemEstimate, shift: float = 0.0) -> pd.DataFrame:
    """At the data's rows, `shift` standard deviations above the estimate. NaN outside a group's observations."""
    data, equations = estimate.data, estimate.equations
    first, last = data.spans[data.group].T
    time = np.clip(data.clock.time, first, last)
    nodes: Floats = estimate.states + shift * estimate.state_sd if shift else estimate.states
    scaled = estimate.grid.interpolate(nodes, data.group, time)
    with np.errstate(over="ignore"):  # the upper limit of a state that the data leave open
        sizes = np.column_stack([equations.natural(name, scaled[:, k]) for name, k in equations.index.items()])
    sizes[time != data.clock.time] = np.nan
    return pd.DataFrame(
        np.where(data.absent_at(time, data.group), 0.0, sizes), row_index(estimate), list(equations.index)
    )


def state_table(estimate: SystemEstimate, level: float) -> pd.DataFrame:
    z = quantile(estimate, level)
    parts = {key: states(estimate, shift) for key, shift in (("estimate", 0.0), ("lower", -z), ("upper", z))}
    each = {name: pd.DataFrame({key: part[name] for key, part in parts.items()}) for name in estimate.model.states}
    return pd.concat(each, names=["state"]).reset_index()


def residuals(estimate: SystemEstimate) -> pd.DataFrame:
    return pd.DataFrame({name: column.residual for name, column in estimate.columns.items()}, row_index(estimate))


def observation_table(estimate: SystemEstimate) -> pd.DataFrame:
    slips, parts = any(each.slips for each in estimate.model.observations.values()), {}
    for name, (fitted, residual, slip) in estimate.columns.items():
        columns = {"observed": estimate.data.observed[name], "fitted": fitted, "residual": residual}
        table = pd.DataFrame(columns | ({"slip_probability": slip} if slips else {}), row_index(estimate))
        parts[name] = table[np.isfinite(fitted)]
    return pd.concat(parts, names=["column"]).reset_index()


def parameter_table(estimate: SystemEstimate) -> pd.DataFrame:
    return intervals(estimate, 0.95).rename_axis("parameter").reset_index()


def curve_tables(estimate: SystemEstimate) -> dict[str, pd.DataFrame]:
    """Each curve with its band, over the data; and what differs among the groups."""
    curves = {f"curve_{name}": _curve_table(estimate, name) for name in estimate.curves if estimate.method == "joint"}
    return curves | group_tables(estimate)


def _curve_table(estimate: SystemEstimate, name: str) -> pd.DataFrame:
    """Each treatment's curve goes only as far as its own groups did."""
    factor, parts = estimate.equations.factors[name], {}
    if not factor.name:
        return _both_bands(estimate, name, None)
    for level, text in zip(factor.levels, treatment_curves(estimate, name), strict=True):
        seen = own_arguments(estimate, *curve_unit(estimate, text))
        table = _both_bands(estimate, text, np.linspace(seen.min(), seen.max(), 101) if len(seen) == 1 else None)
        parts[level] = table if len(seen) == 1 else table[among(seen, table[["x", "y"]].to_numpy().T)]
    return pd.concat(parts, names=[factor.name]).reset_index(0, allow_duplicates=True).reset_index(drop=True)


def _both_bands(estimate: SystemEstimate, text: str, x: Floats | None) -> pd.DataFrame:
    whole = bands(estimate, text, x, 0.95, simultaneous=True)[["lower", "upper"]]
    return bands(estimate, text, x, 0.95).join(whole.add_prefix("simultaneous_"))


def argument_names(model: SystemModel, curve: str) -> list[str]:
    """Each argument of a curve, as the model's formulas write it."""
    texts = [*(each.text for each in model.states.values()), *(each.of for each in model.observations.values())]
    texts += [text for each in model.events.values() for text in each.texts.values()]
    uses = [use for text in texts for use in written_arguments(text, curve)]
    return [
        " or ".join(sorted({" ".join(name.replace("`", "").split()) for name in names}))
        for names in zip(*uses, strict=True)
    ]


def summary(estimate: SystemEstimate) -> Summary:
    model, data, joint = estimate.model, estimate.data, estimate.method == "joint"
    read = {node.name for each in model.observations.values() for node in each.tree.find("state")}
    names = [name + " (hidden)" * (name not in read) for name in model.states]
    facts = [*_model_facts(estimate), *(fact for name in model.curves for fact in _curve_facts(estimate, name))]
    facts += [*group_facts(estimate), *equilibrium_facts(estimate)]
    found = [
        *halving_facts(estimate),
        *(fact for name in along_columns(estimate) for fact in along_facts(estimate, name)),
    ]
    found += [*outcome_facts(estimate), *reporting.facts(estimate)]
    # The model's own lines say these: a first state that is a formula, and a column whose errors are all known.
    formulas = [name for name, each in model.states.items() if isinstance(each.first, str)]
    said = {label(f"first.{name}", g) for name in formulas for g in data.labels}
    said |= {f"error_sd.{name}" for name, each in model.observations.items() if each.dispersion == 0}
    given = {name: each.value for name, each in estimate.quantities.items() if each.se == 0 and name not in said}
    if given:
        facts.append(("Given", _given(given)))
    if priors := _priors(model):
        facts.append(("Priors", "; ".join(priors)))
    table, notes = parameter_table(estimate), [*estimate.notes, *group_notes(estimate), *_straight(estimate)]
    table = table[~table["parameter"].isin(untabled(estimate))]
    owners = [key.partition("[")[0] for key in table["parameter"]]
    first_states = np.array([name.startswith("first.") and name not in model.variations for name in owners], bool)
    many = first_states & (first_states.sum() > _MOST_FIRST_STATES)
    table = table[~table["parameter"].isin([*given, *said]) & ~many]
    if joint:
        facts.append(("Log-likelihood", f"{estimate.loglik:.2f}"))
        aic = 2 * (estimate.n_params - estimate.loglik)
        facts.append(("AIC", f"{aic:.2f}, with {estimate.n_params:.3g} parameters"))
        rates = "Rates and process noise are per step" if model.discrete else f"Rates are per {data.clock.rate_unit}"
        source = "the likelihood" + " and the priors" * bool(priors)
        own = [*estimate.profiles, *parameter_limits(estimate, quantile(estimate, 0.95))]
        profiled = f", or for {listed(own)} from its profile" if own else ""
        notes.append(f"{rates}. Intervals are 95%, from the curvature of {source}{profiled}.")
    shown = (table if joint else table[["parameter", "estimate"]]) if len(table) else None
    warnings = (*estimate.warnings, *limit_warnings(estimate, quantile(estimate, 0.95)), *reporting.doubts(estimate))
    return Summary.build(
        f"System of {listed(names)}", facts, answers=found, table=shown, warnings=warnings, notes=notes
    )


def _straight(estimate: SystemEstimate) -> list[str]:
    """A straight curve is easily read as evidence that the true one is straight."""
    straight = []
    for name, curve in estimate.curves.items():
        if isinstance(curve, SystemCurve) and estimate.method == "joint":
            x = np.linspace(0, 1, 21)
            values = curve._spline(np.interp(x, [0, 1], curve.observed_range))
            if np.abs(values - np.polyval(np.polyfit(x, values, 1), x)).max() <= _SLIGHT_BEND * np.ptp(values):
                straight.append(name)
    said = (
        "came out nearly straight. That shows the average slope, and the data may be too few to show a step or a dip."
    )
    return [f"The curve{'s' * (len(straight) > 1)} {listed(straight)} {said}"] * bool(straight)


def _given(values: dict[str, float]) -> str:
    """What all the groups were given alike is said once."""
    named: dict[str, dict[str, float]] = {}
    for key, value in values.items():
        named.setdefault(key.partition("[")[0], {})[key] = value
    said = [{name: min(own.values())} if len({*own.values()}) == 1 < len(own) else own for name, own in named.items()]
    return first_names(f"{key} {figure(value)}" for own in said for key, value in own.items())


def _model_facts(estimate: SystemEstimate) -> Iterator[tuple[str, str]]:
    model, data = estimate.model, estimate.data
    values = sum(len(data.scored(model, name)) for name in model.observations)
    groups = f" in {len(data.labels):,} groups" * (len(data.labels) > 1)
    span = f"from {data.clock._when(data.spans.min())} to {data.clock._when(data.spans.max())}"
    columns = [
        f"{name} ({each.error}{f', with the standard errors in {each.se!r}' * bool(each.se)})"
        for name, each in model.observations.items()
    ]
    yield "Data", f"{values:,} values of {listed(columns)}{groups}, {span}"
    if model.discrete:
        plural = data.clock.rate_unit + "s" if data.clock.time_unit else "units of time"
        yield "Step", f"{data.interval:.4g} {data.clock.rate_unit if data.interval == 1 else plural}"
    for name, state in model.states.items():
        yield f"next {name}" if model.discrete else f"d {name}/dt", " ".join(state.text.split())
    yield from ((name, _total(each)) for name, each in model.observations.items() if each.total)
    counts = np.bincount(timetable(model, data).event, minlength=len(model.events)).tolist()
    yield from zip(model.events, map(_event, model.events.values(), counts), strict=True)
    yield from (
        (f"first {name}", str(state.first)) for name, state in model.states.items() if isinstance(state.first, str)
    )


def _total(each: Observation) -> str:
    if each.total is True:
        return f"the total of {each.of} since the last value"
    return f"the total of {each.of} over the last {_written(each.total)} units of time"


def _event(event: Event, count: int) -> str:
    changes = listed([f"{name} becomes {' '.join(text.split())}" for name, text in event.texts.items()])
    when = f"where {event.column} is given" if event.column else f"at {first_few([*map(_written, event.at)])}"
    when += f" and then every {_written(event.every)}" if event.every else ""
    when += "" if event.until is None else f" until {_written(event.until)}"
    times = "once" if count == 1 else f"{count:,} times"
    return f"{changes}, {when} ({times} within the data); a sample at such a time comes {event.sampled} it"


def _written(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:.10g}"


def _curve_facts(estimate: SystemEstimate, name: str) -> Iterator[tuple[str, str]]:
    shapes = [", ".join(each.words) or "free" for each in estimate.model.curves[name].margins]
    df = f"; {estimate.curves[name].df:.1f} degrees of freedom" * (estimate.method == "joint")
    texts = treatment_curves(estimate, name)
    if len(shapes) == 1 and texts == [name]:
        yield name, f"{shapes[0]}; {next(_curve_ends(estimate, name))}{df}"
        return
    along = [f"{shape} along {x}" for shape, x in zip(shapes, argument_names(estimate.model, name), strict=True)]
    yield name, "; ".join(along if len(shapes) > 1 else shapes) + df + " in all" * (len(texts) > 1)
    yield from ((text, said) for text in texts[:MOST_LEVELS] for said in _curve_ends(estimate, text))
    if len(texts) > MOST_LEVELS:
        yield name, f"the other {len(texts) - MOST_LEVELS:,} are in the report's table curve_{name}"


def _curve_ends(estimate: SystemEstimate, text: str) -> Iterator[str]:
    (name, unit), curve = curve_unit(estimate, text), own_curve(estimate, text)

    def ends(x: Floats, at: Floats, argument: str = "") -> str:
        (low, high), (first, last) = map(figure, x.tolist()), map(figure, curve._spline(at).tolist())
        return f"{first} at {argument}{low}, and {last} at {high}"

    if np.ndim(curve.observed_range) == 1:
        yield ends(np.array(curve.observed_range), np.array(curve.observed_range))
        return
    (x, y), lines = argument_names(estimate.model, name), slices(own_arguments(estimate, name, unit), 0)
    for line in (each[:, [0, -1]] for each in lines[:: max(len(lines) - 1, 1)]):
        yield f"where {y} is {line[1, 0]:.6g}: {ends(line[0], line, x + ' ')}"


def _priors(model: SystemModel) -> list[str]:
    priors = {name: each.prior for name, each in model.parameters.items()}
    priors |= {f"process_sd.{name}": each.prior for name, each in model.states.items()}
    priors |= {
        f"{own.label}.{k}": each.prior for k, each in model.observations.items() if (own := each.family.dispersion)
    }
    priors |= {f"spread.{name}": each.spread for name, each in model.variations.items()}
    return [f"{name} {prior.text}" for name, prior in priors.items() if prior]
