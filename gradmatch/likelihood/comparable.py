"""The exact models on the one scale that a comparison needs.

Each scores the counts after a time, given all the earlier ones. Whole counts get the probability of
rounding to them, however large they are, because a density of small counts can exceed any probability.
A zero among densities gets the probability of lying below the detection limit.
"""

from collections.abc import Callable

from gradmatch.core.errors import InputError
from gradmatch.data.counts import Counts
from gradmatch.likelihood.arma.fitting import gompertz_fit, search_orders, settings_for
from gradmatch.likelihood.arma.models import Order
from gradmatch.likelihood.resolution import Resolution
from gradmatch.likelihood.result import LikelihoodFit
from gradmatch.likelihood.ricker.fitting import ricker_fit
from gradmatch.likelihood.ricker.growth import Growth
from gradmatch.likelihood.time_grid import grid_places, later_than
from gradmatch.likelihood.xia_tong import xia_tong_fit

# Two counts for each parameter of ARMA(2,2).
_LEAST_FOR_ARMA = 12


def comparable_arma(counts: Counts, after: float, largest: Order) -> Callable[[Order | None], LikelihoodFit]:
    """Search the orders up to `largest`. The result gives the fit of one order, or for None the least AIC."""
    if (size := later_than(counts, after).sum()) < _LEAST_FOR_ARMA:
        raise InputError(f"Log-ARMA needs {_LEAST_FOR_ARMA} counts after the first delay, and there are {size}.")
    return search_orders(counts, settings_for(counts, after, None, comparable=True), largest, restarts=1)


def comparable_gompertz(counts: Counts, after: float) -> LikelihoodFit:
    return gompertz_fit(counts, settings_for(counts, after, None, comparable=True))


def comparable_xia_tong(counts: Counts, delay: float) -> LikelihoodFit:
    return xia_tong_fit(counts, delay, 1, Resolution.of(counts))


def comparable_ricker(counts: Counts, after: float) -> LikelihoodFit:
    if not ((counts.count > 0) & ~later_than(counts, after)).any():
        raise InputError(
            f"The Ricker map must start from a count above zero, and there is none by time {after:.10g}. "
            "Leave out the leading zeros."
        )
    resolution = Resolution.of(counts)
    limit = 0.5 if resolution.rounded and (counts.count == 0).any() else resolution.limit
    settings = {
        "step": grid_places(counts, "The Ricker map")[1],
        "period": None,
        "gaps": "integrate",
        "zeros": "refuse" if limit is None else "below",
        "detection_limit": limit,
        "after": after,
        "origin": float(counts.time[0]),
        "rounded": resolution.rounded,
    }
    return ricker_fit(counts, Growth.given(None, None), 0, settings)
