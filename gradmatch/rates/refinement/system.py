"""The least-squares problem of one round, with the states taken out.

Rows are divided by their standard deviations. If the process noise is correlated, each step's row is
then replaced by its part that the step before does not predict.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from gradmatch.core.arrays import Floats, Indices
from gradmatch.core.errors import FitError
from gradmatch.rates.refinement import kernels

# Where a step's nine states lie among the eleven that it shares with the step before, and where those of that one lie.
_OWN, _EARLIER = np.r_[1:5, 6:11], np.r_[0:4, 5:10]


class RunawayError(FitError):
    """The iteration has left the region where it means anything."""


@dataclass(frozen=True, eq=False)
class System:
    """`memory` is each step's correlation with the one before it; the steps are the first rows."""

    states: int
    scale: Floats
    memory: Floats
    raw_index: Indices
    raw_weights: Floats
    raw_columns: Floats

    @cached_property
    def _gain(self) -> Floats:
        return (1 - self.memory**2) ** -0.5

    def whiten(self, rows: Floats) -> Floats:
        white, steps = (rows.T * self.scale).T, len(self.memory)
        if self.memory.any():
            white[:steps] = ((white[:steps].T - self.memory * np.roll(white[:steps], 1, axis=0).T) * self._gain).T
        return white

    @cached_property
    def _earlier_weights(self) -> Floats:
        """Of the step before each step, in units of its standard deviation."""
        steps = len(self.memory)
        weights = np.zeros((steps, 11))
        weights[1:, _EARLIER] = self.raw_weights[: steps - 1] * self.scale[: steps - 1, None]
        return weights

    @cached_property
    def rows(self) -> tuple[Indices, Floats]:
        """The states in each whitened row, and their weights."""
        index, weights = self.raw_index[:, [0, 0, 1, 2, 3, 4, 4, 5, 6, 7, 8]].copy(), np.zeros((len(self.scale), 11))
        weights[:, _OWN], steps = self.raw_weights * self.scale[:, None], len(self.memory)
        index[:steps, [0, 5]] -= 1
        weights[:steps] = (weights[:steps] - self.memory[:, None] * self._earlier_weights) * self._gain[:, None]
        return np.ascontiguousarray(index), weights

    @cached_property
    def factor(self) -> Floats:
        width = int(np.ptp(self.rows[0][0]))
        factor, failed = lapack.dpbtrf(kernels.normal_band(*self.rows, self.states, width).T, lower=1)
        if failed or not np.isfinite(self.raw_columns).all():
            raise RunawayError("The refinement broke down. Check the delay and the sampling error.")
        return factor.T

    @cached_property
    def eliminated(self) -> tuple[Floats, Floats]:
        """How the states follow each column, and what is left of it."""
        return kernels.take_out(*self.rows, self.factor, self.whiten(self.raw_columns))

    @cached_property
    def _inverse(self) -> Floats:
        return kernels.inverse_band(self.factor)

    @cached_property
    def _covariances(self) -> Floats:
        return kernels.covariances(*self.rows, self._inverse)

    @property
    def step_covariances(self) -> Floats:
        """What `Equations.bias` needs."""
        steps = len(self.memory)
        own = self._covariances[:steps] * self._gain[:, None]
        return (own[:, _OWN] - np.roll(self.memory[:, None] * own[:, _EARLIER], -1, axis=0)) * self.scale[:steps, None]

    def uncertainty(self, root: Floats) -> tuple[Floats, Floats]:
        """Each state's standard deviation and each row's leverage, given the root of the parameters' covariance."""
        follow, spread = (part[:, :-1] @ root for part in self.eliminated)
        variance = self._inverse[:, self._inverse.shape[1] // 2] + np.einsum("ij,ij->i", follow, follow)
        return np.sqrt(variance), np.einsum("ij,ij->i", self._covariances, self.rows[1]) + np.einsum(
            "ij,ij->i", spread, spread
        )

    def about_noise(self, residuals: Floats, root: Floats, counts: slice, follows: Floats) -> tuple[Floats, Floats]:
        """The score and average information of the steps' correlation and of two log variances: theirs and the counts'.

        `follows` is 1 for each step that has one before it.
        """
        steps, (solved, left) = len(self.memory), self.eliminated
        white, spread, lead = self.whiten(residuals), left[:, :-1] @ root, follows * self._gain
        working = np.zeros((len(white), 3))
        working[:steps, 0] = np.roll(residuals[:steps] * self.scale[:steps], 1) * lead
        working[:steps, 1], working[counts, 2] = white[:steps] / 2, white[counts] / 2
        rest = kernels.take_out(*self.rows, self.factor, working)[1]
        earlier = np.roll(self.raw_columns[:steps, :-1] * self.scale[:steps, None], 1, axis=0)
        for k in _EARLIER:
            earlier -= self._earlier_weights[:, k, None] * solved[self.rows[0][:steps, k], :-1]
        hidden = np.sum(self._covariances[:steps] * self._earlier_weights, axis=1) + np.sum(
            earlier @ root * spread[:steps], axis=1
        )
        spare = 1 - self.uncertainty(root)[1]
        score = white @ working + [hidden @ lead, -spare[:steps].sum() / 2, -spare[counts].sum() / 2]
        return score, rest.T @ rest - (rest.T @ spread) @ (spread.T @ rest) + 1e-6 * np.eye(3)

    def log_volume(self) -> float:
        """What the rows' variances and the states' curvature add to the log marginal likelihood."""
        return float(np.log(self.scale).sum() + np.log(self._gain).sum() - np.log(self.factor[:, 0]).sum())
