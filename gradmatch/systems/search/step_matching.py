"""Gradient matching for a map: the regression of each count on those before it, with no smoothing.

The counts are taken for the true states, and a state's equation is matched over each step at which all that it reads
was measured. The misfit is in the log of a positive state, where the process noise acts.
"""

from functools import cached_property
from itertools import product

import numpy as np

from gradmatch.core.arrays import Floats, Indices, Mask
from gradmatch.data.detection import zero_substitute
from gradmatch.latent.parts.grid import Grid
from gradmatch.systems.language.expressions import Node
from gradmatch.systems.problem.covariates import Course
from gradmatch.systems.problem.equations import Equations, Points, ValueAndSlopes
from gradmatch.systems.problem.grids import place
from gradmatch.systems.search.matching import Matcher

_LEAST_VARIANCE = 1e-12  # of the squared changes: it only keeps the log of an exact match finite


class StepMatcher(Matcher):
    """The changes in a map's counts, ready to be matched from any start. Each column must measure one state.

    Attributes
    ----------
    counted, zero
        For each node and state: whether its size is known, and whether it was counted as zero.
    used
        For each node and state, whether the step from there is matched. A step from a zero is not, since it has no
        rate of growth, and to choose steps by what they start from biases no regression. A step to a zero is, with the
        usual substitute: without it only the good years of a small population would be left.
    """

    ridge = 1e-6  # it keeps what the counts leave open finite, and moves the rest by less than is printed

    def __init__(self, equations: Equations, grid: Grid, unknowns: Floats) -> None:
        model, data = equations.model, equations.data
        self.equations, self.grid, self.final = equations, grid, True
        self.rows = {name: self._usable_rows(name, unknowns) for name in model.observations}
        self.nodes = {
            name: place(grid, data.clock.time[rows], data.group[rows]).round().astype(np.intp)
            for name, rows in self.rows.items()
        }
        self._counted_states(unknowns)
        self._reads = {name: self._read_nodes(name) for name in model.states}
        self.used = np.column_stack([self._usable_steps(name) for name in model.states])
        self.counts, self.groups = self.used.sum(axis=0), grid.segment[np.nonzero(self.used.T)[1]]
        self.floors = _LEAST_VARIANCE * np.array([equations.scales.rate[name] for name in model.states]) ** 2

    def factor(self, name: str, rows: Indices, unknowns: Floats) -> ValueAndSlopes:
        """What a column would be at these rows if its state were at its scale."""
        equations, data = self.equations, self.equations.data
        term = equations.measured[name]
        unit = np.full((1, len(rows)), float(not equations.model.states[next(iter(term.inputs)).name].positive))
        return equations.evaluate(term, Points(unit, data.clock.time[rows], data.group[rows]), unknowns)

    def _usable_rows(self, name: str, unknowns: Floats) -> Indices:
        """A catch that was made with no effort, or with an unknown one, says nothing of the state."""
        model, data = self.equations.model, self.equations.data
        rows, tree = data.scored(model, name), model.observations[name].tree
        if tree.kind == "state":
            return rows
        known = self._known(tree, data.clock.time[rows], data.group[rows])
        return rows[known & (self.factor(name, rows, unknowns).value != 0)]

    def _known(self, tree: Node, time: Floats, group: Indices) -> Mask:
        """Where all the covariates of a formula were measured. One that is held is known from its first value on."""
        data, known = self.equations.data, np.ones(len(time), bool)
        for node in tree.find("covariate"):
            steps, values, groups = data._by_step(data.covariates[node.name])
            given, read = ~np.isnan(values), time - float(node.lag)
            known &= read >= steps[given][np.searchsorted(groups[given], group)]
            if node.name not in data.held:
                known &= Course.of(steps, given.astype(float), groups, held=True)(read, group) > 0
        return known

    def _counted_states(self, unknowns: Floats) -> None:
        """Each state is the mean of its counts at a node, scaled as the factors stand at these `unknowns`."""
        equations, grid = self.equations, self.grid
        sums, substitutes, numbers = np.zeros((3, len(grid), len(equations.index)))
        for name, rows in self.rows.items():
            k, values = equations.index[str(equations.model.observations[name].measures)], equations.data.observed[name]
            factor = self.factor(name, rows, unknowns).value
            np.add.at(sums[:, k], self.nodes[name], values[rows] / factor)
            np.add.at(substitutes[:, k], self.nodes[name], zero_substitute(np.abs(values)) / np.abs(factor))
            np.add.at(numbers[:, k], self.nodes[name], 1)
        self._states, self.counted = sums / np.maximum(numbers, 1), numbers > 0
        self.zero, self._scaled_at = np.zeros(sums.shape, bool), unknowns
        for k, state in enumerate(equations.model.states.values()):
            if state.positive:
                self.zero[:, k] = zero = self.counted[:, k] & (sums[:, k] <= 0)
                self._states[zero, k] = substitutes[zero, k] / numbers[zero, k] ** 2  # as if half of one had been seen
                self._states[:, k] = np.log(np.where(self.counted[:, k], self._states[:, k], 1.0))
            if state.first is not None:
                self.counted[grid.first, k], self.zero[grid.first, k] = True, False

    def _read_nodes(self, name: str) -> Indices:
        """A row for each input of an equation: the node that it reads from each node. It may lie before the series."""
        lags = [round(float(node.lag) / self.equations.data.interval) for node in self.equations.rates[name].inputs]
        return np.arange(len(self.grid)) - np.array(lags)[:, None]

    def _usable_steps(self, name: str) -> Mask:
        equations, grid = self.equations, self.grid
        absent, first = equations.data.absent[grid.segment], grid.first[grid.segment]
        k, tree = equations.index[name], equations.model.states[name].tree
        used = np.zeros(len(grid), bool)
        used[grid.steps] = self.counted[grid.steps + 1, k]
        for node, read in zip(equations.rates[name].inputs, self._reads[name], strict=True):
            if node in tree.find("state"):  # the state's own size is an input even if the formula does not read it
                j, stood = equations.index[node.name], equations.model.states[node.name].first is not None
                known = (self.counted[:, j] & ~self.zero[:, j])[np.maximum(read, first)] & ((read >= first) | stood)
                used &= known | absent[:, j]
        return used & ~absent[:, k] & self._known(tree, grid.time, grid.segment)

    @cached_property
    def indices(self) -> list[str]:
        """The columns whose factor is estimated, as is the catchability of a fishery's index."""
        columns = self.equations.model.observations
        return [name for name, each in columns.items() if estimated(self.equations, each.tree)]

    @np.errstate(all="ignore")
    def _moving_states(self, unknowns: Floats) -> tuple[Floats, dict[int, Floats]]:
        """The scaled states, and the derivatives in `Equations.columns` of each state that the unknowns move."""
        equations, grid = self.equations, self.grid
        states, slopes = self._states.copy(), dict[int, Floats]()
        for name in self.indices:
            k, nodes = equations.index[str(equations.model.observations[name].measures)], self.nodes[name]
            now, before = (self.factor(name, self.rows[name], each) for each in (unknowns, self._scaled_at))
            states[nodes, k] -= np.log(now.value / before.value)
            slopes[k] = np.zeros((len(grid), now.by_unknown.shape[1]))
            slopes[k][nodes] = -now.by_unknown / now.value[:, None]
        for k, (name, state) in enumerate(equations.model.states.items()):
            if state.first is not None:
                tree = state.first_tree or Node("number", value=float(state.first))
                at = Points(np.zeros((0, len(grid.first))), grid.starts, np.arange(len(grid.first)))
                size, _, by_unknown = equations.evaluate(equations.bound(tree), at, unknowns)
                states[grid.first, k] = equations.scaled(name, size)
                own = slopes.setdefault(k, np.zeros((len(grid), by_unknown.shape[1])))
                own[grid.first] = by_unknown / (size[:, None] if state.positive else equations.scales.size[name])
        return states, slopes

    def _residuals(self, unknowns: Floats, derivatives: bool) -> list[tuple[Floats, Floats]]:
        equations, grid, found = self.equations, self.grid, []
        states, slopes = self._moving_states(unknowns)
        for name, k in equations.index.items():
            left, step = np.flatnonzero(self.used[:, k]), equations.data.interval
            columns = [equations.index[node.name] for node in equations.rates[name].inputs]
            reads = np.maximum(self._reads[name][:, left], grid.first[grid.segment[left]])
            at = Points(states[reads, np.array(columns)[:, None]], grid.time[left], grid.segment[left])
            value, by_input, by_unknown = equations.rate(name, at, unknowns, derivatives)
            if derivatives and slopes:
                for j, read, by_state in zip(columns, reads, by_input, strict=True):
                    by_unknown += by_state[:, None] * slopes[j][read] if j in slopes else 0.0
                by_unknown -= (slopes[k][left + 1] - slopes[k][left]) / step if k in slopes else 0.0
            found.append(((states[left + 1, k] - states[left, k]) / step - value, by_unknown))
        return found

    def joined_states(self, unknowns: Floats) -> Floats:
        """The scaled states, with straight lines across the gaps. Those are for display, and are not matched."""
        states, grid = self._moving_states(unknowns)[0], self.grid
        for k, (first, last) in product(range(states.shape[1]), zip(grid.first, grid.last, strict=True)):
            if (nodes := first + np.flatnonzero(self.counted[first : last + 1, k])).size:
                states[first : last + 1, k] = np.interp(np.arange(first, last + 1), nodes, states[nodes, k])
        return np.where(self.equations.data.absent[grid.segment], 0.0, states)

    def one_step(self, name: str, unknowns: Floats) -> Floats:
        """A column's `ColumnFit`: what the map predicts from the step before, the standardised misfit, and no slips."""
        equations, rows, nodes = self.equations, self.rows[name], self.nodes[name]
        state, residuals = str(equations.model.observations[name].measures), self._residuals(unknowns, False)
        k, misfit = equations.index[state], np.full(len(self.grid), np.nan)
        misfit[np.flatnonzero(self.used[:, k]) + 1] = residuals[k][0]
        size = equations.natural(state, self._moving_states(unknowns)[0][:, k] - misfit * equations.data.interval)
        found = np.full((3, len(equations.data.clock)), np.nan)
        found[0, rows] = size[nodes] / equations.scales.size[state] * self.factor(name, rows, unknowns).value
        found[1, rows] = misfit[nodes] / np.sqrt(self._variances(residuals)[k])
        return found


def estimated(equations: Equations, tree: Node) -> list[str]:
    """The free parameters and the curves of a formula."""
    return list(dict.fromkeys(node.name for node in tree.find("parameter", "curve") if node.name in equations.slices))
