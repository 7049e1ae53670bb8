"""The arithmetic and functions that a formula may use, each with its derivatives."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, xlogy

from gradmatch.dynamics.spread import spread_lags


class Operation(NamedTuple):
    """`value(*args)`, and `partials(value, *args)`, which has a derivative for each argument."""

    value: Callable[..., Any]
    partials: Callable[..., tuple[Any, ...]]


_UNARY = {
    "exp": Operation(np.exp, lambda y, x: (y,)),
    "expm1": Operation(np.expm1, lambda y, x: (y + 1,)),
    "log": Operation(np.log, lambda y, x: (1 / x,)),
    "log1p": Operation(np.log1p, lambda y, x: (1 / (1 + x),)),
    "log10": Operation(np.log10, lambda y, x: (1 / (x * np.log(10)),)),
    "sqrt": Operation(np.sqrt, lambda y, x: (0.5 / y,)),
    "abs": Operation(np.abs, lambda y, x: (np.sign(x),)),
    "sin": Operation(np.sin, lambda y, x: (np.cos(x),)),
    "cos": Operation(np.cos, lambda y, x: (-np.sin(x),)),
    "tan": Operation(np.tan, lambda y, x: (1 + y**2,)),
    "atan": Operation(np.arctan, lambda y, x: (1 / (1 + x**2),)),
    "tanh": Operation(np.tanh, lambda y, x: (1 - y**2,)),
    "logistic": Operation(expit, lambda y, x: (y * (1 - y),)),
    "step": Operation(lambda x: np.heaviside(x, 0.5), lambda y, x: (0.0,)),
}
_BINARY = {
    "min": Operation(np.minimum, lambda y, a, b: (1.0 * (a <= b), 1.0 * (a > b))),
    "max": Operation(np.maximum, lambda y, a, b: (1.0 * (a >= b), 1.0 * (a < b))),
}


@cache
def _weights(n_lags: int) -> Any:
    return spread_lags(0.0, n_lags)[2]


def _spread_weights(term: Any) -> Any:
    """Those of the lags along the term's first axis."""
    return _weights(len(term)).reshape(-1, *[1] * (term.ndim - 1))


OPERATIONS = {
    "spread": Operation(lambda term: (_spread_weights(term) * term).sum(axis=0), lambda y, x: (_spread_weights(x),)),
    "+": Operation(lambda first, *rest: sum(rest, first), lambda y, *terms: (1.0,) * len(terms)),
    "negative": Operation(np.negative, lambda y, x: (-1.0,)),
    "*": Operation(np.multiply, lambda y, a, b: (b, a)),
    "/": Operation(np.divide, lambda y, a, b: (1 / b, -y / b)),
    "**": Operation(np.power, lambda y, a, b: (b * np.power(a, b - 1), xlogy(y, np.abs(a)))),
    **_UNARY,
    **_BINARY,
}
# The number of arguments of each function that a formula may name.
FUNCTIONS = dict.fromkeys(_UNARY, 1) | dict.fromkeys(_BINARY, 2)
