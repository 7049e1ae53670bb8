"""What differs among the groups, as tables: each one's own values, and a parameter along a column."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from gradmatch.core.arrays import Floats, Indices
from gradmatch.core.errors import InputError
from gradmatch.latent.parts.blocks import Matrix
from gradmatch.systems.estimate import SystemEstimate, label
from gradmatch.systems.inference.intervals import intervals, quantiles
from gradmatch.systems.language.model import Variation, first_name
from gradmatch.systems.problem.effects import Unit
from gradmatch.systems.problem.factors import SHARED, Factor

LIMITS = ["estimate", "lower", "upper"]
_POINTS = 101  # along a column, beside the groups' own values if those are fewer
_DILUTIONS = 20  # values that span more than this factor crowd one end of a plain axis


class OwnValues(NamedTuple):
    """The `keys` in `SystemFit.params` of a parameter's value at each level of a factor, such as each site or year."""

    name: str
    factor: Factor
    keys: dict[int, str]


def own_values(estimate: SystemEstimate) -> Iterator[OwnValues]:
    """Those of treatments are not among them."""
    equations, groups = estimate.equations, estimate.data.groups
    names = dict.fromkeys([*estimate.model.parameters, *map(first_name, estimate.model.states)])
    for name in names if len(groups.levels) > 1 or equations.effects else ():
        base = treatments(estimate, name)
        for factor in dict.fromkeys([*spreads(estimate, name).values(), groups]):
            prefixes = [f"{factor.name} ", *[""] * (factor is groups)]
            keys = {
                k: key
                for k, level in enumerate(factor.levels)
                for prefix in reversed(prefixes)
                if level
                and prefix + level not in base.levels
                and (key := label(name, prefix + level)) in estimate.quantities
            }
            if keys:
                yield OwnValues(name, factor, keys)


def variation_of(estimate: SystemEstimate, name: str) -> Variation:
    return estimate.model.variations.get(name, Variation())


def treatments(estimate: SystemEstimate, name: str) -> Factor:
    """The column that a parameter or a curve is `by`, or else one level with no label."""
    return estimate.data.factors[by] if (by := variation_of(estimate, name).by) else SHARED


def noun(factor: Factor) -> str:
    """What one of its levels is called."""
    return "group" if "," in factor.name else factor.name


def legend_name(factor: Factor, level: int) -> str:
    return f"{factor.name[:14]} {factor.levels[level][:20]}" if factor.name else "fitted"


def spreads(estimate: SystemEstimate, name: str) -> dict[str, Factor]:
    """The key of each spread of a parameter or a curve, with the factor among whose levels it lies."""
    effects = estimate.equations.effects_of(name).items()
    return {key: each.periods or each.factor for key, each in effects if each.variances}


def typical_words(estimate: SystemEstimate) -> str:
    """Such as "a typical site and year"; or empty if no departure moves the equations."""
    factors = [f for name in estimate.model.variations if "." not in name for f in spreads(estimate, name).values()]
    nouns = [noun(estimate.data.groups)] * any(each.edges is None for each in factors)
    nouns += dict.fromkeys(each.name for each in factors if each.edges is not None)
    return f"a typical {' and '.join(nouns)}" * bool(nouns)


def treatment_of(estimate: SystemEstimate, name: str, factor: Factor) -> Indices:
    """For each level of a factor, the treatment under which a parameter's value is given: its first group's."""
    codes = treatments(estimate, name).of_group
    if codes is None or factor.of_group is None:
        return np.zeros(len(factor.levels), np.intp)
    return codes[np.unique(factor.of_group, return_index=True)[1]]


def first_treatment(estimate: SystemEstimate) -> Factor:
    """That by which figures of all the groups are coloured."""
    found = (treatments(estimate, name) for name in estimate.model.variations)
    return next((each for each in found if each is not SHARED), SHARED)


def members(estimate: SystemEstimate, factor: Factor, level: int) -> Indices:
    """The groups that have one level."""
    return np.arange(len(estimate.data.labels)) if factor.of_group is None else np.flatnonzero(factor.of_group == level)


def _level_of(outer: Factor, inner: Factor) -> Indices | None:
    """For each level of the `inner` factor, the number of the `outer` level that holds it, if just one does."""
    if outer.of_group is None or inner.of_group is None:
        return None
    pairs = np.unique(np.c_[inner.of_group, outer.of_group], axis=0)
    return pairs[:, 1] if len(pairs) == len(inner.levels) else None


