"""Any formula of a fit's parameters and curves, with an interval from the profile likelihood."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gradmatch.core.arrays import Floats, Indices, as_floats
from gradmatch.core.errors import InputError
from gradmatch.core.threads import single_threaded
from gradmatch.latent.parts.blocks import Matrix
from gradmatch.systems.estimate import SystemEstimate, label
from gradmatch.systems.inference.intervals import band_at, check_pairs, intervals, quantile, quantiles
from gradmatch.systems.inference.levels import every_level, unit_of_rows
from gradmatch.systems.inference.limits import Targets, has_limits, limit_table, profile_limits, summit_of
from gradmatch.systems.inference.parameters import parameter_limits
from gradmatch.systems.language.evaluation import Formula, curve_input
from gradmatch.systems.language.expressions import NAME, Node, bare_names, parse
from gradmatch.systems.language.operations import FUNCTIONS
from gradmatch.systems.problem.effects import Link, Unit
from gradmatch.systems.problem.equations import Equations

# With any other arguments fixed, each of these only rises or only falls, so it carries limits over as they are.
_MONOTONE = ("+", "negative", "*", "exp", "expm1", "logistic", "tanh", "atan", "step", "min", "max")
_CORE = Node("covariate", name=" ")  # stands in a formula for the part that carries all its uncertainty


@dataclass(frozen=True, eq=False)
class _Rows:
    """Where a formula is evaluated: each row's states, covariates, further columns and group.

    `given` is as in `Unit`. Unless the rows are `grouped`, what varies takes its common value.
    """

    equations: Equations
    columns: Mapping[Node, Floats]
    group: Indices
    given: Mapping[str, Any] = field(default_factory=dict)
    grouped: bool = True

    def unit(self, rows: Any = slice(None)) -> Unit:
        return Unit(self.group[rows] if self.grouped else None, given={k: each[rows] for k, each in self.given.items()})

    def values(self, tree: Node, unknowns: Floats, rows: Any = slice(None)) -> list[Any]:
        """Of each node of the tree's `Formula`."""

        def leaf(node: Node) -> Any:
            if node.kind == "parameter":
                return self.equations.parameter(node.name, unknowns, self.unit(rows))
            return self.columns[node][rows]

        return Formula.of(tree).values(leaf, self.equations.splines(unknowns, self.unit(rows)))

    def value(self, tree: Node, unknowns: Floats) -> Floats:
        return np.asarray(self.values(tree, unknowns)[-1] + np.zeros(len(self.group)))

    def argument(self, call: Node, unknowns: Floats) -> Any:
        """What a curve is called with."""
        return curve_input([self.value(arg, unknowns) for arg in call.args], tuple(range(len(call.args))))

    @np.errstate(all="ignore")
    def with_sparse_gradients(self, tree: Node, unknowns: Floats, rows: Any = slice(None)) -> tuple[Floats, Matrix]:
        equations, formula, unit, count = self.equations, Formula.of(tree), self.unit(rows), len(self.group[rows])
        values, gradients = self.values(tree, unknowns, rows), np.zeros((count, len(equations.blocks.own)))
        slopes = formula.derivatives(values, equations.splines(unknowns, unit), np.ones(count))
        for node, places, slope in zip(formula.nodes, formula.arguments, slopes, strict=True):
            if node.kind == "curve":
                equations.add_curve_slopes(node.name, slope, curve_input(values, places), unknowns, unit, gradients)
            elif node.kind == "parameter":
                equations.add_parameter_slopes(node.name, slope, unknowns, unit, gradients)
        return values[-1] + np.zeros(count), equations.gradients(gradients, unit)

    def with_gradients(self, tree: Node, unknowns: Floats, rows: Any = slice(None)) -> tuple[Floats, Floats]:
        values, gradients = self.with_sparse_gradients(tree, unknowns, rows)
        return values, gradients.toarray()


