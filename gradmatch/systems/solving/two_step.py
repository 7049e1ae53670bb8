"""Gradient matching as an estimate in its own right: of a map's observed changes, or of smoothed series' slopes."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from gradmatch.core.arrays import Floats, Mask, frozen
from gradmatch.core.errors import InputError
from gradmatch.core.seeds import generator
from gradmatch.core.summary import listed
from gradmatch.latent.parts.blocks import dense, row_squares
from gradmatch.systems.estimate import ColumnFit, SystemEstimate
from gradmatch.systems.problem.equations import Equations
from gradmatch.systems.problem.grids import read_nodes
from gradmatch.systems.search.first_guess import FirstGuess
from gradmatch.systems.search.matching import Match, Matcher, feasible
from gradmatch.systems.search.starts import matches
from gradmatch.systems.search.step_matching import StepMatcher, estimated
from gradmatch.systems.solving.confounding import UNDETERMINED, confounded_sets
from gradmatch.systems.solving.recording import (
    fitted_curves,
    on_all_rows,
    parameter_quantities,
    usual_steps,
    within_bounds,
)

_LEAST_CHANGES = 3  # of each state: a line passes through any two, and leaves no scatter to weigh its equation by
_EXACT = 1e-8  # of the deviance: the estimates are then those of least squares, to a ten-thousandth of their errors
_MOST_COVERINGS, _SAME_RANGE = 4, 0.02  # knots are laid again until their range holds, to a tenth of their spacing
# A curve can make up for an index's factor by stretching, but a stretched spline is only nearly a spline. So such a
# trade inflates the factor's variance only by a thousand or more, where fisheries with a known catch give under fifty.
_TRADES = 200.0


def two_step_estimate(first: FirstGuess, seed: int) -> SystemEstimate:
    """It has no likelihood, and no standard errors: those of the regression would ignore the error in the counts."""
    equations, rng = first.equations, generator(seed)
    if equations.model.events or equations.model.totals:
        raise InputError(
            "The two-step method matches the slopes of smoothed counts, which can show neither an event's jump nor the "
            'rate behind a total. Use "joint", which also allows for sampling error.'
        )
    if hidden := equations.model.hidden:
        raise InputError(
            f'The two-step method needs a column for each state, and {listed(hidden)} has none. Use "joint".'
        )
    matcher, match = _of_steps(first, rng) if equations.model.discrete else _of_slopes(first, rng)
    equations, fields = matcher.equations, matched_fields(matcher, match.unknowns)
    if isinstance(matcher, StepMatcher):
        warnings, notes = _zeros(matcher), _step_notes(matcher)
    else:
        fields["columns"], warnings, notes = _smoothed_columns(first), _ignored_factors(equations), _slope_notes(first)
    arguments = equations.arguments(first.grid, fields["states"], match.unknowns, used_steps(matcher))
    return SystemEstimate(
        equations=equations,
        method="two-step",
        grid=first.grid,
        substeps=usual_steps(equations, first.grid),
        root=np.full((equations.size, 1), np.nan),
        state_sd=np.full(first.states.shape, np.nan),
        loglik=np.nan,
        n_params=np.nan,
        residual_df=np.nan,
        converged=match.converged,
        seed=seed,
        confounded=confounded_sets(equations, match.unknowns, dense(match.information), arguments),
        warnings=tuple(warnings),
        notes=(*notes, *_unused_settings(equations)),
        **fields,
    )


def matched_fields(matcher: Matcher, unknowns: Floats) -> dict[str, Any]:
    """Those of a `SystemEstimate` that follow from its unknowns."""
    equations, unknown, found = matcher.equations, np.full(len(unknowns), np.nan), dict[str, Any]()
    states = matcher.joined_states(unknowns) if isinstance(matcher, StepMatcher) else matcher.states
    if isinstance(matcher, StepMatcher):
        found["columns"] = {name: ColumnFit(*frozen(matcher.one_step(name, unknowns))) for name in matcher.rows}
    arguments = equations.arguments(matcher.grid, states, unknowns, used_steps(matcher))
    return found | {
        "unknowns": within_bounds(equations, unknowns),
        "states": states,
        "curves": fitted_curves(equations, unknowns, arguments, unknown),
        "quantities": parameter_quantities(equations, unknowns, unknown),
    }


def used_steps(matcher: Matcher) -> Mask | None:
    return matcher.used if isinstance(matcher, StepMatcher) else None


def _of_slopes(first: FirstGuess, rng: np.random.Generator) -> tuple[Matcher, Match]:
    equations, unknowns = first.equations.covering(first.grid, first.states, matches(first, rng)[0].unknowns)
    matcher = Matcher(equations, first.layout, first.states, first.informed | first.hidden, final=True)
    return matcher, matcher.match(feasible(equations, unknowns), choose_smoothness=True)


def _of_steps(first: FirstGuess, rng: np.random.Generator) -> tuple[Matcher, Match]:
    """A parameter in a curve's argument or in a column's factor moves the arguments, so the knots must follow."""
    _check_columns(first.equations)
    grid, matcher = first.grid, StepMatcher(first.equations, first.grid, first.unknowns)
    _check_changes(matcher)
    match = matches(first, rng, matcher=matcher)[0]
    for again in range(_MOST_COVERINGS):
        states = matcher.joined_states(match.unknowns)
        equations, unknowns = matcher.equations.covering(grid, states, match.unknowns, matcher.used)
        before, after = _ranges(matcher.equations), _ranges(equations)
        if again and (np.abs(after - before) <= _SAME_RANGE * np.diff(after)).all():
            break
        matcher = StepMatcher(equations, grid, unknowns)
        match = matcher.match(feasible(equations, unknowns), choose_smoothness=True)
    exact = matcher.match(match.unknowns, penalties=match.penalties, tolerance=_EXACT)
    _check_indices(matcher, exact)
    return matcher, replace(exact, converged=match.converged)


def _ranges(equations: Equations) -> Floats:
    margins = [each for space in equations.spaces.values() for each in space.margins]
    return np.reshape([(each.lower, each.upper) for each in margins], (-1, 2))


def _check_columns(equations: Equations) -> None:
    model = equations.model
    for name, each in model.observations.items():
        if each.measures is None:
            raise InputError(
                f"The two-step method reads each state off the columns that are a multiple of it, and {name!r} is "
                'not one. Leave it out of [observations], or use "joint".'
            )
        shared = sum(other.measures == each.measures for other in model.observations.values()) > 1
        if (free := estimated(equations, each.tree)) and (shared or not model.states[each.measures].positive):
            raise InputError(
                f"The two-step method can estimate {listed(free)} only if {each.measures} is a positive state, and "
                f'{name!r} is its only column. Fix {listed(free)}, or use "joint".'
            )


def _check_changes(matcher: StepMatcher) -> None:
    equations = matcher.equations
    straight = sum(space.size - np.linalg.matrix_rank(space.roughness) for space in equations.spaces.values())
    free = straight + equations.size - sum(space.size for space in equations.spaces.values())
    if matcher.counts.min() < _LEAST_CHANGES or matcher.counts.sum() <= free:
        found = listed([f"{count} of {name}" for name, count in zip(equations.index, matcher.counts, strict=True)])
        raise InputError(
            "The two-step method needs changes from one step to the next, from counts above zero and with the lags and "
            f'covariates known. There are {found}, which is too few for this model. Use "joint", which bridges gaps.'
        )


def _check_indices(matcher: StepMatcher, match: Match) -> None:
    """Relative changes fix an index's factor only through something of known size, such as a catch."""
    equations, model = matcher.equations, matcher.equations.model
    for column in matcher.indices:
        rows, free = matcher.rows[column], estimated(equations, model.observations[column].tree)
        value, _, by_unknown = matcher.factor(column, rows, match.unknowns)
        of_log = equations.blocks.spread(by_unknown / value[:, None], equations.data.group[rows])
        vague = np.median(row_squares(of_log @ matcher.curvature(match).root)) > UNDETERMINED**2
        bare = [name for name in free if name in model.parameters and not model.parameters[name].prior]
        if vague or (model.curves and any(_inflation(match)[equations.slices[name]].max() > _TRADES for name in bare)):
            raise InputError(
                f"The changes in {column!r} do not determine {listed(free)}, so the two-step method cannot tell the "
                f"size of {model.observations[column].measures}. That takes something of known size in its equation, "
                f'such as a catch that varies enough. Fix {listed(free)}, give a prior, or use "joint".'
            )


