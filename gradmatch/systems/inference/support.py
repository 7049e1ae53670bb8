"""Where the data put a curve's arguments, and so where a curve of two may be shown."""

import numpy as np

from gradmatch.core.arrays import Floats, Mask
from gradmatch.systems.estimate import SystemEstimate

_MARGIN = 0.04  # of each argument's range: enough to draw around the outermost points
_SIDES = 48  # of the polygon that is drawn around the data
_SLICES = (0.1, 0.5, 0.9)  # quantiles: far apart, but with data on both sides


def arguments_seen(estimate: SystemEstimate, curve: str) -> Floats:
    """At the nodes, with a row for each argument."""
    seen = estimate.equations.arguments(estimate.grid, estimate.states, estimate.unknowns)[curve]
    return np.atleast_2d(seen if seen.size else estimate.curves[curve]._space.sites)


def among(seen: Floats, pairs: Floats) -> Mask:
    """Which pairs lie within the convex hull of those `seen`, or just outside it. Both have a first axis of two.

    Arguments that go together, as a size and last year's do, leave the corners of their ranges empty.
    """
    angles = np.linspace(0, 2 * np.pi, _SIDES, endpoint=False)
    ranges = np.ptp(seen, axis=1)
    normals = np.column_stack([np.cos(angles), np.sin(angles)]) / np.where(ranges > 0, ranges, 1)
    return np.asarray((np.moveaxis(pairs, 0, -1) @ normals.T <= (normals @ seen).max(axis=1) + _MARGIN).all(axis=-1))


def mesh(seen: Floats, count: int) -> Floats:
    """So many even values over the range of each argument, crossed: shaped (2, count, count)."""
    return np.array(np.meshgrid(*(np.linspace(each.min(), each.max(), count) for each in seen), indexing="ij"))


def rounded(values: Floats, span: float) -> Floats:
    """To a hundredth of the `span` or a little less finely, so that a label is short and still exact."""
    return np.round(values, -int(np.floor(np.log10(span / 10)))) + 0.0 if span > 0 else values


def slices(seen: Floats, along: int) -> list[Floats]:
    """Lines of pairs across the data, along one argument, at a low, a middling and a high value of the other."""
    other = seen[1 - along]
    low, middle, high = np.quantile(other, _SLICES, method="nearest")
    low, high = (low, high) if low < high else (other.min(), other.max())
    levels = np.clip(rounded(np.array([low, middle, high]), high - low), other.min(), other.max())
    x, found = np.linspace(seen[along].min(), seen[along].max(), 201), []
    for level in np.unique(levels):
        pairs = np.roll([x, np.full(len(x), level)], along, axis=0)
        found.append(pairs[:, among(seen, pairs)])
    return found