@single_threaded
def evaluate(estimate: SystemEstimate, formula: str, at: Any, level: float) -> pd.DataFrame:
    z, equations = quantile(estimate, level), estimate.equations
    if isinstance(formula, str) and formula in estimate.quantities and not re.fullmatch(NAME, formula):
        index = pd.RangeIndex(1) if at is None else _table(at).index
        return limit_table(estimate, intervals(estimate, level).loc[formula], index, ())
    tree, rows, index = _read(estimate, formula, at)
    centre, (outer, core) = rows.value(tree, estimate.unknowns), _peeled(equations, tree)
    banded = has_limits(estimate) and core.kind == "curve" and _is_linear(equations, core)
    for node in tree.find("curve"):
        estimate.curves[node.name]._checked(rows.argument(node, estimate.unknowns))
    given = ~np.isnan([np.zeros(len(index)), *rows.columns.values()]).any(axis=0)
    doubts = [*_in_rows(given & ~np.isfinite(centre), "The formula has no finite value{}."), *_beyond(estimate, rows)]
    if not has_limits(estimate):
        return limit_table(estimate, (centre, np.nan, np.nan), index, doubts)

    if banded or estimate.model.variations:
        inner, ends = (_band if banded else _curvature_limits)(estimate, rows, core, level)
    else:
        inner, ends = _limits(estimate, rows, core, z)
    limits = np.array(
        [replace(rows, columns={**rows.columns, _CORE: x}).value(outer, estimate.unknowns) for x in inner]
    )
    limits = np.where(np.isfinite(centre), np.array([np.minimum(*limits), np.maximum(*limits)]), np.nan)
    for side, limit in zip(("lower", "upper"), limits, strict=True):
        doubts += _in_rows(np.isinf(limit), f"The data set no {side} limit to {{formula}}{{}}.")
    doubts += _in_rows(
        (ends == "short").any(axis=0),
        "The fits broke down on the way to a limit of {formula}{}, so that limit is a guess and may be too near.",
    )
    doubts += _in_rows(
        (ends == "flat").any(axis=0),
        "Near the estimate, {formula} does not change with the parameters{}, so its limits could not be found.",
    )
    doubts = [text.replace("{formula}", str(formula)) for text in doubts]
    return limit_table(estimate, (centre, np.minimum(limits[0], centre), np.maximum(limits[1], centre)), index, doubts)


def formula_targets(estimate: SystemEstimate, formula: str, at: Any) -> tuple[Targets, pd.Index]:
    """A formula as a function of the unknowns in each row of `at`, and the index of those rows."""
    tree, rows, index = _read(estimate, formula, at)
    for node in tree.find("curve"):
        estimate.curves[node.name]._checked(rows.argument(node, estimate.unknowns))
    return partial(rows.with_gradients, tree), index


def _in_rows(marked: Any, text: str) -> Iterator[str]:
    if marked.any():
        yield text.replace("{}", f" in {marked.sum():,} of the {len(marked):,} rows" * (len(marked) > 1))


def _band(estimate: SystemEstimate, rows: _Rows, call: Node, level: float) -> tuple[Floats, Any]:
    at, limits = rows.argument(call, estimate.unknowns), np.full((2, len(rows.group)), np.nan)
    known = np.isfinite(np.atleast_2d(at)).all(axis=0)
    if at.ndim > 1:
        check_pairs(estimate, call.name, at[..., known])
    limits[0, known], _, limits[1, known] = band_at(estimate, call.name, at[..., known], rows.unit(known), level)
    return limits, np.full(limits.shape, "reached")


@np.errstate(all="ignore")
def _curvature_limits(estimate: SystemEstimate, rows: _Rows, tree: Node, level: float) -> tuple[Floats, Any]:
    """With random effects the limits hang more on the spreads, which a profile holds fixed, than on its shape.

    A product of parameters that vary by factors has its limits on the log scale.
    """
    equations, (centre, gradients) = estimate.equations, rows.with_sparse_gradients(tree, estimate.unknowns)
    offsets = np.outer([-1, 1], quantiles(estimate, gradients, level) * estimate.errors.se(gradients))
    uncertain = [node for node in tree.walk() if _unknowns(equations, node)]
    links = {equations.link(node.name).name if node.kind == "parameter" else node.kind for node in uncertain}
    limits = centre + offsets
    if links <= {"log", "logit", "*", "/", "**", "sqrt"} and any(
        node.name in estimate.model.variations for node in uncertain
    ):
        link = Link("logit" if links == {"logit"} else "log")
        limits = np.where(centre != 0, link.moved(centre, offsets / link.moved(centre, 0.0)[2])[0], limits)
    if tree.kind == "parameter" and (own := parameter_limits(estimate, quantile(estimate, level)).get(tree.name)):
        return np.repeat(own[0][:, None], len(centre), axis=1), np.repeat(own[1][:, None], len(centre), axis=1)
    if tree.kind == "parameter" and not equations.effects_of(tree.name) and tree.name in equations.slices:
        limits = np.clip(
            limits, *((each * equations.units)[equations.slices[tree.name].start] for each in equations.bounds)
        )
    return limits, np.full(limits.shape, "reached")


