"""What differs among the groups, in words for a summary."""

from collections.abc import Iterator

import numpy as np

from gradmatch.core.summary import figure, listed
from gradmatch.systems.estimate import SystemEstimate
from gradmatch.systems.presentation.group_values import (
    along_bands,
    along_columns,
    noun,
    own_values,
    spreads,
    treatments,
    variation_of,
)

MOST_LEVELS = 8  # treatments that have a line each
_MOST_ROWS = 12  # of a parameter that is per group: more would bury the rest of the table
_NO_SPREAD = 0.005  # of a log, which rounds to 0%
_SMALL_SPREAD = 0.25  # of a log: below it, a rise and a fall are nearly the same percentage


def untabled(estimate: SystemEstimate) -> set[str]:
    """The labels that a summary's table leaves to the table of groups."""
    model, found = estimate.model, set[str]()
    for name, _, keys in own_values(estimate):
        if name in model.variations or len(keys) > _MOST_ROWS:
            found.update(keys.values())
    return found


def group_facts(estimate: SystemEstimate) -> Iterator[tuple[str, str]]:
    """What varies, and how far."""
    for name, variation in estimate.model.variations.items():
        if not variation.implied:
            yield from ((name, text) for text in filter(None, [_how_it_differs(estimate, name)]))
    for name, factor, keys in own_values(estimate):
        if name in estimate.model.parameters and estimate.model.parameters[name].per_group and len(keys) > _MOST_ROWS:
            values = [estimate.quantities[key].value for key in keys.values()]
            low, middle, high = map(figure, np.quantile(values, [0, 0.5, 1]).tolist())
            yield name, f"has its own value in each {noun(factor)}, from {low} to {high}, with a median of {middle}"


def _how_it_differs(estimate: SystemEstimate, name: str) -> str:
    variation, kind = variation_of(estimate, name), "curve" if name in estimate.curves else "value"
    fixed = f"is a curve of {variation.along}" if variation.along else f"has a {kind}" * bool(variation.by)
    parts = [fixed + f" for each {variation.by}" * bool(variation.by)] * bool(fixed)
    steps = [
        f"from {noun(factor)} to {noun(factor)}, {_typically(estimate, name, estimate.quantities[key].value)}"
        for key, factor in spreads(estimate, name).items()
    ]
    return "; ".join(parts + [f"varies {', and '.join(steps)}"] * bool(steps))


def _typically(estimate: SystemEstimate, name: str, spread: float) -> str:
    link = "identity" if name in estimate.curves else estimate.equations.link(name).name
    if link != "identity" and spread < _NO_SPREAD:
        return "but by under 1% at the best estimate"
    if link == "identity":
        return f"typically by {figure(float(f'{spread:.2g}'))}"
    with np.errstate(over="ignore"):
        size = f"{spread:.0%}" if spread < _SMALL_SPREAD else f"a factor of {figure(float(f'{np.exp(spread):.2g}'))}"
    return f"typically by {size}" + " in its odds" * (link == "logit")


def group_notes(estimate: SystemEstimate) -> Iterator[str]:
    """How to read the table and the AIC."""
    model, equations = estimate.model, estimate.equations
    if varied := [name for name in model.variations if spreads(estimate, name)]:
        links = {name: equations.link(name).name for name in varied if name not in estimate.curves}
        scales = [
            f"the {scale} of {listed(names)}"
            for link, scale in (("log", "log"), ("logit", "log odds"))
            if (names := [name for name in links if links[name] == link])
        ]
        yield (
            f"A spread is the standard deviation of the departures from a common value{', taken in ' * bool(scales)}"
            f"{' and in '.join(scales)}. About two departures in three are smaller than it."
        )
        note = "The AIC integrates the departures out, and counts their spreads as parameters."
        if pooled := [name.removeprefix("first.") for name, each in model.variations.items() if each.implied]:
            note += (
                f" The first values of {listed(pooled)} were pooled too, though the model did not ask, so compare it "
                "only with fits whose first states also vary (varies = true under [states])."
            )
        yield note
    for name, column in along_columns(estimate).items():
        if name in equations.slices:
            yield f"In the table, {name} is its value at {column} {figure(float(estimate.data.traits[column].min()))}."
    if untabled(estimate):
        yield "The groups' own values are in group_table(), and in the report's groups.csv."


def along_facts(estimate: SystemEstimate, name: str) -> Iterator[tuple[str, str]]:
    """The ends and the turns of a parameter that is a curve of a column."""
    column, factor = along_columns(estimate)[name], treatments(estimate, name)
    for level, rows in [*along_bands(estimate, name)][:MOST_LEVELS]:
        # A peak or a trough is told if it lies beyond the limits of both ends.
        ends = rows[2:, [0, -1]]
        turns = [int(k) for k in (rows[1].argmax(), rows[1].argmin()) if not ends.min() <= rows[1, k] <= ends.max()]
        places = rows.T[sorted({0, *turns, rows.shape[1] - 1})].tolist()
        said = [
            f"{figure(value)} ({figure(lower)} to {figure(upper)}) at {f'{column} ' * (not k)}{figure(x)}"
            for k, (x, value, lower, upper) in enumerate(places)
        ]
        yield name, f"for {factor.name} {level}: " * bool(level) + "; ".join(said)
    if len(factor.levels) > MOST_LEVELS:
        yield name, f"the other {len(factor.levels) - MOST_LEVELS:,} are in the report's table along_{name}"
