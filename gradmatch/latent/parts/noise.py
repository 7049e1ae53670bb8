"""Process noise: the variance of what each step adds to each state, beyond the field.

The variance is a known part plus any number of components, each a shape times an unknown coefficient.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from gradmatch.core.arrays import Floats


class StepContext(NamedTuple):
    """What a shape may depend on.

    `widths` are those of the steps, and `states` those at their starts (steps, states): noise that grew with the states
    at its own end would be correlated with its weight, and would bias the field. `inputs` are the field's, `input_sd`
    (inputs, steps) is their uncertainty, and ``root @ root.T`` is the covariance of `params`.
    """

    widths: Floats
    states: Floats
    inputs: Floats
    input_sd: Floats
    params: Floats
    root: Floats


class ProcessNoise(Protocol):
    @property
    def names(self) -> tuple[str, ...]:
        """Of the components."""

    @property
    def autocorrelated(self) -> bool:
        """Whether the standardised noise is an AR(1) process, whose correlation is estimated."""

    def variance_parts(self, context: StepContext) -> tuple[Floats, Floats]:
        """The known variance (steps, states), and the components' shapes (steps, states, components)."""


@dataclass(frozen=True)
class Diffusion:
    """Noise whose variance grows in proportion to time.

    `variances` holds each state's per unit of time, or None to estimate it; with 0 the state follows its equation.
    The states numbered in `demographic` are the logs of sizes, and get a further variance that falls as one over
    the size, as that of independent births and deaths does.
    """

    variances: Sequence[float | None]
    demographic: Sequence[int] = ()
    autocorrelated: bool = False

    @property
    def _unknown(self) -> list[int]:
        return [k for k, variance in enumerate(self.variances) if variance is None]

    @property
    def names(self) -> tuple[str, ...]:
        return (*(f"diffusion {k}" for k in self._unknown), *(f"demographic {k}" for k in self.demographic))

    def variance_parts(self, context: StepContext) -> tuple[Floats, Floats]:
        states, unknown = context.states, self._unknown
        shapes = np.zeros((*states.shape, len(self.names)))
        shapes[:, unknown, range(len(unknown))] = context.widths[:, None]
        for column, k in enumerate(self.demographic, len(unknown)):
            shapes[:, k, column] = context.widths * np.exp(-states[:, k])
        return np.outer(context.widths, [variance or 0.0 for variance in self.variances]), shapes
