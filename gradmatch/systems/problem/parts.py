"""A model and its data, restated as a problem for `latent`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.linalg import null_space

from gradmatch.core.arrays import Floats, Indices
from gradmatch.latent.parts import model as latent
from gradmatch.latent.parts.blocks import Matrix
from gradmatch.latent.parts.field import Derivatives, Field
from gradmatch.latent.parts.grid import Grid
from gradmatch.latent.parts.jumps import Change, with_jumps
from gradmatch.latent.parts.observations import Observations, WorkingValues
from gradmatch.latent.parts.scheme import EULER, GAUSS, Scheme
from gradmatch.latent.parts.totals import Totals
from gradmatch.systems.language.expressions import Node
from gradmatch.systems.language.model import SystemModel, Variation, first_name
from gradmatch.systems.language.priors import Prior
from gradmatch.systems.problem.equations import Equations, Jumps, Points, ValueAndSlopes
from gradmatch.systems.problem.noise import WhiteNoise, noise_unit
from gradmatch.systems.problem.scales import typical

# The prior s.d. of a parameter, and of a curve's straight part, in its scales. Scales are seldom out by over ten, so
# this moves no estimate that the data determine, and it keeps the others finite.
PARAMETER_SD = 100.0
# Of a first state about its guess: a factor of 20 for a positive state. That of what is known only passes for zero.
FIRST_SD, KNOWN_SD = 3.0, 1e-5
_POOLED_SD = 1e-3  # of a first state about its own random effect: lost in the process noise, and easier to search
# Shapes of the variances' priors. A short series often leaves the likeliest variance at zero, where the curvature says
# nothing of the larger values that fit nearly as well. These keep half a degree of freedom, and a whole one for a
# surface's many coefficients or a few doses. With them, intervals and bands covered about 95% in simulations.
_SHAPE, _SHAPE_IN_A_SURFACE = 0.25, 0.5
_RESOLUTION = 0.01  # of its scale: a rate this small is nearly switched off, and may go on to zero at once
_LIKELIHOOD_TOLERANCE = 0.2  # of a fit that is wanted only for its log-likelihood, which is then right to about 0.1
# The prior s.d. of how far a departure goes with the first state. It is 1 for a ceiling at which each site starts.
_WITH_FIRST = 1.0
FIRST_SPREAD = 0.3  # of a random effect, from which the search starts: groups that differ by a third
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
        return Points(inputs[self.reads].reshape(len(self.reads), len(self.time)), self.time, self.group, self.cells)

    def value(self, inputs: Floats, params: Floats) -> Floats:
        return self._at(self._points(inputs), params, False).value.reshape(inputs.shape[1:])

    def derivatives(self, inputs: Floats, params: Floats) -> Derivatives:
        found, (_, rows, points) = self._at(self._points(inputs), params, True), inputs.shape
        by_input = np.zeros(inputs.shape)
        by_input[self.reads] = found.by_input.reshape(len(self.reads), rows, points)
        by_point = found.by_unknown.reshape(rows, points, -1)
        by_param = by_point[:, 0] if points == 1 else self.weights @ by_point
        return Derivatives(found.value.reshape(rows, points), by_input, by_param)


class _Rate(_Formula):
    def _at(self, at: Points, params: Floats, derivatives: bool) -> ValueAndSlopes:
        return self.equations.rate(self.name, at, params, derivatives)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Jump(_Formula):
    jumps: Jumps

    def _at(self, at: Points, params: Floats, derivatives: bool) -> ValueAndSlopes:
        return self.equations.jump(self.jumps, at.inputs, params, derivatives)


class _Measured(_Formula):
    """The log of the formula; or for a total, or without a log link, the formula over the column's unit."""

    def _at(self, at: Points, params: Floats, derivatives: bool) -> ValueAndSlopes:
        equations, term = self.equations, self.equations.measured[self.name]
        if (own := equations.model.observations[self.name]).total or not own.family.log_link:
            return equations.evaluate(term, at, params, derivatives, 1 / self._unit)
        if self._log_scale is not None:
            by_unknown = np.zeros((len(at.time), len(equations.blocks.own) * derivatives))
            return ValueAndSlopes(at.inputs[0] + self._log_scale, np.ones(at.inputs.shape), by_unknown)
        value, by_input, by_unknown = equations.evaluate(term, at, params, derivatives)
        return ValueAndSlopes(np.log(value), by_input / value, by_unknown / value[:, None])

    @cached_property
    def _log_scale(self) -> float | None:
        """Of the positive state that is the whole formula, if one is and it is never absent: it is a log already."""
        equations, tree = self.equations, self.equations.model.observations[self.name].tree
        if tree.kind == "state" and equations.model.states[tree.name].positive and tree.name not in equations.absences:
            return float(np.log(equations.scales.size[tree.name]))
        return None

    @cached_property
    def _unit(self) -> float:
        return column_unit(self.equations, self.name)