def _inflation(match: Match) -> Floats:
    """By how much each unknown's variance grows because the others are unknown too, with no penalty."""
    information = dense(match.information)
    alone = np.sqrt(np.maximum(np.diag(information), 1e-300))
    return np.diag(np.linalg.inv(information / np.outer(alone, alone) + 1e-10 * np.eye(len(alone))))


def _zeros(matcher: StepMatcher) -> Iterator[str]:
    for name, k in matcher.equations.index.items():
        if zeros := int(matcher.zero[:, k].sum()):
            yield (
                f"{name} was counted as zero {'once' if zeros == 1 else f'{zeros} times'}. A change from a zero was "
                "left out, and in a change to a zero it was taken as half the least count. Growth at low numbers "
                'depends on that choice, which method="joint" does not need.'
            )


def _step_notes(matcher: StepMatcher) -> Iterator[str]:
    equations = matcher.equations
    steps = np.round(np.ptp(equations.data.spans, axis=1) / equations.data.interval) @ ~equations.data.absent
    counts = zip(equations.index, matcher.counts, steps, strict=True)
    used = listed([f"{count:,} of the {n:,.0f} in {name}" for name, count, n in counts])
    skipped = " The others lack a count, a lag or a covariate, or start from zero." * any(matcher.counts < steps)
    yield (
        f"The two-step method matched the map to the changes from one count to the next: {used}.{skipped} It has no "
        'likelihood or intervals. Use method="joint" for figures to report.'
    )


