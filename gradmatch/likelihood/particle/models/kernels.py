"""Compiled steps of the built-in stochastic models.

Each kernel takes a `Job` and the parts of a `markov.Swarm`, and moves blocks of particles from one count to the next
until none is left. It writes each new state, and its log weight for `count`, which is NaN if that was missed.
"""

import math
from typing import Any

import numpy as np
from numba.extending import intrinsic

from gradmatch.core.arrays import Floats, Indices
from gradmatch.core.kernels.elementary import exp, helper, in_place, inline, log
from gradmatch.likelihood.particle.models.proposals import gamma_constants, normal_proposal, shrink, steer
from gradmatch.likelihood.particle.models.variates import (
    State,
    binomials,
    gammas,
    log_gamma,
    normal,
    poissons,
    stream,
    uniform,
)

# Few enough particles for a block's workspace to stay in the processor's fastest cache.
BLOCK = 250
# From this size on, the logarithm of a count is close enough to normal to aim at.
_NEARLY_NORMAL = 10

# A counter of blocks, which the threads that run a kernel share; the random key; the new states; their log weights.
Job = tuple[Indices, State, Floats, Floats]


@intrinsic
def _claim(_: Any, counter: Any) -> Any:
    """Add one to a counter that threads share, and return what it held."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = context.make_array(counter)(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", place, context.get_constant(counter.dtype, 1), "monotonic")

    return counter.dtype(counter), emit


@inline
def _count_constant(count: float, sigma_y: float) -> float:
    """The part of the negative binomial's log probability that does not involve its mean."""
    if sigma_y * count < 1e-5:
        return -log_gamma(count + 1)
    size = 1 / sigma_y**2
    if size < 1e4:
        return log_gamma(count + size) - log_gamma(size) - count * math.log(size) - log_gamma(count + 1)
    # Stirling's series, arranged so that nothing large cancels.
    series = (count + size - 0.5) * math.log1p(count / size) - count + (1 / (count + size) - 1 / size) / 12
    return series - log_gamma(count + 1)


@inline
def _count_term(count: float, mean: float, sigma_y: float) -> float:
    """The rest of it. The variance is ``mean + (sigma_y * mean)**2``."""
    more = 1 + mean * sigma_y**2
    slope = log(more) / (more - 1) if more > 1 else 1.0  # log1p(x) / x, accurate however small x is
    term = count * log(mean) - (count * sigma_y**2 + 1) * mean * slope
    return -math.inf if (mean <= 0) & (count > 0) else term


@helper
def _tabulated(table: Floats, spacing: float, params: Floats, first: int, x: Floats, out: Floats) -> None:
    """Per-capita rates from a table that is evenly spaced in sqrt(x), and constant beyond its end.

    A single column is the rate. With more, those after the first are basis functions of the log rate,
    to be multiplied by the parameters from `first` on.
    """
    for j in range(len(x)):
        position = min(math.sqrt(x[j]) / spacing, len(table) - 1.000001)
        low, row, log_rate = np.intp(position), min(j, len(params) - 1), 0.0
        share = position - low
        for k in range(1, table.shape[1]):
            log_rate += params[row, first + k - 1] * (table[low, k] + share * (table[low + 1, k] - table[low, k]))
        out[j] = log_rate if table.shape[1] > 1 else table[low, 0] + share * (table[low + 1, 0] - table[low, 0])
    for j in range(len(x) if table.shape[1] > 1 else 0):
        out[j] = exp(50.0 if out[j] > 50 else out[j])


@helper
def _any_below(values: Floats, limit: float) -> bool:
    found = 0
    for j in range(len(values)):
        found += values[j] < limit
    return found > 0


@helper
def _room(
    count: float,
    remaining: int,
    size: Floats,
    recruits: Floats,
    hazard: Floats,
    death_effect: Floats,
    error: Floats,
    survival: Floats,
    factor: Floats,
) -> None:
    """Write this step's survival, and the birth effect that the count leaves room for."""
    for j in range(len(size)):
        survival[j] = exp(-hazard[j] * death_effect[j])
    for j in range(len(size)):
        gap = count * exp(1.5 * hazard[j] * remaining) - size[j] * survival[j]
        spread = math.sqrt(error[j] + size[j] * survival[j] * (1 - survival[j]))
        factor[j] = 0.6 * ((gap if gap > 0 else 0.0) + spread) / recruits[j]


