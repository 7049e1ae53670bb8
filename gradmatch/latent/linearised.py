"""The least-squares problem of one round, with the states eliminated.

Each row is divided by its standard deviation. If the process noise is correlated, each step's row is then
replaced by the part that the step before does not predict.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from gradmatch.core.arrays import Floats, Indices
from gradmatch.latent import banded
from gradmatch.latent.iterate import Iterate, Weighting, weigh
from gradmatch.latent.parts.blocks import Matrix, row_squares
from gradmatch.latent.parts.model import DivergenceError, Model
from gradmatch.latent.parts.observations import WorkingValues
from gradmatch.latent.steps import StepDerivatives, Steps, differentiate, steps_at

_NEGLIGIBLE = 1e-9  # of a row's largest weight: what rounding leaves on the neighbours of an observed node


def observed_values(model: Model, states: Floats, params: Floats) -> list[Floats]:
    pairs = zip(model.observations, model.interpolations, strict=True)
    return [series.centre(states, params, interpolation) for series, interpolation in pairs]


def all_residuals(
    model: Model, sites: Sequence[WorkingValues], states: Floats, params: Floats, of_steps: Floats
) -> Floats:
    """Of every row, before weighting."""
    first = model.state_prior.first(params, len(model.blocks.own))[0]
    return _residuals(of_steps, observed_values(model, states, params), sites, states[model.grid.first] - first)


def _residuals(of_steps: Floats, fitted: Sequence[Floats], sites: Sequence[WorkingValues], of_first: Floats) -> Floats:
    of_series = [value - own.working.values for value, own in zip(fitted, sites, strict=True)]
    return np.concatenate([of_steps.ravel(), *of_series, of_first.ravel()])


class Linear(NamedTuple):
    """``offset + by_param @ move``, for a move of the parameters."""

    by_param: Matrix
    offset: Floats

    def __call__(self, move: Floats) -> Floats:
        return np.asarray(self.offset + self.by_param @ move)


@dataclass(frozen=True, eq=False)
class Linearised:
    """Before weighting, a row is ``raw_residuals + raw_weights @ dz[raw_index] + raw_columns @ dparams``.

    `raw_columns` are those of `Blocks`. `restraint` is a further precision of each state's move.
    """

    model: Model
    weighting: Weighting
    steps: StepDerivatives
    raw_index: Indices
    raw_weights: Floats
    raw_columns: Floats
    raw_residuals: Floats
    restraint: float = 0.0

    def under(self, model: Model) -> "Linearised":
        """For a model that differs only in its prior. All that has been worked out stays true, and is kept."""
        other = copy(self)
        vars(other)["model"] = model
        return other

    @cached_property
    def correlated(self) -> bool:
        return bool(self.weighting.correlation.any())

    @cached_property
    def gain(self) -> Floats:
        """Of each step's row: it restores a variance of 1 once the step before has been taken out."""
        return 1 / np.sqrt(1 - self.weighting.correlation**2)

    def earlier(self, rows: np.ndarray) -> np.ndarray:
        """For each step's row, that of the same state a step earlier."""
        rows, size = rows[self.model.step_rows], self.model.n_states
        return np.concatenate([rows[-size:], rows[:-size]])

    def later(self, rows: Floats) -> Floats:
        """The same a step later."""
        rows, size = rows[self.model.step_rows], self.model.n_states
        return np.concatenate([rows[size:], rows[:size]])

    def whiten(self, rows: Floats) -> Floats:
        return self._whiten_in_place(np.array(rows, float, order="C"))

    def _whiten_in_place(self, rows: Floats) -> Floats:
        white, size = rows.T, self.model.n_states
        white *= self.weighting.scale
        if self.correlated:
            own = white[..., self.model.step_rows]
            own[..., size:] -= self.weighting.correlation[size:] * own[..., :-size]
            own *= self.gain
        return rows

    @cached_property
    def rows(self) -> tuple[Indices, Floats]:
        """The states in each whitened row, and their weights. Those of the step before fill a second half."""
        weights, own = self.raw_weights * self.weighting.scale[:, None], self.model.step_rows
        if not self.correlated:
            return self.raw_index, weights
        index, earlier = self.raw_index.copy(), np.zeros(weights.shape)
        index[own] = np.where(self.model.follows[:, None], self.earlier(self.raw_index), index[own])
        earlier[own] = self.earlier(weights) * -(self.weighting.correlation * self.gain)[:, None]
        weights[own] *= self.gain[:, None]
        return np.concatenate([self.raw_index, index], axis=1), np.concatenate([weights, earlier], axis=1)

    @property
    def width(self) -> int:
        """Of the band of the states' normal matrix."""
        return 1 + max(self.steps.steps.stencil.reach + self.correlated * self.model.n_states, self.model.reach)

    @cached_property
    def factor(self) -> Floats:
        """The Cholesky factor of the states' normal matrix."""
        band = np.zeros((len(self.model.grid) * self.model.n_states, self.width))
        band[:, 0] = self.restraint
        banded.add_normal_matrix(*self.rows, band)
        factor, failed = lapack.dpbtrf(band.T, lower=1, overwrite_ab=1)
        if failed or not np.isfinite(factor[0].sum() + self.raw_columns.sum() + self.raw_residuals.sum()):
            raise DivergenceError("The estimated states broke down.")
        return factor.T

    def regress(self, columns: Floats) -> tuple[Floats, Floats]:
        """Regress whitened columns on the states. Returns the coefficients, and what is left of the columns.

        The columns are overwritten.
        """
        left, solved = np.ascontiguousarray(columns), np.zeros((len(self.factor), columns.shape[1]))
        banded.regress(*self.rows, self.factor, left, solved)
        return solved, left

    def to_mode(self) -> Floats:
        """The offset of `shift`, for those who need no more."""
        return self.regress(self.whiten(self.raw_residuals)[:, None])[0][:, 0]

    @cached_property
    def regressed(self) -> tuple[Floats, Floats]:
        """As `regress` gives them, of `raw_columns` and then the residuals."""
        return self.regress(self._whiten_in_place(np.concatenate([self.raw_columns, self.raw_residuals[:, None]], 1)))

    @cached_property
    def shift(self) -> Linear:
        """What is to be taken from the flattened states, to bring them to their mode."""
        model, solved = self.model, self.regressed[0]
        return Linear(model.blocks.spread(solved[:, :-1], model.grid.segment.repeat(model.n_states)), solved[:, -1])

    @cached_property
    def residuals(self) -> Linear:
        """The whitened rows, with the states at that mode."""
        left = self.regressed[1]
        return Linear(self.model.blocks.spread(left[:, :-1], self.model.row_segments), left[:, -1])

    @cached_property
    def inverse(self) -> Floats:
        """The states' covariance given the parameters, as `banded.invert` lays it out."""
        inverse = np.zeros((len(self.factor), 2 * self.factor.shape[1] - 1))
        banded.invert(self.factor, inverse, np.empty(self.factor.shape[1]))
        return inverse

    @cached_property
    def covariances(self) -> Floats:
        """Of each whitened row with the states in it, given the parameters."""
        found = np.zeros(self.rows[1].shape)
        banded.add_covariances(*self.rows, self.inverse, found)
        return found

    def laplace_slope(self) -> Floats:
        """`StepDerivatives.laplace_slope` by the parameters, with the states following them."""
        direct, by_state = self.laplace_slopes
        return direct - by_state @ self.shift.by_param

    @cached_property
    def laplace_slopes(self) -> tuple[Floats, Floats]:
        own, (steps, states, entries) = self.model.step_rows, self.steps.by_entry.shape
        covariances = self.covariances[own, :entries]
        if self.correlated:
            of_earlier = self.covariances[own, self.raw_index.shape[1] :][:, :entries]
            lead = self.weighting.correlation * self.gain
            covariances = covariances * self.gain[:, None] - self.later(of_earlier * lead[:, None])
        covariances = covariances * self.weighting.scale[own, None]
        return self.steps.laplace_slope(covariances.reshape(steps, states, entries))

    def leverage(self, root: Matrix | None = None) -> Floats:
        """Of each row. With no root of the parameters' covariance, those are taken as known."""
        of_states = np.einsum("ij,ij->i", self.covariances, self.rows[1])
        return of_states if root is None else of_states + row_squares(self.residuals.by_param @ root)

    def state_sd(self, root: Matrix | None = None) -> Floats:
        """Shaped (nodes, states), likewise."""
        variance = np.abs(self.inverse[:, self.factor.shape[1] - 1])
        if root is not None:
            variance = variance + row_squares(self.shift.by_param @ root)
        return np.sqrt(variance).reshape(-1, self.model.n_states)

    def prediction_errors(self) -> Floats:
        """Each whitened row's distance from what the rows before it in time predict, in standard deviations.

        The parameters are taken as known. A row that brings in a new state predicts nothing, and has 0.
        """
        return self.forward(-self.whiten(self.raw_residuals)[:, None])[0][:, 0]

    def forward(self, columns: Floats) -> tuple[Floats, Floats]:
        """What `prediction_errors` does to the residuals, done to any whitened columns, which are overwritten.

        With it comes each row's own standard deviation, as a share of that of its error of prediction.
        """
        index, weights = self.rows
        weights = weights * (np.abs(weights) > _NEGLIGIBLE * np.abs(weights).max(axis=1, keepdims=True))
        last = np.where(weights != 0, index, 0).max(axis=1) // self.model.n_states
        observed = np.zeros(len(last), bool)
        observed[self.model.step_rows.stop : self.model.first_rows.start] = True
        left, kept = np.ascontiguousarray(columns), np.ones(len(columns))
        band = np.zeros((len(self.model.grid) * self.model.n_states, self.width + left.shape[1]))
        banded.rotate_in(index, weights, np.lexsort((observed, last)), band, left, np.zeros(sum(band.shape)), kept)
        return left, kept

    def first_covariances(self) -> Floats:
        """Of each segment's first states, given the parameters."""
        own, middle = np.arange(self.model.n_states), self.factor.shape[1] - 1
        return self.inverse[self.model.grid.first[:, None, None] * len(own) + own[:, None], middle + own - own[:, None]]


