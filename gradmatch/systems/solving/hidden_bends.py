"""The doubt about a curve that its smoothing hides.

Where the data give only weak evidence of a bend, a curve is smoothed to nearly a straight line, and its standard errors
are nearly a line's. So each is set beside a far rougher curve, and the two are averaged by their marginal likelihoods,
with the likelihood taken as quadratic. The estimate stays, and its covariance grows to the average's mean square.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from gradmatch.core.arrays import Floats
from gradmatch.latent.newton import prior_rows
from gradmatch.latent.parts.blocks import dense
from gradmatch.splines.program import nearest_within
from gradmatch.systems.problem.curves import KNOTS, CurveSpace
from gradmatch.systems.search.modes import Mode

# The variance of the rough curve's bend at each knot, over the curve's mean square: each may be a step of about the
# curve's own height. Then the prior odds on it, which are high because so rough a curve is easily ruled out. They were
# set on simulations, to widen the bands of odd curves most and those of textbook ones least (docs/performance).
_ROUGHNESS, _LOG_ODDS = 5000.0, float(np.log(4))
_NEGLIGIBLE = 0.01  # a share of a variance


def hidden_bends(mode: Mode) -> Floats | None:
    """Further columns for the root of the unknowns' covariance. Surfaces and pooled groups get none."""
    equations, posterior = mode.equations, mode.posterior
    model, params = posterior.model, posterior.params
    spaces = {name: space for name, space in equations.spaces.items() if isinstance(space, CurveSpace)}
    if equations.blocks.random or not (spaces and posterior.converged):
        return None
    prior = prior_rows(model, params, posterior.iterate.variances[model.variance_slices[-1]])
    # At the mode, only a shape that binds leaves a gradient.
    gradient = prior.added_to(posterior.gradient, params)
    columns = []
    for name, space in spaces.items():
        own, levels = equations.parts[name], np.eye(len(equations.factors[name].levels))
        size = np.mean((np.kron(levels, space.functions(space.sites)) @ params[own]) ** 2)
        bends = _ROUGHNESS * size * (space.n_knots + 2) / (KNOTS + 2) * space.innovations @ space.innovations.T
        smooth = dense(posterior.penalty_rows[f"curve {name}"])[:, own]
        loosening = np.kron(levels, np.eye(len(bends)) + bends / posterior.variances[f"curve {name}"])
        covariances = posterior.root @ posterior.root[own].T
        shapes = np.asarray(np.kron(levels, space.constraints), float)
        curve = Smoothed(params[own], covariances[own], gradient[own], shapes, smooth)
        columns.append(covariances @ np.linalg.solve(curve.covariance, curve.further_root(loosening)))
    return found if (found := np.hstack(columns)).size else None


class Smoothed(NamedTuple):
    """A curve's posterior, under a prior in which ``bends @ coefficients`` is standard normal.

    `gradient` is that of minus its log density, and ``shapes @ coefficients`` is never negative.
    """

    coefficients: Floats
    covariance: Floats
    gradient: Floats
    shapes: Floats
    bends: Floats

    def further_root(self, loosening: Floats) -> Floats:
        """Of what is added to the covariance by the rival prior, in which the bends have the covariance `loosening`."""
        freed = self.bends.T @ (self.bends - np.linalg.solve(loosening, self.bends))
        # In the coordinates of `root` the present posterior is standard normal, and in those of `turn` the rival is.
        root, identity = np.linalg.cholesky(self.covariance), np.eye(len(freed))
        sizes, axes = np.linalg.eigh(identity - root.T @ freed @ root)
        turn = axes / np.sqrt(np.maximum(sizes, np.finfo(float).eps))
        downhill = (freed @ self.coefficients - self.gradient) @ root @ turn
        move = nearest_within(downhill, self.shapes @ root @ turn, np.minimum(-self.shapes @ self.coefficients, 0))
        gain = move @ downhill - move @ move / 2 + self.coefficients @ freed @ self.coefficients / 2
        weight = expit(_LOG_ODDS + gain + np.linalg.slogdet(turn)[1] - np.linalg.slogdet(loosening)[1] / 2)
        sizes, axes = np.linalg.eigh(weight * (turn @ (identity + np.outer(move, move)) @ turn.T - identity))
        return np.asarray(root @ axes[:, sizes > _NEGLIGIBLE] * np.sqrt(sizes[sizes > _NEGLIGIBLE]))
