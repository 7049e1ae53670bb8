"""The rate equation and its noise, as parts of the engine.

The inputs are the size at each lag of the delay, if there is one, and last the present size.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.dynamics.spread import spread_lags
from gradmatch.latent.banded import kernel
from gradmatch.latent.parts.field import Derivatives, Field
from gradmatch.latent.parts.noise import StepContext
from gradmatch.rates.refinement.curves import DELAY, SPREAD, Curves
from gradmatch.rates.refinement.lattice import Lattice

# Three Gauss-Hermite nodes and their weights, which average a cubic over a normal distribution exactly.
_NODES, _WEIGHTS = (0.0, -(3**0.5), 3**0.5), (2 / 3, 1 / 6, 1 / 6)


@kernel
def _add_spline(
    breaks: Floats,
    cubics: Floats,
    coefficients: Floats,
    x: Floats,
    sd: Floats,
    weights: Floats,
    sums: Floats,
    slopes: Floats,
    basis: Floats,
) -> None:
    """Add the weighted sum, over the first axis of `x`, of a spline through the origin.

    The spline continues as a straight line at each end, and is averaged over normal errors of `sd` in `x`. `slopes`
    gets each part's derivative. Unless `basis` is empty, it gets the same sum of each basis function, averaged over
    the last axis.
    """
    piece = 0
    for m, i, q in np.ndindex(x.shape):
        for node in range(3 if sd[m, i] else 1):
            size, weight = x[m, i, q] + _NODES[node] * sd[m, i], weights[m] * (_WEIGHTS[node] if sd[m, i] else 1.0)
            inside = 0.0 if size < 0 else breaks[-1] if size > breaks[-1] else size
            while piece > 0 and inside < breaks[piece]:
                piece -= 1
            while piece < len(cubics) - 1 and inside >= breaks[piece + 1]:
                piece += 1
            u = inside - breaks[piece]
            for j in range(0 if piece else 1, 4):
                c1, c2, c3 = cubics[piece, j, 1], cubics[piece, j, 2], cubics[piece, j, 3]
                slope = c1 + u * (2 * c2 + 3 * u * c3)
                value = cubics[piece, j, 0] + u * (c1 + u * (c2 + u * c3)) + slope * (size - inside)
                sums[i, q] += weight * coefficients[piece + j - 1] * value
                slopes[m, i, q] += weight * coefficients[piece + j - 1] * slope
                if len(basis):
                    basis[i, piece + j - 1] += weight * value / x.shape[2]


@dataclass(frozen=True, eq=False)
class RateEquation:
    """Births less deaths, or net growth, plus the further terms."""

    lattice: Lattice
    curves: Curves
    spread: bool | float  # of the delay: True if it is estimated
    n_lags: int  # that stand for a spread
    input_sd: Floats | None = None

    @cached_property
    def arguments(self) -> list[tuple[slice, Floats]]:
        """For each curve, its inputs and their signed weights."""
        if len(self.curves.names) == 1:
            return [(slice(1), np.ones(1))]
        weights = spread_lags(0.0, self.n_lags)[2] if self.spread else np.ones(1)
        return [(slice(len(weights)), weights), (slice(-1, None), -np.ones(1))]

    @property
    def field(self) -> Field:
        inputs = (0,) * sum(len(weights) for _, weights in self.arguments)
        return Field([self], inputs, self._lags, averaged=lambda sd: [replace(self, input_sd=sd)])

    def _lags(self, params: Floats) -> tuple[Floats, Floats | None]:
        if len(self.arguments) == 1:
            return np.zeros(1), None
        (shortest, longest), by_param = self.lattice.lags, np.zeros((len(self.arguments[0][1]) + 1, len(params)))
        delay, shares = params[DELAY] if shortest < longest else shortest, np.ones(1)
        if self.spread:
            shares, slopes, _ = spread_lags(params[SPREAD] if self.spread is True else self.spread, self.n_lags)
            by_param[:-1, SPREAD] = delay * slopes * (self.spread is True)
        by_param[:-1, DELAY] = shares * (shortest < longest)
        return np.append(delay * shares, 0), by_param if by_param.any() else None

    def before_start(self, params: Floats) -> Floats:
        """For each step, the share of its births whose parents lived before the first count."""
        grid = self.lattice.grid
        if not self.spread:
            return np.zeros(len(grid.steps))
        age, weights = grid.steps - grid.first[grid.segment[grid.steps]] + 0.5, self.arguments[0][1]
        return np.interp(age, self._lags(params)[0][:-1], 1 - np.cumsum(weights) + weights / 2, right=0)

    def curve(self, k: int, sizes: Floats, params: Floats, with_basis: bool = True) -> Derivatives:
        """The k-th curve's part in the equation. `sizes` are its own inputs, and `by_param` is on its coefficients."""
        (inputs, weights), basis, own = self.arguments[k], self.curves.basis, params[self.curves.model.slices[k]]
        # Deaths bend too gently for the average to matter.
        sd = np.zeros(sizes.shape[:2]) if k or self.input_sd is None else self.input_sd[inputs]
        rows, cubics = sizes.shape[1] * with_basis, self.curves.local_cubics
        found = Derivatives(np.zeros(sizes.shape[1:]), np.zeros(sizes.shape), np.zeros((rows, len(own))))
        _add_spline(basis.breaks, cubics, own, np.ascontiguousarray(sizes), sd, weights, *found)
        return found

    def _evaluate(self, inputs: Floats, params: Floats, with_basis: bool) -> Derivatives:
        parts = [self.curve(k, inputs[own], params, with_basis) for k, (own, _) in enumerate(self.arguments)]
        value, by_input = np.sum([part.value for part in parts], axis=0), np.vstack([part.by_input for part in parts])
        columns = [part.by_param for part in parts]
        if len(per_capita := self.curves.per_capita):
            further, terms = params[DELAY - len(per_capita) : DELAY], self.lattice.terms
            gain = (terms @ (further * per_capita))[:, None]
            value += (terms @ (further * (1 - per_capita)))[:, None] + gain * inputs[-1]
            by_input[-1] += gain
            columns += [terms * np.where(per_capita, inputs[-1].mean(axis=1, keepdims=True), 1)] * with_basis
        return Derivatives(value, by_input, np.hstack([*columns, np.zeros((len(columns[0]), 2))]))

    def value(self, inputs: Floats, params: Floats) -> Floats:
        return self._evaluate(inputs, params, with_basis=False).value

    def derivatives(self, inputs: Floats, params: Floats) -> Derivatives:
        return self._evaluate(inputs, params, with_basis=True)


