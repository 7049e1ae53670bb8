"""A system's process noise, as a part of the engine."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.latent.parts.grid import Grid
from gradmatch.latent.parts.noise import StepContext
from gradmatch.systems.language.expressions import Node
from gradmatch.systems.problem.equations import Equations, Points


def noise_unit(equations: Equations, name: str) -> float:
    """What the s.d. of a scaled state's noise is multiplied by to be in the data's units, and in a map per step."""
    state, size = equations.model.states[name], equations.scales.size[name]
    unit = size**0.5 if state.noise == "demographic" else 1.0 if state.positive else size
    return unit * (equations.data.step or 1.0) ** 0.5


@dataclass(frozen=True, eq=False)
class WhiteNoise:
    """Each component has the name of its state. `rows` says where each state node lies among the field's inputs.

    A map's step may read what is not known: a state from before the start, or a covariate that was not measured. It
    then reads the first state or the covariate's mean, and is less sure by as much as their errors would change it.
    """

    equations: Equations
    grid: Grid
    rows: dict[Node, int]
    autocorrelated = False

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"process {name}" for name, state in self.equations.model.states.items() if state.sd is None)

    def variance_parts(self, context: StepContext) -> tuple[Floats, Floats]:
        known, shapes = np.zeros(context.states.shape), np.zeros((*context.states.shape, len(self.names)))
        for k, (name, state) in enumerate(self.equations.model.states.items()):
            shape = context.widths * (np.exp(-context.states[:, k]) if state.noise == "demographic" else 1.0)
            if state.sd is None:
                shapes[:, k, self.names.index(f"process {name}")] = shape
            else:
                known[:, k] = shape * (state.sd / noise_unit(self.equations, name)) ** 2
            if state.sd != 0 and self._unknown_sd:
                known[:, k] += self._of_unknown_inputs(name, context)
        return known, shapes

    @cached_property
    def _unknown_sd(self) -> dict[Node, Floats]:
        """The s.d. at each step of each input that is unknown at some. That of a state is of its scaled value."""
        model, data, grid, found = self.equations.model, self.equations.data, self.grid, {}
        time, group = grid.time[grid.steps], grid.segment[grid.steps]
        for node in model.find("state", "covariate") if model.discrete else ():
            early = time - float(node.lag) < grid.starts[group] - data.interval / 2
            if node.kind == "state":
                change = self.equations.scales.rate[node.name] * data.interval
                found[node] = early * change * (model.states[node.name].first is None)
            elif node.name not in model.held:
                first = data.clock.time[np.searchsorted(data.group, group)]
                missed = data.gaps[node.name](time - float(node.lag), group) if node.name in data.gaps else 0.0
                early = time - float(node.lag) < first - data.interval / 2
                found[node] = np.where(early, np.nanstd(data.covariates[node.name]), missed)
        return {node: sd for node, sd in found.items() if sd.any()}

    def _of_unknown_inputs(self, name: str, context: StepContext) -> Floats:
        term, steps, variance = self.equations.rates[name], self.grid.steps, np.zeros(len(context.widths))
        inputs = context.inputs[[self.rows[node] for node in term.inputs], :, 0]
        for node in (node for node in term.formula.nodes if node in self._unknown_sd):
            own, changes = np.flatnonzero(self._unknown_sd[node]), []
            for nudge in np.outer([1, -1], self._unknown_sd[node][own]):
                moved = inputs[:, own] + np.outer([each == node for each in term.inputs], nudge)
                at = Points(moved, self.grid.time[steps[own]], self.grid.segment[steps[own]], nudges={node: nudge})
                changes.append(self.equations.rate(name, at, context.params, derivatives=False).value)
            variance[own] += np.nan_to_num((changes[0] - changes[1]) * context.widths[own] / 2) ** 2
        return variance
