"""From starting values to the best mode: a race among the starts."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from gradmatch.core.arrays import Floats, Mask
from gradmatch.core.errors import FitError
from gradmatch.core.progress import stage
from gradmatch.core.summary import figure
from gradmatch.systems.equations import Equations
from gradmatch.systems.matching import Match
from gradmatch.systems.modes import Mode, climb, onward
from gradmatch.systems.problem import noise_unit
from gradmatch.systems.settling import settle
from gradmatch.systems.starts import Sketch, matches, scattered

# A match this much worse than the best, as a share of the number of slopes, has twice the unexplained variance.
_RIVAL_DEVIANCE = 0.7
_MOST_RIVALS = 4
_SPARE_STARTS = 6  # random ones, for when a state is hidden or the matched starts fail
_SAME_MODE, _AGREEING = 1.0, 3  # a race ends once this many starts are within this log evidence of the best
_FAR = 4.0  # standard errors: nearer than that, a search returns to the mode
# A scaled hidden state's noise: held at the first in the time that states take to change, and refused above the
# second in one sampling interval, where the Laplace approximation has lost its meaning.
_HELD_NOISE, _WILD_NOISE = 0.1, 2.0
_HEAT_ROUNDS = 12  # that each start is given before the best go on
_CLOSE = 3.0  # in log evidence: a mode this near the best has a twentieth of its probability


def find_mode(first: Sketch, matched: list[Match], rng: np.random.Generator) -> tuple[Mode, tuple[str, ...]]:
    """The best mode, and a warning if another is nearly as good.

    If the process noise of a hidden state cannot be estimated, the mode's model has it as given.
    """
    held = _with_hidden_noise_held(first)
    guess, starts = first.states[first.grid.first], _rivals(first, matched)
    spare = [first.unknowns.copy(), *(scattered(held, first.unknowns, rng) for _ in range(_SPARE_STARTS - 1))]
    for part in (held.slices[name] for name in held.model.delays if name in held.slices):
        for k, start in enumerate(spare):  # only the scan knows where a delay may lie
            start[part] = starts[k % len(starts)][part]

    def race(states: Floats, entrants: list[Floats]) -> list[Mode]:
        return _race(partial(climb, held, first.grid, guess, states), entrants)

    with stage("Fitting states and parameters"):
        modes = race(first.states, starts + spare if first.hidden.any() else starts)
        if not first.hidden.any() and not any(mode.converged for mode in modes):
            modes += race(first.states, spare)
        if not modes:
            raise FitError(
                "The search broke down from every start. Check the signs in the equations, bound the parameters that "
                "must be positive (lower = 0), give starts where you can, or try a simpler model."
            )
        best = max(modes, key=_standing)
        if first.hidden.any():
            # Even a false mode knows more of the hidden states than the sketch did, so matching gets a second look.
            states, unknowns = best.posterior.states, best.posterior.params
            second = replace(first, states=states, informed=np.ones(states.shape, bool), unknowns=unknowns)
            rivals = _rivals(second, matches(second, rng, scan=False))
            modes += race(states, [each for each in rivals if _far(best, each).any()])
            best = max(modes, key=_standing)
        warnings = _other_mode(best, modes)
        if held is not first.equations:
            freed = onward(best, first.equations)
            best = freed if freed and _noise_is_sane(freed, first.hidden) else best
        return settle(best), warnings


def _standing(mode: Mode) -> tuple[bool, float]:
    """The evidence of a search that never settled is not to be believed."""
    return mode.converged, mode.evidence


def _race(run: Callable[..., Mode | None], starts: list[Floats]) -> list[Mode]:
    """Give each start a few rounds. The best goes on to the end, and so does any that is close to it but elsewhere."""
    heat: list[Mode] = []
    for k, start in enumerate({each.tobytes(): each for each in starts}.values()):
        heat += filter(None, [run(start, rounds=_HEAT_ROUNDS)])
        heat.sort(key=lambda mode: -mode.evidence)
        if k + 1 >= _MOST_RIVALS and sum(mode.evidence > heat[0].evidence - _SAME_MODE for mode in heat) >= _AGREEING:
            break
    finished: list[Mode] = []
    for mode in heat[:_MOST_RIVALS]:
        leader = max(finished, key=_standing, default=None)
        if leader and leader.converged:
            lead = leader.evidence - mode.evidence
            if lead > (_CLOSE if _far(leader, mode.posterior.params).any() else -_SAME_MODE):
                continue
        finished += filter(None, [onward(mode)])
    return finished or heat


def _far(mode: Mode, unknowns: Floats) -> Mask:
    """Which of other unknowns are many standard errors away."""
    return np.abs(unknowns - mode.posterior.params) > _FAR * np.linalg.norm(mode.posterior.root, axis=1)


def _other_mode(best: Mode, modes: list[Mode]) -> tuple[str, ...]:
    equations = best.equations
    for mode in modes:
        far, values = _far(best, mode.posterior.params), mode.posterior.params * equations.units
        # A search that never settled is doubted, but not if it is ahead even so.
        if mode.evidence > best.evidence - _CLOSE * mode.converged and far.any():
            moved = {name: values[part][far[part]] for name, part in equations.slices.items() if far[part].any()}
            changes = [
                f"{name} is {'different' if name in equations.spaces else figure(float(value[0]))}"
                for name, value in moved.items()
            ]
            standing = "nearly as good" if mode.converged else "perhaps better, but did not converge"
            return (
                f"Another fit is {standing}, in which {', '.join(changes)}. The intervals do not allow for it. "
                "Rule one of the two out with a bound, if you can.",
            )
    return ()


def _with_hidden_noise_held(first: Sketch) -> Equations:
    """Left free, a hidden state's noise swells until that state explains away whatever a poor start gets wrong."""
    equations, states = first.equations, dict(first.equations.model.states)
    for name, hidden in zip(equations.model.states, first.hidden, strict=True):
        if hidden and states[name].sd is None:
            sd = _HELD_NOISE * equations.scales.rate[name] ** 0.5 * noise_unit(equations, name)
            states[name] = replace(states[name], sd=sd)
    return (
        equations
        if states == equations.model.states
        else replace(equations, model=replace(equations.model, states=states))
    )


def _noise_is_sane(mode: Mode, hidden: Mask) -> bool:
    variances = [mode.posterior.variances.get(f"process {name}", 0.0) for name in mode.equations.model.states]
    return mode.converged and max(np.compress(hidden, variances)) * mode.equations.data.interval < _WILD_NOISE**2


def _rivals(first: Sketch, matched: list[Match]) -> list[Floats]:
    """The distinct matches that come close to the best; or, beside a hidden state, whose rank means little, any."""
    slopes = first.informed.mean(axis=0).sum() * len(first.layout.marks.steps)
    worst = np.inf if first.hidden.any() else matched[0].deviance + _RIVAL_DEVIANCE * slopes
    rivals: list[Floats] = []
    for match in matched:
        distances = [(each - match.unknowns) @ match.information @ (each - match.unknowns) for each in rivals]
        if match.deviance <= worst and not any(distance < _FAR**2 for distance in distances):
            rivals.append(match.unknowns)
    return rivals[:_MOST_RIVALS]
