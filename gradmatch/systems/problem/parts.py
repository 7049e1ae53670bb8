"""A model and its data, restated as a problem for `latent`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import null_space

from gradmatch.core.arrays import Floats, Indices
from gradmatch.latent.parts import model as latent
from gradmatch.latent.parts.field import Derivatives, Field
from gradmatch.latent.parts.grid import Grid
from gradmatch.latent.parts.noise import StepContext
from gradmatch.latent.parts.observations import Observations, WorkingValues
from gradmatch.latent.parts.scheme import GAUSS, Scheme
from gradmatch.systems.language.expressions import Node
from gradmatch.systems.language.model import SystemModel
from gradmatch.systems.problem.equations import Equations, Points, ValueAndSlopes
from gradmatch.systems.problem.scales import typical

SCHEME = GAUSS
# The prior s.d. of a parameter, and of a curve's straight part, in its scales. Scales are seldom out by over ten, so
# this moves no estimate that the data determine, and it keeps the others finite.
PARAMETER_SD = 100.0
# Of a first state about its guess: a factor of 20 for a positive state. That of what is known only passes for zero.
FIRST_SD, KNOWN_SD = 3.0, 1e-5
_RESOLUTION = 0.01  # of its scale: a rate this small is nearly switched off, and may go on to zero at once
_LIKELIHOOD_TOLERANCE = 0.2  # of a fit that is wanted only for its log-likelihood, which is then right to about 0.1
FIRST_ROUGHNESS = 10.0  # the variance from which the search starts: a curve that bends through its whole height


@dataclass(frozen=True, eq=False)
class _Formula:
    """An equation or an observed formula, as `latent.field.Function`. It reads the inputs numbered in `reads`.

    `weights` are those of the points in each row.
    """

    equations: Equations
    name: str
    reads: Indices
    time: Floats
    group: Indices
    weights: Floats
    cells: Floats | None = None

    def _at(self, at: Points, params: Floats, derivatives: bool) -> ValueAndSlopes:
        raise NotImplementedError

    def _points(self, inputs: Floats) -> Points:
        return Points(inputs[self.reads].reshape(len(self.reads), -1), self.time, self.group, self.cells)

    def value(self, inputs: Floats, params: Floats) -> Floats:
        return self._at(self._points(inputs), params, False).value.reshape(inputs.shape[1:])

    def derivatives(self, inputs: Floats, params: Floats) -> Derivatives:
        found, (_, rows, points) = self._at(self._points(inputs), params, True), inputs.shape
        by_input = np.zeros(inputs.shape)
        by_input[self.reads] = found.by_input.reshape(-1, rows, points)
        by_param = self.weights @ found.by_unknown.reshape(rows, points, -1)
        return Derivatives(found.value.reshape(rows, points), by_input, by_param)


class _Rate(_Formula):
    def _at(self, at: Points, params: Floats, derivatives: bool) -> ValueAndSlopes:
        return self.equations.rate(self.name, at, params, derivatives)


class _Measured(_Formula):
    """The log of the formula, or without a log link the formula over the column's typical size."""

    def _at(self, at: Points, params: Floats, derivatives: bool) -> ValueAndSlopes:
        equations, term = self.equations, self.equations.measured[self.name]
        if not equations.model.observations[self.name].family.log_link:
            return equations.evaluate(term, at, params, derivatives, 1 / self._unit)
        value, by_input, by_unknown = equations.evaluate(term, at, params, derivatives)
        return ValueAndSlopes(np.log(value), by_input / value, by_unknown / value[:, None])

    @cached_property
    def _unit(self) -> float:
        return column_unit(self.equations, self.name)


def column_unit(equations: Equations, name: str) -> float:
    """What a column is divided by before the solver sees it."""
    return 1.0 if equations.model.observations[name].family.log_link else typical(equations.data.observed[name])


def noise_unit(equations: Equations, name: str) -> float:
    """What the s.d. of a scaled state's noise is multiplied by to be in the data's units."""
    state, size = equations.model.states[name], equations.scales.size[name]
    return size**0.5 if state.noise == "demographic" else 1.0 if state.positive else size


@dataclass(frozen=True, eq=False)
class _Noise:
    """White noise, as `latent.noise.ProcessNoise`. Each component has the name of its state."""

    equations: Equations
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
        return known, shapes


def has_random_effects(model: SystemModel) -> bool:
    return bool(model.curves) or any(state.sd != 0 for state in model.states.values())


