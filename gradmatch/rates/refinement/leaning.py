"""How births and deaths lean: the normal priors that stand for their mixtures, beside the likelihood of a fit.

The engine fits under a leaning. The leaning is then renewed from that fit's likelihood, until the two agree.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.latent import solver
from gradmatch.latent.newton import nearest_allowed
from gradmatch.latent.parts.model import DivergenceError, Parameters
from gradmatch.latent.posterior import Posterior
from gradmatch.rates.refinement.curve_priors import mixture_of
from gradmatch.rates.refinement.curves import Curves
from gradmatch.rates.refinement.mixture import stand_in, whitening

_FIRST_DEPARTURE = 0.2  # from a Ricker curve: stiff, so that the states settle before the curves can bend
# Squared distances in standard errors, by which a renewal would move the parameters. Within the first it is not made,
# and within the second it is the last. Beyond the third, one that has to be the last has not converged.
_SETTLED, _NEARLY_SETTLED, _UNSETTLED = 0.3, 2.0, 9.0
# For each renewal, its share of the say and the engine's rounds after it. Two or three renewals are usual. A fit that
# needs more is slow, or is swinging between two ideas of a curve.
_SPELLS = ((1, 3), (1, 4), (1, 6), (1 / 2, 9), (1 / 2, 14), (1 / 3, 20), (1 / 4, 30))


class Lean(NamedTuple):
    """Both curves' `StandIn`s, on all the parameters. `form` is the likeliest of births, once the counts are asked."""

    rows: Floats
    target: Floats
    log_ratio: float
    excess: Floats
    form: str | None

    def beside(self, rest: Parameters) -> "ParametersWithLean":
        odds = rest.log_reweighting or (lambda params: 0.0)
        both = replace(
            rest,
            rows=np.vstack([self.rows, rest.rows]),
            target=np.append(self.target, rest.target),
            log_reweighting=lambda params: odds(params) + self.log_ratio,
        )
        return ParametersWithLean(**vars(both), lean=self, rest=rest)


@dataclass(frozen=True, eq=False, kw_only=True)
class ParametersWithLean(Parameters):
    """Parameters that keep their two parts, so that either can be changed."""

    lean: Lean
    rest: Parameters


def lean_of(found: Posterior) -> Lean | None:
    """None for net growth."""
    prior = found.model.parameters
    return prior.lean if isinstance(prior, ParametersWithLean) else None


def first_lean(curves: Curves, params: Floats) -> Lean:
    priors, (births, deaths), (to_births, to_deaths) = curves.priors, curves.model.slices[:2], curves.to_values(params)
    rows, ricker = np.zeros((deaths.stop, len(params))), priors.forms.ricker(to_births @ params[births])
    rows[births, births] = whitening(priors.near(ricker, _FIRST_DEPARTURE)[0]) @ to_births
    rows[deaths, deaths] = whitening(priors.deaths.covariance) @ to_deaths
    return Lean(rows, np.zeros(len(rows)), 0.0, rows.T[:, :0], None)


def settled(curves: Curves, found: Posterior, renewals: int = len(_SPELLS)) -> Posterior:
    """Fitted on, under leanings that are renewed until they agree with the fit."""
    if not isinstance(old := found.model.parameters, ParametersWithLean):
        return found
    rounds = found.rounds
    for share, spell in _SPELLS[:renewals]:
        try:
            new, distance = _renewed(curves, found, old, share)
        except np.linalg.LinAlgError as error:
            raise DivergenceError("The estimates broke down.") from error
        distance /= found.model.length
        if old.lean.form and distance < _SETTLED:
            break
        found = solver.refit(found, new, spell)
        rounds += found.rounds
        if old.lean.form and distance < _NEARLY_SETTLED:
            break
        old = new
    if not found.converged and renewals == len(_SPELLS):
        found = solver.refit(found)
        rounds += found.rounds
    return replace(found, rounds=rounds, converged=found.converged and distance < _UNSETTLED)


@np.errstate(all="ignore")
def _renewed(
    curves: Curves, found: Posterior, old: ParametersWithLean, share: float
) -> tuple[ParametersWithLean, float]:
    """Each curve's prior in turn, given the other's; and how far that would move the parameters."""
    params, rest, to_values = found.params, old.rest, curves.to_values(found.params)
    others = np.vstack([rest.rows, *found.penalty_rows.values()])
    # The normal equations of all but the leaning, with their right side as the last column.
    linear = found.information @ params - found.gradient + rest.target @ rest.rows
    equations = np.column_stack([found.information + others.T @ others, linear])
    own_rows = np.column_stack([old.lean.rows, old.lean.target])
    size, excess = len(own_rows), np.zeros(old.lean.rows.T.shape)

    forms = curves.priors.births(to_values[0] @ params[curves.model.slices[0]])
    mixtures = mixture_of([family for own in forms.values() for family in own]), curves.priors.deaths
    found_for = []
    for mixture, own, to_own in zip(mixtures, curves.model.slices, to_values, strict=False):
        back = np.linalg.inv(to_own)
        kept = np.column_stack([own_rows[own, own] @ back, own_rows[own, -1]])
        own_rows[own] = 0
        both, other = equations + own_rows[:, :-1].T @ own_rows, np.r_[: own.start, own.stop : len(params)]
        alone = both[own] - both[own, other] @ np.linalg.solve(both[other][:, other], both[other])
        found_for.append(new := stand_in(mixture, back.T @ alone[:, own] @ back, alone[:, -1] @ back, kept, share))
        own_rows[own, own], own_rows[own, -1] = new.rows @ to_own, new.target
        excess[own, own] = to_own.T @ new.excess

    both = equations + own_rows[:, :-1].T @ own_rows
    upper = np.linalg.cholesky(both[:, :-1]).T
    root = np.linalg.inv(upper)
    move = upper @ (nearest_allowed(rest, root, both[:, -1] @ root) - params)

    # The engine normalises the product of the leaning and the weak prior, but the leaning is a density by itself.
    square, weak = own_rows[:, :size], rest.rows[:, :size]
    volume = np.linalg.slogdet(square)[1] - np.linalg.slogdet(square.T @ square + weak.T @ weak)[1] / 2
    counts = [sum(len(family.covariances) for family in own) for own in forms.values()]
    form = list(forms)[np.bincount(np.repeat(np.arange(len(forms)), counts), found_for[0].weights).argmax()]
    log_ratio = float(volume + sum(each.log_ratio for each in found_for))
    return Lean(own_rows[:, :-1], own_rows[:, -1], log_ratio, excess, form).beside(rest), float(move @ move)
