"""The equations, discretised by the scheme: one residual for each step and state, with its derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.latent.parts.field import Derivatives, Function
from gradmatch.latent.parts.model import Model
from gradmatch.latent.stencil import Stencil, stencil_of

# For differences of first derivatives, in states of order 1: near the square root of the rounding error.
_DIFFERENCE = 1e-7
# A step of a state that grows by e-squared within it is singular. This keeps the log finite on the way back.
_LEAST_DETERMINANT = 1e-3


@dataclass(frozen=True, eq=False)
class Steps:
    """The field's inputs at given states and parameters. `entries` holds the states that `stencil` points to."""

    model: Model
    equations: Sequence[Function]
    params: Floats
    stencil: Stencil
    entries: Floats
    inputs: Floats
    lags_by_param: Floats | None

    @cached_property
    def inputs_by_lag(self) -> Floats:
        """The derivative of each input by its own lag."""
        return self.stencil.read(self.entries, by_lag=True)

    def input_sd(self, state_sd: Floats) -> Floats:
        """Shaped (inputs, steps). Neighbouring states are taken to err alike."""
        return np.abs(self.stencil.read(state_sd.take(self.stencil.involved)) @ self.model.scheme.weights)

    def averaged(self, state_sd: Floats) -> "Steps":
        """With the equations that `Field.averaged` gives, if there is one."""
        averaged = self.model.field.averaged
        return self if averaged is None else replace(self, equations=averaged(self.input_sd(state_sd)))

    def moved(self, states: Floats, params: Floats) -> "Steps":
        """The same equations at another point."""
        return steps_at(self.model, states, params, self.equations)

    def residuals(self, values: list[Floats] | None = None) -> Floats:
        """Shaped (steps, states). `values` are the equations', if they are at hand."""
        prior, weights = self.model.state_prior, self.model.scheme.weights
        values = values or [equation.value(self.inputs, self.params) for equation in self.equations]
        change = (np.array(values) @ weights * self.model.grid.factors).T
        taken = self.entries[:, self.stencil.end] - self.entries[:, self.stencil.start]
        return taken - np.where(prior.ungoverned, prior.increment, change)


def steps_at(model: Model, states: Floats, params: Floats, equations: Sequence[Function] | None = None) -> Steps:
    """The `equations` are the field's own, unless others are given."""
    lags, by_param = model.field.lags(params)
    reads = model.field.inputs, tuple(lags.tolist()), model.field.across
    stencil = stencil_of(model.grid, model.scheme, model.n_states, *reads)
    entries = states.take(stencil.involved)
    return Steps(model, equations or model.field.equations, params, stencil, entries, stencil.read(entries), by_param)


@dataclass(frozen=True, eq=False)
class StepDerivatives:
    """The residuals (steps, states), and their derivatives by the stencil's entries and in `Blocks`' columns."""

    steps: Steps
    equations: list[Derivatives]
    residuals: Floats
    by_entry: Floats
    by_param: Floats

    @property
    def _by_end(self) -> Floats:
        return self.by_entry[:, :, self.steps.stencil.end]

    @property
    def stiffness(self) -> Floats:
        """How many times the error of a state at the end of a step is its residual: 1 in a step that is short."""
        return np.abs(self._by_end.diagonal(axis1=1, axis2=2))

    @property
    def log_determinants(self) -> Floats:
        """Each step's part in `log_jacobian`."""
        return np.log(np.maximum(np.abs(_determinants(self._by_end)), _LEAST_DETERMINANT))

    def log_jacobian(self) -> float:
        """Of the map from the states to the steps' noise."""
        return float(self.log_determinants.sum())

    def laplace_slope(self, covariances: Floats) -> tuple[Floats, Floats]:
        """The slopes, by the parameters and by the flattened states, of what integrating out the states costs.

        That is half the log determinant of the states' normal matrix, less `log_jacobian`. The likeliest
        trajectory is smoother than the true one, so a fit without this term flattens the field. Its
        differential is ``sum(covariances * d(by_entry))``, where `covariances` (steps, states, entries) are
        those of each precision-weighted residual with its entries. For each equation that is the derivative
        of its first derivatives along one direction of its inputs, which one difference gives. The array is
        overwritten, since it is among the largest.
        """
        steps, stencil, model = self.steps, self.steps.stencil, self.steps.model
        directions, by_end = covariances, self._by_end
        directions[:, :, stencil.end] -= _inverses(by_end).mT
        by_param, by_entry = np.zeros(len(steps.params)), np.zeros(steps.entries.shape)
        for k, (equation, here) in enumerate(zip(steps.equations, self.equations, strict=True)):
            along, weights = stencil.read(directions[:, k]), model.point_weights[k]
            length = _DIFFERENCE / max(1.0, float(np.abs(along).max()))
            far = equation.derivatives(steps.inputs + length * along, steps.params)
            by_input = (far.by_input - here.by_input) * (weights / length)
            by_entry -= stencil.gather(by_input)
            lengths = model.step_lengths[k] / length
            by_param -= model.blocks.summed(lengths, far.by_param - here.by_param, model.step_segments)
            if steps.lags_by_param is not None:
                # A lag also moves the stencil under the field's slope.
                shifted = here.by_input * weights * stencil.read(directions[:, k], by_lag=True)
                by_lag = (by_input * steps.inputs_by_lag + shifted).sum(axis=(1, 2))
                by_param[model.blocks.places[0]] -= by_lag @ steps.lags_by_param
        size = len(model.grid) * model.n_states
        return by_param, np.bincount(stencil.involved.ravel(), by_entry.ravel(), size).astype(float, copy=False)


def _determinants(matrices: Floats) -> Floats:
    """LAPACK takes far longer over the smallest than their formulas do."""
    if matrices.shape[1] == 1:
        return matrices[:, 0, 0]
    if matrices.shape[1] == 2:
        return matrices[:, 0, 0] * matrices[:, 1, 1] - matrices[:, 0, 1] * matrices[:, 1, 0]
    return np.asarray(np.linalg.det(matrices))


def _inverses(matrices: Floats) -> Floats:
    """Likewise."""
    if matrices.shape[1] == 1:
        return 1 / matrices
    if matrices.shape[1] == 2:
        (a, c), (b, d) = matrices.T
        return np.asarray((np.array([[d, -c], [-b, a]]) / _determinants(matrices)).T)
    return np.asarray(np.linalg.inv(matrices))


def differentiate(steps: Steps) -> StepDerivatives:
    model, stencil = steps.model, steps.stencil
    found = [equation.derivatives(steps.inputs, steps.params) for equation in steps.equations]
    by_entry = np.empty((len(steps.entries), *stencil.differences.shape))
    by_param = np.empty((len(steps.entries), len(found), found[0].by_param.shape[1]))
    for k, each in enumerate(found):
        by_input = each.by_input * model.point_weights[k]
        np.subtract(stencil.differences[k], stencil.gather(by_input), out=by_entry[:, k])
        np.multiply(each.by_param, -model.step_lengths[k, :, None], out=by_param[:, k])
        if steps.lags_by_param is not None:
            by_param[:, k] -= np.vecdot(by_input, steps.inputs_by_lag).T @ steps.lags_by_param
    return StepDerivatives(steps, found, steps.residuals([each.value for each in found]), by_entry, by_param)