def _beyond(estimate: SystemEstimate, rows: _Rows) -> Iterator[str]:
    for name, seen in estimate.data.traits.items():
        if name in rows.given:
            outside = (rows.given[name] < seen.min()) | (rows.given[name] > seen.max())
            yield from _in_rows(outside, f"{name} lies outside the data's {seen.min():g} to {seen.max():g}{{}}.")


def _limits(estimate: SystemEstimate, rows: _Rows, tree: Node, z: float) -> tuple[Floats, Any]:
    """As `profile_limits`. A side ends "flat" if the formula has no slope at the estimate, but is no constant."""
    centre, gradients = rows.with_gradients(tree, estimate.unknowns)
    wide = estimate.with_hidden_bends if tree.find("curve") else estimate
    se = np.linalg.norm(gradients @ wide.root, axis=1)
    limits, ends = centre + z * np.outer([-1, 1], se), np.full((2, len(se)), "reached", object)
    if _is_linear(estimate.equations, tree):
        return limits, ends
    if (own := np.flatnonzero(np.isfinite(centre + se) & (se > 0))).size:
        limits[:, own], ends[:, own] = profile_limits(
            wide, summit_of(estimate), lambda unknowns, some: rows.with_gradients(tree, unknowns, some), own, z
        )
    if (flat := np.isfinite(centre) & ~(se > 0)).any():
        moves = z * np.vstack([estimate.root.T, -estimate.root.T])
        flat &= np.any([rows.value(tree, estimate.unknowns + move) != centre for move in moves], axis=0)
        limits[:, flat], ends[:, flat] = np.nan, "flat"
    return _with_rivals(estimate, rows, tree, limits, z), ends


def _with_rivals(estimate: SystemEstimate, rows: _Rows, tree: Node, limits: Floats, z: float) -> Floats:
    """As in `intervals`, the limits reach over any other mode that the likelihood does not rule out.

    Only its parameters are known, and not their correlations. So a formula of several reaches just to its top.
    """
    equations, read = estimate.equations, _unknowns(estimate.equations, tree)
    for behind, parameters in () if tree.find("curve") else estimate.rivals:
        if (room := z**2 - 2 * behind) > 0:
            other = np.zeros((2, equations.size))
            for name in read:
                groups = equations.factors[name].levels
                other[:, equations.slices[name]] = np.transpose([parameters[label(name, g)] for g in groups])
            reach = other[1] * room**0.5 * (len(read) == 1)
            for unknowns in (other[0] - reach, other[0] + reach):
                value = rows.value(tree, np.clip(unknowns / equations.units, *equations.bounds))
                limits = np.where([value < limits[0], value > limits[1]], value, limits)
    if tree.kind == "parameter" and read:
        places = equations.blocks.places[rows.group, equations.columns[tree.name].start]
        limits = np.clip(limits, *((each * equations.units)[places] for each in equations.bounds))
    return limits


def _is_unknown(equations: Equations, node: Node) -> bool:
    return node.kind in ("parameter", "curve") and (
        node.name in equations.slices or node.name in equations.model.variations
    )


def _unknowns(equations: Equations, tree: Node) -> set[str]:
    return {node.name for node in tree.walk() if _is_unknown(equations, node)}


def _uncertain_arguments(equations: Equations, tree: Node) -> list[int]:
    return [k for k, arg in enumerate(tree.args) if _unknowns(equations, arg)]


