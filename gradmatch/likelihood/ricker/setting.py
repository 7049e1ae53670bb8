"""From counts and a treatment of their gaps and zeros to the series that is scored."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gradmatch.core.arrays import Indices, frozen
from gradmatch.core.errors import InputError
from gradmatch.data.counts import Counts
from gradmatch.likelihood.resolution import check_limit
from gradmatch.likelihood.ricker.likelihood import Series

# The most steps from one count to the next that each treatment scores.
GAPS = {"integrate": np.inf, "single": 2, "drop": 1, "interpolate": 1}
ZEROS = ("refuse", "missed", "below")


def without_zeros(counts: Counts, zeros: str, limit: float | None) -> Counts:
    """Refuse zeros, or say what becomes of them."""
    empty = counts.count == 0
    if (zeros == "below") != (limit is not None):
        raise InputError('zeros="below" and a detection limit go together (--zeros below --detection-limit X).')
    if zeros == "refuse" and empty.any():
        raise InputError(
            f"Row {counts._row(int(empty.argmax()))} has a count of zero, "
            f"which has no logarithm ({empty.sum()} in all). "
            'Treat zeros as missed (zeros="missed"; --zeros missed), or as below a detection limit '
            '(zeros="below", detection_limit=X; --zeros below --detection-limit X).'
        )
    if limit is not None:
        check_limit(counts, limit)
    if not empty.any():
        return counts
    note = f"{empty.sum():,} zeros were treated as {'missed' if limit is None else f'below {limit:g}'}."
    count = frozen(np.where(empty, np.nan, counts.count)) if limit is None else counts.count
    return counts._with(count=count, notes=(*counts.notes, note))


def interpolated(counts: Counts, places: Indices) -> tuple[Counts, Indices]:
    """Every step between the first count and the last, with gaps filled by straight lines."""
    made = places[counts.observed]
    steps = np.arange(made[0], made[-1] + 1)
    time, count = np.interp(steps, places, counts.time), np.interp(steps, made, counts.count[counts.observed])
    note = f"{len(steps) - len(made):,} missed counts were filled in by straight lines."
    return counts._with(
        time=frozen(time), count=frozen(count), notes=(*counts.notes, note), _order=steps - steps[0]
    ), steps


def series_of(counts: Counts, places: Indices, settings: Mapping[str, Any]) -> tuple[Series, int]:
    """The steps from the count that starts the model, and that count's step."""
    positive = np.flatnonzero(counts.count > 0)
    if len(positive) < 2:
        raise InputError(f"The model needs counts above zero, and there are {len(positive)}.")
    after = -np.inf if settings["after"] is None else settings["after"] + 1e-6 * counts.interval
    first = max(positive[counts.time[positive] <= after], default=positive[0])
    steps = np.arange(places[first], places[-1] + 1)
    limit = -np.inf if settings["detection_limit"] is None else np.log(settings["detection_limit"])
    z, below = np.full(len(steps), np.nan), np.zeros(len(steps), bool)
    with np.errstate(divide="ignore"):
        z[places[first:] - steps[0]] = np.maximum(np.log(counts.count[first:]), limit)
    below[places[first:] - steps[0]] = counts.count[first:] == 0
    phase = (np.interp(steps, places, counts.time) - settings["origin"]) / (settings["period"] or np.inf)
    return Series(z, below, phase, GAPS[settings["gaps"]], limit, settings.get("rounded", False)), int(steps[0])
