"""Scoring counts by a linear Gaussian model of their logarithms.

The density of ``log y`` is divided by ``y`` (the Jacobian), which makes it one for the counts. Whole counts with zeros
are modelled as ``log(y + 1)``, and each gets the predicted probability of rounding to it, with zero taking the whole
lower tail. Those probabilities sum to one over 0, 1, 2, ... A zero among densities is a value below a detection limit.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from gradmatch.core.arrays import Floats, Indices, Mask
from gradmatch.core.errors import InputError
from gradmatch.data.counts import Counts
from gradmatch.inference.normal import NORMAL_95
from gradmatch.likelihood.arma.kalman import ArmaProcess, Predictions, run_filter
from gradmatch.likelihood.resolution import Resolution
from gradmatch.likelihood.time_grid import grid_places, later_than


@dataclass(frozen=True)
class LogSeries:
    """The counts that the filter sees, and the steps before each. The last ``len(rows)`` of them are scored."""

    count: Floats
    jumps: Floats
    step: float
    rows: Indices
    resolution: Resolution
    shift: float

    @classmethod
    def of(cls, counts: Counts, settings: Mapping[str, Any]) -> Self:
        """A fit's `settings` have an order unless it is of the Gompertz model, which can do without a grid."""
        continuous = "order" not in settings
        model = "The Gompertz model" if continuous else "Log-ARMA"
        rows, shift = np.flatnonzero(later_than(counts, settings["after"])), settings["shift"]
        if len(rows) < 3 or np.ptp(counts.count[rows]) == 0:
            raise InputError(f"{model} needs counts that vary, and there are {len(rows)} or they are constant.")
        used = np.flatnonzero(counts.observed) if settings.get("conditional") else rows
        resolution = Resolution(bool(shift or settings.get("rounded")), settings.get("detection_limit"))
        if not (shift or resolution.limit or counts.count[used].all()):
            raise InputError(f"{model} was fitted to a series without zeros, and gives a zero no probability.")
        places: np.ndarray
        try:
            places, step = grid_places(counts, model)
        except InputError:
            if not continuous:
                raise
            places, step = counts.time, 1.0
        jumps = np.diff(places[used], prepend=places[used[0]]).astype(float)
        usual = float(np.quantile(jumps[1:], 0.5, method="lower")) if continuous else 1.0
        return cls(counts.count[used], jumps / usual, step * usual, rows, resolution, shift)

    @cached_property
    def below(self) -> Mask:
        return self.count + self.shift == 0

    @cached_property
    def logs(self) -> Floats:
        return np.log(np.where(self.below, self.resolution.limit or 0.0, self.count + self.shift))

    @cached_property
    def centre(self) -> float:
        return float(self.logs.mean())

    @cached_property
    def spread(self) -> float:
        """The unit in which the search moves. It is not zero even if every count is at the detection limit."""
        return float(self.logs.std()) or 1.0

    @cached_property
    def _limits(self) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(self.resolution.limits(self.count) + self.shift, 0))

    def filter(self, process: ArmaProcess) -> Predictions:
        with np.errstate(all="ignore"):
            return run_filter(process, self.logs, self.below, self.jumps)

    def logliks(self, mean: Floats, variance: Floats) -> Floats:
        """Of every count that the filter sees, given these predictions of its log."""
        lower, upper = self._limits
        return Resolution.score(lower, upper, mean, np.sqrt(variance)) - np.where(lower == upper, self.logs, 0)

    def conditional(self, process: ArmaProcess) -> Floats:
        """For each set of parameters, the log-likelihood of each scored count given the earlier ones."""
        run = self.filter(process)
        return self.logliks(run.mean, run.variance)[:, -len(self.rows) :]

    def fitted(self, process: ArmaProcess) -> Floats:
        """The median and 95% limits of each scored count, given the earlier ones."""
        run = self.filter(process)
        logs = run.mean[0, :, None] + np.outer(np.sqrt(run.variance[0]), NORMAL_95)
        with np.errstate(over="ignore"):
            return np.maximum(np.exp(logs[-len(self.rows) :]) - self.shift, 0)
