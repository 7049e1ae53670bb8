"""The rate equation and its noise, as parts of the engine.

The inputs are the size at each lag of the delay, if there is one, and last the present size.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numba import uintp

from gradmatch.core.arrays import Floats, Indices
from gradmatch.dynamics.spread import spread_lags
from gradmatch.latent.banded import kernel
from gradmatch.latent.parts.field import Derivatives, Field
from gradmatch.latent.parts.noise import StepContext
from gradmatch.latent.parts.scheme import GAUSS
from gradmatch.rates.refinement.curves import DELAY, SPREAD, Curves
from gradmatch.rates.refinement.lattice import Lattice

# Three Gauss-Hermite nodes and their weights, which average a cubic over a normal distribution exactly.
_NODES, _WEIGHTS = (0.0, -(3**0.5), 3**0.5), (2 / 3, 1 / 6, 1 / 6)


@kernel
def _add_splines(
    breaks: Floats,
    cubics: Floats,
    combined: Floats,
    curves: Indices,
    weights: Floats,
    x: Floats,
    sd: Floats,
    sums: Floats,
    slopes: Floats,
    basis: Floats,
) -> None:
    """Add the weighted sum, over the first axis of `x`, of splines through the origin. `curves` says which.

    `cubics` are the pieces of the basis functions, and `combined` those of each spline. A spline continues as a
    straight line at each end. The first parts, so many as `sd` has rows, are averaged over normal errors in `x`.
    `slopes` gets each part's derivative. Unless `basis` is empty, it gets the same sum of each spline's basis
    functions, averaged over the last axis.
    """
    piece, last, size = 0, len(cubics) - 1, len(cubics) + 2
    for m in range(len(x)):
        curve = uintp(curves[m])
        for i in range(x.shape[1]):
            error = sd[m, i] if m < len(sd) else 0.0
            for q in range(x.shape[2]):
                value = slope = 0.0
                for node in range(3 if error else 1):
                    at, weight = x[m, i, q] + _NODES[node] * error, weights[m] * (_WEIGHTS[node] if error else 1.0)
                    inside = 0.0 if at < 0 else breaks[last + 1] if at > breaks[last + 1] else at
                    while piece > 0 and inside < breaks[uintp(piece)]:
                        piece -= 1
                    while piece < last and inside >= breaks[uintp(piece + 1)]:
                        piece += 1
                    p = uintp(piece)
                    u, beyond = inside - breaks[p], at - inside
                    # The powers of u, each continued along its tangent.
                    u1, u2, u3 = u + beyond, u * (u + 2 * beyond), u * u * (u + 3 * beyond)
                    c1, c2, c3 = combined[curve, p, 1], combined[curve, p, 2], combined[curve, p, 3]
                    value += weight * (combined[curve, p, 0] + c1 * u1 + c2 * u2 + c3 * u3)
                    slope += weight * (c1 + u * (2 * c2 + 3 * u * c3))
                    if len(basis):
                        share, first = weight / x.shape[2], curves[m] * size + piece - 1
                        for j in range(4):
                            c0, c1, c2, c3 = cubics[p, j, 0], cubics[p, j, 1], cubics[p, j, 2], cubics[p, j, 3]
                            if piece or j:  # the first B-spline is left out, since it is not zero at the origin
                                basis[i, uintp(first + j)] += share * (c0 + c1 * u1 + c2 * u2 + c3 * u3)
                sums[i, q] += value
                slopes[m, i, q] = slope


_EXACT = np.zeros((0, 0))  # as the standard deviations of inputs that are not averaged over


@dataclass(frozen=True, eq=False)
class RateEquation:
    """Births less deaths, or net growth, plus the further terms.

    The first curve may be averaged over normal errors of `input_sd`. Deaths bend too gently for that to matter.
    """

    lattice: Lattice
    curves: Curves
    spread: bool | float  # of the delay: True if it is estimated
    n_lags: int  # that stand for a spread

    @cached_property
    def lag_weights(self) -> Floats:
        """Of the inputs of the first curve."""
        return spread_lags(0.0, self.n_lags)[2] if self.spread and self.delayed else np.ones(1)

    @cached_property
    def delayed(self) -> bool:
        return len(self.curves.names) > 1

    @cached_property
    def _parts(self) -> tuple[Indices, Floats]:
        """For each input, its curve and its signed weight."""
        deaths = np.ones(int(self.delayed), np.intp)
        return np.append(np.zeros(len(self.lag_weights), np.intp), deaths), np.append(self.lag_weights, -deaths)

    @property
    def field(self) -> Field:
        return Field([self], (0,) * len(self._parts[0]), self._lags, averaged=lambda sd: [_Averaged(self, sd)])

    @cached_property
    def _last_lags(self) -> dict[tuple[float, float], tuple[Floats, Floats | None]]:
        """Those of the last delay and spread, which a round asks for several times."""
        return {}

    def _lags(self, params: Floats) -> tuple[Floats, Floats | None]:
        if not self.delayed:
            return np.zeros(1), None
        (shortest, longest), last = self.lattice.lags, self._last_lags
        delay = params[DELAY] if shortest < longest else shortest
        spread = params[SPREAD] if self.spread is True else self.spread
        if (found := last.get((delay, spread))) is None:
            shares, slopes = spread_lags(spread, self.n_lags)[:2] if self.spread else (np.ones(1), np.zeros(1))
            by_param = np.zeros((len(shares) + 1, len(params)))
            by_param[:-1, SPREAD] = delay * slopes * (self.spread is True)
            by_param[:-1, DELAY] = shares * (shortest < longest)
            last.clear()
            found = last[delay, spread] = np.append(delay * shares, 0), by_param if by_param.any() else None
        return found

    def before_start(self, params: Floats) -> Floats:
        """For each step, the share of its births whose parents lived before the first count."""
        grid, weights = self.lattice.grid, self.lag_weights
        age = grid.steps - grid.first[grid.segment[grid.steps]] + 0.5
        return np.interp(age, self._lags(params)[0][:-1], 1 - np.cumsum(weights) + weights / 2, right=0)

    @cached_property
    def _pieces(self) -> tuple[Floats, Floats, Floats]:
        """The breaks and `Curves.local_cubics`; and what turns a rate's coefficients into its own pieces."""
        cubics = self.curves.local_cubics
        combining = np.zeros((len(cubics) + 3, len(cubics), 4))
        for piece, own in enumerate(cubics):
            combining[piece : piece + 4, piece] = own
        return self.curves.basis.breaks, cubics, combining[1:].reshape(len(cubics) + 2, -1)

    def rates(self, own: slice, sizes: Floats, params: Floats, input_sd: Floats, with_basis: bool) -> Derivatives:
        """The curves' part in the equation, through the inputs that are `own`, which have these `sizes`."""
        (breaks, cubics, combining), (curves, weights), count = self._pieces, self._parts, 1 + self.delayed
        combined = (params[: count * len(combining)].reshape(count, -1) @ combining).reshape(count, -1, 4)
        basis, sd = np.zeros((sizes.shape[1] * with_basis, len(params))), input_sd[: len(self.lag_weights)]
        found = Derivatives(np.zeros(sizes.shape[1:]), np.empty(sizes.shape), basis)
        _add_splines(breaks, cubics, combined, curves[own], weights[own], np.ascontiguousarray(sizes), sd, *found)
        return found

    def _evaluate(self, inputs: Floats, params: Floats, input_sd: Floats, with_basis: bool) -> Derivatives:
        value, by_input, by_param = found = self.rates(slice(None), inputs, params, input_sd, with_basis)
        if len(per_capita := self.curves.per_capita):
            own, terms = slice(DELAY - len(per_capita), DELAY), self.lattice.terms
            gain = (terms @ (params[own] * per_capita))[:, None]
            value += (terms @ (params[own] * (1 - per_capita)))[:, None] + gain * inputs[-1]
            by_input[-1] += gain
            if with_basis:
                by_param[:, own] = terms * np.where(per_capita, inputs[-1].mean(axis=1, keepdims=True), 1)
        return found

    def value(self, inputs: Floats, params: Floats, input_sd: Floats = _EXACT) -> Floats:
        return self._evaluate(inputs, params, input_sd, with_basis=False).value

    def derivatives(self, inputs: Floats, params: Floats, input_sd: Floats = _EXACT) -> Derivatives:
        return self._evaluate(inputs, params, input_sd, with_basis=True)