def group_table(estimate: SystemEstimate, level: float) -> pd.DataFrame:
    data, limits, parts = estimate.data, intervals(estimate, level), []
    described = {name: each for name, each in data.factors.items() if name != data.groups.name}
    for name, factor, keys in own_values(estimate):
        rows = list(keys)
        columns = {"parameter": name, "among": noun(factor), "label": np.array(factor.levels)[rows]}
        columns |= dict(zip(LIMITS, limits.loc[list(keys.values())].to_numpy().T, strict=True))
        others = {
            column: np.array(each.levels)[codes[rows]]
            for column, each in described.items()
            if column != factor.name and (codes := _level_of(each, factor)) is not None
        }
        if (by := treatments(estimate, name)).name:
            others[by.name] = np.array(by.levels)[treatment_of(estimate, name, factor)[rows]]
        others |= {column: values[rows] for column, values in data.traits.items() if factor is data.groups}
        parts.append(pd.DataFrame(columns | {key + "." * (key in columns): each for key, each in others.items()}))
    if not parts:
        raise InputError("Nothing in this fit differs among groups. Give group=, and varies = true to a parameter.")
    return pd.concat(parts, ignore_index=True)


def parameter_gradients(estimate: SystemEstimate, name: str, unit: Unit, count: int) -> tuple[Floats, Matrix]:
    """A parameter's value for so many units, and its slopes by the unknowns."""
    equations = estimate.equations
    slopes = np.zeros((count, len(equations.blocks.own)))
    equations.add_parameter_slopes(name, np.ones(count), estimate.unknowns, unit, slopes)
    return equations.parameter(name, estimate.unknowns, unit) + np.zeros(count), equations.gradients(slopes, unit)


@np.errstate(all="ignore")
def parameter_band(estimate: SystemEstimate, name: str, unit: Unit, count: int) -> Floats:
    """Rows of a parameter's value for so many units, and its 95% limits."""
    link, (value, gradients) = estimate.equations.link(name), parameter_gradients(estimate, name, unit, count)
    half = quantiles(estimate, gradients, 0.95) * estimate.errors.se(gradients) / np.abs(link.moved(value, 0.0)[2])
    return np.vstack([value, np.sort(link.moved(value, np.outer([-1, 1], half))[0], axis=0)])


def along_columns(estimate: SystemEstimate) -> dict[str, str]:
    """Each parameter that is a curve of a column, with that column."""
    return {name: each.along for name, each in estimate.model.variations.items() if each.along}


def least_dilution(values: Floats) -> float | None:
    """The least value above zero, if the values are spread like a series of dilutions."""
    above = np.unique(values[values > 0])
    is_series = values.min() >= 0 and above[-1] > _DILUTIONS * above[0] and np.median(above) < above[-1] / 5
    return float(above[0]) if is_series else None


def along_bands(estimate: SystemEstimate, name: str) -> Iterator[tuple[str, Floats]]:
    """For each treatment: its label, and rows of the column's values, the parameter and its limits.

    They go only as far as that treatment's own groups do.
    """
    factor, column = treatments(estimate, name), along_columns(estimate)[name]
    values = estimate.data.traits[column]
    x = np.linspace(values.min(), values.max(), _POINTS)
    if least := least_dilution(values):
        x = np.r_[np.linspace(0, least, _POINTS // 10), np.geomspace(least, values.max(), _POINTS)]
    for k, level in enumerate(factor.levels):
        own = np.unique(values if factor.of_group is None else values[factor.of_group == k])
        between = x[(own[0] < x) & (x < own[-1]) & ~np.isclose(x[:, None], own, 1e-9, 0).any(axis=1)]
        at = np.union1d(between, own if len(own) < _POINTS else own[[0, -1]])
        given = {column: at, factor.name: np.full(len(at), k)}
        yield level, np.vstack([at, parameter_band(estimate, name, Unit(given=given), len(at))])


def along_table(estimate: SystemEstimate, name: str) -> pd.DataFrame:
    by, column = treatments(estimate, name).name, along_columns(estimate)[name]
    parts = {level: pd.DataFrame(rows.T, columns=[column, *LIMITS]) for level, rows in along_bands(estimate, name)}
    return pd.concat(parts, names=[by]).reset_index(0, drop=not by, allow_duplicates=True).reset_index(drop=True)


def group_tables(estimate: SystemEstimate) -> dict[str, pd.DataFrame]:
    """For a report."""
    tables = {f"along_{name}": along_table(estimate, name) for name in along_columns(estimate)}
    return tables | ({"groups": group_table(estimate, 0.95)} if any(own_values(estimate)) else {})