@dataclass(frozen=True, eq=False)
class RateNoise:
    """Noise in proportion to each rate (with no delay, to the size), and a third part.

    That is a constant background or, if `demographic`, a variance in proportion to the births and deaths.
    """

    equation: RateEquation
    demographic: bool
    autocorrelated: bool

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.equation.curves.names, "demographic" if self.demographic else "background")

    def variance_parts(self, context: StepContext) -> tuple[Floats, Floats]:
        equation, (lagged, _) = replace(self.equation, input_sd=context.input_sd), self.equation.arguments[0]
        sizes = np.hypot(context.states, context.input_sd[-1:].T)
        if len(equation.arguments) == 1:
            rates = sizes
        else:
            births = equation.curve(0, context.inputs[lagged], context.params, with_basis=False).value.mean(axis=1)
            # At the mean per-capita rate. Otherwise the curve could build a wall to excuse one crash from a peak.
            deaths = np.abs(equation.curve(1, sizes[None], context.params, with_basis=False).value).sum()
            rates = np.column_stack([births, sizes * deaths / sizes.sum()])
        rates = np.abs(rates) + 1e-9
        third = rates.sum(axis=1) if self.demographic else np.ones(len(rates))
        # Births from parents that were never counted are as unsure as births are varied.
        unknown = equation.before_start(context.params) * np.std(rates[:, 0])
        return unknown[:, None] ** 2, np.column_stack([rates**2, third])[:, None]
