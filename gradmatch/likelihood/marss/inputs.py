"""Checking a user's data, covariates and model against each other."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gradmatch.core.arrays import Floats, frozen
from gradmatch.core.errors import InputError
from gradmatch.core.files import read_toml
from gradmatch.data.panel import Panel, as_panel
from gradmatch.likelihood.marss.forms import written_out
from gradmatch.likelihood.marss.model import Model, read_model
from gradmatch.likelihood.marss.problem import Problem
from gradmatch.likelihood.numerics import grid_places

_GAP_REMEDY = 'Fill it in, or make the covariate a series of y with the form "observed-covariates".'


def as_mapping(model: Any) -> Mapping[str, Any]:
    given = read_toml(model) if isinstance(model, str | os.PathLike) else {} if model is None else model
    if not isinstance(given, Mapping):
        raise InputError(
            f"model must be a mapping of matrices or the path of a model file, not {type(model).__name__}."
        )
    return given


def prepare(y: Any, model: Any, covariates: Any, log: bool, zeros: str, standardise: bool) -> tuple[Problem, Floats]:
    """The problem, and the mean and deviation by which each of its covariates was standardised."""
    given = as_panel(y, "y", "y")
    data = _on_grid(given.transformed(log, zeros, standardise))
    drivers = given.columns([]) if covariates is None else as_panel(covariates, "covariates", "c")
    if len(data.time) < 2:
        raise InputError("y has one row. It needs a row for each time and a column for each series.")
    for name in np.array(data.names)[np.isnan(data.values).all(axis=0)]:
        raise InputError(f"The series {str(name)!r} has no values. Leave it out.")
    if len(data.names) > max(len(data.time), 30):
        raise InputError(
            f"y has {len(data.time)} rows and {len(data.names)} series. It needs a row for each time: transpose it."
        )
    parsed = read_model(written_out(as_mapping(model), data), data.names, drivers.names)
    values = _aligned(drivers.columns(parsed.covariates), given, data, parsed)
    scale = np.array([np.zeros(values.shape[1]), np.ones(values.shape[1])])
    notes = [note for note in drivers.notes if note not in given.notes]
    if standardise and values.size:
        scaled = replace(data, names=tuple(parsed.covariates), values=values).standardised("covariates")
        scale, values = np.array([values.mean(axis=0), values.std(axis=0, ddof=1)]), scaled.values
        notes.append(scaled.notes[-1])
    if unused := [name for name in drivers.names if name not in parsed.covariates]:
        notes.append(f"The model does not use the covariates {', '.join(unused)}.")
    notes += [
        f"{name!r} is one parameter, shared by {' and '.join(homes)}."
        for name, homes in parsed.homes.items()
        if len(homes) > 1
    ][:5]
    problem = Problem(parsed, data.noting(*notes), values)
    if len(parsed.names) >= problem.observed.sum():
        raise InputError(
            f"The model has {len(parsed.names)} parameters and the data only {problem.observed.sum()} values. "
            "Fix or share some parameters."
        )
    return problem, scale


def _on_grid(data: Panel) -> Panel:
    if len(data.time) < 2:
        return data
    places, _ = grid_places(data.clock, "A MARSS model")
    if places[-1] + 1 == len(places):
        return data
    values = np.full((places[-1] + 1, len(data.names)), np.nan)
    values[places] = data.values
    time = frozen(np.interp(np.arange(len(values)), places, data.time))
    clock = data.clock._with(time=time, count=frozen(0 * time), _order=np.arange(len(time)))
    return replace(data, clock=clock, values=values).noting(
        f"Added {len(values) - len(places):,} empty rows for the times that were skipped."
    )


def _aligned(drivers: Panel, given: Panel, data: Panel, model: Model) -> Floats:
    """The covariates at each row of `data`: by time where both have times, and otherwise row by row."""
    if not drivers.names:
        return np.empty((len(data.time), 0))
    if drivers.timed and given.timed:
        offset = 0.0
        if (drivers.clock.start_date is None) != (given.clock.start_date is None):
            raise InputError("Only one of y and the covariates has dates for times. Give both the same kind of time.")
        if drivers.clock.start_date is not None:
            offset = (drivers.index()[0] - given.index()[0]).total_seconds() / 86400
        time = drivers.time + offset
        rows = np.round(np.interp(data.time, time, np.arange(len(time)))).astype(int)
        found = np.abs(time[rows] - data.time) < 0.11 * data.clock.interval
        values = np.where(found[:, None], drivers.values[rows], np.nan)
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
        raise InputError(
            f"The covariate {name!r} has no value at {data.when(row)}, but {'C' if name in model.labels['c'] else 'D'} "
            f"treats it as known. {_GAP_REMEDY}"
        )
    return values
