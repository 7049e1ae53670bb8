"""The warnings and notes that a fitted system carries."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import starmap
from typing import Any

import numpy as np

from gradmatch.core.errors import FitError
from gradmatch.core.summary import figure, listed
from gradmatch.data.detection import detection_limit
from gradmatch.data.extinction import extinction_warnings
from gradmatch.data.outliers import MAX_NAMED, WildCount, describe_changes, find_wild_counts, name_row, word_warning
from gradmatch.data.tables.table import first_names
from gradmatch.systems.estimate import SystemEstimate, label
from gradmatch.systems.language.model import SystemModel
from gradmatch.systems.problem.data import Data
from gradmatch.systems.problem.experiment.checking import experiment_notes
from gradmatch.systems.search.peak import lopsided

_WILD_RESIDUAL = 3.0  # standard deviations
_VALUES_PER_PARAMETER = 3  # with fewer, AIC and intervals from the curvature are known to be unreliable
# Nickell's (1981) bias is of the order of the root of groups over times, in standard errors. At this ratio it is 0.7.
_GROUPS_PER_TIME, _MANY_GROUPS = 0.5, 5
_CLEAR_NOISE = 0.3  # the standard error of the log of a process noise, below which it is plainly not zero


def diagnosed(estimate: SystemEstimate, asked: SystemModel, refit: Callable[[Data], SystemEstimate]) -> SystemEstimate:
    """With its warnings and notes. `asked` is the model as given. `refit` is called only if a value looks wild."""
    warnings = [
        *estimate.data.warnings,
        *_convergence(estimate),
        *estimate.warnings,
        *starmap(_confounded, _alike_together(estimate.confounded)),
    ]
    warnings += [*(_weak(names) for names, _ in _alike_together(estimate.weak)), *_held_noise(estimate, asked)]
    warnings += [*at_bounds(estimate), *_wild(estimate, refit), *_slips(estimate), *_extinct(estimate)]
    if estimate.method == "joint":
        warnings += [*estimate.misfit, *_few_values(estimate), *_short_groups(estimate), *_unreplicated(estimate)]
        warnings += lopsided(estimate.profiles, estimate.model, estimate.residual_df)
    read = [note for note in estimate.data.clock.notes if note not in warnings]
    return replace(
        estimate,
        warnings=tuple(warnings),
        notes=(*read, *_chosen(estimate, asked), *estimate.notes, *_notes(estimate), *_too_dense(estimate)),
    )


def _gathered(labels: Iterable[str]) -> list[str]:
    """Labels such as K[a], K[b] and r, with each parameter named once: "K (in a, b)" and "r"."""
    groups: dict[str, list[str]] = {}
    for name, _, rest in (each.partition("[") for each in labels):
        groups.setdefault(name, []).append(rest.removesuffix("]"))
    return [
        label(name, own[0]) if len(own) == 1 else f"{name} (in {len(own):,} groups: {first_names(filter(None, own))})"
        for name, own in groups.items()
    ]


def _alike_together(sets: Iterable[Sequence[str]]) -> list[tuple[str, bool]]:
    """Sets of labels that differ only in their groups become one: its words, and whether each stood alone."""
    alike: dict[tuple[Any, ...], list[str]] = {}
    for labels in sets:
        names = dict.fromkeys(each.partition("[")[0] for each in labels)
        alike.setdefault((len(labels) == 1, *names), []).extend(labels)
    return [(listed(_gathered(labels)), alone) for (alone, *_), labels in alike.items()]


def _convergence(estimate: SystemEstimate) -> Iterator[str]:
    if not estimate.converged:
        yield (
            "The fit did not converge, so none of its figures can be trusted. Fix or bound what the data leave open, "
            "give starts, or try a simpler model."
        )


def _confounded(names: str, alone: bool) -> str:
    if alone:
        remedy = "Write varies = true, so that the groups inform each other." if "groups: " in names else ""
        remedy = remedy or "Fix it, or leave it out."
        return f"The data say almost nothing about {names}, so its estimate means little. {remedy}"
    return (
        f"The data cannot tell apart {names}: a change in one is made up by the rest, so their separate "
        'estimates and bands mean little. Fix one, or give a curve the shape "zero at zero" if it trades a constant.'
    )


def _weak(names: str) -> str:
    return f"The data only just tell apart {names}, so their intervals and bands may be too narrow."


def _held_noise(estimate: SystemEstimate, asked: SystemModel) -> Iterator[str]:
    for name, state in estimate.model.states.items():
        if state.sd is not None and asked.states[name].sd is None:
            yield (
                f"The process noise of the hidden state {name} could not be estimated, and was held at "
                f"{figure(state.sd)}. Try other values of its sd under [process], to see what depends on it."
            )


def at_bounds(estimate: SystemEstimate) -> Iterator[str]:
    found: dict[tuple[str, str], list[str]] = {}
    for key, (value, se, _, lower, upper, *_) in estimate.quantities.items():
        for side, bound in (("lower", lower), ("upper", upper)):
            if se != 0 and value == bound:
                found.setdefault((key.partition("[")[0], f"{side} bound, {figure(bound)}"), []).append(key)
    for (_, where), keys in found.items():
        yield f"{_gathered(keys)[0]} is at its {where}. The data may favour a value beyond it."


def _wild(estimate: SystemEstimate, refit: Callable[[Data], SystemEstimate]) -> Iterator[str]:
    data, places, cleaned = estimate.data, [], {}
    wild: list[WildCount] = []
    for name, values in data.observed.items():
        found = () if estimate.model.observations[name].slips else find_wild_counts(data.clock._with(count=values))
        # Then a small value can be off by any factor, or a leap between neighbours can be what the model expects.
        if not estimate.model.observations[name].family.log_link or estimate.model.events or name in data.since:
            found = tuple(each for each in found if abs(estimate.columns[name].residual[each.row]) > _WILD_RESIDUAL)
        cleaned[name] = np.where(np.isin(np.arange(len(values)), [each.row for each in found]), np.nan, values)
        wild += found
        places += [f"of {name} {name_row(data.clock, each.row)}" for each in found]
    if wild:
        try:
            before, after = (_headline(each) for each in (estimate, refit(replace(data, observed=cleaned))))
            moved = sorted(before.keys() & after.keys(), key=lambda k: (-abs(after[k] / before[k] - 1), k))[:3]
            change = describe_changes({k: before[k] for k in moved}, after)
        except FitError:
            change = "the model cannot be fitted"
        yield word_warning(wild, places, change) + " Or add slips = true to the column's entry under [observations]."


def _headline(estimate: SystemEstimate) -> dict[str, float]:
    """Where things vary, the common values matter, and not that of the one group which holds a wild count."""
    treatments = {label(name, level) for name, each in estimate.equations.factors.items() for level in each.levels}
    return {
        key: each.value
        for key, each in estimate.quantities.items()
        if each.value and "first." not in key and ("[" not in key or key in treatments)
    }


def _slips(estimate: SystemEstimate) -> Iterator[str]:
    data = estimate.data
    named = [
        f"{data.observed[name][row]:.10g} of {name} {name_row(data.clock, row)} "
        f"(the fit has {figure(column.fitted[row])})"
        for name, column in estimate.columns.items()
        for row in np.flatnonzero(column.slip > 0.5).tolist()
    ]
    if named:
        more = [f"{len(named) - MAX_NAMED} more"] * (len(named) > MAX_NAMED)
        yield f"Taken for slips, and given almost no weight: {listed(named[:MAX_NAMED] + more)}. Check your records."


def _extinct(estimate: SystemEstimate) -> Iterator[str]:
    for name, observation in estimate.model.observations.items():
        values = estimate.data.observed[name]
        if (values > 0).any() and all(
            estimate.model.states[node.name].positive for node in observation.tree.find("state")
        ):
            limit = figure(detection_limit(values))
            meaning = "is taken for a size below" if observation.family.censored else "is likeliest below about"
            yield from extinction_warnings(
                estimate.data.clock._with(count=values, name=name),
                f"A state of this model never reaches zero, and a zero {meaning} the detection limit, {limit}. So the "
                "later states, and any recovery in a forecast, are of a population that may be gone, and the zeros "
                "distort the rates and the noise. Fit again without them, to see how much.",
            )


def _short_groups(estimate: SystemEstimate) -> Iterator[str]:
    model, data = estimate.model, estimate.data
    own = [name for name, each in model.parameters.items() if each.per_group]
    shared = [name for name, each in model.parameters.items() if not each.per_group and each.fixed is None]
    noises = (estimate.quantities[f"process_sd.{name}"] for name in model.states)
    groups = len(data.labels)
    times = np.count_nonzero(~data.clock._take(data.seen)._repeats()) / groups
    if (
        own
        and (shared := [*shared, *model.curves])
        and groups >= max(_MANY_GROUPS, _GROUPS_PER_TIME * times)
        and any(each.value > 0 and each.se < _CLEAR_NOISE for each in noises)
    ):
        yield (
            f"Each of {groups:,} groups has its own {', '.join(own)}, from only about {times:.0f} times. That biases "
            f"what they share ({', '.join(shared)}), usually towards a faster return to equilibrium, and more groups "
            "only narrow the intervals around the wrong value. Write varies = true in place of per_group."
        )


def _unreplicated(estimate: SystemEstimate) -> Iterator[str]:
    for name, variation in estimate.model.variations.items():
        replicated = any(each.variances and not each.periods for each in estimate.equations.effects_of(name).values())
        if (column := variation.by or variation.along) and not replicated:
            yield (
                f"{name} differs with {column}, but not among replicate groups. Its intervals therefore count the "
                "samples as replicates, and any difference between two groups will be put down to that column."
            )


def _few_values(estimate: SystemEstimate) -> Iterator[str]:
    values = sum(int(np.isfinite(column.fitted).sum()) for column in estimate.columns.values())
    if values < _VALUES_PER_PARAMETER * estimate.n_params:
        yield f"{estimate.n_params:.3g} parameters rest on only {values} values, so intervals and AIC are rough."


def _chosen(estimate: SystemEstimate, asked: SystemModel) -> Iterator[str]:
    model, chosen = estimate.model, []
    for name, each in model.observations.items():
        chosen += [f"{each.error} errors for {name}"] * (each.error != asked.observations[name].error)
        chosen += [f"slips in {name}"] * (each.slips != asked.observations[name].slips)
    for name, state in model.states.items():
        if state.noise != asked.states[name].noise:
            chosen.append(f"demographic noise for {name} (the variance of its log is process_sd squared over its size)")
    if chosen:
        yield f"The data chose {listed(chosen)}. The model file can set these by hand."


def _too_dense(estimate: SystemEstimate) -> Iterator[str]:
    """An error of well under one individual gives a whole count a density above 1, which no probability can match."""
    for name, observation in estimate.model.observations.items():
        values = estimate.data.observed[name][estimate.data.scored(estimate.model, name)]
        sd, counts = estimate.quantities.get(f"error_sd.{name}"), values[values > 0]
        if sd is not None and counts.size and (values == np.round(values)).all():
            least_error = sd.value * (counts.min() if observation.family.log_link else 1.0)
            if least_error * np.sqrt(2 * np.pi) < 1:
                yield (
                    f"{name} holds whole numbers, and its smallest have an error of well under one. That flatters the "
                    f"AIC, so do not compare it with a fit that gives {name} Poisson or negative binomial errors."
                )


def _notes(estimate: SystemEstimate) -> Iterator[str]:
    data = estimate.data
    yield from experiment_notes(estimate.model, data)
    for k, name in enumerate(estimate.model.states):
        if groups := [repr(data.labels[g]) for g in np.flatnonzero(data.absent[:, k])]:
            named = listed(groups) if len(groups) <= MAX_NAMED else first_names(groups)
            yield f"{name} is zero throughout group{'s' * (len(groups) > 1)} {named}, and so absent."
    for name, observation in estimate.model.observations.items():
        zeros = int((data.observed[name][data.scored(estimate.model, name)] == 0).sum())
        if zeros and observation.family.censored and (estimate.method == "joint" or not estimate.model.discrete):
            yield (
                f"{name} has {zeros} {'zero' if zeros == 1 else 'zeros'}, taken to mean too few to detect. The "
                f"detection limit is {figure(detection_limit(data.observed[name]))}."
            )
