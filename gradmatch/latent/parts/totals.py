"""Observations that are the integral of a function over a window of time.

The scheme's own points and weights take the integral, so a total of a flow agrees with what the steps make of that
flow. A total's row involves every node in its window, and the band of the normal matrix is as wide as the longest.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gradmatch.core.arrays import Floats, Indices
from gradmatch.latent.parts.field import Function
from gradmatch.latent.parts.grid import Grid, counting
from gradmatch.latent.parts.scheme import Scheme


@dataclass(frozen=True, eq=False)
class Totals:
    """The points of all the windows, in one run. Each lies a `share` of the way from its `node` to the next.

    It belongs to the window numbered in `window`, and stands for a `duration`. `nodes` has a row for each window,
    which is filled out with its last node.
    """

    nodes: Indices
    window: Indices
    node: Indices
    share: Floats
    time: Floats
    duration: Floats

    @classmethod
    def over(cls, grid: Grid, scheme: Scheme, segment: Indices, since: Floats, until: Floats) -> Self:
        """Each window begins and ends on a node."""
        first, last = (np.round(grid.position(segment, each)).astype(np.intp) for each in (since, until))
        nodes = np.minimum(first[:, None] + np.arange((last - first).max() + 1), last[:, None])
        window = np.arange(len(first)).repeat(last - first)
        node, count = first[window] + counting(last - first), len(scheme.points)
        step = np.searchsorted(grid.steps, node)
        time, duration = scheme.times(grid)[step].ravel(), np.outer(grid.durations[step], scheme.weights).ravel()
        return cls(nodes, window.repeat(count), node.repeat(count), np.tile(scheme.points, len(node)), time, duration)

    def _inputs(self, states: Floats) -> Floats:
        return ((1 - self.share) * states[self.node].T + self.share * states[self.node + 1].T)[..., None]

    def _summed(self, rates: Floats) -> Floats:
        return np.add.reduceat((rates.T * self.duration).T, np.flatnonzero(np.diff(self.window, prepend=-1)))

    def value(self, function: Function, states: Floats, params: Floats, logged: bool) -> Floats:
        """`function` has a row for each point."""
        total = self._summed(function.value(self._inputs(states), params)[:, 0])
        return np.log(total) if logged else total

    def derivatives(
        self, function: Function, states: Floats, params: Floats, logged: bool
    ) -> tuple[Floats, Floats, Floats]:
        """The `value`, and its derivatives by the states at the `nodes` (windows, nodes, states) and the parameters."""
        rates, by_input, by_param = function.derivatives(self._inputs(states), params)
        total = self._summed(rates)
        value, factor = (np.log(total), 1 / total) if logged else (total, np.ones(total.shape))
        by_state, place = np.zeros((*self.nodes.shape, len(by_input))), self.node - self.nodes[self.window, 0]
        for side, share in enumerate((1 - self.share, self.share)):
            np.add.at(by_state, (self.window, place + side), (by_input[..., 0] * share * self.duration).T)
        return value[:, 0], by_state * factor[..., None], self._summed(by_param) * factor
