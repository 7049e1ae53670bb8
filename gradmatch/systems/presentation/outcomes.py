"""What a system of several states comes to, in plain words: who lasts, what cycles, and who affects whom.

These lead its summary. They are read from the equations' behaviour and not from their names, so any model has them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from gradmatch.core.arrays import Floats, Mask
from gradmatch.core.seeds import generator
from gradmatch.core.summary import IN_DOUBT, Fact, listed, rounded, share
from gradmatch.data.counts import first_few
from gradmatch.dynamics.stability import swing_period
from gradmatch.systems.estimate import SystemEstimate
from gradmatch.systems.inference.equilibria import Equilibrium, equilibria_of, told_cases
from gradmatch.systems.inference.groups.typical import Case
from gradmatch.systems.inference.limits import has_limits
from gradmatch.systems.inference.steady import ROUNDING, Steady, depends_on_time, steady_system
from gradmatch.systems.presentation.equilibrium_words import case_words
from gradmatch.systems.simulation.draws import draw_errors, drawn_field

_MOST_CASES, _MOST_SPECIES = 3, 3  # with more, these lines would not fit on a screen
_SURE = 0.9  # a verdict with a lower chance is said to be open
_UNSEEN = 0.05  # of a swing: if less is left after one period, no cycle would be noticed
_MORE = 1.1  # the change in one species whose effect on another is told
_DRAWS = 1000  # these fix a 95% limit to a twelfth of a standard error
_LEAST_ZEROS = 2  # at the end of a series: one alone may be a sample that missed


@np.errstate(all="ignore")
def outcome_facts(estimate: SystemEstimate) -> Iterator[Fact]:
    if len(estimate.model.states) < 2 or not estimate.converged or depends_on_time(estimate):
        return
    cases = told_cases(estimate)
    for case in cases if len(cases) <= _MOST_CASES else ():
        system = steady_system(case.estimate, case.group, case.covariates or None)
        species, where = _species(system), case_words(estimate, case)
        found = [*_outcome(estimate, equilibria_of(case), species)]
        found += _effects(case, system, species) if len(cases) == 1 and species.sum() <= _MOST_SPECIES else ()
        for label, text in found:
            yield label, (where + text)[0].upper() + (where + text)[1:]
    yield from _lost(estimate)


def _species(system: Steady) -> Mask:
    """The states that cannot come back once they are gone, unlike a nutrient or a stage of life."""
    each_gone = system.typical * (1 - np.eye(len(system.typical)))
    rates = np.diag(system.rates(each_gone) / system.typical / system.usual_rate)
    return np.asarray(system.positive[:, 0] & (np.abs(rates) < ROUNDING))


def _names(estimate: SystemEstimate, which: Mask) -> str:
    return listed([name for name, own in zip(estimate.model.states, which, strict=True) if own])


def _outcome(estimate: SystemEstimate, found: Sequence[Equilibrium], species: Mask) -> Iterator[Fact]:
    if not all(each.isolated for each in found):
        return
    inner = [each for each in found if each.present.all() and (each.stability == "stable" or _period(each))]
    ends = [each for each in found if each.stability == "stable" and not each.present[species].all()]
    if len(inner) == 1:
        (centre,), several = inner, species.sum() > 1
        sizes = listed([f"{rounded(n)} {name}" for name, n in zip(estimate.model.states, centre.states, strict=True)])
        verb = "can coexist, at" if several else "settle at"
        verb = "swing about" if centre.stability != "stable" else f"{verb} about"
        others = f" From some starts, {_left(estimate, ends[0], species)}." if ends else ""
        chance = centre.draws.chance_exists if centre.draws.chance_exists < _SURE else np.nan
        yield "Outcome", f"they {verb} {sizes}{_caveat(estimate, centre, chance)}.{others}"
        yield "Cycle", _cycle(estimate, centre)
    elif len(ends) == 1 and not inner:
        chance = ends[0].draws.chance_stable * ends[0].draws.chance_exists
        lead = "they do not coexist: " * bool(species.sum() > 1)
        yield "Outcome", f"{lead}{_left(estimate, ends[0], species)}{_caveat(estimate, ends[0], chance)}."
    elif ends and not inner:
        choices = ", or ".join(_left(estimate, each, species) for each in ends[:_MOST_CASES])
        chance = min(each.draws.chance_stable * each.draws.chance_exists for each in ends)
        yield "Outcome", f"it depends on the start: {choices}{_caveat(estimate, ends[0], chance)}."


def _left(estimate: SystemEstimate, end: Equilibrium, species: Mask) -> str:
    gone, kept = species & ~end.present, species & end.present
    text = f"{_names(estimate, gone)} {'die' if gone.sum() > 1 else 'dies'} out"
    return text + f" and {_names(estimate, kept)} {'remain' if kept.sum() > 1 else 'remains'}" if kept.any() else text


def _caveat(estimate: SystemEstimate, found: Equilibrium, chance: float) -> str:
    text = f",{IN_DOUBT}" if estimate.in_doubt else f" ({share(chance)} sure)" if np.isfinite(chance) else ""
    return text + ". That rests on a curve beyond its data" * found.extrapolated


def _period(found: Equilibrium) -> float:
    """Of the swings near it, or 0 if there are none. A map that overshoots has a period of two steps."""
    return float(np.nan_to_num(swing_period(found.root)))


def _cycle(estimate: SystemEstimate, centre: Equilibrium) -> str:
    period, stable, clock = _period(centre), centre.stability == "stable", estimate.data.clock
    chance = centre.draws.chance_stable if stable else 1 - centre.draws.chance_stable
    left = np.exp(centre.root.real * period)
    if not period or left < _UNSEEN:
        return "the best estimate of the equations makes no cycle, so it puts any swings in the counts down to noise."
    text = f"the equations make swings of about {rounded(period, 2)} {clock.time_unit or 'units of time'}"
    text += ", from one step to the next and back. " if centre.multiplier < 0 else ". "
    if centre.stability == "neutral":
        return text + "Without noise they would keep their size."
    if not chance >= _SURE:
        return text + "The data cannot tell whether they would last without noise."
    if stable:
        return text + f"By the best estimate each is {share(left)} of the last, so only noise keeps them going."
    return text + "By the best estimate they need no noise to keep them going."


def _effects(case: Case, system: Steady, species: Mask) -> Iterator[Fact]:
    estimate, names = case.estimate, list(case.estimate.model.states)
    together = estimate.sizes[(estimate.sizes[:, species] > 0).all(axis=1)]
    if species.sum() < 2 or not len(together) or not has_limits(estimate):
        return
    errors = draw_errors(estimate, _DRAWS, generator(estimate.seed), case.group)
    drawn = replace(system, field=drawn_field(estimate, case.group, np.vstack([0 * errors[:1], errors])))
    usual = np.median(together, axis=0)[:, None].repeat(_DRAWS + 1, axis=1)

    def growth(sizes: Floats) -> Floats:
        per_head = drawn.rates(sizes) / sizes
        return np.log1p(per_head) if estimate.model.discrete else per_head

    said = []
    for source in np.flatnonzero(species):
        changes = growth(usual * np.where(np.arange(len(names)) == source, _MORE, 1)[:, None]) - growth(usual)
        for target in np.flatnonzero(species & (np.arange(len(names)) != source)):
            if np.isfinite(changes[target]).all() and np.abs(changes[target]).max() > system.zero:
                lower, upper = (f"{100 * each:+.2g}" for each in np.quantile(changes[target, 1:], [0.025, 0.975]))
                change = f"{100 * changes[target, 0]:+.2g}% ({lower} to {upper})"
                said.append(f"{_MORE - 1:.0%} more {names[source]} changes the growth of {names[target]} by {change}")
    per = "step" if estimate.model.discrete else estimate.data.clock.rate_unit
    caution = "If the model fixes a sign, limits that exclude zero do not prove an effect."
    yield from [("Effects", f"at the usual sizes, and per {per}: {'; '.join(said)}. {caution}")] * bool(said)


def _lost(estimate: SystemEstimate) -> Iterator[Fact]:
    data, said = estimate.data, []
    for name, values in data.observed.items():
        for g, label in enumerate(data.labels):
            rows = np.flatnonzero((data.group == g) & np.isfinite(values))
            if (found := np.flatnonzero(values[rows])).size and len(rows) - 1 - found[-1] >= _LEAST_ZEROS:
                when = data.clock._when(data.clock.time[rows[found[-1]]])
                said.append(f"{name} after time {when}" + f" in {label!r}" * (len(data.labels) > 1))
    yield from [("Not found again", f"{first_few(said)}.")] * bool(said)
