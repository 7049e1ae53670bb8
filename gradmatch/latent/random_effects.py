"""Integrating out the parameters that are random effects, by Laplace's approximation.

They are searched for with the other parameters. But the likeliest effects are smaller than the true ones, and a fit
to those alone is biased however many segments there are. The integral adds half the log determinant of their curvature.
"""

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.latent.iterate import Iterate
from gradmatch.latent.linearised import Linearised, linearise
from gradmatch.latent.parts.blocks import Matrix

_DIFFERENCE = 1e-6  # the largest change in a state or an effect, which are of order 1


def random_slope(system: Linearised, root: Matrix, iterate: Iterate) -> tuple[Floats, Floats]:
    """The slopes of that term by the parameters and by the flattened states. `root` is as in `Factor`.

    Each column of a root of the effects' covariance is a direction in which they and the states move together. The
    slope is the sum, over those, of each row's change along the direction times the change in its derivatives.
    Effects in different segments share no row, so one difference serves for all that have one column of `Blocks`. An
    effect that all the segments share is known too well to matter.
    """
    model, steps = system.model, system.steps.steps
    by_column, by_entry = np.zeros(system.raw_columns.shape), np.zeros(system.raw_weights.shape)
    for places in model.blocks.places[:, model.blocks.is_random & model.blocks.varying].T:
        # Where two factors cross, the signs make what their levels do to each other cancel.
        signs, levels = np.zeros(model.blocks.size), np.unique(places)
        signs[levels] = (-1.0) ** np.arange(len(levels))
        move = root @ signs
        shift = (system.shift.by_param @ move).reshape(iterate.states.shape)
        length = _DIFFERENCE / max(np.abs(move).max(), np.abs(shift).max())
        states = iterate.states - length * shift
        moved = linearise(steps.moved(states, iterate.params + length * move), states, iterate.sites, system.weighting)
        change = (system.residuals.by_param @ move * system.weighting.scale / length)[:, None]
        by_column += change * (moved.raw_columns - system.raw_columns)
        by_entry += change * (moved.raw_weights - system.raw_weights)
    by_state = np.bincount(system.raw_index.ravel(), by_entry.ravel(), iterate.states.size).astype(float)
    return model.blocks.summed(np.ones(len(by_column)), by_column, model.row_segments), by_state
