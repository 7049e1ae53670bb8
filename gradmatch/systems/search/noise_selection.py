"""What the model file leaves unsaid about the noise is chosen by marginal likelihood, one setting at a time."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from gradmatch.latent.selection import mixture_root
from gradmatch.systems.language.model import SystemModel
from gradmatch.systems.problem.parts import noise_unit, standardised_residuals
from gradmatch.systems.search.modes import Mode, onward
from gradmatch.systems.search.regridding import settle

# The log evidence by which a change must beat the default: odds of 12 to 1, which also pays for a rate of slips.
_MARGIN = 2.5
_TRIAL_ROUNDS = 4  # from the default's mode, these show most of what a change will gain
_SUSPECT = 3.0  # a residual below which no value would be taken for a slip
_FEW = 10  # with more in every count, whole numbers and zeros play no part, and the column's unit must not matter


class _Change(NamedTuple):
    """To the entry `name` among the model's "states" or "observations"."""

    table: str
    name: str
    settings: dict[str, Any]


def choose_noise(mode: Mode, *, refine: bool = True) -> Mode:
    """With every process noise given, nothing is chosen: the fit stays the plain one that was asked for.

    `refine` is as in `settle`.
    """
    if not mode.converged or all(state.sd is not None for state in mode.equations.model.states.values()):
        return mode
    best, weighed, cost = mode, [(mode, mode.evidence)], 0.0
    for table, name, settings in _changes(mode):
        model = best.equations.model
        entries = getattr(model, table)
        model = replace(model, **{table: entries | {name: replace(entries[name], **settings)}})
        trial = _tried(best, model)
        if trial is None and (held := _with_hidden_noise_as_it_is(best, model)) != model:
            trial = _tried(best, held)
        # The evidence alone also rises when a change leaves the parameters less determined.
        if trial and trial.converged and trial.evidence > best.evidence and trial.score > best.score:
            weighed.append((trial, trial.evidence - cost - _MARGIN))
            if trial.evidence - _MARGIN > best.evidence:
                best, cost = trial, cost + _MARGIN
    if len(weighed) > 1:
        mixture = zip(softmax([score for _, score in weighed]), [each.posterior for each, _ in weighed], strict=True)
        best = replace(best, averaged_root=mixture_root(mixture, best.posterior.params))
    return settle(best, refine=refine) if cost else best


def _tried(best: Mode, model: SystemModel) -> Mode | None:
    """A few rounds, and the rest if those show a gain. None if the search breaks down."""
    trial = onward(best, replace(best.equations, model=model), _TRIAL_ROUNDS)
    return onward(trial) if trial and trial.evidence > best.evidence else trial


def _with_hidden_noise_as_it_is(best: Mode, model: SystemModel) -> SystemModel:
    """A change elsewhere can let a hidden state's noise swell without limit."""
    states, variances = dict(model.states), best.posterior.variances
    for name in (name for name in model.hidden if states[name].sd is None):
        states[name] = replace(states[name], sd=variances[f"process {name}"] ** 0.5 * noise_unit(best.equations, name))
    return replace(model, states=states)


def _changes(mode: Mode) -> Iterator[_Change]:
    model, data = mode.equations.model, mode.equations.data
    for (name, each), sites in zip(model.observations.items(), mode.posterior.sites, strict=True):
        values = data.observed[name][data.scored(model, name)]
        if each.error_assumed and each.error == "lognormal" and each.sd is None and values.min() < _FEW:
            whole = np.round(values)
            if (values == whole).all() and whole.max() < 2**53 and np.gcd.reduce(whole.astype(np.int64)) == 1:
                yield _Change("observations", name, {"error": "negative binomial", "error_assumed": False})
        if each.slips is None and np.abs(standardised_residuals(sites)).max() > _SUSPECT:
            yield _Change("observations", name, {"slips": True})
    for name, state in model.states.items():
        if state.noise is None and state.positive and state.sd is None and name not in model.hidden:
            yield _Change("states", name, {"noise": "demographic"})
