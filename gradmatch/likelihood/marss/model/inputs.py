"""Checking a user's data, covariates and model against each other."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gradmatch.core.arrays import Floats, frozen
from gradmatch.core.errors import InputError
from gradmatch.data.calendars import grid_times, times_at
from gradmatch.data.checks import panel_warnings
from gradmatch.data.files.toml import read_toml
from gradmatch.data.grids import OFF_GRID
from gradmatch.data.panel import Panel, as_panel
from gradmatch.data.tables.turning import times_across
from gradmatch.data.text.names import is_plain_time, names_series
from gradmatch.likelihood.marss.model.forms import written_out
from gradmatch.likelihood.marss.model.problem import MarssProblem
from gradmatch.likelihood.marss.model.structure import MarssModel, read_model
from gradmatch.likelihood.marss.model.varying import with_schedules
from gradmatch.likelihood.time_grid import grid_places

# The information about a variance goes with the fourth power of the values, and floating point ends at 1e308.
_MAX_VALUE = 1e70
_MANY_SERIES = 30  # more than this, in fewer rows, is likelier to be a table on its side
_GAP_REMEDY = 'Fill it in, or make the covariate a series of y with the form "observed-covariates".'


def as_mapping(model: Any) -> Mapping[str, Any]:
    given = read_toml(model) if isinstance(model, str | os.PathLike) else {} if model is None else model
    if not isinstance(given, Mapping):
        raise InputError(
            f"model must be a mapping of matrices or the path of a model file, not {type(model).__name__}."
        )
    return given


@dataclass(frozen=True)
class Source:
    """What a problem was made from. Each scale has a row of means and a row of deviations, used to standardise."""

    data: Panel  # as given, on the problem's grid
    series_scale: Floats
    covariate_scale: Floats
    warnings: tuple[str, ...]


def prepare(
    y: Any, model: Any, covariates: Any, log: bool, zeros: str, standardise: bool
) -> tuple[MarssProblem, Source]:
    given = as_panel(y, "y", "y")
    gridded = _on_grid(given)
    unscaled = _check_size(gridded.transformed(log, zeros, False)).frame()
    data = gridded.transformed(log, zeros, standardise)
    if zeros != "missing" and not log:
        raise InputError("The treatment of zeros is for logarithms. Add log=True (--log), or leave it out.")
    drivers = given.columns([]) if covariates is None else as_panel(covariates, "covariates", "c")
    if len(data.time) < 2:
        raise InputError("y has one row. It needs a row for each time and a column for each series.")
    for name in np.array(data.names)[np.isnan(data.values).all(axis=0)]:
        raise InputError(f"The series {str(name)!r} has no values. Leave it out.")
    if len(data.names) > max(len(data.time), _MANY_SERIES) and not _has_times(y, given):
        raise InputError(
            f"y has {len(data.time)} rows and {len(data.names)} series. It needs a row for each time: transpose it. "
            'If its rows are times, give it a column or an index of them, with a name such as "year".'
        )
    written, schedules = with_schedules(written_out(as_mapping(model), data), len(given.time))
    if schedules and not np.array_equal(given.clock._order, np.arange(len(data.time))):
        raise InputError(
            "Matrices that are given for each time are matched to y by row, so y must be in order of time, with an "
            'empty row for each time that was skipped. Or name a covariate in the entries, as in "heat(t)".'
        )
    parsed = read_model(written, data.names, drivers.names, schedules)
    values = _aligned(_check_size(drivers.columns(parsed.covariates)), given, data, parsed)
    scale = np.array([np.zeros(values.shape[1]), np.ones(values.shape[1])])
    notes = [note for note in drivers.notes if note not in given.notes]
    if standardise and values.size:
        scaled = replace(data, names=tuple(parsed.covariates), values=values).standardised("covariates")
        scale, values = np.array([values.mean(axis=0), values.std(axis=0, ddof=1)]), scaled.values
        notes.append(scaled.notes[-1])
    parsed = parsed.for_covariates(values)
    if log or standardise:
        _check_start(parsed, given)
    if unused := [name for name in drivers.names if name not in parsed.covariates]:
        notes.append(f"The model does not use the covariates {', '.join(unused)}.")
    notes += [
        f"{name!r} is one parameter, shared by {' and '.join(homes)}."
        for name, homes in parsed.homes.items()
        if len(homes) > 1
    ][:5]
    if isinstance(written.get("A"), str) and written["A"] == "means":
        parsed = parsed.through_means(data.values, values)
    problem = MarssProblem(parsed, data.noting(*notes), values)
    if len(parsed.names) >= problem.observed.sum():
        raise InputError(
            f"The model has {len(parsed.names)} parameters and the data only {problem.observed.sum()} values. "
            "Fix or share some parameters."
        )
    warnings = tuple(panel_warnings(given, drivers.columns(parsed.covariates)))
    return problem, Source(gridded, np.array([unscaled.mean(), unscaled.std()]), scale, warnings)


def _has_times(y: Any, given: Panel) -> bool:
    """Whether the rows are known to be times. An index of whole numbers may as well number the sites."""
    if not isinstance(y, pd.DataFrame) or y.index.dtype.kind not in "iu" or any(map(is_plain_time, map(str, y))):
        return given.timed
    if y.index.name is None:
        return bool(times_across(list(map(str, y.index))))
    return not names_series(str(y.index.name))


def _check_size(data: Panel) -> Panel:
    for name, size in zip(data.names, np.nan_to_num(np.abs(data.values)).max(axis=0), strict=True):
        if size and not 1 / _MAX_VALUE < size < _MAX_VALUE:
            raise InputError(f"{name!r} reaches {size:.3g}, too extreme a size to fit. Correct it, or change its unit.")
    return data


def _on_grid(data: Panel) -> Panel:
    if len(data.time) < 2:
        return data
    places, step = grid_places(data.clock, "A MARSS model")
    if places[-1] + 1 == len(places):
        return data
    values = np.full((places[-1] + 1, len(data.names)), np.nan)
    values[places] = data.values
    time = frozen(grid_times(data.clock, places))
    clock = data.clock._with(time=time, count=frozen(0 * time), _order=np.arange(len(time)))
    return replace(data, clock=clock, values=values).noting(
        f"Added {len(values) - len(places):,} empty rows for the times that were skipped. "
        f"The model's step is {step:.4g}" + (f" ({data.clock.time_unit})." if data.clock.time_unit else ".")
    )


def _check_start(model: MarssModel, given: Panel) -> None:
    """Refuse the first state that `marss_model` took from the series before they were transformed."""
    frame, at = given.frame(), model.places
    means, variances = model.fixed[at["x0"]][:, 0], np.diag(model.fixed[at["V0"]])
    if np.isin(means, frame.mean()).any() and np.isin(variances, frame.var()[~np.isclose(frame.var(), 1)]).all():
        raise InputError(
            "The model's x0 and V0 describe the series before they were logged or standardised. Give marss_model the "
            'transformed series, or pass {"form": ...} as the model.'
        )


def _by_time(drivers: Panel, index: pd.Index, interval: float) -> Floats:
    """The covariates at each of these times; NaN where they have no row."""
    own = drivers.index()
    if (own.dtype.kind == "M") != (index.dtype.kind == "M"):
        raise InputError("Only one of y and the covariates has dates for times. Give both the same kind of time.")
    wanted = times_at(drivers.clock, index)
    rows = np.round(np.interp(wanted, drivers.time, np.arange(len(own)))).astype(int)
    return np.where((np.abs(drivers.time[rows] - wanted) < OFF_GRID * interval)[:, None], drivers.values[rows], np.nan)


def new_covariates(problem: MarssProblem, covariates: Any, index: pd.Index, by_time: bool) -> Floats:
    """The model's covariates for the rows of a forecast or a simulation, in the units in which they were given."""
    names = problem.model.covariates
    if not names and covariates is None:
        return np.empty((len(index), 0))
    need = f"The model needs {len(index)} rows of the covariates {', '.join(names)}, with no gaps."
    if covariates is None or not names:
        raise InputError(f"{need} Pass covariates=." if names else "The model has no covariates. Leave them out.")
    given = as_panel(covariates, "covariates", "c")
    if set(names) <= set(given.names):
        given = given.columns(names)
    elif hasattr(covariates, "keys") and given.names != ("c1",):
        raise InputError(f"{need} These are {', '.join(given.names)}.")
    values = given.values
    if by_time and given.timed and problem.data.timed:
        values = _by_time(given, index, problem.data.clock.interval)
        need += f" Give them for the times {index[0]} to {index[-1]}, or pass an array.".replace(" 00:00:00", "")
    if values.shape != (len(index), len(names)) or np.isnan(values).any():
        raise InputError(need)
    return values


def _aligned(drivers: Panel, given: Panel, data: Panel, model: MarssModel) -> Floats:
    """The covariates at each row of `data`: by time where both have times, and otherwise row by row."""
    if not drivers.names:
        return np.empty((len(data.time), 0))
    if drivers.timed and given.timed:
        values = _by_time(drivers, data.index(), data.clock.interval)
    elif len(drivers.time) != len(given.time):
        raise InputError(
            f"The covariates have {len(drivers.time)} rows and y has {len(given.time)}. "
            "Give a row for each time and a column for each covariate."
        )
    else:
        values = np.full((len(data.time), len(drivers.names)), np.nan)
        values[np.searchsorted(data.time, given.time)] = drivers.values[np.argsort(drivers.clock._order)][
            given.clock._order
        ]
    for row, column in np.argwhere(np.isnan(values))[:1]:
        name = drivers.names[column]
        user = "C" if name in model.labels["c"] else "D" if name in model.labels["d"] else "the model"
        raise InputError(
            f"The covariate {name!r} has no value at {data.when(row)}, but {user} treats it as known. {_GAP_REMEDY}"
        )
    return values
