"""Parts of a series, for the refinements that are made unasked."""

from dataclasses import replace
from typing import Any

import numpy as np

from gradmatch.core.arrays import Floats, Mask, frozen
from gradmatch.rates.records.estimate import RateEstimate
from gradmatch.rates.records.rows import END_ROWS, Rows, select_rows
from gradmatch.rates.records.terms import drivers

# Beyond this many counts a summary would be slow. Bands from fewer counts are wider, so they still hold.
MOST_ROWS = 4000


def only(fit: RateEstimate, kept: Mask) -> RateEstimate:
    """The same curves, as if no other counts had been made than those in these rows."""
    counts = fit.counts._with(count=frozen(np.where(kept, fit.counts.count, np.nan)))
    return replace(
        fit, counts=counts, _rows=select_rows(counts, fit.gradient, fit.delay, drivers(fit._effects, counts))
    )


def ages(fit: RateEstimate) -> Floats:
    """How long before its group's last count each row lies."""
    return np.concatenate([part.time[part.observed][-1] - part.time for _, part in fit.counts._parts()])


def shortened(fit: RateEstimate, most: int | None = None) -> RateEstimate:
    """The same curves, with only the first of the counts."""
    made, most = np.flatnonzero(fit.counts.observed), most or MOST_ROWS
    if len(made) <= most:
        return fit
    starts = [rows.start for rows in fit.counts._slices() if made[most // 2] < rows.start <= made[most] < rows.stop]
    kept = starts[0] if starts else int(made[most])
    end = made[made < kept][-END_ROWS]

    def cut(record: Any, *names: str) -> Any:
        arrays = {name: getattr(record, name)[:kept] for name in names if getattr(record, name, None) is not None}
        if (sampling := getattr(record, "sampling", None)) is not None:
            arrays["sampling"] = sampling._head(kept)
        return record and replace(record, **arrays)

    return replace(
        fit,
        counts=fit.counts._head(kept),
        gradient=cut(fit.gradient, "time", "smooth", "raw", "corrected", "reliable"),
        correction=cut(fit.correction),
        refinement=cut(fit.refinement, "size", "size_se", "slip_probability"),
        _rows=Rows(fit._rows.index[fit._rows.index < end], fit._rows.left_out),
        _effects=tuple(cut(effect, "_column") for effect in fit._effects),
    )