def _slope_notes(first: FirstGuess) -> Iterator[str]:
    yield (
        "The two-step method matches the equations to the slopes of smoothed series. It is quick, but smoothing "
        'flattens the curves, and it has no likelihood or intervals. Use method="joint" for figures to report.'
    )
    if given := [name for name, state in first.equations.model.states.items() if state.first is not None]:
        yield f"The first value of {listed(given)} was not used: each state follows its smoothed counts."


def _unused_settings(equations: Equations) -> Iterator[str]:
    model = equations.model
    noises = [name for name, state in model.states.items() if state.prior or state.noise or state.sd is not None]
    noises += [name for name, each in model.observations.items() if each.prior or each.se or each.slips]
    if noises:
        yield (
            f"What the model says of the noise in {listed([*dict.fromkeys(noises)])} does not enter the match, which "
            "estimates no noise and gives all changes of a state the same weight."
        )


def _ignored_factors(equations: Equations) -> Iterator[str]:
    for name, each in equations.model.observations.items():
        if each.measures and (each.tree.find("covariate", "time") or estimated(equations, each.tree)):
            yield (
                f"The two-step method took {name} for a fixed multiple of {each.measures}, and not for {each.of}, so "
                f'the size of {each.measures} and what depends on it may be wrong. Use method="joint".'
            )


def _smoothed_columns(first: FirstGuess) -> dict[str, ColumnFit]:
    equations, data, columns = first.equations, first.equations.data, {}
    for name, smooth in first.smooths.items():
        rows = data.scored(equations.model, name)
        values = data.observed[name][rows]
        fitted = read_nodes(first.grid, smooth.values, data.clock.time[rows], data.group[rows])
        residual = np.log(np.where(values > 0, values, np.nan) / fitted) if smooth.logged else values - fitted
        columns[name] = on_all_rows(equations, name, fitted, residual / smooth.sd, np.zeros(len(rows)))
    return columns
