"""A trust region, which keeps a poor start from running off or collapsing onto a bound.

A step that is too large is held back by Levenberg and Marquardt's penalty on the changes in the states and on the
relative changes in the parameters. That stops what the data barely determine, and lets the rest move in full.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gradmatch.core.arrays import Floats, Mask
from gradmatch.latent.iterate import RADII, Region
from gradmatch.latent.newton import Point, Proposal, line_search, propose
from gradmatch.latent.parts.observations import WorkingValues

# Below the first share of the foreseen gain the region is halved, and above the second it is doubled.
_POOR, _GOOD = 0.25, 0.5
_TRIES = 4  # in a round, each with a quarter of the radius of the last
# Weaker than the vaguest prior, and stronger than a step that has no noise.
_PENALTIES = (1e-3, 1e13)
# Of a node's penalty beside a parameter's, so that the few hundred nodes of a series weigh as much as one parameter.
# With more, a search switches off the equations of a hidden state instead of moving it.
_STATE_WEIGHT = 3e-3


def _size(proposal: Proposal, resolution: Floats) -> float:
    """The largest change in a state, or in a parameter over the lesser of that parameter's two sizes."""
    params, move = proposal.params, proposal.move
    relative = np.abs(move) / (np.minimum(np.abs(params), np.abs(params + move)) + resolution)
    return float(max(relative.max(initial=0), np.abs(proposal.system.shift(move)).max()))


def _may_move_by_factors(proposal: Proposal, resolution: Floats) -> Mask:
    """The parameters that are well away from zero, unless that would break a constraint."""
    params, parameters = proposal.params, proposal.system.model.parameters
    chosen = (np.abs(params) > resolution) & (np.abs(params + proposal.move) > resolution)
    moved = np.where(chosen, params * np.exp(proposal.move / params), params + proposal.move)
    # A constraint on several parameters, such as a shape, would be broken if only some of them left the line.
    involved = 1.0 * (parameters.constraints != 0)
    at_risk = (parameters.constraints @ moved < parameters.bounds) | (involved.sum(axis=1) > 1)
    return np.asarray(chosen & (at_risk @ involved == 0))


def trusted_step(
    proposal: Proposal, states: Floats, sites: Sequence[WorkingValues], longest: float, region: Region
) -> tuple[Point, Region]:
    """The step, and the region for the next. Without `Parameters.resolution` it is a plain line search."""
    if (resolution := proposal.system.model.parameters.resolution) is None:
        return line_search(proposal, states, sites, longest), region
    taken, radius, penalty = proposal, region.radius, 0.0
    for attempt in range(1, _TRIES + 1):
        while (size := _size(taken, resolution)) > radius and penalty < _PENALTIES[1]:
            penalty = max(penalty * np.clip((size / radius) ** 2, 3, 30), region.penalty / 10, _PENALTIES[0])
            system = replace(proposal.system, restraint=_STATE_WEIGHT * penalty)
            held = penalty / (np.abs(proposal.params) + resolution) ** 2
            taken = propose(system, proposal.prior, proposal.params, proposal.slope, held)
        point = line_search(taken, states, sites, longest, 1 if attempt < _TRIES else _TRIES)
        # Where the data fix only a product of parameters, the valley is straight in their logs.
        if point.gain < _GOOD and (by_factors := _may_move_by_factors(taken, resolution)).any():
            point = max(
                point,
                line_search(taken, states, sites, longest, 1, by_factors),
                key=lambda each: each.gain * each.length,
            )
        if point.length or size < RADII[0]:
            break
        radius = size / 4
    radius = size / 2 if point.gain < _POOR else 2 * radius if point.gain > _GOOD else radius
    return point, Region(float(np.clip(radius, *RADII)), float(penalty))