class _Averaged(NamedTuple):
    """An equation with its `input_sd`."""

    equation: RateEquation
    input_sd: Floats

    def value(self, inputs: Floats, params: Floats) -> Floats:
        return self.equation.value(inputs, params, self.input_sd)

    def derivatives(self, inputs: Floats, params: Floats) -> Derivatives:
        return self.equation.derivatives(inputs, params, self.input_sd)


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
        equation, (_, states, inputs, input_sd, params) = self.equation, context
        sizes = np.sqrt(states[:, 0] ** 2 + input_sd[-1] ** 2)
        rates = [sizes]
        if equation.delayed:
            births = equation.rates(slice(-1), inputs[:-1], params, input_sd, with_basis=False).value
            deaths = equation.rates(slice(-1, None), sizes[None, :, None], params, _EXACT, with_basis=False).value
            # At the mean per-capita rate. Otherwise the curve could build a wall to excuse one crash from a peak.
            rates = [births @ GAUSS.weights, sizes * (np.abs(deaths).sum() / sizes.sum())]
        flows = np.abs(rates) + 1e-9
        third = flows.sum(axis=0) if self.demographic else np.ones(len(sizes))
        # Births from parents that were never counted are as unsure as births are varied.
        unknown = equation.before_start(params) * flows[0].std() if equation.spread else np.zeros(len(sizes))
        return unknown[:, None] ** 2, np.array([*flows**2, third]).T[:, None]
