"""The value of a formula on arrays, and its derivatives by one backward pass over the tree."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from operator import mul
from typing import Any

import numpy as np

from gradmatch.systems.language.expressions import Node
from gradmatch.systems.language.operations import OPERATIONS

# Gives the value of a leaf: the time, a state, a covariate or a parameter.
Leaves = Callable[[Node], Any]
# Each curve as a function of (x, derivative). With two arguments x is a pair, and the derivative is by the 1st or 2nd.
Curves = Mapping[str, Callable[..., Any]]


def times(a: Any, b: Any) -> Any:
    """A product in which zero beats infinity: absent predators eat nothing, even at ``attack(prey / 0)``."""
    product = a * b
    if np.isnan(product).any():
        return np.where((a == 0) | (b == 0), 0.0, product)
    return product


def curve_input(values: list[Any], places: tuple[int, ...]) -> Any:
    """What a curve is called with, from the values of a formula's nodes and the places of its arguments."""
    return values[places[0]] if len(places) == 1 else np.array(np.broadcast_arrays(*(values[k] for k in places)))


@dataclass(frozen=True, eq=False)
class Formula:
    """A tree laid out as a list, in which each distinct node stands once, after its arguments.

    A node that is `spread` has a value for each lag of a spread delay, along a first axis.
    """

    nodes: tuple[Node, ...]
    arguments: tuple[tuple[int, ...], ...]
    spread: tuple[bool, ...]

    @staticmethod
    @lru_cache(maxsize=256)
    def of(tree: Node) -> "Formula":
        places = {node: k for k, node in enumerate(dict.fromkeys(tree.walk()))}
        arguments, spread = tuple(tuple(places[arg] for arg in node.args) for node in places), list[bool]()
        for node, own in zip(places, arguments, strict=True):
            spread.append(bool(node.cv) or (node.kind != "spread" and any(spread[k] for k in own)))
        return Formula(tuple(places), arguments, tuple(spread))

    @np.errstate(all="ignore")
    def values(self, leaves: Leaves, curves: Curves, product: Callable[[Any, Any], Any] = mul) -> list[Any]:
        """The value of each node. The last is the formula's."""
        values: list[Any] = []
        for node, places in zip(self.nodes, self.arguments, strict=True):
            if not places:
                values.append(np.float64(node.value) if node.kind == "number" else leaves(node))
            elif node.kind == "curve":
                values.append(curves[node.name](curve_input(values, places)))
            else:
                values.append(
                    (product if node.kind == "*" else OPERATIONS[node.kind].value)(*[values[k] for k in places])
                )
        return self.values(leaves, curves, times) if product is mul and _undefined(values[-1:]) else values

    def __call__(self, leaves: Leaves, curves: Curves) -> Any:
        return self.values(leaves, curves)[-1]

    @np.errstate(all="ignore")
    def derivatives(
        self, values: list[Any], curves: Curves, factor: Any = 1.0, product: Callable[[Any, Any], Any] = mul
    ) -> list[Any]:
        """The derivative of the formula by the value of each node, given `values`, times a `factor`."""
        slopes: list[Any] = [None] * (len(values) - 1) + [factor]
        for k in reversed(range(len(values))):
            node, places = self.nodes[k], self.arguments[k]
            if not places:
                continue
            args = [values[j] for j in places]
            if node.kind == "curve":
                partials = tuple(curves[node.name](curve_input(values, places), 1 + j) for j in range(len(args)))
            else:
                partials = OPERATIONS[node.kind].partials(values[k], *args)
            for j, partial in zip(places, partials, strict=True):
                if self.nodes[j].kind != "number":
                    slope = slopes[k] if node.kind == "+" else product(slopes[k], partial)
                    slope = slope.sum(axis=0) if self.spread[k] > self.spread[j] else slope
                    slopes[j] = slope if slopes[j] is None else slopes[j] + slope
        if product is mul and _undefined(s for s, own in zip(slopes, self.arguments, strict=True) if not own):
            return self.derivatives(values, curves, factor, times)
        return slopes


def _undefined(values: Iterable[Any]) -> bool:
    """`times` is several times slower than a plain product, so it is used only where this says that it is needed."""
    return bool(np.isnan(sum(each for each in values if each is not None)).any())
