"""What the model file leaves unsaid about the noise is chosen by marginal likelihood, one setting at a time."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from operator import xor
from typing import Any, NamedTuple

import numpy as np

from gradmatch.data.detection import are_few_individuals
from gradmatch.latent.parts.model import Model
from gradmatch.latent.posterior import Posterior
from gradmatch.latent.selection import COST_OF_AN_ELABORATION, mixture_root, stepwise
from gradmatch.systems.problem.equations import Equations
from gradmatch.systems.problem.parts import latent_model, standardised_residuals
from gradmatch.systems.search.modes import Mode, holding_hidden_noise, onward
from gradmatch.systems.search.regridding import settle

_SUSPECT = 3.0  # a residual below which no value would be taken for a slip


class _Change(NamedTuple):
    """To the entry `name` among the model's "states" or "observations"."""

    table: str
    name: str
    setting: str
    value: Any


_Changes = frozenset[_Change]


def choose_noise(mode: Mode, *, refine: bool = True) -> Mode:
    """With every process noise given, nothing is chosen: the fit stays the plain one that was asked for.

    A change could let a hidden state's noise swell without limit, so that is held meanwhile.
    `refine` is as in `settle`.
    """
    if not mode.converged or all(state.sd is not None for state in mode.equations.model.states.values()):
        return mode
    variances = {name: mode.posterior.variances.get(f"process {name}", 0.0) for name in mode.equations.model.hidden}
    held = holding_hidden_noise(mode.equations, variances)
    changed = cache(partial(_changed, held))

    def model_of(changes: _Changes, start: Any) -> Model:
        return latent_model(changed(changes), mode.grid, mode.guess)

    def log_prior(changes: _Changes) -> float:
        """The selection itself charges for a rate of slips."""
        return -COST_OF_AN_ELABORATION * sum(change.setting != "slips" for change in changes)

    def fits_better(found: Posterior, leader: Posterior) -> bool:
        """The evidence alone also rises when a change leaves the parameters less determined."""
        return Mode(held, found).score > Mode(held, leader).score

    start = replace(mode.posterior, model=model_of(frozenset(), None))
    switches = [partial(xor, frozenset([change])) for change in _changes(mode)]
    selection = stepwise(model_of, _Changes(), start, switches, log_prior, fits_better)
    best = Mode(changed(selection.chosen), selection.posterior) if selection.chosen else mode
    if selection.chosen and held is not mode.equations:
        freed = onward(best, _changed(mode.equations, selection.chosen))
        best = freed if freed and freed.converged else best
    if len(selection.candidates) > 1:
        posteriors = (selection.candidates | {selection.chosen: best.posterior}).values()
        mixture = zip(selection.weights.values(), posteriors, strict=True)
        best = replace(best, averaged_root=mixture_root(mixture, best.posterior.params))
    return settle(best, refine=refine) if selection.chosen else best


def _changed(equations: Equations, changes: _Changes) -> Equations:
    model = equations.model
    for table, name, setting, value in changes:
        entries, also = getattr(model, table), {"error_assumed": False} if setting == "error" else {}
        model = replace(model, **{table: entries | {name: replace(entries[name], **{setting: value}, **also)}})
    return replace(equations, model=model)


def _changes(mode: Mode) -> Iterator[_Change]:
    model, data = mode.equations.model, mode.equations.data
    for (name, each), sites in zip(model.observations.items(), mode.posterior.sites, strict=True):
        values = data.observed[name][data.scored(model, name)]
        if each.error_assumed and each.family.censored and each.dispersion is None and are_few_individuals(values):
            yield _Change("observations", name, "error", "negative binomial")
        if each.slips is None and np.abs(standardised_residuals(sites)).max() > _SUSPECT:
            yield _Change("observations", name, "slips", True)
    for name, state in model.states.items():
        if state.noise is None and state.positive and state.sd is None and name not in model.hidden:
            yield _Change("states", name, "noise", "demographic")