@helper
def _aim(
    count: float,
    size: Floats,
    recruits: Floats,
    hazard: Floats,
    birth_effect: Floats,
    survival: Floats,
    error: Floats,
    sigma_p: Floats,
    sigma_d: Floats,
    target: Floats,
    width: Floats,
    factor: Floats,
) -> None:
    """In the last step, choose one way to guide each particle, and cancel `factor` unless it is shrinking.

    `target` is the effect that leads to the count. `width` is how far it may miss: negative if it is
    the death effect, and zero if the birth effect is shrunk instead.
    """
    for j in range(len(size)):
        born, left = recruits[j] * birth_effect[j], size[j] * survival[j]
        wanted, gap = count - born if count - born > 1 else 1.0, count - left
        by_death = recruits[j] * sigma_p[j] * (1 + hazard[j]) < size[j] * hazard[j] * sigma_d[j]
        death_variance = error[j] + born + (wanted * (1 - wanted / size[j]) if wanted < size[j] else 0.0)
        birth_variance = error[j] + (gap if gap > 0 else 0.0) + left * (1 - survival[j])
        spread = math.sqrt(death_variance if by_death else birth_variance)
        unit = 1 / (wanted * hazard[j] if by_death else recruits[j])
        shrunk = (not by_death) & (gap < 1.5 * spread)
        target[j] = (wanted * log(size[j] / wanted) if by_death else gap) * unit
        width[j] = 0.0 if shrunk else -spread * unit if by_death else spread * unit
        factor[j] = factor[j] if shrunk else 1.0


def recruitment(*arguments: Any) -> None:
    """Run `_recruitment` with a workspace of this thread's own."""
    _recruitment(np.empty((21, BLOCK)), *arguments)


