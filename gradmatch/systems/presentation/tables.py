"""A fitted system as tables and a summary."""

import numpy as np
import pandas as pd

from gradmatch.core.arrays import Floats
from gradmatch.core.summary import Summary, figure
from gradmatch.data.calendars import time_index
from gradmatch.systems.estimate import SystemEstimate
from gradmatch.systems.inference.equilibria import equilibrium_facts
from gradmatch.systems.inference.intervals import intervals, quantile
from gradmatch.systems.solving.diagnostics import listed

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
    return pd.DataFrame(np.where(data.absent[data.group], 0.0, sizes), row_index(estimate), list(equations.index))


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


def summary(estimate: SystemEstimate) -> Summary:
    model, data, joint = estimate.model, estimate.data, estimate.method == "joint"
    read = {node.name for each in model.observations.values() for node in each.tree.find("state")}
    names = [name + " (hidden)" * (name not in read) for name in model.states]
    values = sum(int(np.isfinite(column.fitted).sum()) for column in estimate.columns.values())
    groups = f" in {len(data.labels)} groups" * (len(data.labels) > 1)
    span = f"from {data.clock._when(data.spans.min())} to {data.clock._when(data.spans.max())}"
    columns = listed([f"{name} ({each.error})" for name, each in model.observations.items()])
    facts = [("Data", f"{values:,} values of {columns}{groups}, {span}")]
    facts += [
        (f"next {name}" if model.discrete else f"d {name}/dt", " ".join(state.text.split()))
        for name, state in model.states.items()
    ]
    for name, curve in estimate.curves.items():
        if len(curve._space.margins) > 1:
            continue
        ends = np.array(curve.observed_range)
        (low, high), (first, last) = map(figure, ends.tolist()), map(figure, curve._spline(ends).tolist())
        df = f"; {curve.df:.1f} degrees of freedom" * joint
        facts.append((name, f"{', '.join(curve.shape) or 'free'}; {first} at {low}, and {last} at {high}{df}"))
    facts += equilibrium_facts(estimate)
    given = {label: each.value for label, each in estimate.quantities.items() if each.se == 0}
    if given:
        facts.append(("Given", ", ".join(f"{label} {figure(value)}" for label, value in given.items())))
    table, notes = parameter_table(estimate), list(estimate.notes)
    first_states = table["parameter"].str.startswith("first.") if len(table) else np.zeros(0, bool)
    table = table[~table["parameter"].isin(list(given)) & ~(first_states & (first_states.sum() > _MOST_FIRST_STATES))]
    if joint:
        facts.append(("Log-likelihood", f"{estimate.loglik:.2f}"))
        aic = 2 * (estimate.n_params - estimate.loglik)
        facts.append(("AIC", f"{aic:.2f}, with {estimate.n_params:.3g} parameters"))
        profiled = "".join(f", or for {name} from its profile" for name in estimate.profiles)
        notes.append(
            f"Rates are per {data.clock.rate_unit}. Intervals are 95%, from the curvature of the likelihood{profiled}."
        )
    shown = (table if joint else table[["parameter", "estimate"]]) if len(table) else None
    return Summary.build(f"System of {listed(names)}", facts, table=shown, warnings=estimate.warnings, notes=notes)
