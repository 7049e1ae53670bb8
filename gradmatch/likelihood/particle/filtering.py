"""The particle filter, as functions of arrays.

Particles are simulated to the next count, weighted by how likely they make it, and resampled. The
product of the mean weights is an unbiased estimate of the likelihood, so repeated filters are averaged
as likelihoods and not as their logarithms. Replicate series are independent given the parameters:
they are filtered one after another, and their log-likelihoods add.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from gradmatch.core.arrays import Floats, Indices, Mask
from gradmatch.core.errors import FitError, InputError
from gradmatch.core.kernels.elementary import exp, kernel
from gradmatch.core.parallel import in_threads
from gradmatch.core.seeds import generator
from gradmatch.data.counts import Counts
from gradmatch.likelihood.particle.allocation import allocate, memory_for
from gradmatch.likelihood.particle.models.markov import StateModel, Swarm, Threads
from gradmatch.likelihood.time_grid import later_than

MAX_PARTICLES = 10_000_000
# With fewer, handing a step to another thread takes longer than it saves.
_PARTICLES_PER_THREAD = 2000


@kernel
def resample(
    log_weights: Floats, offset: float, shown: Floats, ancestors: Indices, moments: Floats
) -> tuple[float, float]:
    """Systematic resampling. Return the log of the mean weight, and the effective sample size.

    There may be more or fewer `ancestors` than weights. `moments` receives the weighted mean and mean
    square of each column of `shown`. If every weight is zero, the particles are taken in turn.
    """
    count, wanted, top = len(log_weights), len(ancestors), -math.inf
    for j in range(count):
        top = max(top, log_weights[j])
    if top == -math.inf:
        for j in range(wanted):
            ancestors[j] = j % count
        return top, 0.0
    weights, total, squares = np.empty(count), 0.0, 0.0
    for j in range(count):
        weights[j] = exp(log_weights[j] - top)
    for j in range(count):
        total += weights[j]
        squares += weights[j] ** 2
    for k in range(shown.shape[1]):
        first = second = 0.0
        for j in range(count):
            value = shown[j, k] if weights[j] > 0 else 0.0  # a dead particle's state may be NaN
            first += weights[j] * value
            second += weights[j] * value * value
        moments[0, k], moments[1, k] = first / total, second / total
    # Each particle marks where its offspring begin, and a running maximum fills in the rest.
    ancestors[:] = 0
    reached, share = -offset, wanted / total
    for j in range(count):
        ancestors[np.uintp(np.intp(np.ceil(reached)))] = j
        reached += weights[j] * share
        if reached > wanted - 1:
            break
    latest = 0
    for j in range(wanted):
        ancestors[j] = latest = max(ancestors[j], latest)
    return top + math.log(total / count), total * total / squares


class Pass(NamedTuple):
    """One run over the rows that are predicted. `moments` is by row, power and state."""

    conditional: Floats
    ess: Floats
    moments: Floats


class Filter:
    """A model bound to counts. `rows` are those that it predicts: all but the ones that start each series.

    For a forecast, `continued` is the same single series with further rows, into which its process can go on.
    """

    def __init__(self, model: StateModel, counts: Counts, continued: Counts | None = None) -> None:
        self.counts, self.params = counts, np.array([list(model.params.values())])
        self.parts = (
            [(slice(0, len(counts)), counts, model._bind(continued))] if continued else model._bind_each(counts)
        )
        each = [np.arange(rows.start + process.first, rows.stop) for rows, _, process in self.parts]
        self.rows, self.breaks = np.concatenate(each), np.cumsum([len(rows) for rows in each])[:-1]

    def scored(self, after: float | None) -> Mask:
        """Which of the predicted rows have a count, and come after a time."""
        if not (scored := later_than(self.counts, after)[self.rows]).any():
            raise InputError(f"No counts are left to score. The series has {self.counts.describe()}.")
        return scored

    @property
    def width(self) -> int:
        """How many numbers a particle's state holds."""
        return max(process.start(self.params, 2, generator(0)).size // 2 for *_, process in self.parts)

    def run(
        self,
        particles: int | Indices,
        random: np.random.Generator,
        params: Callable[[Indices], Floats] | None = None,
        threads: Threads = None,
    ) -> tuple[Pass, Floats, Indices]:
        """Filter once; also return the last states, and the ancestors that resample them.

        `particles` may differ from row to row. `params` gives each step's parameters from the
        ancestors, if they are not the model's own.
        """
        sizes, params = np.broadcast_to(particles, len(self.rows)).tolist(), params or (lambda _: self.params)
        ancestors = np.arange(sizes[0])
        found: list[tuple[float, float, Floats]] = []
        for _, series, process in self.parts:
            states = process.start(params(ancestors), len(ancestors), random)
            ancestors = np.arange(len(ancestors))
            for row, count in enumerate(series.count[process.first :].tolist(), start=process.first):
                states, weights = process.advance(
                    row, count, Swarm(states, ancestors, params(ancestors)), random, threads
                )
                shown, ancestors = process.shown(states), np.empty(sizes[min(len(found) + 1, len(sizes) - 1)], np.intp)
                moments = np.zeros((2, shown.shape[1]))
                conditional, ess = resample(weights, random.random(), shown, ancestors, moments)
                found.append((conditional, ess, moments))
        return Pass(*map(np.array, zip(*found, strict=True))), states, ancestors


def filter_once(model: StateModel, counts: Counts, particles: int | Indices, random: np.random.Generator) -> Floats:
    """The log-likelihood of each predicted row, from one filter."""
    return Filter(model._precomputed(), counts).run(particles, random)[0].conditional


@dataclass(frozen=True, eq=False)
class Filtered:
    """Repeated filters, combined, at the scored `rows`. They differ most at the row `noisiest`."""

    rows: Indices
    conditional: Floats
    error: float
    ess: Floats
    mean: Floats
    sd: Floats
    noisiest: int

    @property
    def loglik(self) -> float:
        return float(self.conditional.sum())


def evaluate(
    model: StateModel,
    counts: Counts,
    *,
    particles: int,
    replicates: int,
    seed: int,
    after: float | None = None,
    workers: int = 1,
    shares: Floats | None = None,
    advance: Callable[[int], None] = lambda _: None,
) -> Filtered:
    """Run independent filters at fixed parameters. The result does not depend on `workers`."""
    bound = Filter(model._precomputed(), counts)
    scored, sizes = bound.scored(after), allocate(particles, shares)
    parts = min(workers // replicates, particles // _PARTICLES_PER_THREAD)

    def one(replicate: int) -> Pass:
        with ThreadPoolExecutor(max(parts - 1, 1)) as pool:
            result = bound.run(sizes, generator(seed, replicate), threads=(pool, parts) if parts > 1 else None)[0]
        advance(1)
        return result

    with memory_for(int(np.max(sizes)), bound.width, min(workers, replicates)):
        passes = Pass(*map(np.array, zip(*in_threads(one, range(replicates), workers), strict=True)))
    each = np.split(np.arange(len(bound.rows)), bound.breaks)
    pooled = [_pool(passes.conditional[:, rows], scored[rows]) for rows in each]
    conditional, share, variances = (np.concatenate(part, axis=-1) for part in zip(*pooled, strict=True))
    if np.isinf(conditional).any():
        row = bound.rows[np.isinf(conditional).argmax()]
        raise FitError(
            f"Every particle died at observation {row + 1} (time {when(counts, row)}, count "
            f"{counts.count[row]:g}): the model gives it no chance. Check that count, the parameters and the "
            "observation noise, or use more particles."
        )
    mean, square = np.sum(share[:, :, None, None] * passes.moments, axis=0)[scored].transpose(1, 0, 2)
    rows, sd = bound.rows[scored], np.sqrt(np.maximum(square - mean**2, 0))
    noisiest = int(rows[np.maximum(passes.conditional[:, scored], -1e100).std(axis=0).argmax()])
    error = float(np.sqrt(variances.sum()))
    return Filtered(rows, conditional[scored], error, passes.ess.mean(axis=0)[scored], mean, sd, noisiest)


def _pool(conditional: Floats, scored: Mask) -> tuple[Floats, Floats, Floats]:
    """Average the filters of one series, given by filter and row.

    Return each row's log-likelihood, each filter's weight there, and the jackknife variance of the scored rows' sum.
    """
    running, filters = np.cumsum(np.insert(conditional, 0, 0.0, axis=1), axis=1), len(conditional)
    pooled, ends = logsumexp(running, axis=0), running[:, [int(scored.argmax()) if scored.any() else -1, -1]]
    with np.errstate(invalid="ignore"):
        without = [np.diff(logsumexp(np.delete(ends, k, axis=0), axis=0)) for k in range(filters) if filters > 1]
        variance = np.var(without, axis=0) * (filters - 1) if without else np.full(1, np.nan)
        return np.diff(pooled), np.exp(running - pooled)[:, 1:], variance


def when(counts: Counts, row: int) -> str:
    """A row's time as the user wrote it, and its group."""
    return counts._when(counts.time[row]) + ("" if counts.group is None else f" in group {counts.group[row]}")