@in_place
def _recruitment(
    work: Floats,
    job: Job,
    swarm: Any,
    count: float,
    steps: Floats,
    births: Floats,
    deaths: Floats,
    spacing: float,
    midpoint: bool,
) -> None:
    """``N(t + dt) = Poisson(B(N(t - delay)) dt e) + Binomial(N(t), exp(-d(N(t)) dt f))``, e and f gamma.

    A particle is its present size, then a ring of past sizes. A row of `steps` is dt, the two places
    in the ring between which the delayed size lies, the second one's share, and the place to write.
    The last three parameters are sigma_p, sigma_d and sigma_y. With empty tables the first three
    are the blowfly's P, N0 and delta. With `midpoint`, recruits arrive throughout a step, and some die in it.

    In the last step before a count, whichever of e and f moves the population more is drawn near
    the value that would lead to the count. In any step, e is drawn small if the count allows no more.
    """
    (taken, key, new, weights), (old, ancestors, params) = job, swarm
    values, filled = work[15:], False
    for _ in range(0, len(new), BLOCK):
        start = BLOCK * _claim(taken)
        if start >= len(new):
            break
        state = stream(key, start // BLOCK)
        ring, weight = new[start : start + BLOCK], weights[start : start + BLOCK]
        own = params if len(params) == 1 else params[start : start + BLOCK]
        n, last = len(ring), len(own) - 1
        size, recruits, hazard, survival, error = work[0, :n], work[1, :n], work[2, :n], work[3, :n], work[4, :n]
        birth_shape, birth_effect, death_shape, death_effect = work[5, :n], work[6, :n], work[7, :n], work[8, :n]
        a, b, c = work[9, :n], work[10, :n], work[11, :n]
        shape, effect, constant = work[12, :n], work[13, :n], work[14, :n]
        for k in range(0 if filled else 6):
            for j in range(BLOCK):
                values[k, j] = own[min(j, last), k if k < 3 else k - 6]
        filled = len(params) == 1
        fertility, scale, mortality = values[0], values[1], values[2]
        sigma_p, sigma_d, sigma_y = values[3], values[4], values[5]
        for j in range(n):
            ancestor = np.uintp(ancestors[start + j])
            for k in range(ring.shape[1]):
                ring[j, k] = old[ancestor, k]
            size[j], weight[j], error[j] = ring[j, 0], 0.0, count + (sigma_y[j] * count) ** 2 + 1

        for s in range(len(steps)):
            dt, earlier, later, share = steps[s, 0], np.uintp(steps[s, 1]), np.uintp(steps[s, 2]), steps[s, 3]
            for j in range(n):
                a[j] = ring[j, earlier] + share * (ring[j, later] - ring[j, earlier])
            if len(births):
                _tabulated(births, spacing, own, np.intp(0), a, b)  # a bare 0 would be compiled apart
                _tabulated(deaths, spacing, own, births.shape[1] - 1, size, c)
            else:
                for j in range(n):
                    b[j], c[j] = fertility[j] * exp(-a[j] / scale[j]), mortality[j]
            for j in range(n):
                recruits[j], hazard[j] = dt * a[j] * b[j], dt * c[j]
            for j in range(n if midpoint else 0):
                recruits[j] *= (1 - exp(-hazard[j])) / hazard[j] if hazard[j] > 1e-8 else 1.0
            for j in range(n):
                birth_shape[j], death_shape[j] = dt / sigma_p[j] ** 2, dt / sigma_d[j] ** 2
            state = gammas(birth_shape, birth_effect, a, state)
            state = gammas(death_shape, death_effect, a, state)

            if count >= 0:
                remaining = len(steps) - 1 - s
                _room(count, remaining, size, recruits, hazard, death_effect, error, survival, c)
                if remaining == 0:
                    _aim(count, size, recruits, hazard, birth_effect, survival, error, sigma_p, sigma_d, a, b, c)
                if _any_below(c, 0.5):
                    state = shrink(birth_effect, birth_shape, c, weight, state)
                if remaining == 0:
                    gamma_constants(birth_shape, constant)
                    gamma_constants(death_shape, c)
                    for j in range(n):  # a negative width marks the death effect
                        shape[j] = death_shape[j] if b[j] < 0 else birth_shape[j]
                        effect[j] = death_effect[j] if b[j] < 0 else birth_effect[j]
                        constant[j], c[j] = c[j] if b[j] < 0 else constant[j], abs(b[j])
                    state = steer(effect, shape, constant, a, c, weight, state)
                    for j in range(n):
                        death_effect[j] = effect[j] if b[j] < 0 else death_effect[j]
                        birth_effect[j] = birth_effect[j] if b[j] < 0 else effect[j]

            for j in range(n):
                survival[j] = exp(-hazard[j] * death_effect[j])
                recruits[j] *= birth_effect[j]
            state = poissons(recruits, a, state)
            state = binomials(size, survival, b, state)
            for j in range(n):
                ring[j, 0] = ring[j, np.uintp(steps[s, 4])] = size[j] = min(a[j] + b[j], 1e15)

        if count >= 0:
            for j in range(n):
                a[j] = _count_constant(count, sigma_y[j]) if j <= last else a[j - 1]
            for j in range(n):
                weight[j] += a[j] + _count_term(count, size[j], sigma_y[j])


@in_place
def ricker(job: Job, swarm: Any, count: float, steps: Floats) -> None:
    """``N(t + dt) = N exp(r (1 - N / K) dt + sigma sqrt(dt) z)`` for each dt of `steps`.

    The last z is drawn near the value that would lead to the count.
    """
    (taken, key, new, weights), (old, ancestors, params) = job, swarm
    for _ in range(0, len(new), BLOCK):
        start = BLOCK * _claim(taken)
        if start >= len(new):
            break
        state = stream(key, start // BLOCK)
        for j in range(start, min(start + BLOCK, len(new))):
            row = 0 if len(params) == 1 else j
            r, capacity, sigma, sigma_y = params[row, 0], params[row, 1], params[row, 2], params[row, 3]
            size, weight = old[ancestors[j], 0], 0.0
            for s, dt in enumerate(steps):
                z, state = normal(state)
                growth, sd = r * (1 - size / capacity) * dt, sigma * math.sqrt(dt)
                if s == len(steps) - 1 and count >= _NEARLY_NORMAL and size > 1e-100:
                    u, state = uniform(state)
                    miss = math.log(count / size) - growth
                    z, weight = normal_proposal(z, u, miss, sd, 2 * (1 / count + sigma_y**2))
                size *= math.exp(min(growth + sd * z, 50.0))
            if count >= 0:
                weight += _count_constant(count, sigma_y) + _count_term(count, size, sigma_y)
            new[j, 0], weights[j] = size, weight


@in_place
def gompertz(job: Job, swarm: Any, count: float, dt: float, limit: float) -> None:
    """The exact step of ``d log N = r log(K / N) dt + sigma dW``, counted with lognormal error.

    The new size is drawn given the count (the optimal proposal), so the filter holds however precise
    the counts are. A zero is a value below `limit`.
    """
    (taken, key, new, weights), (old, ancestors, params) = job, swarm
    for _ in range(0, len(new), BLOCK):
        start = BLOCK * _claim(taken)
        if start >= len(new):
            break
        state = stream(key, start // BLOCK)
        for j in range(start, min(start + BLOCK, len(new))):
            row = 0 if len(params) == 1 else j
            r, capacity, sigma, sigma_y = params[row, 0], params[row, 1], params[row, 2], params[row, 3]
            z, state = normal(state)
            mean = math.log(old[ancestors[j], 0] / capacity) * math.exp(-r * dt)
            variance, weights[j] = sigma**2 * -math.expm1(-2 * r * dt) / (2 * r), 0.0
            if count > 0:
                miss, total = math.log(count / capacity) - mean, variance + sigma_y**2
                weights[j] = -(miss * miss / total + math.log(2 * np.pi * total)) / 2 - math.log(count)
                mean, variance = mean + miss * variance / total, variance * sigma_y**2 / total
            offset = mean + math.sqrt(variance) * z
            new[j, 0] = capacity * math.exp(min(max(offset, -300.0), 300.0))
            if count == 0:
                weights[j] = np.log(math.erfc((offset - math.log(limit / capacity)) / (sigma_y * math.sqrt(2))) / 2)
