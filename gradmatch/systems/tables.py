"""A fitted system as tables and a summary."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.interpolate import make_interp_spline
from scipy.special import stdtrit

from gradmatch.core.arrays import Floats
from gradmatch.core.checks import number, one_of
from gradmatch.core.errors import InputError
from gradmatch.core.summary import Summary, figure
from gradmatch.data.calendars import time_index
from gradmatch.systems.diagnostics import listed
from gradmatch.systems.equilibria import equilibrium_facts
from gradmatch.systems.estimate import SystemEstimate

_MOST_FIRST_STATES = 6  # in a summary's table; many groups' would bury the parameters


def quantile(estimate: SystemEstimate, level: float) -> float:
    if not 0 < number(level, "level") < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level:g}.")
    return float(stdtrit(estimate.residual_df, (1 + level) / 2))


def intervals(estimate: SystemEstimate, level: float) -> pd.DataFrame:
    offsets, rows = quantile(estimate, level) * np.array([-1, 1]), {}
    for label, (value, se, logged, lower, upper) in estimate.quantities.items():
        with np.errstate(over="ignore"):
            limits = value * np.exp(offsets * se) if logged else value + (offsets * se if se else np.zeros(2))
        if logged and se > 0 and not label.startswith("first."):
            limits = value * _spread_factors(offsets, se, -2.0 if label.startswith("size.") else 1.0)
        if label in estimate.profiles:
            limits = make_interp_spline(*estimate.profiles[label], k=1)(offsets)
        # The interval reaches over any other mode that the likelihood does not rule out at this level.
        for behind, parameters in estimate.rivals:
            if label in parameters and (room := offsets[1] ** 2 - 2 * behind) > 0:
                other = parameters[label][0] + np.array([-1, 1]) * room**0.5 * parameters[label][1]
                limits = np.array([np.minimum(limits[0], other[0]), np.maximum(limits[1], other[1])])
        rows[label] = [value, *np.clip(limits, lower, upper)]
    return pd.DataFrame.from_dict(rows, "index", columns=["estimate", "lower", "upper"], dtype=float)


def _spread_factors(offsets: Floats, log_se: float, power: float) -> Floats:
    """The limits of a standard deviation to this power, over its estimate.

    The likelihood of a well-known s.d. is nearly a parabola in its log, and that of one near zero in the s.d. itself.
    A Box-Cox scale that follows the standard error passes from one to the other.
    """
    se = log_se / abs(power)
    bend = min(se, 1.0)
    with np.errstate(divide="ignore"):
        return np.sort(np.maximum(1 + bend * se * offsets, 0) ** (power / bend))


def bands(estimate: SystemEstimate, name: str, x: ArrayLike | None, level: float) -> pd.DataFrame:
    curve = estimate.curves[one_of(name, "curve", estimate.curves)]
    if estimate.method == "two-step":
        raise InputError('A two-step fit has no bands. Fit again with method="joint".')
    values = np.linspace(*curve.observed_range, 101) if x is None else np.ravel(curve._checked(x))
    root = estimate.root[estimate.equations.slices[name]] * estimate.equations.scales.size[name]
    centre = curve._spline(values)
    half = quantile(estimate, level) * np.linalg.norm(curve._space.basis.matrix(values) @ root, axis=1)
    lower, upper, shape = centre - half, centre + half, curve.shape
    # A sign that the shapes imply holds for the band too.
    sign = np.sign(values) * (("increasing" in shape) - ("decreasing" in shape)) * ("zero at zero" in shape)
    lower = np.where((sign > 0) | ("non-negative" in shape), np.minimum(np.maximum(lower, 0), centre), lower)
    upper = np.where(sign < 0, np.maximum(np.minimum(upper, 0), centre), upper)
    return pd.DataFrame({"x": values, "estimate": centre, "lower": lower, "upper": upper})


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
    facts += [(f"d {name}/dt", " ".join(state.text.split())) for name, state in model.states.items()]
    for name, curve in estimate.curves.items():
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
        facts.append(
            ("AIC", f"{2 * (estimate.n_params - estimate.loglik):.2f}, with {estimate.n_params:.3g} parameters")
        )
        profiled = "".join(f", or for {name} from its profile" for name in estimate.profiles)
        notes.append(
            f"Rates are per {data.clock.rate_unit}. Intervals are 95%, from the curvature of the likelihood{profiled}."
        )
    shown = (table if joint else table[["parameter", "estimate"]]) if len(table) else None
    return Summary.build(f"System of {listed(names)}", facts, table=shown, warnings=estimate.warnings, notes=notes)
