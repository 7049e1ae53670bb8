"""Choosing among models of the same data by their marginal likelihood, and carrying the doubt that remains."""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
from scipy.special import softmax

from gradmatch.core.arrays import Floats
from gradmatch.latent.parts.model import DivergenceError, Model
from gradmatch.latent.posterior import Posterior
from gradmatch.latent.solver import fit, refit

Choice = TypeVar("Choice")

# The evidence is taken at the best variances. Integrating one out would cost about this much: the log of how many
# times wider its prior is than its posterior. Any other departure from the plainest model is charged the same.
COST_OF_AN_ELABORATION = 1.5
# A rival starts from the best model's mode, so these rounds show most of what it will gain.
_TRIAL_ROUNDS = 4
# From there nearly all settle within twenty more, and one that needs over twice that is wandering.
_FURTHER_ROUNDS = 45
# One that is still this far behind then is dropped. Its weight would be a few percent.
_OUT_OF_REACH = 2.5


def score(posterior: Posterior) -> float:
    """The log evidence, less a cost for each variance, correlation and rate of slips that was maximised over."""
    model = posterior.model
    unknown = len(model.variance_names) + model.noise.autocorrelated + sum(each.slips for each in model.observations)
    return posterior.log_evidence - COST_OF_AN_ELABORATION * unknown


def _even(choice: Any) -> float:
    return 0.0


@dataclass(frozen=True, eq=False)
class Selection(Generic[Choice]):
    """`candidates` are the models that were fitted to the end, the `chosen` one among them."""

    chosen: Choice
    candidates: dict[Choice, Posterior]
    log_prior: Callable[[Choice], float] = _even

    @property
    def posterior(self) -> Posterior:
        return self.candidates[self.chosen]

    @property
    def weights(self) -> dict[Choice, float]:
        """Each candidate's posterior probability."""
        scores = [score(each) + self.log_prior(choice) for choice, each in self.candidates.items()]
        return dict(zip(self.candidates, softmax(scores).tolist(), strict=True))

    @cached_property
    def params(self) -> Floats:
        """Averaged over the candidates. They meet the constraints, since those are linear."""
        return np.asarray(np.average([each.params for each in self.candidates.values()], 0, [*self.weights.values()]))

    def root(self) -> Floats:
        """Of the covariance of the parameters, over all the candidates."""
        return mixture_root(zip(self.weights.values(), self.candidates.values(), strict=True), self.params)


def mixture_root(weighted: Iterable[tuple[float, Posterior]], centre: Floats) -> Floats:
    """A square root of the mean squared distance of the parameters from `centre`, in a mixture of posteriors."""
    columns = [np.sqrt(weight) * np.column_stack([each.full_root, each.params - centre]) for weight, each in weighted]
    return np.asarray(np.linalg.qr(np.hstack(columns).T, mode="r")).T


def stepwise(
    model_of: Callable[[Choice, Posterior], Model],
    first: Choice,
    start: Posterior,
    switches: Sequence[Callable[[Choice], Choice]],
    log_prior: Callable[[Choice], float] = _even,
    admits: Callable[[Posterior, Posterior], bool] = lambda found, leader: True,
    finish: Callable[[Posterior, Posterior], Posterior] = lambda found, start: found,
) -> Selection[Choice]:
    """Try each switch in turn, and keep what raises the score.

    A switch turns one option of a choice to its other value, and `start` is the fit of the `first` choice. Every
    model has the same grid and parameters, and `model_of` is also given the fit that it will start from. `finish` may
    improve a fit that has come close. A fit takes part only if `admits` lets it. An early change can stand in for a
    later one, so each that was kept is undone once at the end.
    """
    best, candidates, tried, kept = first, {first: start}, {first}, []

    def improves(choice: Choice, start: Posterior) -> bool:
        if choice in tried:
            return False
        tried.add(choice)
        leader, model = candidates[best], model_of(choice, start)
        to_beat = score(leader) + log_prior(best) - log_prior(choice)
        with contextlib.suppress(DivergenceError):
            found = fit(model, start.states, start.params, start, _TRIAL_ROUNDS)
            if not found.converged and score(found) > to_beat - _OUT_OF_REACH:
                found = refit(found, rounds=_FURTHER_ROUNDS)
                found = replace(found, rounds=found.rounds + _TRIAL_ROUNDS)
            if found.converged and score(found) > to_beat - _OUT_OF_REACH:
                found = finish(found, start)
            if np.isfinite(score(found)) and (found.converged or not leader.converged) and admits(found, leader):
                candidates[choice] = found
                return score(found) > to_beat or (found.converged and not leader.converged)
        return False

    for switch in switches:
        if improves(switch(best), candidates[best]):
            kept.append((switch, candidates[best]))
            best = switch(best)
    for switch, before in kept[:-1]:
        if improves(switch(best), before):
            best = switch(best)
    settled = {choice: each for choice, each in candidates.items() if each.converged or choice == best}
    return Selection(best, settled, log_prior)
