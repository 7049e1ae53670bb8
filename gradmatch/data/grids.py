"""The size of a grid of times, worked out before anything is built on it."""

import numpy as np

from gradmatch.core.errors import InputError
from gradmatch.data.counts import Counts

# With fewer than one count in this many steps a grid is nearly all gaps. Monthly counts in daily steps have one in 30.
MOST_STEPS_PER_COUNT = 20
# How far an interval may be from a whole number of steps. February is 0.08 short of a mean month.
OFF_GRID = 0.11
# A grid this short costs little, however empty it is.
_SMALL_GRID = 500


def check_grid(
    counts: Counts, step: float, model: str, *, most: float = 1e6, most_per_count: float = MOST_STEPS_PER_COUNT
) -> int:
    """The number of steps that span the counts. A grid that is too long or too empty is refused, by its likely cause.

    `model` begins the message, as in "A Ricker model".
    """
    spans = [float(np.ptp(part.time)) for _, part in counts._parts()]
    size = sum(spans) / step + len(spans)
    if size <= min(most, max(_SMALL_GRID, most_per_count * len(counts))):
        return round(size)
    unit = f" {counts.time_unit}" if counts.time_unit else ""
    if counts._stray_time():
        cause = counts._stray_time()
    elif counts.interval > 2 * step:
        cause = (
            f"The counts are typically {counts.interval:.4g}{unit} apart. Check the unit of the step, or lengthen it."
        )
    else:
        cause = "Fit a shorter stretch of the series, or each stretch between its long gaps."
    raise InputError(f"{model} would need {size:,.0f} steps of {step:.4g}{unit} for {len(counts):,} counts. {cause}")
