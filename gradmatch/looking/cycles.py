"""Whether a series cycles, and how long the cycle is.

A population that only wanders has long swings too, so a peak of the periodogram is not enough. Each of the highest is
tested by an F test: does a wave of that period help to predict a count from the trend and the count before it?
`simulations/accuracy/inputs/cycle_detection.py` measures the false alarms and the power.
"""

import numpy as np

from gradmatch.core.arrays import Floats, Indices

GAP = 1.75  # usual intervals: nearly two, so that a count that was only late makes no gap
_FALSE_ALARM_RATE = 0.05  # the usual level, for the whole periodogram
_LEAST_PAIRS = 11  # of successive counts: two cycles of six
_LEAST_CYCLES = 1.9  # two, less the error of a period read from so few
_LEAST_POWER = 1 / 3  # of the highest peak: a lesser one is a ripple, as on a curve of growth, and not the main rhythm
_OVERSAMPLING = 16  # frequencies for each independent one, which places a peak to 2% in a series of two cycles
_MOST_STEPS = 100_000  # in the grid of the periodogram, to bound its memory
_MOST_PEAKS = 3  # that are tested: the main rhythm may lie behind a slow swing or two


def cycle_length(time: Floats, values: Floats, step: float) -> float:
    """The period of the strongest wave that chance does not explain, or NaN. `step` is the usual interval."""
    pairs = np.flatnonzero(np.diff(time) <= GAP * step)
    if len(pairs) < _LEAST_PAIRS or not np.ptp(values) or np.ptp(time) > _MOST_STEPS * step:
        return np.nan
    steps, values = (time - time[0]) / step, values / np.abs(values).max()
    detrended = values - np.polyval(np.polyfit(steps, values, 1), steps)
    if detrended.std() < 1e-9:  # a straight line, to within rounding
        return np.nan
    # There are half as many independent frequencies as counts. Looking between them, and choosing the highest peak,
    # raised the false alarms in simulations as four times that number would.
    level = _FALSE_ALARM_RATE / (2 * len(values))
    for period in _peaks(steps, detrended):
        if _seen_whole(steps, period) and _p_value(steps, detrended, pairs, period) < level:
            return float(period * step)
    return np.nan


def _peaks(steps: Floats, detrended: Floats) -> Floats:
    """The periods of the periodogram's main peaks, the highest first."""
    size = _OVERSAMPLING * (int(steps[-1]) + 2)
    power = np.abs(np.fft.rfft(np.bincount(np.round(steps).astype(int), detrended), size)) ** 2
    frequency = np.fft.rfftfreq(size)
    is_peak = (power >= np.r_[np.inf, power[:-1]]) & (power >= np.r_[power[1:], 0])
    found = np.flatnonzero(
        is_peak & (power > _LEAST_POWER * power.max()) & (frequency >= _LEAST_CYCLES / (steps[-1] + 1))
    )
    return 1 / frequency[found[np.argsort(-power[found])[:_MOST_PEAKS]]]


def _seen_whole(steps: Floats, period: float) -> bool:
    """Whether one cycle was followed with no gap of half its length. Summers alone cannot show a year's cycle."""
    breaks = np.flatnonzero(np.diff(steps) > max(period / 2, GAP))
    return bool((steps[np.r_[breaks, -1]] - steps[np.r_[0, breaks + 1]]).max() >= period)


def _p_value(steps: Floats, detrended: Floats, pairs: Indices, period: float) -> float:
    now, before, angle = detrended[pairs + 1], detrended[pairs], 2 * np.pi * steps[pairs] / period
    trend = [np.ones(len(pairs)), steps[pairs] / steps[-1]]

    def sum_of_squares(columns: list[Floats]) -> float:
        design = np.column_stack([before, *columns])
        if (coefficients := np.linalg.lstsq(design, now)[0])[0] < 0:  # a swing back and forth is a cycle, not noise
            coefficients = np.r_[0, np.linalg.lstsq(design[:, 1:], now)[0]]
        return max(float(np.sum((now - design @ coefficients) ** 2)), 1e-20)

    ratio = sum_of_squares([*trend, np.sin(angle), np.cos(angle)]) / sum_of_squares(trend)
    # With two degrees of freedom in its numerator, the F distribution has this tail.
    return float(min(ratio, 1) ** ((len(pairs) - 5) / 2))