def linearise(steps: Steps, states: Floats, sites: Sequence[WorkingValues], weighting: Weighting) -> Linearised:
    model, found, params = steps.model, differentiate(steps), steps.params
    pairs = zip(model.observations, model.interpolations, strict=True)
    fitted, by_state, by_param = zip(*[series.derivatives(states, params, each) for series, each in pairs], strict=True)
    first, first_by_param = model.state_prior.first(params, len(model.blocks.own))
    involved = [steps.stencil.involved.repeat(model.n_states, axis=0), *model.row_states]

    n_rows, width = model.first_rows.stop, max(each.shape[1] for each in involved)
    index, weights = np.empty((n_rows, width), np.intp), np.zeros((n_rows, width))
    columns = np.empty((n_rows, len(model.blocks.own)))
    for rows, own_index, own_weights, own_columns in zip(
        [model.step_rows, *model.series_rows, model.first_rows],
        involved,
        [found.by_entry, *by_state, np.ones(first.shape)],
        [found.by_param, *by_param, -first_by_param],
        strict=True,
    ):
        length, used = own_index.shape
        index[rows, :used], index[rows, used:] = own_index, own_index[:, -1:]
        weights[rows, :used] = own_weights.reshape(length, used)
        columns[rows] = own_columns.reshape(length, columns.shape[1])
    residuals = _residuals(found.residuals, fitted, sites, states[model.grid.first] - first)
    weighting = weighting.stiffened(found.stiffness.ravel())
    return Linearised(model, weighting, found, index, weights, columns, residuals)


def linearised_at(model: Model, iterate: Iterate) -> Linearised:
    steps = steps_at(model, iterate.states, iterate.params).averaged(iterate.state_sd)
    return linearise(steps, iterate.states, iterate.sites, weigh(model, iterate, steps))
