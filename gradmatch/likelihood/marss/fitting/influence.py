"""Values that may mislead a fit, wild counts and zeros that were left out, and what the estimates owe to them."""

from dataclasses import replace

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.core.errors import FitError
from gradmatch.data.outliers import WildCount, describe_changes, find_wild_values, name_row, word_warning
from gradmatch.likelihood.marss.fitting.diagnostics import zero_variances
from gradmatch.likelihood.marss.fitting.maximum import best_end, ends_of_starts
from gradmatch.likelihood.marss.model.inputs import Source
from gradmatch.likelihood.marss.model.problem import MarssProblem

# Values that typically change by less than this may be logarithms: it is a factor of seven in a step.
_LOG_CHANGE = 2.0
# The fit's own maximum and three fresh starts, since without a wild count the best maximum is often another.
_STARTS = 4
# A residual, given all the other values, within this many standard deviations is an ordinary one.
_ORDINARY = 2.0
# Changes that one sentence can hold.
_SHOWN = 4


def wild_count_warnings(problem: MarssProblem, source: Source, log: bool, point: Floats, seed: int) -> list[str]:
    data, y, found, places = source.data, problem.y.copy(), [], []
    for column, values in enumerate(np.where(np.isnan(problem.data.values), np.nan, data.values).T):
        wild = {each.row: each for each in find_wild_values(data.time, values)}
        wild |= {} if log else {each.row: each for each in _wild_logarithms(data.time, values)}
        for row in (row for row in sorted(wild) if not _is_explained(problem, point, problem.lead + row, column)):
            y[problem.lead + row, column] = np.nan
            found.append(wild[row])
            where = name_row(data.clock, row) if data.timed else f"in row {row + 1}"
            places.append(where + f" of {data.names[column]!r}" * (len(data.names) > 1))
    return [word_warning(found, places, _changes(problem, y, point, seed))] if found else []


def _is_explained(problem: MarssProblem, point: Floats, row: int, column: int) -> bool:
    """Whether the covariates or the other series account for a value that stands out from its neighbours."""
    if problem.y.shape[1] + problem.covariates.shape[1] == 1:
        return False
    smoothed = problem.smooth(problem.values(point))
    return bool(smoothed.smoothing_errors[row, column] ** 2 < _ORDINARY**2 * smoothed.precisions[row, column, column])


def _wild_logarithms(time: Floats, values: Floats) -> list[WildCount]:
    """The wild counts among values that the user may have logged already, on the scale of those values."""
    seen = values[~np.isnan(values)]
    if len(seen) < 2 or (seen % 1 == 0).all() or np.median(np.abs(np.diff(seen))) > _LOG_CHANGE:
        return []
    middle = np.median(seen)
    wild = find_wild_values(time, np.exp(np.clip(values - middle, -100, 100)))  # exp(9999) would overflow
    return [replace(each, count=values[each.row], expected=middle + np.log(each.expected)) for each in wild]


def zero_warnings(problem: MarssProblem, source: Source, standardise: bool, point: Floats, seed: int) -> list[str]:
    """A zero is a value below the limit of detection, so a fit that takes it as missing sees only the better times."""
    if not (dropped := (source.data.values == 0) & np.isnan(problem.data.values)).any():
        return []
    filled, y = source.data.logged("half-minimum").values, problem.y.copy()
    if standardise:
        filled = (filled - source.series_scale[0]) / source.series_scale[1]
    y[problem.lead :][dropped] = filled[dropped]
    change = _changes(problem, y, point, seed)
    return [
        f"Zeros ({dropped.sum()}) were left out, though a zero is a value too low to detect and not a missed count. "
        + f"With half the smallest value of its series in place of each, {change}. " * bool(change)
        + 'To fit that, use zeros="half-minimum" (--zeros half-minimum).'
    ]


def _changes(problem: MarssProblem, y: Floats, point: Floats, seed: int) -> str:
    """The estimates that change most when the model is fitted to `y`. The first state is of least interest."""
    if not point.size:
        return ""
    try:
        ends, logliks = ends_of_starts(problem.with_y(y), problem.off_boundary(point), _STARTS, "both", 3000, seed, 1)
    except FitError:
        return "the model cannot be fitted"
    both = [problem.coordinates.params(each) for each in (point, best_end(ends, logliks))]
    old, new = (np.where(zero_variances(problem, params), 0.0, params) for params in both)
    shown = np.sort(np.lexsort((-np.abs(new - old) / problem.param_units, problem.model.within("x0")))[:_SHOWN])
    return describe_changes(*({problem.model.names[k]: params[k] for k in shown} for params in (old, new)))
