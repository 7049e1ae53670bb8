"""Newton steps on a particle filter's likelihood, to finish what iterated filtering began.

Resampling makes a swarm drift at random, so with many parameters it stops a few log-likelihood
units short. Here filters are run at pairs of points on either side of the estimate. The differences
give each count's score; their sum is the gradient and their outer product is the information
(Berndt, Hall, Hall and Hausman's method). The later points are averaged, which cancels their noise
(Polyak and Ruppert's method).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.core.parallel import in_threads
from gradmatch.core.seeds import generator
from gradmatch.data.counts import Counts
from gradmatch.likelihood.particle.allocation import allocate
from gradmatch.likelihood.particle.filtering import filter_once
from gradmatch.likelihood.particle.if2 import Parametrisation

# In standard errors: how far the pairs lie from the estimate, and the longest step. The likelihood is
# nearly quadratic so far out, and its differences stand clear of a filter's noise.
_REACH, _LONGEST = 2.0, 3.0
# On the transformed scale: the first guess at a standard error, and the largest that is believed.
_FIRST_ERROR, _LARGEST_ERROR = 0.04, 0.7
# One count's log-likelihood may differ by this much within a pair; more is a filter's collapse.
_COLLAPSE = 8.0


class Newton(NamedTuple):
    """`shortfall` is the rise in log-likelihood that the last steps' mean gradient still promises."""

    point: Floats
    information: Floats
    shortfall: float


def newton(
    scale: Parametrisation,
    start: Floats | Newton,
    counts: Counts,
    *,
    particles: int,
    shares: Floats | None,
    steps: int,
    seed: int,
    workers: int = 1,
    advance: Callable[[int], None] = lambda _: None,
) -> Newton:
    """Step from a point, or on from an earlier run. Each step runs two filters for every free parameter."""
    random, size, axes = generator(seed), int(scale.free.sum()), np.diag(scale.steps)[scale.free]
    resumed = isinstance(start, Newton)
    point, information = start[:2] if isinstance(start, Newton) else (start, np.eye(size) / _FIRST_ERROR**2)

    def conditional(task: tuple[Floats, int, int]) -> Floats:
        at, step, number = task
        # The first steps only have to come near, and their noise is not averaged into the estimate.
        sizes = allocate(particles if step >= steps // 2 - 1 else max(particles // 2, 2), shares)
        return np.maximum(filter_once(scale.at(at), counts, sizes, generator(seed, step, number)), -1e300)

    gradients, path = [], []
    for step in range(steps):
        rotation = np.linalg.qr(random.normal(size=(size, size)))[0]
        shifts = _REACH * rotation @ np.linalg.inv(np.linalg.cholesky(information))
        tasks = [(point + shift, step, k) for k, shift in enumerate(np.vstack([shifts, -shifts]) @ axes)]
        ahead, behind = np.split(np.array(in_threads(conditional, tasks, workers)), 2)
        scores = np.linalg.solve(2 * shifts, np.clip(ahead - behind, -_COLLAPSE, _COLLAPSE))
        centred = scores - scores.mean(axis=1, keepdims=True)
        latest = centred @ centred.T + np.eye(size) / _LARGEST_ERROR**2
        information = latest if step < 2 and not resumed else (information + latest) / 2
        gradients.append(scores.sum(axis=1))
        move = np.linalg.solve(information, gradients[-1])
        gain = min(1, _LONGEST / np.sqrt(max(move @ information @ move, 1e-300)))
        point = point + gain * move @ axes
        path.append(point)
        advance(1)
    gradient = np.mean(gradients[steps // 2 :], axis=0)
    return Newton(
        np.mean(path[max(steps // 2 - 1, 0) :], axis=0),
        information,
        float(gradient @ np.linalg.solve(information, gradient) / 2),
    )