class _First(_Formula):
    """The formula of a first state, scaled."""

    def _at(self, at: Points, params: Floats, derivatives: bool) -> ValueAndSlopes:
        equations, state = self.equations, self.equations.model.states[self.name]
        term = equations.bound(state.first_tree or state.tree)
        value, by_input, by_unknown = equations.evaluate(term, at, params, True, 1 / equations.scales.size[self.name])
        if state.positive:
            return ValueAndSlopes(np.log(value), by_input, by_unknown / value[:, None])
        return ValueAndSlopes(value, by_input, by_unknown)


def column_unit(equations: Equations, name: str) -> float:
    """What a column is divided by before the solver sees it."""
    return 1.0 if equations.model.observations[name].family.log_link else typical(equations.data.observed[name])


def has_random_effects(model: SystemModel) -> bool:
    return bool(model.curves or model.variations) or any(state.sd != 0 for state in model.states.values())


def _observations(equations: Equations, grid: Grid, name: str) -> Observations:
    data, rows = equations.data, equations.data.scored(equations.model, name)
    time, group = data.clock.time[rows], data.group[rows]
    totals = Totals.over(grid, GAUSS, group, data.since[name][rows], time) if name in data.since else None
    points = (totals.time, group[totals.window]) if totals else (time, group)
    function = _Measured(equations, name, equations.reads(equations.measured[name]), *points, np.ones(1))
    own, unit = equations.model.observations[name], column_unit(equations, name)
    values = data.observed[name][rows] / unit
    density = own.family.density(own.dispersion and own.dispersion / unit, values)
    if own.se:
        known = data.known_variance(name, density.log_link)[rows] / unit**2
        constant, *others = density.variance.known
        density = replace(density, variance=replace(density.variance, known=(constant + known, *others)))  # type: ignore
    return Observations(group, time, values, function, density, bool(own.slips), totals)


def standardised_residuals(sites: WorkingValues) -> Floats:
    """Each value's distance from what all the other values predict, in standard deviations."""
    _, _, predicted, variance = sites.fitted
    return (sites.working.values - predicted) / np.sqrt(variance + sites.honest_variance)


def repeated(function: Any, copies: Equations, count: int) -> Any:
    """An observed or a first state's formula, for `copies` that lay so many sets of the groups end to end."""
    group = (function.group + len(copies.data.labels) * np.arange(count)[:, None]).ravel()
    return replace(function, equations=copies, time=np.tile(function.time, count), group=group)


def _inputs(equations: Equations) -> list[Node]:
    return list(dict.fromkeys(node for term in equations.rates.values() for node in term.inputs))


def latent_field(equations: Equations, grid: Grid, scheme: Scheme) -> Field:
    nodes = _inputs(equations)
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
    field = Field(rates, tuple(equations.index[nodes[k].name] for k in owner), lags)
    if not len(grid.jumps):
        return field

    def change(jumps: Jumps) -> Change:
        reads = np.searchsorted(owner, [nodes.index(node) for node in jumps.term.inputs])
        function = _Jump(equations, jumps.state, reads, jumps.time, jumps.group, np.ones(1), jumps=jumps)
        return Change(equations.index[jumps.state], np.flatnonzero(grid.jumping)[jumps.places], function)

    def elsewhere(k: int, steps: Indices, time: Floats) -> _Rate:
        point = (time[:, None] >= cells[1, steps, :-1]).sum(axis=1)
        group = grid.segment[grid.steps[steps]]
        return replace(rates[k], time=time, group=group, weights=np.ones(1), cells=cells[:, steps, point])

    cells, delayed = scheme.cells(grid), np.flatnonzero([bool(nodes[k].lag) for k in owner])
    return with_jumps(field, grid, scheme, [*map(change, equations.jumps)], delayed, elsewhere)


