"""Anderson's acceleration of the rounds (Walker and Ni 2011).

A round holds the weights and the Laplace term's slope fixed, so near the mode it can overshoot in one direction and
creep in another. The last few rounds show how the move depends on the point, and so where it would be zero.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.latent.iterate import CORRELATIONS, VARIANCES, Iterate
from gradmatch.latent.newton import Proposal, nearest_allowed
from gradmatch.latent.parts.model import Model
from gradmatch.latent.variances import LONGEST_STEP, VarianceScore

_MEMORY = 5  # rounds: few directions misbehave, and older rounds describe another place
_RIDGE = 1e-3  # of the squared changes in the move, since those are only nearly linear
_LONGEST = 10.0  # times the round's own move


def _flat(model: Model, iterate: Iterate) -> Floats:
    """The parameters, the log variances, any log duration of the noise, and the states."""
    duration = [-np.log(1 - iterate.correlation)] * model.noise.autocorrelated
    return np.concatenate([iterate.params, np.log(iterate.variances), duration, iterate.states.ravel()])


def accelerated(old: Iterate, new: Iterate, proposal: Proposal, score: VarianceScore) -> Iterate:
    """`new` came from `old` by a whole step of `proposal` and `score`. It is moved on to where the rounds point."""
    model, here = proposal.system.model, _flat(proposal.system.model, old)
    new = replace(new, history=(*old.history[1 - _MEMORY :], (here, (_flat(model, new) - here) / old.damping)))
    upper, root = proposal.factor
    cuts = np.cumsum([len(old.params), len(score.score)])

    def whiten(rows: Floats) -> Floats:
        params, logs, states = np.hsplit(rows, cuts)
        spread = new.state_sd.ravel() * np.sqrt(new.state_sd.size)
        scaled = params @ upper.T, logs * np.sqrt(np.diag(score.information))
        return np.hstack([*scaled, states / spread])

    points, moves = map(np.array, zip(*new.history, strict=True))
    if (extra := _extrapolation(points, moves, whiten, old.damping)) is None:
        return new
    params, logs, states = np.split(extra / max(np.abs(extra[slice(*cuts)]).max(initial=0) / LONGEST_STEP, 1), cuts)
    variances = np.clip(new.variances * np.exp(logs[: len(new.variances)]), *VARIANCES)
    correlation = np.clip(1 - (1 - new.correlation) * np.exp(-logs[-1]), *CORRELATIONS) if new.correlation else 0.0
    own = zip(new.sites, model.variance_slices[1:], strict=False)
    return replace(
        new,
        states=new.states + states.reshape(new.states.shape),
        params=nearest_allowed(model.parameters, root, upper @ (new.params + params)),
        variances=variances,
        correlation=float(correlation),
        sites=tuple(replace(sites, dispersions=variances[part]) for sites, part in own),
    )


def _extrapolation(points: Floats, moves: Floats, whiten: Callable[[Floats], Floats], share: float) -> Floats | None:
    """What to add to the `share` of the last move that was taken, if the rounds agree on anything."""
    if len(points) < 2:
        return None
    white, ends = whiten(moves), np.diff(points + share * moves, axis=0)
    changes, last = np.diff(white, axis=0), white[-1]
    products = changes @ changes.T
    weights = np.linalg.solve(products + np.diag(_RIDGE * np.diag(products) + 1e-300), changes @ last)
    whole = share * last - weights @ whiten(ends)
    # Going against the move would lead to a saddle as readily as to the mode.
    return -weights @ ends if whole @ last > 0 and whole @ whole < _LONGEST**2 * (last @ last) else None
