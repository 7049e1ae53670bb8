"""Which links to keep: a stepwise search by information criterion.

A link is dropped by holding its parameter at zero, so every candidate is the same compiled
likelihood. The curvature at the current model predicts what each single change would gain, and
starts the candidates' climbs so well that each takes a few dozen evaluations. The likeliest changes
are tried first, and all the rest before the search ends.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from gradmatch.core.arrays import Floats, Indices, Mask
from gradmatch.likelihood.marss.fitting.em import initial_inverse_hessian
from gradmatch.likelihood.marss.fitting.maximum import hessian_at
from gradmatch.likelihood.marss.kernels.quasi_newton import bfgs
from gradmatch.likelihood.marss.model.problem import MarssProblem

# The changes with the best predicted gain are tried first, and swaps are limited, only to save time.
_FIRST_TRIED, _MOST_SWAPS = 4, 150


@dataclass(frozen=True)
class LinkSet:
    free: Mask
    point: Floats
    score: float


class Stepwise:
    """`links` are the parameters that may be zero, and `cost` is the criterion's penalty for a number of parameters."""

    def __init__(self, problem: MarssProblem, links: Indices, cost: Callable[[int], float]) -> None:
        self.problem, self.links, self.cost, self.fitted = problem, links, cost, 0

    def _fit(self, free: Mask, point: Floats, metric: Floats, steps: int, tolerance: float) -> LinkSet:
        point, loglik, _, _ = bfgs(self.problem.likelihood, point * free, metric, steps, tolerance)
        self.fitted += 1
        proper = loglik > -np.inf and not self.problem.is_degenerate(point)
        return LinkSet(free, point, self.cost(int(free.sum())) - 2 * loglik if proper else np.inf)

    def settle(self, free: Mask, point: Floats) -> LinkSet:
        """A full fit, from a point with its variances lifted off zero."""
        point = self.problem.off_boundary(point * free)
        if not self.problem.loglik(point) > -np.inf:
            return LinkSet(free, point, np.inf)
        information = _absolute_inverse(initial_inverse_hessian(self.problem, point))
        return self._fit(free, point, _metric(information, free), 2000, 1e-5)

    def descend(self, current: LinkSet, swaps: bool = False) -> LinkSet:
        """Change one link at a time, or with `swaps` also two, while that lowers the criterion."""
        while current.score < np.inf and (better := self._improve(current, swaps)) is not None:
            current = min(better, self.settle(better.free, better.point), key=lambda each: each.score)
        return current

    def _improve(self, current: LinkSet, swaps: bool) -> LinkSet | None:
        hessian = hessian_at(self.problem, current.point)
        axes = np.linalg.inv(hessian.directions)
        information = axes.T * hessian.sizes @ axes
        inverse = _metric(information, current.free)
        # What Wald's test expects from dropping each kept link, and the score test from adding each other.
        alone = np.diag(information) - np.einsum("ij,jk,ki->i", information, inverse, information, optimize=True)
        gains = np.where(
            current.free,
            -(current.point**2) / np.maximum(np.diag(inverse), 1e-300),
            hessian.gradient**2 / np.maximum(np.abs(alone), 1e-100),
        )
        size = int(current.free.sum())
        gains += self.cost(size) - np.where(current.free, self.cost(size - 1), self.cost(size + 1))
        singles = [[k] for k in self.links[np.argsort(-gains[self.links])]]
        pairs = [[j, k] for j in self.links for k in self.links if swaps and current.free[j] and not current.free[k]]
        pairs.sort(key=lambda pair: -gains[pair].sum())

        def attempt(changed: Sequence[int]) -> LinkSet:
            free, point = current.free.copy(), current.point
            free[changed] ^= True
            for k in (k for k in changed if current.free[k]):
                # The others make up for a dropped link as far as they can.
                shifted = point - inverse[k] * point[k] / inverse[k, k]
                point = max(point * free, shifted * free, key=self.problem.loglik)
            return self._fit(free, point, _metric(information, free), 60, 2e-3)

        for batch in (singles[:_FIRST_TRIED], singles[_FIRST_TRIED:], pairs[:_MOST_SWAPS]):
            best = min(map(attempt, batch), key=lambda each: each.score, default=current)
            if best.score < current.score - 0.01:
                return best
        return None


def _absolute_inverse(matrix: Floats) -> Floats:
    scale = np.maximum(np.abs(np.diag(matrix)), 1e-100) ** 0.5
    sizes, directions = np.linalg.eigh(matrix / np.outer(scale, scale))
    directions = directions / scale[:, None]
    return directions / np.maximum(np.abs(sizes), 1e-10) @ directions.T


def _metric(information: Floats, free: Mask) -> Floats:
    """The inverse information of the free parameters, with zeros for the held ones."""
    metric = np.zeros(information.shape)
    metric[np.ix_(free, free)] = _absolute_inverse(information[np.ix_(free, free)])
    return metric
