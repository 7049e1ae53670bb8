"""A system's equilibria in words, for its summary."""

from dataclasses import replace

import numpy as np

from gradmatch.core.seeds import generator
from gradmatch.core.summary import IN_DOUBT, figure, listed, sureness
from gradmatch.dynamics.stability import swing_period
from gradmatch.systems.estimate import SystemEstimate
from gradmatch.systems.inference.equilibria import MOST_REPORTED, Equilibrium, equilibria_of, told_cases
from gradmatch.systems.inference.groups.typical import Case, has_typical_group
from gradmatch.systems.inference.steady import Steady, depends_on_time, steady_system
from gradmatch.systems.presentation.group_values import typical_words
from gradmatch.systems.simulation.draws import draw_errors, drawn_field

_MOST_GROUPS, _MOST_SHOWN, _MOST_COVARIATES = 4, 8, 3  # in a summary
_DRAWS = 400  # these fix a chance to 2.5 points or better
_SLACK = 0.25  # of a state's range: a population that is still settling ends about so far short of its equilibrium


def equilibrium_facts(estimate: SystemEstimate) -> list[tuple[str, str]]:
    """For a summary. Of the unstable ones it leaves out the empty state, and among many, all that lack a species."""
    if depends_on_time(estimate):
        return []
    cases, facts, more = told_cases(estimate), list[str](), False
    # If they are too many, each treatment is told only at the least value of the column that it is a curve of.
    firsts = {tuple(each for each in case.labels.values() if isinstance(each, str)): case for case in cases[::-1]}
    told = (cases if len(cases) <= _MOST_GROUPS else [*firsts.values()][::-1])[:_MOST_GROUPS]
    for case in told:
        where = case_words(estimate, case)
        found = [each for each in equilibria_of(case) if each.states.any() or each.stability != "unstable"]
        shown = [
            each for each in found if len(found) <= _MOST_SHOWN or each.present.all() or each.stability != "unstable"
        ]
        shown = shown[: max(_MOST_SHOWN - len(facts), 0)]
        facts += [where + _describe(estimate, each) for each in shown] if found else [where + _none(case)]
        more |= len(shown) < len(found)
    if len(cases) > MOST_REPORTED:
        facts.append(f"the report's table has the first {MOST_REPORTED} of {len(cases):,}, and equilibria() has all")
    elif more or len(cases) > len(told):
        facts.append("the rest are in the table of equilibria")
    return [("Equilibrium", text) for text in facts]


def case_words(estimate: SystemEstimate, case: Case) -> str:
    if not has_typical_group(estimate):
        return "".join(f"in {label}, " for label in case.labels.values())
    words = [f"in {typical}" if (typical := typical_words(estimate)) else "", f"with {case.name}" * bool(case.name)]
    return " ".join(filter(None, words)) + ", " * any(words)


def _describe(estimate: SystemEstimate, found: Equilibrium) -> str:
    sizes = ", ".join(
        f"{name} {figure(size)}" for name, size in zip(estimate.model.states, found.states.tolist(), strict=True)
    )
    text = f"{sizes}{_held(found.system)}: {found.stability}"
    if estimate.in_doubt:
        text += IN_DOUBT
    elif found.stability != "neutral" and np.isfinite(stable := found.draws.chance_stable):
        sure = stable if found.stability == "stable" else 1 - stable
        text += sureness(sure)
    if estimate.model.discrete:
        text += _by_steps(estimate, found)
    elif np.isfinite(period := swing_period(found.root)):
        text += f", with swings of period {period:.3g}"
    if found.draws.chance_exists < 0.95:
        text += f"; only {found.draws.chance_exists:.0%} sure to exist"
    text += "; it is one of a line of them, whose stability may differ" * (not found.isolated)
    return text + _beyond(estimate, found)


def _beyond(estimate: SystemEstimate, found: Equilibrium) -> str:
    if found.extrapolated:
        return "; it rests on a curve beyond its data"
    low, high = estimate.sizes.min(axis=0), estimate.sizes.max(axis=0)
    outside = np.abs(found.states - np.clip(found.states, low, high)) > _SLACK * (high - low)
    return "; it lies beyond the sizes in the data" * bool((outside & found.present).any())


def _held(system: Steady) -> str:
    means = ", ".join(f"{name} {figure(value)}" for name, value in system.covariates.items())
    return (" at the covariates' means" + f" ({means})" * (len(system.covariates) <= _MOST_COVARIATES)) * bool(means)


def _by_steps(estimate: SystemEstimate, found: Equilibrium) -> str:
    """What a map does to a small disturbance."""
    if np.isnan(factor := found.multiplier):
        return ""
    text = f"; each step multiplies a small disturbance by {factor:.{2 + (0.99 < abs(factor) < 1.01)}f}"
    if factor < 0:
        return text + ", so it overshoots from one step to the next"
    if np.isfinite(period := swing_period(found.root)):
        return text + f", with swings of period {period / estimate.data.interval:.3g} steps"
    alone = len(found.states) == 1 and bool(found.present[0]) and found.stability == "unstable"
    return text + ", so it is a threshold between decline and growth" * alone


@np.errstate(all="ignore")
def _none(case: Case) -> str:
    """A single population that has no equilibrium always grows or always falls, perhaps for its catch."""
    estimate, group = case.estimate, case.group
    system, ((name, state), *others) = steady_system(estimate, group, case.covariates), estimate.model.states.items()
    if others or not state.positive:
        return "none was found"
    sizes = np.linspace(estimate.sizes.min(), estimate.sizes.max(), 50)[None, :, None]
    signs = np.sign(system.rates(sizes))
    if abs(signs.mean()) != 1:
        return "none was found"
    falls = bool(signs.mean() < 0)
    text = f"none was found{_held(system)}: {name} {'falls' if falls else 'grows'} at every size that it has had"
    if estimate.in_doubt:
        text += IN_DOUBT
    elif np.isfinite(estimate.root).all():
        field = drawn_field(estimate, group, draw_errors(estimate, _DRAWS, generator(estimate.seed), group))
        rates = replace(system, field=field).rates(sizes.repeat(_DRAWS, axis=2))
        text += sureness(float((np.sign(rates) == signs).all(axis=1).mean()))
    # A catch is a term that is taken away, and that holds a covariate and nothing else unknown.
    taken = [term for term in state.tree.find("negative") if not term.find("state", "curve", "parameter")]
    catches = list(dict.fromkeys(node.name for term in taken for node in term.find("covariate")))
    if falls and catches:
        unfished = equilibria_of(case, dict.fromkeys(catches, 0.0))
        for each in [each for each in unfished if each.present.all() and each.stability == "stable"][-1:]:
            text += f". If so, the mean {listed(catches)} is more than it can sustain. With none it would settle at "
            text += figure(float(each.states[0])) + _beyond(estimate, each)
    return text
