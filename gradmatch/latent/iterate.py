"""One stage of the search, and the weights that it gives to the rows of the least-squares problem."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.latent.parts.model import Model
from gradmatch.latent.parts.noise import StepContext
from gradmatch.latent.parts.observations import WorkingValues
from gradmatch.latent.steps import Steps

# The variance of a step that has no noise. It is small enough to pass for zero, in states of order 1, and large
# enough that the normal equations keep five digits.
NO_NOISE = 1e-10
# A step that is stiffer than this would use up three of those digits, so its variance grows with its stiffness.
_STIFF = 30.0
# Beyond these a variance is zero or infinite to the arithmetic.
VARIANCES = (1e-14, 1e14)
# The correlation ends where the noise could not be told from a drifting field.
CORRELATIONS = (0.01, 0.95)
# At the largest radius a parameter may triple in a round, and a state move by twice its scale.
RADII = (1e-3, 2.0)


class Region(NamedTuple):
    """The largest change that a step may make, and the `penalty` that the last step needed for that."""

    radius: float = RADII[1]
    penalty: float = 0.0


@dataclass(frozen=True, eq=False)
class Iterate:
    """
    Attributes
    ----------
    states, state_sd
        Shaped (nodes, states). The standard deviations take the parameters as known.
    variances
        As in `Model.variance_names`. A component of the process noise is carried as its mean over the steps, so
        that a field which swells for a round does not loosen its own rows.
    correlation
        Of the process noise, from one step to the next.
    slack, cooling
        For each state, a variance that is added to a step of average width, unless the state's noise is estimated.
        Each round divides it by `cooling`. That spares the search the local optima of trajectory matching.
    warm
        Whether the search began near a mode.
    history
        The point and the move of each of the last rounds, if they were near the mode.
    distance
        The square of the last `move` in standard errors, with that of the states.
    damping
        The share of each step that is taken.
    move
        The last change proposed in the parameters and the log variances.
    """

    states: Floats
    state_sd: Floats
    params: Floats
    variances: Floats
    correlation: float
    sites: tuple[WorkingValues, ...]
    slack: Floats
    cooling: float
    damping: float = 1.0
    region: Region = field(default_factory=Region)
    move: Floats | None = None
    warm: bool = False
    history: tuple[tuple[Floats, Floats], ...] = ()
    distance: float = np.inf
    rounds: int = 0
    converged: bool = False


class Weighting(NamedTuple):
    """
    Attributes
    ----------
    scale
        One over each row's standard deviation.
    shares
        Shaped (rows, variances): the share of each row's variance that each unknown one makes up.
    membership
        The chance that each row is what it seems to be, and no slip.
    correlation
        Of each step's row with the one a step earlier.
    mean_shapes
        Of the process noise's components.
    slack
        Of each step's row.
    """

    scale: Floats
    shares: Floats
    membership: Floats
    correlation: Floats
    mean_shapes: Floats
    slack: Floats

    def coefficients(self, variances: Floats) -> Floats:
        """`Iterate.variances`, with each component of the process noise as the coefficient of its shape."""
        size = len(self.mean_shapes)
        return np.concatenate([variances[:size] / self.mean_shapes, variances[size:]])

    def stiffened(self, stiffness: Floats) -> "Weighting":
        """A step's residual is `stiffness` times the error of its state, and so is the slack that it needs."""
        if stiffness.max() <= (1 if self.slack.any() else _STIFF):
            return self
        more = self.slack * np.maximum(stiffness**2 - 1, 0) + NO_NOISE * np.maximum((stiffness / _STIFF) ** 2 - 1, 0)
        return self._replace(scale=(self.scale**-2 + np.pad(more, (0, len(self.scale) - len(more)))) ** -0.5)


def noise_parts(steps: Steps, state_sd: Floats) -> tuple[Floats, Floats, Floats]:
    """For each step's row the known variance, and the shapes with a mean of 1; and the means that they had."""
    model, input_sd = steps.model, steps.input_sd(state_sd)
    context = StepContext(
        model.grid.durations, steps.entries[:, steps.stencil.start], steps.inputs, input_sd, steps.params
    )
    (known, shapes), prior = model.noise.variance_parts(context), model.state_prior
    # A row for each component, since numpy is slow along a short last axis.
    shapes = np.where(prior.ungoverned.ravel(), 0.0, shapes.reshape(known.size, -1).T.copy())
    means = shapes.sum(axis=1) / np.maximum((shapes != 0).sum(axis=1), 1) + 1e-300
    return np.where(prior.ungoverned, prior.increment_variance, known).ravel(), (shapes / means[:, None]).T, means


def weigh(model: Model, iterate: Iterate, steps: Steps) -> Weighting:
    (process, *of_series, _), rows = model.variance_slices, model.step_rows
    variance, membership = np.empty(model.first_rows.stop), np.ones(model.first_rows.stop)
    shares, slack = np.zeros((len(variance), len(iterate.variances)), order="F"), np.zeros(rows.stop)
    known, shapes, means = noise_parts(steps, iterate.state_sd)
    if iterate.slack.any():
        lengths = np.where(model.grid.jumping, 1.0, model.grid.widths / model.grid.widths.mean())
        slack = np.outer(lengths, iterate.slack).ravel() * ~shapes.any(axis=1)
    variance[rows] = known + shapes @ iterate.variances[process] + slack + NO_NOISE
    shares[rows, process] = shapes * iterate.variances[process] / variance[rows, None]
    for sites, own, columns in zip(iterate.sites, model.series_rows, of_series, strict=True):
        variance[own], membership[own] = sites.variance, sites.weight
        shares[own, columns] = sites.working.shapes * sites.dispersions / sites.honest_variance[:, None]
    variance[model.first_rows] = model.state_prior.first_sd.ravel() ** 2
    correlation = np.where(model.follows, iterate.correlation, 0.0) if iterate.correlation else np.zeros(rows.stop)
    return Weighting(1 / np.sqrt(variance), shares, membership, correlation, means, slack)
