"""The refinement that lies behind a plain fit's bands and its check against the data."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from gradmatch.core.progress import stage
from gradmatch.core.threads import single_threaded
from gradmatch.rates.rows import Rows

if TYPE_CHECKING:
    from gradmatch.rates.result import RateFit

# Beyond this many rows a summary would be slow. Bands from fewer counts are wider, so they still hold.
MOST_ROWS = 4000


def shortened(fit: "RateFit") -> Any:
    """The same curves, with only the first of the counts."""
    kept = next(
        (rows.start for rows, _ in fit.counts._parts() if MOST_ROWS / 2 < rows.start <= MOST_ROWS < rows.stop),
        MOST_ROWS,
    )
    if len(fit.counts) <= MOST_ROWS:
        return fit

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
        refinement=cut(fit.refinement, "size", "size_se"),
        _rows=Rows(fit._rows.index[fit._rows.index < kept - 2], fit._rows.left_out),
        _effects=tuple(cut(effect, "_column") for effect in fit._effects),
    )


@single_threaded
def refined(fit: "RateFit") -> "RateFit":
    from gradmatch.rates.refinement.refining import joint_fit  # it imports the fit's own class

    with stage("Finding the bands"):
        return joint_fit(fit, fit._sampling).as_fit()
