"""Gradient matching as an estimate in its own right."""

import numpy as np

from gradmatch.latent.parts.blocks import dense
from gradmatch.systems.estimate import SystemEstimate
from gradmatch.systems.problem.equations import Equations
from gradmatch.systems.problem.grids import read_nodes
from gradmatch.systems.search.first_guess import FirstGuess
from gradmatch.systems.search.matching import Match, Matcher, feasible
from gradmatch.systems.solving.confounding import confounded_sets
from gradmatch.systems.solving.recording import (
    fitted_curves,
    on_all_rows,
    parameter_quantities,
    usual_steps,
    within_bounds,
)


def two_step(first: FirstGuess, start: Match) -> tuple[Equations, Match]:
    """Gradient matching as an estimate in its own right: all the slopes, and each curve's smoothness chosen."""
    equations, unknowns = first.equations.covering(first.grid, first.states, start.unknowns)
    matcher = Matcher(equations, first.layout, first.states, first.informed | first.hidden, thin=False)
    return equations, matcher.match(feasible(equations, unknowns), choose_smoothness=True)


def two_step_estimate(first: FirstGuess, equations: Equations, match: Match, seed: int) -> SystemEstimate:
    """It has no likelihood, and no standard errors: those of the regression would ignore the error in the smooth."""
    unknown, data, columns = np.full(equations.size, np.nan), equations.data, {}
    arguments = equations.arguments(first.grid, first.states, match.unknowns)
    for name, smooth in first.smooths.items():
        rows = data.scored(equations.model, name)
        values, fitted = (
            data.observed[name][rows],
            read_nodes(first.grid, smooth.values, data.clock.time[rows], data.group[rows]),
        )
        residual = np.log(np.where(values > 0, values, np.nan) / fitted) if smooth.logged else values - fitted
        columns[name] = on_all_rows(equations, name, fitted, residual / smooth.sd, np.zeros(len(rows)))
    return SystemEstimate(
        equations=equations,
        method="two-step",
        grid=first.grid,
        substeps=usual_steps(equations, first.grid),
        unknowns=within_bounds(equations, match.unknowns),
        root=unknown[:, None],
        states=first.states,
        state_sd=np.full(first.states.shape, np.nan),
        curves=fitted_curves(equations, match.unknowns, arguments, unknown),
        quantities=parameter_quantities(equations, match.unknowns, unknown),
        columns=columns,
        loglik=np.nan,
        n_params=np.nan,
        residual_df=np.nan,
        converged=match.converged,
        seed=seed,
        confounded=confounded_sets(equations, match.unknowns, dense(match.information), arguments),
    )