def _peeled(equations: Equations, tree: Node) -> tuple[Node, Node]:
    """The formula as a monotone function of `_CORE`, and the part for which that stands."""
    places = _uncertain_arguments(equations, tree)
    if not ((len(places) == 1 and tree.kind in _MONOTONE) or (tree.kind == "/" and places == [0])):
        return _CORE, tree
    outer, core = _peeled(equations, tree.args[k := places[0]])
    return replace(tree, args=(*tree.args[:k], outer, *tree.args[k + 1 :])), core


def _is_linear(equations: Equations, tree: Node) -> bool:
    """In the curves' coefficients, with no estimated parameter. Such a formula has the limits that bands have."""
    places = _uncertain_arguments(equations, tree)
    if not places:
        return tree.kind != "parameter" or not _is_unknown(equations, tree)
    keeps = tree.kind in ("+", "negative") or (tree.kind, places) in (("*", [0]), ("*", [1]), ("/", [0]))
    return keeps and all(_is_linear(equations, tree.args[k]) for k in places)


def _table(at: Any) -> pd.DataFrame:
    try:
        if isinstance(at, pd.Series):
            return at.to_frame() if isinstance(at.name, str) else at.to_frame().T
        if isinstance(at, Mapping):
            return pd.DataFrame(dict(at) if any(map(np.ndim, at.values())) else [dict(at)])
    except (TypeError, ValueError) as error:
        raise InputError(f"The columns of at must be lists of one length, or single values ({error}).") from error
    if not isinstance(at, pd.DataFrame):
        raise InputError('at must be a DataFrame, or a dict of columns such as {"n": [100, 200]}.')
    return at


def _read(estimate: SystemEstimate, formula: Any, at: Any) -> tuple[Node, _Rows, pd.Index]:
    """The model's names come first, so a column that shares one with a parameter or a curve is ignored."""
    model, table = estimate.model, pd.DataFrame(index=range(1)) if at is None else _table(at)
    bare = bare_names(formula) if isinstance(formula, str) else []
    further = [name for name in map(str, table.columns) if name not in FUNCTIONS or name in bare]
    kinds = dict.fromkeys([*further, *model.covariates], "covariate") | dict.fromkeys(model.states, "state")
    kinds |= dict.fromkeys(model.parameters, "parameter") | dict.fromkeys(model.curves, "curve")
    try:
        tree = parse(formula, kinds, "The formula", model.step_length)
    except InputError as error:
        remedies = "a parameter, declare it under [parameters]", "a column, give it in at"
        raise InputError(str(error).replace(*remedies)) from None
    if tree.find("spread"):
        raise InputError("The formula uses spread, which needs a whole history. Write the term at a single lag.")
    for node in tree.find("curve"):
        if len(node.args) != (wanted := len(model.curves[node.name].margins)):
            raise InputError(f"The formula gives {node.name!r} {len(node.args)} arguments, and it takes {wanted}.")

    names = [node.name for node in tree.find("parameter", "curve")]
    table = every_level(estimate.equations, names) if at is None else table
    group, given = unit_of_rows(estimate.equations, names, table)
    columns = {node: _column(table, node, kinds, model.step_length) for node in tree.find("state", "covariate", "time")}
    rows = _Rows(
        estimate.equations, columns, np.zeros(len(table), np.intp) if group is None else group, given, group is not None
    )
    return tree, rows, table.index


def _column(table: pd.DataFrame, node: Node, kinds: Mapping[str, str], step: float | None) -> Floats:
    """A column's name is read as a formula, so the spaces in "n(t - 1)" do not matter."""
    lag = node.lag if isinstance(node.lag, str) else f"{node.lag / (step or 1):g}"
    wanted = (node.name or "t") + f"(t - {lag})" * bool(node.lag)

    def holds(name: str) -> bool:
        with contextlib.suppress(InputError):
            return name == wanted or parse(name, kinds, "", step) == node
        return False

    places = [k for k, name in enumerate(map(str, table.columns)) if holds(name)]
    if len(places) != 1:
        raise InputError(
            f'The formula reads {wanted}, so at needs one column of that name, as in {{"{wanted}": [1, 2]}}.'
        )
    return as_floats(table.iloc[:, places[0]], f"The column {wanted!r} of at")