def _penalties(equations: Equations, name: str) -> list[latent.Penalty]:
    space = equations.smooths[name]
    values = equations.placed(name, space.functions(space.sites))

    def log_size_slope(unknowns: Floats) -> Floats:
        heights = values @ unknowns
        return heights @ values / (heights @ heights + 1e-6)

    def unknowns_in(tree: Node) -> set[str]:
        return {node.name for node in tree.find("parameter", "curve") if node.name in equations.slices}

    products = [[unknowns_in(arg) for arg in node.args] for node in equations.model.find("*", "/")]
    trades = any((name in left and right - {name}) or (name in right and left - {name}) for left, right in products)
    shape = _SHAPE if equations.model.discrete else latent.VARIANCE_SHAPE  # dense series lose accuracy by more
    shape = _SHAPE_IN_A_SURFACE if len(space.margins) > 1 or name in equations.effects else shape
    size_slope = log_size_slope if trades else None
    return [
        latent.Penalty(f"curve {name}{part}", partial(_same, rows), FIRST_ROUGHNESS, shape, size_slope)
        for part in space.penalties
        for rows in [equations.penalties[name + part]]
    ]


def _same(rows: Matrix, unknowns: Floats) -> Matrix:
    return rows


def prior_scores(equations: Equations, unknowns: Floats) -> tuple[Floats, Matrix]:
    """Of the parameters that have a prior, as in `latent.Parameters.scores`."""
    values, slopes = np.full((2, equations.size), np.nan)
    for name, parameter in equations.model.parameters.items():
        if parameter.prior:
            part = equations.slices[name]
            values[part], slopes[part] = parameter.prior.score(unknowns[part] * equations.units[part])
    own = ~np.isnan(values)
    return values[own], equations.blocks.diagonal(np.nan_to_num(slopes) * equations.units)[own]


@dataclass(frozen=True)
class VariancePrior:
    """A user's prior, which is that of ``unit * variance**exponent``."""

    prior: Prior
    unit: float
    exponent: float

    def __call__(self, log_variance: float) -> tuple[float, float]:
        """As in `latent.Model.variance_scores`.

        Beyond the prior's limits the score goes on as a straight line, so that a far start is drawn in at once.
        """
        value = self.unit * np.exp(self.exponent * log_variance)
        (score, slope), within = self.prior.score(value), np.clip(value, *self.prior.limits)
        return float(score + slope * within * np.log(value / within)), float(slope * self.exponent * within)

    def log_density(self, variance: Floats) -> Floats:
        """Of the log variance, up to a constant."""
        value = self.unit * variance**self.exponent
        return np.asarray(self.prior.distribution.logpdf(value) + np.log(value))


def log_variance_prior(equations: Equations, variances: Mapping[str, Floats], shape: float) -> Floats:
    """The density of the log variances, up to a constant, for averaging over them.

    One that has no prior rises as v**shape, as in a fit. It must also fall away, which it does beyond a state's whole
    size in one sample, or a curve's height. With a shape of 0.5 the s.d. is half-Cauchy (Gelman 2006).
    """
    given, total = _variance_priors(equations), np.zeros(())
    for name, variance in variances.items():
        usual = {"process": 1 / equations.data.interval, "curve": FIRST_ROUGHNESS}.get(name.partition(" ")[0], 1.0)
        default = shape * np.log(variance / usual) - np.log1p(variance / usual)
        total = total + (given[name].log_density(variance) if name in given else default)
    return total


