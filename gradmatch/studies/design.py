"""How a known truth is sampled, whether it is one population or a system.

A truth gives the usual `length` and `interval`, reads the settings of its own kind of `sampling` error, and can
`observe` itself under a design.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from gradmatch.core.arrays import Floats, Mask
from gradmatch.core.checks import number, whole_number
from gradmatch.core.errors import InputError
from gradmatch.core.seeds import child_seed, generator
from gradmatch.data.sampling import Sampling


@dataclass(frozen=True)
class Trial:
    """One simulated series. `shared` lets estimators reuse work that they have in common.

    For a system, `counts` is a DataFrame and the next two are None.
    """

    counts: Any
    delay: float | None
    sampling: Any
    seed: int
    shared: dict[Any, Any] = field(default_factory=dict)

    def once(self, key: Any, make: Callable[[], Any]) -> Any:
        if key not in self.shared:
            self.shared[key] = make()
        return self.shared[key]


@dataclass(frozen=True)
class Design:
    """How a truth is counted. `sampling` is one population's error model, or the standard deviation of a system's."""

    length: int
    interval: float
    missed: float
    sampling: Any

    @classmethod
    def build(cls, settings: Mapping[str, Any], truth: Any) -> Self:
        """From any of length, interval, missed and the truth's `error_keys`."""
        length = whole_number(settings.get("length", truth.length), "length", at_least=2, at_most=truth.most_length)
        interval = number(settings.get("interval", truth.interval), "interval", above=0)
        missed = number(settings.get("missed", 0), "missed", at_least=0)
        if missed >= 1:
            raise InputError(f"missed is the share of counts that are missed, so it must be below 1, not {missed:g}.")
        return cls(length, interval, missed, truth.sampling(settings, length))

    @property
    def time(self) -> Floats:
        return np.arange(self.length, dtype=float) * self.interval

    def misses(self, seed: int, *shape: int) -> Mask:
        return generator(seed, 2).random(shape) < self.missed

    def observe(self, truth: Any, seed: int) -> tuple[Any, Any]:
        """What is observed, and the true sizes. Designs given one seed and interval watch the same run."""
        return truth.observe(self, seed)

    def trial(self, truth: Any, seed: int) -> Trial:
        sampling = self.sampling if isinstance(self.sampling, Sampling) else None
        return Trial(truth.observe(self, seed)[0], truth.delay, sampling, child_seed(seed, 3))
