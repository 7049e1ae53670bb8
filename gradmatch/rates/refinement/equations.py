"""The residuals of the refinement, and their derivatives in the states and the parameters.

The parameters are the curves' coefficients and then the lag, in steps.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gradmatch.core.arrays import Floats, Indices
from gradmatch.rates.refinement.curves import Curves, pieces
from gradmatch.rates.refinement.kernels import curve_at
from gradmatch.rates.refinement.lattice import POINTS, Lattice, lag_stencil, stencil

_NOW = stencil(POINTS)[1]
_LATER = _NOW[:, 2:].sum(axis=1)
_STEP = np.array([0.0, -1.0, 1.0, 0.0])


@dataclass(frozen=True)
class Evaluated:
    """`rates[k]` holds curve k's value, slope and curvature at the quadrature points `sizes[k]`."""

    residuals: Floats
    index: Indices
    lag_weights: Floats
    sizes: list[Floats]
    rates: list[Floats]
    designs: list[Floats]
    gain: Floats  # the further terms' per-capita rate


@dataclass(frozen=True, eq=False)
class Equations:
    lattice: Lattice
    curves: Curves
    y: Floats

    @cached_property
    def guess(self) -> Floats:
        return self.lattice.first_guess(self.y)

    @cached_property
    def kinds(self) -> tuple[slice, slice]:
        """The rows of the steps, and of the counts."""
        steps = len(self.lattice.steps)
        return slice(steps), slice(steps, steps + len(self.y))

    @cached_property
    def _linear(self) -> tuple[Indices, Floats, Floats]:
        """The states, weights and targets of the counts and the loose steps."""
        lattice, columns = self.lattice, np.arange(9)
        first, weights = stencil(lattice.position[lattice.rows])
        index = np.vstack([first[:, None] + np.minimum(columns, 3), lattice.loose[:, None] + np.minimum(columns, 1)])
        steps = np.tile(np.pad([-1.0, 1.0], (0, 7)), (len(lattice.loose), 1))
        return (
            index,
            np.vstack([np.pad(weights, ((0, 0), (0, 5))), steps]),
            np.append(self.y, np.diff(self.guess)[lattice.loose]),
        )

    @cached_property
    def loose_variance(self) -> Floats:
        pace = np.convolve(np.abs(np.diff(self.guess)), np.ones(5) / 5, "same")
        return (0.7 * pace + 0.05 * self.guess[:-1] + 0.002)[self.lattice.loose] ** 2

    @cached_property
    def signs(self) -> list[int]:
        return [term.sign for term in self.curves.model.terms[: len(self.curves.names)]]

    def _curve(self, k: int, params: Floats, sizes: Floats, order: int, shares: Floats) -> tuple[Floats, Floats]:
        basis = self.curves.basis
        return curve_at(basis.breaks, pieces(basis)[0], params[self.curves.model.slices[k]], sizes, order, shares)

    def evaluate(self, x: Floats, params: Floats) -> Evaluated:
        steps, (index, weights, targets) = self.lattice.steps, self._linear
        first, lag_weights = lag_stencil(params[-1])
        own = steps[:, None] + np.append(np.arange(-1, 3), np.minimum(first + np.arange(5), 2))
        now = x[own[:, :4]] @ _NOW.T
        sizes = [x[own[:, 4:]] @ lag_weights.T, now][-len(self.signs) :]
        halves = np.full(now.shape, 0.5)
        rates, designs = map(
            list, zip(*(self._curve(k, params, size, 0, halves) for k, size in enumerate(sizes)), strict=True)
        )
        further, per_capita = params[-1 - len(self.curves.per_capita) : -1], self.curves.per_capita
        gain = self.lattice.terms @ (further * per_capita)
        change = sum(sign * rate[0] @ [0.5, 0.5] for sign, rate in zip(self.signs, rates, strict=True))
        change += self.lattice.terms @ (further * (1 - per_capita)) + gain * (now @ [0.5, 0.5])
        linear = np.einsum("ij,ij->i", x[index[:, :4]], weights[:, :4]) - targets
        residuals = np.append(x[steps + 1] - x[steps] - change, linear)
        return Evaluated(residuals, np.vstack([own, index]), lag_weights, sizes, rates, designs, gain)

    def _self_slope(self, at: Evaluated) -> Floats:
        """Of the rate of change in the present size, at each quadrature point."""
        return self.signs[-1] * at.rates[-1][1] + at.gain[:, None]

    def _parameter_columns(self, at: Evaluated, size: int) -> Floats:
        """The derivatives of the steps' residuals in the coefficients."""
        columns = np.zeros((len(at.gain), size))
        for sign, design, part in zip(self.signs, at.designs, self.curves.model.slices, strict=False):
            columns[:, part] = -sign * design
        if further := len(self.curves.per_capita):
            by = np.where(self.curves.per_capita, at.sizes[-1].mean(axis=1, keepdims=True), 1)
            columns[:, -1 - further : -1] = -self.lattice.terms * by
        return columns

    def derivatives(self, at: Evaluated, x: Floats, params: Floats) -> tuple[Floats, Floats]:
        """The weights on `at.index`, and a column for each parameter followed by the residuals."""
        steps, weights = self.kinds[0], np.vstack([np.zeros((len(at.gain), 9)), self._linear[1]])
        weights[steps, :4] = _STEP - self._self_slope(at) / 2 @ _NOW
        columns = np.zeros((len(weights), len(params) + 1))
        columns[steps, :-1] = self._parameter_columns(at, len(params))
        if len(self.signs) > 1:
            weights[steps, 4:] = -at.rates[0][1] / 2 @ at.lag_weights
            if np.ptp(self.lattice.lags):
                columns[steps, -2] = (
                    at.rates[0][1] * (x[at.index[steps, 4:]] @ lag_stencil(params[-1], True)[1].T)
                ).mean(axis=1)
        columns[:, -1] = at.residuals
        return weights, columns

    def _stretch(self, at: Evaluated) -> Floats:
        """How each step's residual responds to its later states."""
        return np.maximum(1 - self._self_slope(at) @ _LATER / 2, 0.5)

    def log_jacobian(self, at: Evaluated) -> float:
        """Of the map from the steps' noise to the states."""
        return float(np.log(self._stretch(at)).sum())

    def bias(
        self, at: Evaluated, x: Floats, params: Floats, covariances: Floats, swelling: Floats
    ) -> tuple[Floats, Floats]:
        """The slope of Laplace's term in the parameters and in the states.

        The best-fitting trajectory is smoother than the true one, so fitting to it alone flattens the
        curves. The marginal likelihood adds half the log determinant of the states' curvature, less that of
        the map from noise to states. `covariances` are those of each step's residual, over its variance,
        with the states in it. `swelling` is how the log of its standard deviation grows with the present
        size: the noise then moves its own weight, which the map must allow for too.
        """
        slopes, pulls, index = np.zeros(len(params)), np.zeros((len(covariances), 9)), at.index[self.kinds[0]]
        implicit = _LATER / self._stretch(at)[:, None]
        now = (implicit - covariances[:, :4] @ _NOW.T) / 2
        parts = [(-covariances[:, 4:] @ at.lag_weights.T / 2, slice(4, 9), at.lag_weights), (now, slice(4), _NOW)]
        for k, (shares, columns, weights) in enumerate(parts[-len(self.signs) :]):
            slopes[self.curves.model.slices[k]] = self._curve(k, params, at.sizes[k], 1, self.signs[k] * shares)[1].sum(
                axis=0
            )
            pulls[:, columns] = self.signs[k] * shares * at.rates[k][2] @ weights
        if size := len(self.curves.per_capita):
            slopes[-1 - size : -1] = now.sum(axis=1) @ self.lattice.terms * self.curves.per_capita
        if np.ptp(self.lattice.lags):
            earlier, (_, slope, bend) = lag_stencil(params[-1], True)[1].T, at.rates[0]
            slopes[-1] = np.sum(
                slope * (covariances[:, 4:] @ earlier) / 2 - bend * parts[0][0] * (x[index[:, 4:]] @ earlier)
            )
        slopes += swelling / 2 @ self._parameter_columns(at, len(params))
        return slopes, np.bincount(index.ravel(), pulls.ravel(), len(x)).astype(float)
