"""Whether the equations follow the data, judged by their errors in predicting each value from the earlier ones."""

from collections.abc import Iterator

import numpy as np

from gradmatch.core.arrays import frozen
from gradmatch.core.seeds import generator
from gradmatch.inference.checking.one_step import OneStep, one_step_errors
from gradmatch.inference.checking.patterns import earlier, normal_scores, pattern_tests, size_test
from gradmatch.inference.checking.verdict import Checked, ColumnErrors, failure
from gradmatch.systems.problem.equations import LEAST_SHARE
from gradmatch.systems.problem.experiment.timetable import when_it_is
from gradmatch.systems.problem.parts import column_unit
from gradmatch.systems.search.modes import Mode

# The search goes on if the errors have a correlation of either sign, at any of these lags, that is over this and so
# many standard errors from zero. At 0.2, intervals are a fifth too narrow.
_LAGS, _SUSPECT, _SURE = (1, 2, 3), 0.2, 3.0
# It does so too if they are this many times too large, and chance would do that less often than this.
_TOO_LARGE, _CHANCE = 1.5, 1e-4
# A bias from the groups' own parameters is about the root of groups over times, in standard errors: here a half.
_TIMES_PER_GROUP = 4
_AT_EVENT = 0.02  # of the time between two events: a sample this near one shows nothing of the course between them
_VAGUE = 0.25  # of a rate: with a larger standard error, its limits differ threefold


def _errors(mode: Mode, *, with_noises: bool = True) -> dict[str, OneStep]:
    """The draws within whole counts are always the same, so that a verdict does not hang on the seed of the search."""
    found = one_step_errors(mode.posterior, generator(0), with_noises=with_noises)
    return dict(zip(mode.equations.model.observations, found, strict=True))


def is_suspect(mode: Mode) -> bool:
    """Whether the errors hold a pattern that a better mode might explain."""
    for name, own in _errors(mode, with_noises=False).items():
        if len(own.errors) > max(_LAGS):
            size, scores = size_test(name, own), normal_scores(own.errors)
            if size.value > _TOO_LARGE and size.p_value < _CHANCE:
                return True
            for place, paired in (earlier(own.segment, lag) for lag in _LAGS):
                least = max(_SUSPECT, _SURE / np.sqrt(max(paired.sum(), 1)))
                if abs(scores * scores[place] @ paired) > least * (scores @ scores):
                    return True
    return False


def checked(mode: Mode) -> Checked:
    """The one-step errors of each column, and their tests."""
    equations, errors, columns = mode.equations, _errors(mode), []
    for name, own in errors.items():
        logged = equations.model.observations[name].family.log_link
        predicted = np.exp(np.minimum(own.centre, 700)) if logged else own.centre * column_unit(equations, name)
        rows = equations.data.scored(equations.model, name)[own.rows]
        columns.append(ColumnErrors(name, frozen(rows, np.intp), frozen(own.errors), frozen(predicted)))
    times, fitted_apart = [*map(len, equations.data.times)], equations.blocks.own.any()
    return Checked(
        tuple(columns), pattern_tests(errors, bool(fitted_apart and _TIMES_PER_GROUP * len(times) > np.mean(times)))
    )


def _overdrawn(mode: Mode) -> Iterator[str]:
    """Of an event whose result the fit has bent, to keep it above zero."""
    equations, posterior = mode.equations, mode.posterior
    for jumps in equations.jumps:
        if equations.model.states[jumps.state].positive and jumps.term.formula.nodes[-1].can_be_negative:
            change = equations.jump(
                jumps, equations.before(jumps, mode.grid, posterior.states), posterior.params, False
            )
            for node in mode.grid.jumps[jumps.places[change.value < np.log(LEAST_SHARE)]][:1]:
                yield (
                    f"The event at {when_it_is(equations.data, mode.grid.time[node])} takes all or nearly all of "
                    f"{jumps.state}, and the fit leaves more than its formula does, so the estimates cannot be "
                    "trusted. Check the amount and its unit. Write a tiny share that is left as a product, such as "
                    f'"{jumps.state} * exp(-kill)".'
                )


def _unseen_between_events(mode: Mode) -> Iterator[str]:
    """Quick growth to a low ceiling and slow growth towards a high one can end each cycle alike."""
    equations, posterior, grid = mode.equations, mode.posterior, mode.grid
    if not np.any((np.diff(grid.segment[grid.jumps]) == 0) & (np.diff(grid.time[grid.jumps]) > 0)):
        return
    between = 0
    for series in posterior.model.observations:
        after = np.searchsorted(grid.jumps, grid.position(series.segment, series.time))
        ends = grid.jumps[np.clip([after - 1, after], 0, len(grid.jumps) - 1)]
        inside = (grid.segment[ends] == series.segment).all(axis=0) & (ends[0] < ends[1])
        between += np.sum(
            inside & (np.abs(grid.time[ends] - series.time) > _AT_EVENT * np.ptp(grid.time[ends], axis=0)).all(axis=0)
        )
    is_vague = posterior.se > _VAGUE * np.abs(posterior.params)
    vague = [name for name in equations.model.parameters if is_vague[equations.slices.get(name, slice(0))].any()]
    if not between and (vague := [name for name in vague if equations.model.parameters[name].lower >= 0]):
        yield (
            f"No sample lies between two events, and the data say little about {', '.join(vague)}. Quite other values "
            "of all the parameters may end each cycle alike, so every interval may be too narrow. Add samples from "
            "within a cycle, or fix a rate that you know."
        )


def misfit_warnings(mode: Mode, found: Checked) -> tuple[str, ...]:
    model, remedies = mode.equations.model, []
    for each in found.tests:
        if each.name == "size of errors" and not each.passed:
            stated = model.observations[each.column]
            if stated.dispersion is not None or not stated.family.dispersion:
                remedies.append(f"Check the stated error of {each.column}.")
    # A hidden state's noise may have been held by the search itself, because it swelled without limit.
    if any(state.sd is not None for name, state in model.states.items() if name not in model.hidden):
        remedies.append("Try letting the process noise be estimated.")
    remedies.append("The whole check (--check, or fit.check() in Python) says what may be missing.")
    return (*_overdrawn(mode), *_unseen_between_events(mode), *failure(found.tests, " ".join(remedies)))