def _observations(equations: Equations, name: str) -> Observations:
    data, rows = equations.data, equations.data.scored(equations.model, name)
    time, group = data.clock.time[rows], data.group[rows]
    reads = np.array([equations.index[node.name] for node in equations.measured[name].inputs])
    own, unit = equations.model.observations[name], column_unit(equations, name)
    values, function = data.observed[name][rows] / unit, _Measured(equations, name, reads, time, group, np.ones(1))
    density = own.family.density(own.dispersion and own.dispersion / unit, values)
    return Observations(group, time, values, function, density, bool(own.slips))


def standardised_residuals(sites: WorkingValues) -> Floats:
    """Each value's distance from what all the other values predict, in standard deviations."""
    _, _, predicted, variance = sites.fitted
    return (sites.working.values - predicted) / np.sqrt(variance + sites.honest_variance)


def _field(equations: Equations, grid: Grid, scheme: Scheme) -> Field:
    nodes = list(dict.fromkeys(node for term in equations.rates.values() for node in term.inputs))
    owner = np.arange(len(nodes)).repeat([equations.n_lags if node.cv else 1 for node in nodes])
    estimated = any(map(equations.estimates_lag, nodes))

    def lags(unknowns: Floats) -> tuple[Floats, Floats | None]:
        found = np.maximum(np.vstack([equations.lag(node, unknowns) for node in nodes])[:, 0], 0)
        return found, np.vstack([equations.lag_slopes(node, unknowns) for node in nodes]) if estimated else None

    groups = grid.segment[grid.steps].repeat(len(scheme.points))
    points = scheme.times(grid).ravel(), groups, scheme.weights, scheme.cells(grid).reshape(2, -1)
    rates = [
        _Rate(equations, name, np.hstack([np.flatnonzero(owner == nodes.index(n)) for n in term.inputs]), *points)
        for name, term in equations.rates.items()
    ]
    return Field(rates, tuple(equations.index[nodes[k].name] for k in owner), lags)


def _penalty(equations: Equations, name: str) -> latent.Penalty:
    rows, space = equations.penalties[name], equations.spaces[name]
    values = equations.placed(name, space.basis.matrix(space.sites))

    def log_size_slope(unknowns: Floats) -> Floats:
        heights = values @ unknowns
        return heights @ values / (heights @ heights + 1e-6)

    def unknowns_in(tree: Node) -> set[str]:
        return {node.name for node in tree.find("parameter", "curve") if node.name in equations.slices}

    products = [[unknowns_in(arg) for arg in node.args] for node in equations.model.find("*", "/")]
    trades = any((name in left and right - {name}) or (name in right and left - {name}) for left, right in products)
    return latent.Penalty(
        f"curve {name}", lambda _: rows, FIRST_ROUGHNESS, log_size_slope=log_size_slope if trades else None
    )


def _parameters(equations: Equations) -> latent.Parameters:
    blocks, named = equations.blocks, equations.size - sum(space.size for space in equations.spaces.values())
    precision, target = np.full(equations.size, 1 / PARAMETER_SD), np.zeros(equations.size)
    precision[equations.delay_places] /= equations.bounds[1][equations.delay_places]
    if equations.pinned:
        place, value = equations.pinned
        precision[place], target[place] = 1 / KNOWN_SD, value / KNOWN_SD
    lines = [equations.placed(name, null_space(space.roughness).T) for name, space in equations.spaces.items()]
    rows = blocks.stack([blocks.diagonal(precision)[:named], *(line / PARAMETER_SD for line in lines)])
    penalties = tuple(_penalty(equations, name) for name in equations.spaces)
    # A parameter that cannot change its sign is moved by factors, and any other by steps of its scale.
    resolution = np.where((equations.bounds[0] < 0) & (equations.bounds[1] > 0), 1.0, _RESOLUTION)
    resolution[equations.delay_places] = 1.0
    target = target[: rows.shape[0]]
    return latent.Parameters(rows, target, *equations.constraints, penalties, resolution=resolution, blocks=blocks)


def latent_model(equations: Equations, grid: Grid, guess: Floats) -> latent.Model:
    """`guess` holds each group's first states, scaled, as the data suggest them."""
    model, mean, sd = equations.model, guess.copy(), np.full(guess.shape, FIRST_SD)
    for k, (name, state) in enumerate(model.states.items()):
        if state.first is not None:
            mean[:, k], sd[:, k] = equations.scaled(name, state.first), KNOWN_SD
    return latent.Model(
        grid,
        _field(equations, grid, SCHEME),
        _Noise(equations),
        tuple(_observations(equations, name) for name in model.observations),
        _parameters(equations),
        latent.StatePrior(mean, sd, equations.data.absent[grid.segment[grid.steps]]),
        restricted=has_random_effects(model),
        full=not equations.restricted,
        tolerance=latent.Model.tolerance if equations.restricted else _LIKELIHOOD_TOLERANCE,
        scheme=SCHEME,
    )
