"""A map's states in the years that were missed.

The search begins with those on a line between their neighbours. A map that overshoots puts them far from there, and a
fit cannot cross from the wrong side of its hump to the right one. So they are guessed again by the map itself.
"""

import numpy as np

from gradmatch.core.arrays import Floats, Mask
from gradmatch.latent.steps import steps_at
from gradmatch.systems.search.modes import Mode, climb

_TRIES = 3  # each begins from better parameters than the last
_ELSEWHERE = 2.0  # standard deviations: from nearer than this, a state returns to where it is
_LONGEST = 5  # steps: further into a gap, a run from its start says nothing of where the states were


def with_gaps_guessed_again(mode: Mode) -> Mode:
    """The best mode that is found so."""
    missed = _missed(mode)
    for _ in range(_TRIES if mode.equations.model.discrete and missed.any() else 0):
        old, states = mode.posterior, _stepped_into(mode, missed)
        if not (np.abs(states - old.states) > _ELSEWHERE * old.state_sd).any():
            break
        found = climb(mode.equations, mode.grid, mode.guess, states, old.params)
        if not (found and found.converged and found.posterior.log_evidence > old.log_evidence + 0.5):
            break
        mode = found
    return mode


def _missed(mode: Mode) -> Mask:
    """The nodes at which nothing was observed, but for the first of a group."""
    model = mode.posterior.model
    missed = np.ones(len(model.grid), bool)
    for series in model.observations:
        missed[np.round(model.grid.position(series.segment, series.time)).astype(np.intp)] = False
    missed[model.grid.first] = False
    return missed


@np.errstate(all="ignore")
def _stepped_into(mode: Mode, missed: Mask) -> Floats:
    """The states, with each that was missed made the map's result from the ones before."""
    model, states, ends = mode.posterior.model, mode.posterior.states.copy(), mode.grid.steps + 1
    depth = np.arange(len(missed)) - np.maximum.accumulate(np.arange(len(missed)) * ~missed)
    for step in range(1, min(depth.max(), _LONGEST) + 1):
        noise = steps_at(model, states, mode.posterior.params).residuals()[depth[ends] == step]
        states[depth == step] -= np.nan_to_num(noise, posinf=0, neginf=0)
    return states
