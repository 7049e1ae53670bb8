"""Textbook forms for a birth or death rate, in individuals per unit of time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gradmatch.core.arrays import Floats, as_floats
from gradmatch.core.checks import number


def encode(
    pieces: ArrayLike, *, decay: float = 0.0, half: float = np.inf, power: float = 1.0, floor: float = -np.inf
) -> Floats:
    """Describe a rate to the compiled solver.

    The rate is ``max(floor, cubic(x) * exp(-decay * x) / (1 + (x / half) ** power))``. Each row of
    `pieces` is where a cubic starts and its coefficients in ``x - start``, constant first.
    """
    return np.vstack([[decay, 1 / half, power, floor, 0.0], np.asarray(pieces, dtype=float)])


@dataclass(frozen=True)
class LinearRate:
    """``per_capita * x + crowding * x**2``: each individual's rate is a straight line in density.

    Parameters
    ----------
    per_capita : float
        Events per individual per unit of time at low density.
    crowding : float
        What each further individual adds to that.
    """

    per_capita: float
    crowding: float = 0.0

    def __post_init__(self) -> None:
        number(self.per_capita, "per_capita", at_least=0)
        number(self.crowding, "crowding", at_least=0)

    def __call__(self, x: ArrayLike) -> Any:
        density = as_floats(x, "x")
        return density * (self.per_capita + self.crowding * density)

    def _encoded(self) -> Floats:
        return encode([[0, 0, self.per_capita, self.crowding, 0]])


@dataclass(frozen=True)
class RickerRate:
    """``per_capita * x * exp(-x / scale)``.

    Parameters
    ----------
    per_capita : float
        Events per individual per unit of time at low density.
    scale : float
        The density at which the total rate peaks.
    """

    per_capita: float
    scale: float

    def __post_init__(self) -> None:
        number(self.per_capita, "per_capita", at_least=0)
        number(self.scale, "scale", above=0)

    def __call__(self, x: ArrayLike) -> Any:
        density = as_floats(x, "x")
        return self.per_capita * density * np.exp(-density / self.scale)

    def _encoded(self) -> Floats:
        return encode([[0, 0, self.per_capita, 0, 0]], decay=1 / self.scale)


@dataclass(frozen=True)
class HillRate:
    """``per_capita * x / (1 + (x / scale) ** power)``: Beverton-Holt for power 1, else Mackey-Glass.

    Parameters
    ----------
    per_capita : float
        Events per individual per unit of time at low density.
    scale : float
        The density at which the per-capita rate is halved.
    power : float
        How abruptly it falls.
    """

    per_capita: float
    scale: float
    power: float = 1.0

    def __post_init__(self) -> None:
        number(self.per_capita, "per_capita", at_least=0)
        number(self.scale, "scale", above=0)
        number(self.power, "power", above=0)

    def __call__(self, x: ArrayLike) -> Any:
        density = as_floats(x, "x")
        return self.per_capita * density / (1 + (density / self.scale) ** self.power)

    def _encoded(self) -> Floats:
        return encode([[0, 0, self.per_capita, 0, 0]], half=self.scale, power=self.power)
