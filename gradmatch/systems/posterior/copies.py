"""The engine's rows for many draws at once.

One draw is too little work for numpy. So the draws are laid end to end as further segments of one grid, each with its
own unknowns, and the engine's own code works out them all.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gradmatch.core.arrays import Floats, Indices
from gradmatch.latent.parts.blocks import Blocks
from gradmatch.latent.parts.grid import ROUNDING, Grid
from gradmatch.latent.parts.model import Model
from gradmatch.latent.parts.observations import Observations
from gradmatch.latent.stencil import Stencil
from gradmatch.latent.steps import Steps, differentiate, steps_at
from gradmatch.systems.problem.effects import Unit
from gradmatch.systems.problem.equations import BoundFormula, Equations, Jumps, Points, ValueAndSlopes
from gradmatch.systems.problem.parts import latent_field, repeated

_NODES = 12_000  # in a batch: enough to hide numpy's overhead, and few enough to stay in the processor's cache
_FEWER = 2  # each smaller batch, for the draws that need more rounds, holds this fraction of the last
_COPY = " copy"  # no column has this name


class Rows(NamedTuple):
    """The engine's rows, and then one for each segment's own random effects. Each array but `places` leads with draws.

    `values` are the steps' noises, the observed functions, the first states' errors and the effects. They have these
    `weights` on the states in `places`, and these `columns` on the effects of the row's segment. `log_jacobian` has a
    value for each step.
    """

    places: Indices
    values: Floats
    weights: Floats
    columns: Floats
    log_jacobian: Floats


class _CopyPoints(Points):
    copy: Indices

    @property
    def unit(self) -> Unit:
        return Unit(self.group, self.time, {_COPY: self.copy})


@dataclass(frozen=True, eq=False, kw_only=True)
class _CopyEquations(Equations):
    """So many copies of the groups. The unknowns of each follow those of the last."""

    single: Equations
    count: int
    n_jumps: int

    @cached_property
    def _needs_slopes(self) -> bool:
        blocks, lagged = self.single.blocks, self.model.find("state", "covariate", "share")
        return bool((blocks.own & blocks.is_random).any()) or any(map(self.estimates_lag, lagged))

    @cached_property
    def blocks(self) -> Blocks:
        return self.single.blocks if self._needs_slopes else Blocks(np.zeros((1, 0), np.intp))

    def add_parameter_slopes(self, *arguments: Any) -> None:
        if self._needs_slopes:
            super().add_parameter_slopes(*arguments)

    def add_curve_slopes(self, *arguments: Any) -> None:
        if self._needs_slopes:
            super().add_curve_slopes(*arguments)

    def first_place(self, name: str, unit: Unit) -> Any:
        return super().first_place(name, unit) + unit.given.get(_COPY, 0) * self.single.size

    @cached_property
    def absences(self) -> dict[str, Floats]:
        return {name: np.tile(until, self.count) for name, until in self.single.absences.items()}

    @cached_property
    def jumps(self) -> list[Jumps]:
        return [
            each._replace(
                places=_shifted(each.places, self.count, self.n_jumps),
                time=np.tile(each.time, self.count),
                group=_shifted(each.group, self.count, len(self.data.labels)),
                absent=np.tile(each.absent, self.count),
            )
            for each in self.single.jumps
        ]

    def evaluate(
        self, term: BoundFormula, at: Points, unknowns: Floats, derivatives: bool = True, factor: Any = 1.0
    ) -> ValueAndSlopes:
        if self.count > 1:
            copy = at.group // len(self.data.labels)
            at = _CopyPoints(*at._replace(group=at.group - copy * len(self.data.labels)))
            at.copy = copy
        return super().evaluate(term, at, unknowns, derivatives, factor)


@dataclass(frozen=True, eq=False)
class _CopyStencil(Stencil):
    """With sparse `weights` that are those of one among so many copies."""

    count: int

    def read(self, entries: Floats, *, by_lag: bool = False) -> Floats:
        found = (self.lag_slopes if by_lag else self.weights) @ entries.reshape(self.count, -1).T
        return found.reshape(self.n_inputs, -1, self.count).mT.reshape(self.n_inputs, len(entries), -1)

    def gather(self, by_input: Floats) -> Floats:
        by_copy = by_input.reshape(self.n_inputs, self.count, -1).mT.reshape(-1, self.count)
        return np.asarray((self.weights.T @ by_copy).T.reshape(self.involved.shape))


def _shifted(numbers: Indices, count: int, stride: int) -> Indices:
    """Repeated along their first axis, and each time larger by the `stride`."""
    return np.concatenate([numbers + k * stride for k in range(count)])


def _copied_series(series: Observations, copies: _CopyEquations, nodes: int) -> Observations:
    count, totals = copies.count, series.totals
    if totals:
        strides = {"nodes": nodes, "node": nodes, "window": len(totals.nodes)}
        parts: Any = {f.name: _shifted(getattr(totals, f.name), count, strides.get(f.name, 0)) for f in fields(totals)}
        totals = replace(totals, **parts)
    return replace(series, function=repeated(series.function, copies, count), totals=totals)


def _reading(nodes: Indices, weights: Floats) -> tuple[Indices, Floats]:
    """Observations that all lie on nodes need no cubic, and leave the band narrow."""
    if (np.sum(np.abs(weights) > ROUNDING, axis=1) > 1).any():
        return nodes, weights
    return np.take_along_axis(nodes, weights.argmax(axis=1)[:, None], 1), np.ones((len(nodes), 1))


@dataclass(frozen=True, eq=False)
class Copies:
    equations: Equations
    model: Model

    @cached_property
    def own(self) -> Indices:
        """The places of each segment's own random effects among the unknowns."""
        blocks = self.model.blocks
        places = blocks.places[:, blocks.own & blocks.is_random]
        return places if places.size else np.zeros((len(self.model.grid.sizes), 0), np.intp)

    @cached_property
    def most(self) -> int:
        """The draws in a batch. An estimated lag gives each draw a stencil of its own."""
        lagged = self.equations.model.find("state", "covariate", "share")
        return 1 if any(map(self.equations.estimates_lag, lagged)) else max(_NODES // len(self.model.grid), 1)

    @cached_property
    def _batches(self) -> dict[int, tuple[Model, list[tuple[Indices, Floats]]]]:
        return {}

    def _batch(self, count: int) -> tuple[Model, list[tuple[Indices, Floats]]]:
        """The model of so many copies, and where each of its series reads the states."""
        single, model, grid, prior = self.equations, self.model, self.model.grid, self.model.state_prior
        given = {each.name: getattr(single, each.name) for each in fields(single)}
        copies = _CopyEquations(**given, single=single, count=count, n_jumps=len(grid.jumps))
        long = Grid(
            grid.step, np.tile(grid.time, count), np.tile(grid.sizes, count), _shifted(grid.jumps, count, len(grid))
        )
        tiled: Any = {key: np.tile(getattr(prior, key), (count, 1)) for key in ("first_mean", "first_sd", "ungoverned")}
        model = replace(
            model,
            grid=long,
            field=latent_field(copies, long, model.scheme),
            observations=tuple(_copied_series(each, copies, len(grid)) for each in model.observations),
            parameters=replace(model.parameters, blocks=copies.blocks),
            state_prior=replace(
                prior,
                **tiled,
                first_functions={k: repeated(f, copies, count) for k, f in prior.first_functions.items()},
            ),
        )
        readings = [_reading(*each) for each in self.model.interpolations]
        return model, [(_shifted(n, count, len(grid)), np.tile(w, (count, 1))) for n, w in readings]

    def _steps(self, model: Model, states: Floats, unknowns: Floats) -> Steps:
        one, count = steps_at(self.model, states[0], unknowns[0]), len(states)
        involved = (one.stencil.involved + states[0].size * np.arange(count)[:, None, None]).reshape(
            -1, one.entries.shape[1]
        )
        stencil = replace(one.stencil, involved=involved)
        if not isinstance(stencil.weights, np.ndarray):
            stencil = _CopyStencil(**vars(stencil), count=count)
        entries = states.ravel()[involved]
        return Steps(model, model.field.equations, unknowns.ravel(), stencil, entries, stencil.read(entries), None)

    def rows(self, states: Floats, unknowns: Floats) -> Rows:
        """Of at most `most` draws: their states (draws, nodes, states) and their unknowns."""
        wanted, count, size = len(states), self.most, self.model.n_states
        while count // _FEWER >= wanted:
            count //= _FEWER
        if count not in self._batches:
            self._batches[count] = self._batch(count)
        (model, readings), padded = self._batches[count], np.arange(count) % wanted
        steps = self._steps(model, states[padded], unknowns[padded])
        found, long, each = differentiate(steps), states[padded].reshape(-1, size), np.arange(size)
        parts = [
            (
                steps.stencil.involved[: len(self.model.grid.steps)].repeat(size, axis=0),
                found.residuals,
                found.by_entry,
                found.by_param,
            )
        ]
        for series, reading in zip(model.observations, readings, strict=True):
            nodes = series.totals.nodes if series.totals else reading[0]
            index = nodes[: len(series.values), :, None] * size + each
            parts.append((index.reshape(len(index), -1), *series.derivatives(long, steps.params, reading)))
        mean, by_unknown = model.state_prior.first(steps.params, len(model.blocks.own))
        first = (self.model.grid.first[:, None] * size + each).reshape(-1, 1)
        parts.append((first, long[model.grid.first] - mean, np.ones(mean.shape), -by_unknown))

        total, width = self.model.first_rows.stop + self.own.size, max(part[0].shape[1] for part in parts)
        index, values = np.zeros((total, width), np.intp), np.empty((wanted, total))
        weights, columns = np.zeros((wanted, total, width)), np.empty((wanted, total, self.own.shape[1]))
        own, start = model.blocks.own & model.blocks.is_random, 0
        for places, value, by_state, by_unknown in parts:
            (length, used), rows = places.shape, slice(start, start := start + len(places))
            index[rows] = places[:, np.minimum(np.arange(width), used - 1)]
            values[:, rows] = value.reshape(count, length)[:wanted]
            weights[:, rows, :used] = by_state.reshape(count, length, used)[:wanted]
            columns[:, rows] = by_unknown[..., own].reshape(count, length, -1)[:wanted]
        values[:, start:] = unknowns[:, self.own.ravel()]
        columns[:, start:] = np.tile(np.eye(self.own.shape[1]), (len(self.own), 1))
        return Rows(index, values, weights, columns, found.log_determinants.reshape(count, -1)[:wanted])
