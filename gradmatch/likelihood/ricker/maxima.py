"""Looking for the other maxima that gaps allow.

Across a gap, a population that returns slowly looks like one that overshoots and swings back, so the
likelihood can have a maximum for each. The counts that are one step apart cheaply rule out most
strengths of regulation, and a climb starts from each of the rest.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.core.errors import FitError, InputError
from gradmatch.likelihood.ricker.likelihood import Likelihood, Maximum

# Values of beta, from a slow return to chaos.
_STRENGTHS = (0.3, 0.9, 1.5, 2.0, 2.5, 3.0)
# A strength is ruled out if it loses this much log-likelihood on the counts that are one step apart.
_RULED_OUT = 4.0


def maxima(likelihood: Likelihood, nested: Floats | None = None) -> list[Maximum]:
    """Where each climb ended, the highest first."""
    ends = [likelihood.maximise(nested)]
    with np.errstate(all="ignore"):
        for start in _other_starts(likelihood, ends[0].point):
            with suppress(FitError):
                ends.append(likelihood.climb(start, ends[0].axes))
    best = max(ends, key=lambda end: end.loglik + 1e-3 * end.converged + 1e-5 * (end is ends[0]))
    return [best, *(end for end in ends if end is not best)]


def _other_starts(likelihood: Likelihood, found: Floats) -> Iterator[Floats]:
    series, size = likelihood.series, len(likelihood.growth.start)
    runs = series.runs
    ends = runs[(runs[:, 1] - runs[:, 0] == 1) & ~series.below[runs[:, 1]], 1]
    if len(ends) == len(runs):
        return

    def spread(point: Floats) -> float:
        values, shifts, _ = likelihood.split(point)
        misses = series.z[ends] - likelihood.mean(series.z[ends - 1], values) - shifts[ends]
        return float(np.sqrt(np.mean(misses**2)))

    def gain(point: Floats) -> float:
        return len(ends) * np.log(spread(found) / spread(point)) if len(ends) > 2 else 0.0

    if len(ends) > len(found):
        with suppress(FitError, InputError):
            start = replace(likelihood, series=replace(series, longest=1)).start()[0]
            if gain(start) > len(found) / 2:
                yield start
    if likelihood.growth.function is None and size == 2:
        logs = series.z[~np.isnan(series.z)]
        for beta in _STRENGTHS:
            # A Ricker population averages its equilibrium, -beta / gamma, however it swings.
            start = np.array([beta, -beta / np.exp(logs).mean(), *found[2:]])
            if abs(beta - found[0]) > 0.3 and gain(start) > -_RULED_OUT:
                start[-1] = np.log(max(spread(start), 0.1 * logs.std()) if len(ends) > 2 else 0.5 * logs.std())
                yield start