def _variance_priors(equations: Equations) -> dict[str, VariancePrior]:
    """Of the noises and spreads that have one."""
    found = {}
    for name, state in equations.model.states.items():
        if state.prior and state.sd is None:
            found[f"process {name}"] = VariancePrior(state.prior, noise_unit(equations, name), 0.5)
    for k, (name, each) in enumerate(equations.model.observations.items()):
        if each.prior and (own := each.family.dispersion) and each.dispersion is None:
            unit = column_unit(equations, name)
            found[f"series {k} power {own.power}"] = VariancePrior(each.prior, unit, own.exponent)
    for key, effect in equations.effects.items():
        if key in equations.spreads and (prior := equations.model.variations[effect.owner].spread):
            found[key] = VariancePrior(prior, equations.unit_of(key), 0.5)
    return found


def _parameters(equations: Equations) -> latent.Parameters:
    blocks, named = equations.blocks, equations.named
    precision, target = np.full(equations.size, 1 / PARAMETER_SD), np.zeros(equations.size)
    precision[equations.delay_places] /= equations.bounds[1][equations.delay_places]
    if equations.pinned:
        place, value = equations.pinned
        precision[place], target[place] = 1 / KNOWN_SD, value / KNOWN_SD
    lines = [equations.placed(name, null_space(space.roughness).T) for name, space in equations.smooths.items()]
    lines += [
        equations.placed(k, np.eye(1)) for k, each in equations.effects.items() if each.along and not each.is_curved
    ]
    firsts = [
        equations.placed(k, np.eye(each.width) / _WITH_FIRST) for k, each in equations.effects.items() if each.firsts
    ]
    rows = blocks.stack([blocks.diagonal(precision)[:named], *(line / PARAMETER_SD for line in lines), *firsts])
    penalties = tuple(each for name in equations.smooths for each in _penalties(equations, name))
    penalties += tuple(
        latent.Penalty(name, partial(_same, each), FIRST_SPREAD**2, random=True)
        for name, each in equations.spreads.items()
    )
    # A parameter that cannot change its sign is moved by factors, and any other by steps of its scale.
    resolution = np.where((equations.bounds[0] < 0) & (equations.bounds[1] > 0), 1.0, _RESOLUTION)
    resolution[equations.delay_places] = 1.0
    target = target[: rows.shape[0]]
    scores = partial(prior_scores, equations) if any(p.prior for p in equations.model.parameters.values()) else None
    return latent.Parameters(
        rows, target, *equations.constraints, penalties, resolution=resolution, blocks=blocks, scores=scores
    )


def latent_model(equations: Equations, grid: Grid, guess: Floats) -> latent.Model:
    """`guess` holds each group's first states, scaled, as the data suggest them."""
    model, mean, sd = equations.model, guess.copy(), np.full(guess.shape, FIRST_SD)
    formulas, scheme = {}, EULER if model.discrete else GAUSS
    for k, (name, state) in enumerate(model.states.items()):
        if state.first_tree:
            formulas[k] = _First(equations, name, np.zeros(0, np.intp), grid.starts, np.arange(len(guess)), np.ones(1))
        elif state.first is not None:
            mean[:, k] = equations.scaled(name, state.first)
        sd[:, k] = KNOWN_SD if state.first_tree or state.first is not None else FIRST_SD
        if model.variations.get(first_name(name), Variation()).implied:
            sd[:, k] = _POOLED_SD
    absent = equations.data.absent_at(grid.time[grid.steps + 1], grid.segment[grid.steps])
    return latent.Model(
        grid,
        latent_field(equations, grid, scheme),
        WhiteNoise(equations, grid, {node: k for k, node in enumerate(_inputs(equations))}),
        tuple(_observations(equations, grid, name) for name in model.observations),
        _parameters(equations),
        latent.StatePrior(mean, sd, absent, first_functions=formulas),
        restricted=has_random_effects(model),
        full=not equations.restricted,
        tolerance=latent.Model.tolerance if equations.restricted else _LIKELIHOOD_TOLERANCE,
        scheme=scheme,
        noise_shape=_SHAPE if equations.restricted else latent.VARIANCE_SHAPE,
        variance_scores=_variance_priors(equations),
        following=True,
    )
