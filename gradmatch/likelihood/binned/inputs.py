"""Checking a user's classes, times and covariates against each other."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gradmatch.core.arrays import Floats, as_floats
from gradmatch.core.errors import InputError
from gradmatch.data.calendars import time_index, times_at
from gradmatch.data.counts import Counts, to_times
from gradmatch.data.grids import OFF_GRID
from gradmatch.data.reading import dated, one_series
from gradmatch.data.text.names import unit_in
from gradmatch.forecasting.given import Reader


def read_classes(bin: Any, time: Any, count: int) -> Counts:
    """The classes with their times, where the bounds give `count` classes."""
    classes = _with_times(bin, time)
    seen = classes.count[classes.observed]
    for row in np.flatnonzero(classes.observed)[(seen < 1) | (seen > count) | (seen % 1 != 0)][:1]:
        raise InputError(
            f"Row {classes._row(row)} has class {classes.count[row]:g}, but the bounds give classes 1 to {count}. "
            "Classes count from 1; leave an unsampled row empty."
        )
    return classes


def _with_times(bin: Any, time: Any) -> Counts:
    if isinstance(bin, Counts) and time is not None:
        raise InputError("Counts hold their own times. Leave time out.")
    if isinstance(bin, Counts):
        return one_series(bin)
    values = as_floats(bin, "bin")
    if values.ndim != 1:
        raise InputError(f"bin must hold one class for each row, not shape {values.shape}.")
    for row in np.flatnonzero(values < 0)[:1]:
        raise InputError(
            f"Row {row + 1} has class {values[row]:g}. Classes count from 1; leave an unsampled row empty."
        )
    if time is None and hasattr(bin, "iloc"):
        return one_series(bin.rename(bin.name or "class"))
    if time is None:
        return Counts(np.arange(len(values)), values, name="class")
    return Counts(_readable(time), values, time_unit=unit_in(str(getattr(time, "name", ""))), name="class")


def _readable(time: Any) -> Any:
    """Times, with any that are text read as dates or numbers."""
    return dated(pd.Index(time, name="time")) if np.ndim(time) == 1 and not np.ma.isMaskedArray(time) else time


def read_covariates(covariate: Any, bin: Any, classes: Counts) -> tuple[list[str], Floats]:
    """The names, and a column for each in the order of `classes`."""
    index = _index(covariate)
    if index is not None and hasattr(bin, "iloc") and not bin.index.equals(index):
        raise InputError("bin and covariate have different indexes. Give both the same rows, in the same order.")
    names, values = _columns(covariate, len(classes))
    if isinstance(bin, Counts) or (_is_time(index) and not hasattr(bin, "iloc") and classes.start_date):
        own = _times_in(index, classes)
        if own is not None and not np.allclose(np.sort(own), classes.time, rtol=0, atol=OFF_GRID * classes.interval):
            raise InputError(
                "The covariate's index does not hold the times of bin. Index it by them, or pass an array."
            )
        if own is not None:
            return names, values[np.argsort(own)]
    return names, values[classes._order]


def read_future(covariate: Any, time: Any, fitted: Sequence[str], classes: Counts) -> tuple[Floats, Floats]:
    """The times and the values of covariates that continue a fit's."""
    if isinstance(covariate, pd.DataFrame | Mapping) and set(fitted) < set(covariate):
        if time is None:
            ahead = classes.time[-1] + classes.interval * np.arange(1, 1 + np.size(covariate[fitted[0]]))
            given = Reader("covariate", classes, {None: ahead}, fitted, None).read(covariate)[None]
            if (time := given[fitted[0]].time) is not None:
                time, covariate = time_index(classes, time), {name: given[name].values for name in fitted}
        covariate = {name: covariate[name] for name in fitted}
    names, values = _columns(np.atleast_1d(covariate) if np.isscalar(covariate) else covariate)
    renamed = hasattr(covariate, "keys") and "covariate" not in (*names, *fitted) and fitted[0] != "1"
    if set(fitted) <= set(names):
        values = values[:, [names.index(name) for name in fitted]]
    elif len(names) != len(fitted) or renamed:
        raise InputError(f"The model needs the covariates {', '.join(fitted)}, and these are {', '.join(names)}.")
    later = _times_in(_index(covariate), classes) if time is None else _times(time, classes)
    if later is None:
        later = classes.time[-1] + classes.interval * np.arange(1, len(values) + 1)
    if np.isnan(values).any() or later.shape != (len(values),):
        raise InputError("Give one value of each covariate for each time, with no gaps.")
    if not (np.diff(later, prepend=classes.time[-1]) > 0).all():
        raise InputError("The times must rise from the fit's last row. Correct time=, or the covariate's index.")
    return later, values


def _index(covariate: Any) -> pd.Index | None:
    parts = covariate.values() if isinstance(covariate, Mapping) else [covariate]
    indexes = [part.index for part in parts if hasattr(part, "iloc")]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise InputError("The covariates have different indexes. Give all the same rows, in the same order.")
    return indexes[0] if indexes else None


def _is_time(index: pd.Index | None) -> bool:
    """Whether an index holds times. Whole numbers with no name are pandas' row labels."""
    return index is not None and index.nlevels == 1 and (index.name is not None or index.dtype.kind not in "iu")


def _times_in(index: pd.Index | None, classes: Counts) -> Floats | None:
    return _times(index, classes) if _is_time(index) else None


def _times(time: Any, classes: Counts) -> Floats:
    times, origin, _ = to_times(_readable(time), classes.start_date)
    if origin is not None and classes.start_date is None:
        raise InputError("The covariate's times are dates, and those of bin are numbers. Give both the same kind.")
    return np.atleast_1d(times if origin is None else times_at(classes, _readable(time)))


def _columns(covariate: Any, rows: int | None = None) -> tuple[list[str], Floats]:
    if isinstance(covariate, Mapping):
        columns = {name: as_floats(column, str(name)) for name, column in covariate.items()}
        if len({column.shape for column in columns.values()}) != 1 or any(c.ndim != 1 for c in columns.values()):
            raise InputError("Give at least one covariate, each as a list with the same number of values.")
        covariate = pd.DataFrame(columns)
    for name, kind in pd.DataFrame(covariate).dtypes.items() if hasattr(covariate, "iloc") else ():
        if kind.kind in "mM":
            raise InputError(f"The covariate {name!r} holds times. Leave it out, and pass it as time=.")
    values = as_floats(covariate, "covariate")
    if values.ndim not in (1, 2) or not values.size or (rows is not None and len(values) != rows):
        raise InputError(f"covariate has shape {values.shape}. It needs a row for each of the {rows or 'new'} times.")
    values = values.reshape(len(values), -1)
    unnamed = (
        [getattr(covariate, "name", None) or "covariate"] if values.shape[1] == 1 else range(1, values.shape[1] + 1)
    )
    names = [str(name) for name in getattr(covariate, "columns", unnamed)]
    if np.isinf(values).any() or len(set(names)) < len(names):
        raise InputError("Covariates must be finite or missing, and each must have its own name.")
    return names, values
