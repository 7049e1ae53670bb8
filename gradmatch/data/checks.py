"""All that is doubtful about a table before any model is fitted to it, for the methods that are not systems."""

import numpy as np

from gradmatch.data.counts import Counts
from gradmatch.data.covariates import value_warnings
from gradmatch.data.extinction import extinction_warnings
from gradmatch.data.panel import Panel

_GONE = (
    "The fit cannot tell that from rarity, so do not trust a recovery in its forecast. Fit again without those zeros."
)


def count_warnings(counts: Counts) -> list[str]:
    """Those found when the rows were read, and any extinction."""
    return [*counts._warnings, *extinction_warnings(counts, _GONE)]


def panel_warnings(series: Panel, covariates: Panel) -> list[str]:
    """The same for several series, with any codes among their values and anything doubtful in their covariates."""
    clock, (rows, columns) = series.clock, series.values.shape
    stacked = {name: np.tile(getattr(clock, name), columns) for name in ("time", "_order")}
    stacked |= {"count": series.values.ravel("F")} | ({"group": np.repeat(series.names, rows)} if columns > 1 else {})
    warnings = count_warnings(clock._with(name="count" if columns > 1 else series.names[0], **stacked))
    for name, values in zip(series.names, series.values.T, strict=True):
        warnings += value_warnings(clock, name, values, only_codes=True) if (values < 0).any() else []
    # Covariates without times of their own are matched to the series row by row, as both were given.
    by_row = not covariates.timed and len(covariates.time) == rows
    for name, values in zip(covariates.names, covariates.values.T, strict=True):
        warnings += value_warnings(
            clock if by_row else covariates.clock, name, values[clock._order] if by_row else values
        )
    return list(dict.fromkeys([*warnings, *covariates.clock._warnings]))
