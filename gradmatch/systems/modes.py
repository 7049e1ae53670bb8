"""One run of the solver, and its result."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.core.errors import FitError
from gradmatch.latent import solver
from gradmatch.latent.discretisation import GridError, grid_error
from gradmatch.latent.grid import Grid
from gradmatch.latent.posterior import Posterior
from gradmatch.systems.equations import Equations
from gradmatch.systems.problem import latent_model


@dataclass(frozen=True, eq=False)
class Mode:
    """A posterior, with the equations whose unknowns it holds.

    `averaged_root` replaces the posterior's `full_root` if the kinds of noise were chosen, and carries that doubt.
    """

    equations: Equations
    posterior: Posterior
    averaged_root: Floats | None = None

    @property
    def grid(self) -> Grid:
        return self.posterior.model.grid

    @cached_property
    def grid_error(self) -> GridError:
        return grid_error(self.posterior)

    @property
    def guess(self) -> Floats:
        """The centre of the first states' prior."""
        return self.posterior.model.state_prior.first_mean

    @property
    def evidence(self) -> float:
        return self.posterior.log_evidence

    @property
    def converged(self) -> bool:
        return self.posterior.converged


def climb(
    equations: Equations,
    grid: Grid,
    guess: Floats,
    states: Floats,
    unknowns: Floats,
    like: Posterior | None = None,
    rounds: int = solver.MOST_ROUNDS,
) -> Mode | None:
    """The mode that one start leads to, or None if the search breaks down."""
    try:
        posterior = solver.fit(latent_model(equations, grid, guess), states, unknowns, like, rounds)
    except FitError:
        return None
    return Mode(equations, posterior) if np.isfinite(posterior.log_evidence) else None


def onward(mode: Mode, equations: Equations | None = None, rounds: int = solver.MOST_ROUNDS) -> Mode | None:
    """The search taken up again, perhaps with other settings of the noise."""
    old = mode.posterior
    if old.converged and equations is None:
        return mode
    return climb(equations or mode.equations, mode.grid, mode.guess, old.states, old.params, old, rounds)
