"""The part of the log growth rate that depends on the population's size."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.core.checks import number
from gradmatch.core.errors import InputError


@dataclass(frozen=True)
class Growth:
    """The Ricker's ``beta + gamma x``, a constant `beta`, or a user's function of x and named parameters."""

    start: dict[str, float]
    function: Callable[..., Any] | None = None

    @classmethod
    def given(cls, function: Callable[..., Any] | None, start: Mapping[str, float] | None) -> Self:
        if function is None and start is None:
            return cls({"beta": 0.0, "gamma": 0.0})
        if not callable(function) or not isinstance(start, Mapping) or not start:
            raise InputError(
                "Give growth, a function f(x, **params), together with start, its parameters' first values."
            )
        if not all(isinstance(name, str) for name in start):
            raise InputError("The keys of start must be the names of growth's parameters.")
        if taken := [name for name in start if name == "sigma" or (name[:3] in ("sin", "cos") and name[3:].isdigit())]:
            raise InputError(f"{taken[0]!r} names one of the model's own parameters. Choose another name.")
        return cls({name: number(value, name) for name, value in start.items()}, function)

    def __call__(self, x: Floats, values: Floats) -> Floats:
        if self.function is None:
            return self.slopes(x, values) @ values
        try:
            return np.broadcast_to(
                np.asarray(self.function(x, **dict(zip(self.start, values, strict=True))), float), x.shape
            )
        except (TypeError, ValueError) as error:
            raise InputError(
                f"growth(x, {', '.join(self.start)}) must take and return an array of sizes ({error})."
            ) from error

    def slopes(self, x: Floats, values: Floats) -> Floats:
        """A column for each parameter."""
        if self.function is None:
            return np.column_stack([np.ones(len(x)), x])[:, : len(values)]
        sizes = np.maximum(np.abs(values), 0.01 * np.abs(list(self.start.values())))
        steps = np.diag(1e-5 * np.where(sizes > 0, sizes, 1e-3))
        return np.column_stack([(self(x, values + h) - self(x, values - h)) / (2 * h.sum()) for h in steps])


CONSTANT = Growth({"beta": 0.0})
