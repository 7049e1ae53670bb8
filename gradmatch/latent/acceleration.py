"""Anderson's acceleration of the rounds (Walker and Ni 2011).

A round holds the weights and the Laplace term's slope fixed, so near the mode it can overshoot in one direction and
creep in another. The last few rounds show how the move depends on the point, and so where it would be zero.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.latent.iterate import CORRELATIONS, VARIANCES, Iterate
from gradmatch.latent.newton import Proposal, nearest_allowed
from gradmatch.latent.parts.blocks import solve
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
    history = (*old.history[1 - _MEMORY :], (here, (_flat(model, new) - here) / old.damping))
    (upper, root), logs_start, states_start = proposal.factor, len(old.params), len(old.params) + len(score.score)
    scale = np.concatenate([np.sqrt(score.information.diagonal()), new.state_sd.size**-0.5 / new.state_sd.ravel()])

    def whiten(rows: Floats) -> Floats:
        return np.concatenate([rows[..., :logs_start] @ upper.T, rows[..., logs_start:] * scale], axis=-1)

    if (extra := _extrapolation(history, whiten, old.damping)) is None:
        return replace(new, history=history)
    extra /= max(np.abs(extra[logs_start:states_start]).max(initial=0) / LONGEST_STEP, 1)
    params, logs, states = extra[:logs_start], extra[logs_start:states_start], extra[states_start:]
    variances = (new.variances * np.exp(logs[: len(new.variances)])).clip(*VARIANCES)
    correlation = np.clip(1 - (1 - new.correlation) * np.exp(-logs[-1]), *CORRELATIONS) if new.correlation else 0.0
    own = zip(new.sites, model.variance_slices[1:], strict=False)
    return replace(
        new,
        states=new.states + states.reshape(new.states.shape),
        params=nearest_allowed(model.parameters, root, upper @ (new.params + params)),
        variances=variances,
        correlation=float(correlation),
        sites=tuple(replace(sites, dispersions=variances[part]) for sites, part in own),
        history=history,
    )


def _extrapolation(
    history: Sequence[tuple[Floats, Floats]], whiten: Callable[[Floats], Floats], share: float
) -> Floats | None:
    """What to add to the `share` of the last move that was taken, if the rounds agree on anything."""
    if len(history) < 2:
        return None
    points, moves = np.array(history).swapaxes(0, 1)
    white, ends = whiten(moves), points + share * moves
    changes, last = white[1:] - white[:-1], white[-1]
    products = changes @ changes.T
    weights = solve(products + np.diag(_RIDGE * products.diagonal() + 1e-300), changes @ last)
    extra = weights @ (ends[:-1] - ends[1:])
    whole = share * last + whiten(extra)
    # Going against the move would lead to a saddle as readily as to the mode.
    return extra if whole @ last > 0 and whole @ whole < _LONGEST**2 * (last @ last) else None
