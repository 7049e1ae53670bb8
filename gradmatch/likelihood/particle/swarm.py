"""Compiled operations on a whole swarm of particles."""

import math

import numpy as np

from gradmatch.core.arrays import Floats, Indices
from gradmatch.core.kernels.elementary import exp, kernel
from gradmatch.likelihood.particle.models.variates import State, normal

LOG, LOGIT = 1, 2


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


@kernel
def perturb(state: State, swarm: Floats, ancestors: Indices, sd: Floats, transforms: Indices) -> tuple[Floats, Floats]:
    """One random-walk step of each particle's inherited parameters: transformed, and on their own scale."""
    moved, natural = np.empty_like(swarm), np.empty_like(swarm)
    for j in range(len(swarm)):
        for k in range(len(sd)):
            z, state = normal(state)
            moved[j, k] = value = swarm[ancestors[j], k] + sd[k] * z
            if transforms[k] == LOG:
                value = math.exp(value)
            elif transforms[k] == LOGIT:
                value = 1 / (1 + math.exp(-value))
            natural[j, k] = value
    return moved, natural
