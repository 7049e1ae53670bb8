"""The curvature of the marginal likelihood, by differences of its gradient.

Gauss-Newton's curvature leaves out that of the Laplace term, and so the information that is lost by not knowing the
states and the random effects. In many short series that can be half of it.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.latent.iterate import Iterate
from gradmatch.latent.linearised import Linearised, linearised_at
from gradmatch.latent.newton import Point, proposal_at
from gradmatch.latent.parts.blocks import dense
from gradmatch.latent.parts.model import DivergenceError, Model
from gradmatch.latent.posterior import Posterior
from gradmatch.latent.solver import renewed_sites
from gradmatch.latent.variances import variance_score

_STEP = 0.05  # standard errors
# Gauss-Newton errs in only a few directions. The search for them ends at a correction this small, or after so many.
_NEGLIGIBLE, _MOST_DIRECTIONS = 0.02, 8
_LEAST = 0.1  # share of the information that is kept: with less, the likelihood is too flat for a parabola


@np.errstate(all="ignore")
def with_observed_information(posterior: Posterior) -> Posterior:
    """With further columns in its `full_root`, along which the likelihood is flatter than Gauss-Newton's has it."""
    model, iterate, own = posterior.model, posterior.iterate, posterior._curvature
    if not (posterior.converged and posterior.laplace_corrected):
        return posterior
    # A root of the joint covariance of the parameters and the log variances.
    sizes, axes = np.linalg.eigh(posterior.log_variance_covariance)
    fixed = dense(own.root[:, : model.blocks.fixed])
    of_params = np.hstack([fixed, own.of_variances])
    of_variances = np.hstack([np.zeros((len(sizes), fixed.shape[1])), axes * np.sqrt(np.abs(sizes))])
    start, leverage = posterior.system, posterior.system.leverage(own.root)

    def gradient(direction: Floats) -> Floats:
        move, logs = of_params @ direction, of_variances @ direction
        by_variances = start.regress((start.residuals(move) * (start.weighting.shares @ logs))[:, None])[0][:, 0]
        moved = _followed(start, iterate, move, start.shift(move) - by_variances, leverage, logs)
        moved = _settled(model, moved, leverage)
        proposal = proposal_at(linearised_at(model, moved), moved, corrected=True)
        score = variance_score(proposal, moved.params, moved.variances).score
        return np.asarray(proposal.full_gradient @ of_params - score @ of_variances)

    try:
        here = gradient(np.zeros(of_params.shape[1]))
        shares, axes = _extremes(lambda direction: (gradient(_STEP * direction) - here) / _STEP, len(here))
    except (DivergenceError, np.linalg.LinAlgError):
        return posterior
    further = axes[:, shares < 1] * np.sqrt(1 / np.maximum(shares[shares < 1], _LEAST) - 1)
    covariance = posterior.log_variance_covariance + (of_variances @ further) @ (of_variances @ further).T
    return replace(
        posterior,
        _curvature=own._replace(of_variances=np.hstack([own.of_variances, of_params @ further])),
        log_variance_covariance=covariance,
        log_variance_se=dict(zip(model.variance_names, np.sqrt(np.diag(covariance)).tolist(), strict=True)),
    )


def _extremes(product: Callable[[Floats], Floats], size: int) -> tuple[Floats, Floats]:
    """Those eigenvalues and vectors of a symmetric matrix that are not 1, from its `product` with a few (Lanczos)."""
    basis, excesses, direction = np.zeros((size, 0)), list[Floats](), np.ones(size)
    while len(excesses) < min(size, _MOST_DIRECTIONS) and np.linalg.norm(direction) > _NEGLIGIBLE:
        basis = np.column_stack([basis, direction / np.linalg.norm(direction)])
        excesses.append(product(basis[:, -1]) - basis[:, -1])
        direction = excesses[-1] - basis @ (excesses[-1] @ basis)
    inner = np.array(excesses) @ basis
    sizes, axes = np.linalg.eigh((inner + inner.T) / 2)
    return 1 + sizes, basis @ axes


def _settled(model: Model, iterate: Iterate, leverage: Floats) -> Iterate:
    """After one round that takes the states and any random effects to their mode."""
    system = linearised_at(model, iterate)
    if not model.blocks.random:
        return _followed(system, iterate, 0 * iterate.params, system.to_mode(), leverage)
    proposal = proposal_at(system, iterate, corrected=True)
    random = proposal.factor.root[:, model.blocks.fixed :]
    move = -random @ (proposal.full_gradient @ random)
    return _followed(system, iterate, move, system.shift(move), leverage)


def _followed(
    system: Linearised, iterate: Iterate, move: Floats, shift: Floats, leverage: Floats, logs: Floats | float = 0.0
) -> Iterate:
    """After a move of the parameters and the log variances, and a `shift` of the states. The working values follow."""
    variances = iterate.variances * np.exp(logs)
    states, params = iterate.states - shift.reshape(iterate.states.shape), iterate.params + move
    raw = system.raw_residuals - np.vecdot(system.raw_weights, shift[system.raw_index])
    raw += system.model.blocks.spread(system.raw_columns, system.model.row_segments) @ move
    sites = renewed_sites(system.model, iterate, Point(states, params, raw, 1.0), leverage, variances)
    return replace(iterate, states=states, params=params, variances=variances, sites=sites)
