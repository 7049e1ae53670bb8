"""A model in the solver's terms: every state and unknown of order 1.

A positive state becomes the log of its size over its scale, and any other state its value over its scale.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from gradmatch.core.arrays import Floats, Indices, Mask
from gradmatch.dynamics.spread import spread_lags
from gradmatch.latent.parts.grid import Grid
from gradmatch.systems.language.evaluation import Curves, Formula, curve_input, times
from gradmatch.systems.language.expressions import Node
from gradmatch.systems.language.field import VectorField
from gradmatch.systems.problem.effects import Unit
from gradmatch.systems.problem.experiment.timetable import timetable
from gradmatch.systems.problem.grids import read_nodes
from gradmatch.systems.problem.surfaces import space_covering
from gradmatch.systems.problem.unknowns import Unknowns

MOST_WORKSPACE = 5e8  # numbers, which is 4 GB
# A catch can exceed the stock of a trial fit. Below this share of the last state, a map's result is bent to stay above
# zero (as by ADMB's posfun), so that the search can find its way back.
LEAST_SHARE = 1e-4


class Points(NamedTuple):
    """Where a formula is evaluated: a row of `inputs` for each state and lag that it reads, at these times and groups.

    Each point stands for a stretch of time, whose two ends are in `cells`. `nudges` are added to covariates, by node.
    """

    inputs: Floats
    time: Floats
    group: Indices
    cells: Floats | None = None
    nudges: Mapping[Node, Floats] = {}

    @property
    def unit(self) -> Unit:
        return Unit(self.group, self.time)


class ValueAndSlopes(NamedTuple):
    """A value at each point, and its derivatives: (inputs, points), and (points, columns) as in `Equations.columns`."""

    value: Floats
    by_input: Floats
    by_unknown: Floats


class BoundFormula(NamedTuple):
    """A formula, the state nodes that it reads with their rows among its inputs, and the number of those rows.

    `curves` has the names of those that it calls.
    """

    formula: Formula
    inputs: dict[Node, Any]
    size: int
    curves: frozenset[str]


class Jumps(NamedTuple):
    """What one kind of event does to one `state`. Its `places` are among the grid's jumps, at a `time` and `group`.

    `absent` (inputs, places) marks the states that are absent just before it.
    """

    state: str
    term: BoundFormula
    places: Indices
    time: Floats
    group: Indices
    absent: Mask

    def points(self, inputs: Floats) -> Points:
        return Points(np.where(self.absent, -np.inf, inputs), self.time, self.group)


@dataclass(frozen=True, eq=False)
class Equations(Unknowns):
    """A spread delay is averaged over `n_lags` lags.

    `pinned` holds one unknown, by its place, at a value. Unless `restricted`, the noises' estimates make no allowance
    for the unknowns.
    """

    n_lags: int = 1
    pinned: tuple[int, float] | None = None
    restricted: bool = True

    @property
    def at_least_delay(self) -> bool:
        """Whether a delay is pinned at its lower bound."""
        return self.pinned is not None and self.pinned[1] == self.bounds[0][self.pinned[0]]

    @cached_property
    def rates(self) -> dict[str, BoundFormula]:
        """An equation's own state is its first input."""
        return {name: self.bound(each.tree, Node("state", name=name)) for name, each in self.model.states.items()}

    @cached_property
    def measured(self) -> dict[str, BoundFormula]:
        return {name: self.bound(each.tree) for name, each in self.model.observations.items()}

    @cached_property
    def jumps(self) -> list[Jumps]:
        """A formula's own state is its first input. An event after which that state is still absent is left out."""
        table, found = timetable(self.model, self.data), []
        for event, state, own in table.changes(self.model):
            term = self.bound(self.model.events[event].trees[state], Node("state", name=state))
            own = own[~self.data.absent_at(table.end[own], table.group[own])[:, self.index[state]]]
            absent = self.data.absent_at(table.start[own], table.group[own])[:, self.reads(term)].T
            found += [Jumps(state, term, own, table.time[own], table.group[own], absent)] * bool(own.size)
        return found

    def reads(self, term: BoundFormula) -> Indices:
        """The state of each of a formula's inputs, if none has a spread delay."""
        return np.array([self.index[node.name] for node in term.inputs], np.intp)

    def before(self, jumps: Jumps, grid: Grid, states: Floats) -> Floats:
        """The inputs of an event's formula, from states on a grid."""
        return states[grid.jumps[jumps.places]][:, self.reads(jumps.term)].T

    def bound(self, tree: Node, *first: Node) -> BoundFormula:
        """Any formula, ready for `evaluate`. Its inputs begin with the state nodes `first`."""
        inputs, size = dict[Node, Any](), 0
        for node in dict.fromkeys([*first, *tree.find("state")]):
            inputs[node] = slice(size, size + self.n_lags) if node.cv else size
            size += self.n_lags if node.cv else 1
        return BoundFormula(Formula.of(tree), inputs, size, frozenset(node.name for node in tree.find("curve")))

    @cached_property
    def index(self) -> dict[str, int]:
        """The column of each state."""
        return {name: k for k, name in enumerate(self.model.states)}

    def natural(self, name: str, scaled: Floats) -> Floats:
        """A state in the data's units."""
        return self.scales.size[name] * (np.exp(scaled) if self.model.states[name].positive else scaled)

    def scaled(self, name: str, natural: Any) -> Floats:
        ratio = np.asarray(natural) / self.scales.size[name]
        return np.log(ratio) if self.model.states[name].positive else ratio

    def field(self, unknowns: Floats, group: Indices | int | None = 0) -> VectorField:
        """The equations of one group, of each of many points, or with None of a typical group, in the data's units.

        Effects of periods, such as years, are left out.
        """
        params = {name: self.parameter(name, unknowns, Unit(group)) for name in self.model.parameters}
        return VectorField(self.model, params, self.splines(unknowns, Unit(group)), self.n_lags)

    def lag(self, node: Node, unknowns: Floats) -> Any:
        """A number, or for a spread delay a column of them."""
        return node.delay(lambda name: self.parameter(name, unknowns), self.n_lags, 1) if node.lag else 0.0

    def longest_lag(self, unknowns: Floats) -> float:
        """Of any state. The tail of a spread delay counts only as far as a series reaches."""
        span = float(np.ptp(self.data.spans, axis=1).max())
        lags = [(self.lag(node, unknowns), node.cv) for node in self.model.find("state")]
        return max((min(lag.max(), max(span, np.median(lag))) if cv else float(lag) for lag, cv in lags), default=0.0)

    def estimates_lag(self, node: Node) -> bool:
        return node.lag in self.slices or node.cv in self.slices

    def workspace(self, grid: Grid, unknowns: Floats) -> float:
        """About how many numbers the solver must hold: three each of bands and of columns, and a few covariances."""
        reach = max([self.longest_lag(unknowns), *(np.nanmax(self.data.window(name)) for name in self.data.since)])
        band = len(self.rates) * (reach / grid.widths.mean() + 4)
        columns = len(self.blocks.own)
        covariances = 5 * self.size * (len(self.blocks.shared) + columns if self.blocks.random else self.size)
        return 3 * len(grid) * (len(self.rates) * (band + columns) + columns * (self.n_lags - 1)) + covariances

    def lag_slopes(self, node: Node, unknowns: Floats) -> Floats:
        """In `columns`, with a row for each lag."""
        mean, cv = (self.parameter(each, unknowns) if isinstance(each, str) else each for each in (node.lag, node.cv))
        shares, by_cv, _ = spread_lags(cv, self.n_lags) if node.cv else (np.ones(1), np.zeros(1), None)
        slopes = np.zeros((len(shares), len(self.blocks.own)))
        for name, slope in ((node.lag, shares), (node.cv, mean * by_cv)):
            if name in self.slices:
                slopes[:, self.columns[str(name)].start] = slope * self.units[self.slices[str(name)].start]
        return slopes

    def points(
        self, term: BoundFormula, grid: Grid, states: Floats, unknowns: Floats, time: Floats, group: Indices
    ) -> Points:
        """A term's inputs, read from states on a grid."""
        rows = [
            read_nodes(grid, states[:, self.index[n.name]], time - self.lag(n, unknowns), group) for n in term.inputs
        ]
        return Points(np.vstack(rows), time, group)

    @cached_property
    def absences(self) -> dict[str, Floats]:
        """For each state that is ever absent: until when, in each group."""
        until = np.where(self.data.absent, np.inf, np.nan if self.data.arrivals is None else self.data.arrivals)
        return {name: until[:, k] for name, k in self.index.items() if not np.isnan(until[:, k]).all()}

    def _values(self, term: BoundFormula, at: Points, unknowns: Floats, splines: Curves) -> list[Any]:
        def leaf(node: Node) -> Any:
            if node.kind == "parameter":
                return self.parameter(node.name, unknowns, at.unit)
            if node.kind == "state":
                size = self.natural(node.name, at.inputs[term.inputs[node]])
                if node.name not in self.absences:
                    return size
                return np.where(at.time - self.lag(node, unknowns) < self.absences[node.name][at.group], 0.0, size)
            if node.kind != "covariate":
                return at.time if node.kind == "time" else self.lag(node, unknowns)
            course, lag = self.data.courses[node.name], self.lag(node, unknowns)
            # The grid cannot keep on the changes of a covariate whose lag moves, so it acts through its mean.
            if at.cells is not None and (node.cv or self.estimates_lag(node)):
                return course.mean(at.cells[0] - lag, at.cells[1] - lag, at.group)
            return course(at.time - lag, at.group) + at.nudges.get(node, 0.0)

        return term.formula.values(leaf, splines)

    @np.errstate(all="ignore")
    def evaluate(
        self, term: BoundFormula, at: Points, unknowns: Floats, derivatives: bool = True, factor: Any = 1.0
    ) -> ValueAndSlopes:
        """A formula in the data's units, times a constant `factor`. Without `derivatives`, those are left empty."""
        splines, count, formula = self.splines(unknowns, at.unit, term.curves), len(at.time), term.formula
        values = self._values(term, at, unknowns, splines)
        value = values[-1] * factor + np.zeros(count)
        if not derivatives:
            return ValueAndSlopes(value, np.zeros((0, count)), np.zeros((count, 0)))
        by_input, by_unknown = np.zeros((term.size, count)), np.zeros((count, len(self.blocks.own)))
        slopes = formula.derivatives(values, splines, factor + np.zeros(count))
        for k, (node, slope) in enumerate(zip(formula.nodes, slopes, strict=True)):
            if node.kind == "state":
                change = values[k] if self.model.states[node.name].positive else self.scales.size[node.name]
                by_input[term.inputs[node]] = times(slope, change)
            elif node.kind == "curve":
                self.add_curve_slopes(
                    node.name, slope, curve_input(values, formula.arguments[k]), unknowns, at.unit, by_unknown
                )
            elif node.kind == "parameter":
                self.add_parameter_slopes(node.name, slope, unknowns, at.unit, by_unknown)
            elif node.kind in ("covariate", "share") and self.estimates_lag(node):
                by_lag = slope if node.kind == "share" else slope * self._by_lag(node, at, unknowns)
                by_unknown += np.atleast_2d(by_lag).T @ self.lag_slopes(node, unknowns)
        return ValueAndSlopes(value, by_input, by_unknown)

    def _by_lag(self, node: Node, at: Points, unknowns: Floats) -> Floats:
        """The derivative of a covariate by its lag."""
        start, end = at.time + 1e-6 * self.data.interval * np.array([[-1], [1]]) if at.cells is None else at.cells
        course, lag = self.data.courses[node.name], self.lag(node, unknowns)
        return np.asarray((course(start - lag, at.group) - course(end - lag, at.group)) / (end - start))

    @np.errstate(all="ignore")
    def rate(self, name: str, at: Points, unknowns: Floats, derivatives: bool = True) -> ValueAndSlopes:
        """The change of a scaled state per unit of time. It is zero where the state is absent."""
        positive = self.model.states[name].positive
        size = self.natural(name, at.inputs[0]) if positive else self.scales.size[name]
        found = self.evaluate(self.rates[name], at, unknowns, derivatives, 1 / size)
        if self.model.discrete:
            found = self._of_step(name, self.model.states[name].tree, found, at.inputs[0], derivatives)
            for each in found:
                each /= self.data.interval
        elif positive and derivatives:
            found.by_input[0] -= found.value
        if name in self.absences:
            absent = at.time < self.absences[name][at.group]
            found.value[absent] = found.by_input[:, absent] = found.by_unknown[absent] = 0.0
        return found

    @np.errstate(all="ignore")
    def jump(self, jumps: Jumps, inputs: Floats, unknowns: Floats, derivatives: bool = True) -> ValueAndSlopes:
        """The change that an event makes in a scaled state."""
        name, term = jumps.state, jumps.term
        size = self.natural(name, inputs[0]) if self.model.states[name].positive else self.scales.size[name]
        found = self.evaluate(term, jumps.points(inputs), unknowns, derivatives, 1 / size)
        return self._of_step(name, term.formula.nodes[-1], found, inputs[0], derivatives)

    def _of_step(
        self, name: str, tree: Node, ratio: ValueAndSlopes, state: Floats, derivatives: bool
    ) -> ValueAndSlopes:
        """The change that a map or an event makes, from its result over the state's size or scale."""
        value, slope, own = ratio.value - state, np.ones(len(state)), self.model.states[name]
        if own.positive:
            floor = LEAST_SHARE if tree.can_be_negative else 0.0
            low, bent = ratio.value < floor, 2 * floor - ratio.value
            value = np.log(np.where(low, floor**2 / bent, ratio.value))
            slope = 1 / np.where(low, bent, ratio.value)
        found = ValueAndSlopes(value, ratio.by_input * slope, ratio.by_unknown * slope[:, None])
        if derivatives:
            found.by_input[0] -= ratio.value * slope if own.positive else 1.0
        return found

    def arguments(self, grid: Grid, states: Floats, unknowns: Floats, used: Mask | None = None) -> dict[str, Floats]:
        """Each curve's arguments at the nodes, along a last axis, unless an absent species makes it irrelevant.

        `used` marks the nodes at which each state's equation counts, if not all do.
        """
        found: dict[str, list[Floats]] = {name: [] for name in self.spaces}
        # With every curve at 1 and every parameter near its scale, a zero derivative can only be structural.
        plain: dict[str, Callable[..., Any]] = {
            name: partial(_ones, len(each.margins)) for name, each in self.spaces.items()
        }
        acting = grid.time < self.data.spans[grid.segment, 1] - grid.step / 2 if self.model.discrete else True
        present = (~self.data.absent_at(grid.time, grid.segment) if used is None else used).T & acting
        for term, rows in zip(
            [*self.rates.values(), *self.measured.values(), *(each.term for each in self.jumps)],
            [*present, *[slice(None)] * len(self.measured), *self.jumps],
            strict=True,
        ):
            if not term.curves:
                continue
            if isinstance(rows, Jumps):
                at = rows.points(self.before(rows, grid, states))
            else:
                at = self.points(term, grid, states, unknowns, grid.time[rows], grid.segment[rows])
            values = self._values(term, at, unknowns, self.splines(unknowns, at.unit))
            slopes = term.formula.derivatives(self._values(term, at, np.linspace(1.1, 1.3, self.size), plain), plain)
            for node, places, slope in zip(term.formula.nodes, term.formula.arguments, slopes, strict=True):
                if node.kind == "curve":
                    *x, slope, _ = np.broadcast_arrays(*(values[k] for k in places), slope, at.time)
                    kept = np.array(x)[:, np.isfinite(x).all(axis=0) & (slope != 0)]
                    found[node.name].append(kept if len(x) > 1 else kept[0])
        return {name: np.concatenate(parts, axis=-1) for name, parts in found.items()}

    def covering(
        self, grid: Grid, states: Floats, unknowns: Floats, used: Mask | None = None
    ) -> tuple["Equations", Floats]:
        """The same curves, as nearly as can be, on knots that span the arguments which these states give them."""
        arguments = self.arguments(grid, states, unknowns, used)
        spaces = {
            name: space_covering(space.curve, arguments[name]) if arguments[name].size else space
            for name, space in self.spaces.items()
        }
        new, moved = replace(self, spaces=spaces), unknowns.copy()
        for name, space in spaces.items():
            before, after = self.spaces[name].functions(space.sites), space.functions(space.sites)
            levels = unknowns[self.slices[name]].reshape(-1, space.size)
            moved[self.slices[name]] = np.ravel([space.nearest(before @ each) for each in levels])
            for key, effect in self.effects_of(name).items():
                if not effect.firsts:
                    carry = np.linalg.lstsq(after @ new.effects[key].shapes, before @ effect.shapes)[0]
                    moved[self.parts[key]] = np.ravel(unknowns[self.parts[key]].reshape(-1, effect.width) @ carry.T)
        return new, moved


def _ones(arguments: int, x: Floats, derivative: int = 0) -> Floats:
    return np.ones_like(x if arguments == 1 else x[0])
