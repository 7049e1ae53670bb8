"""The amplitude, period and lags of the data, beside those of simulations of the fit.

The simulations take the estimates as known. They are thus nearer to the data than the truth is, and a right model
fails less often than the level says.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from gradmatch.core.arrays import Floats
from gradmatch.core.summary import rounded
from gradmatch.inference.autocorrelation import first_peak, lagged_sums, peak_near
from gradmatch.inference.checking.verdict import OF_SIMULATIONS, Test, adjusted

_WEIGHTS = {"staying bounded": 4, "amplitude": 1, "regularity": 1, "period": 1, "lag": 1}
# A smaller miss is harmless: this share of an amplitude or a period, this much of a correlation, or for a lag this
# many radians of the cycle.
SLACK = 0.1
_LEAST_RUNS = 10
_LEAST_VALUES, _LEAST_STEPS = 5, 12  # for an amplitude, and for a rhythm: two cycles of six
_FOR_CYCLES = 24  # values: with fewer, the peaks of a correlogram are those of a few pairs
_CYCLING = 0.25  # the least regularity at which a period is more than the chance of one series


class Runs(NamedTuple):
    """One column of one group. `values` has a row for the data, and then one for each simulation."""

    time: Floats
    values: Floats


@np.errstate(all="ignore")
def simulation_tests(groups: Sequence[Mapping[str, Runs]], step: float, runs: int) -> tuple[Test, ...]:
    """Of each column in these groups, which were simulated so many times. The runs that exploded are left out.

    `step` is the usual interval between samples.
    """
    left = min(len(each.values) - 1 for group in groups for each in group.values())
    lost = f"{1 - left / runs:.0%} of the simulations grow without bound, and the data do not."
    tests = [Test("staying bounded", "", left / runs, (left + 1) / (runs + 1), lost)] * (left < runs)
    if left < _LEAST_RUNS:  # nothing else could be tested, so a model that can hardly be run has the whole share
        return adjusted(tests, _WEIGHTS, OF_SIMULATIONS)
    groups = [
        {name: Runs(time, values[: left + 1]) for name, (time, values) in group.items() if len(time) >= _LEAST_VALUES}
        for group in groups
    ]
    periods = {}
    for name in dict.fromkeys(name for group in groups for name in group):
        ranges = [np.ptp(np.percentile(each[name].values, [5, 95], axis=1), axis=0) for each in groups if name in each]
        tests += _compared("amplitude", name, np.mean(ranges, axis=0), f"{name} an amplitude of", logged=True)
        if (found := _correlograms(groups, name, name, step)) is not None:
            found = found[:, found.shape[1] // 2 :]
            regularity = -found[:, : 2 * found.shape[1] // 3].min(axis=1)
            tests += _compared("regularity", name, regularity, f"the swings of {name} a regularity of")
            period = np.where(regularity > _CYCLING, [step * first_peak(each) for each in found], np.nan)
            if np.isfinite(period[0]) and sum(len(each[name].time) for each in groups if name in each) >= _FOR_CYCLES:
                periods[name] = period[0]
                tests += _compared("period", name, period, f"{name} a period of", logged=True)
    for first, second in combinations(periods, 2):
        if (found := _correlograms(groups, first, second, step)) is not None:
            middle, reach = found.shape[1] // 2, periods[first] / step / 2
            seen = peak_near(found[0], middle, reach)
            lags = step * (np.array([seen, *(peak_near(each, seen, reach) for each in found[1:])]) - middle)
            slack = SLACK * periods[first] / (2 * np.pi)
            tests += _compared("lag", f"{first}, {second}", lags, f"{second} a lag behind {first} of", slack=slack)
    return adjusted(tests, _WEIGHTS, OF_SIMULATIONS)


def _correlograms(groups: Sequence[Mapping[str, Runs]], first: str, second: str, step: float) -> Floats | None:
    """Of the data and each run, pooled over the groups, at as many steps to either side as half the longest has."""
    pairs = [(each[first], each[second]) for each in groups if first in each and second in each]
    reach = int(max((min(np.ptp(a.time), np.ptp(b.time)) for a, b in pairs), default=0) / step / 2)
    if 2 * reach < _LEAST_STEPS:
        return None
    products, counts = 0.0, 0.0
    for pair in pairs:
        start = min(each.time[0] for each in pair)
        places = [np.round((each.time - start) / step).astype(np.intp) for each in pair]
        products += lagged_sums(places, [_even(each.values) for each in pair], reach)  # type: ignore[assignment]
        counts += lagged_sums(places, [np.ones((1, len(each))) for each in places], reach)  # type: ignore[assignment]
    return np.where(np.greater(counts, 0.5), np.divide(products, counts), 0.0)


def _even(values: Floats) -> Floats:
    """Standardised square roots, in which neither a few peaks nor the noise of the troughs hides the rhythm."""
    roots = np.sqrt(np.maximum(values, 0)) if values[0].min() >= 0 else values
    centred = roots - roots.mean(axis=1, keepdims=True)
    return centred / (centred.std(axis=1, keepdims=True) + 1e-300)


def _compared(
    name: str, column: str, values: Floats, words: str, logged: bool = False, slack: float = SLACK
) -> Iterator[Test]:
    """The first of the `values` against the rest, of which at least half must have one.

    The p-value is the share of the runs that are as far out. Beyond the last it goes on as the tail of a t
    distribution, with the spread that the runs have on that side.
    """
    scaled = np.log(values + 1e-3 * np.nanmax(values)) if logged else values
    simulated = scaled[1:][known := np.isfinite(scaled[1:])]
    if known.mean() >= 0.5 and np.isfinite(scaled[0]):
        middle = np.median(simulated)
        distance, others = abs(scaled[0] - middle) - slack, (simulated - middle) * np.sign(scaled[0] - middle)
        spread = np.sqrt(2 * np.mean(np.maximum(others, 0) ** 2)) + 1e-300
        chance = max(np.mean(others >= distance), stdtr(len(others) / 2, -distance / spread))
        lower, upper = np.quantile(values[1:][known], [0.025, 0.975]).tolist()
        low, high, seen = map(rounded, (lower, upper, values[0]))
        finding = f"Simulations give {words} {low} to {high}, and the data have {seen}."
        yield Test(name, column, float(values[0]), min(2 * chance, 1.0), finding, lower, upper)
