"""Which states each step of the grid involves, and how the field's inputs are read from them.

An input that falls within the step itself lies on the line from z[i] to z[i + 1], which is stable however stiff the
field is, and makes a delay of next to nothing the same as none. An earlier input lies on a cubic. Neither looks beyond
z[i + 1], so the map from the noise to the states is triangular and its Jacobian is exact.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from gradmatch.core.arrays import Floats, Indices
from gradmatch.latent.parts.grid import CUBIC, Grid, cubic_weights, line_weights
from gradmatch.latent.parts.jumps import cuts_of
from gradmatch.latent.parts.scheme import Scheme


@dataclass(frozen=True, eq=False)
class Stencil:
    """`involved` (steps, entries) points into the flattened states, of which `start` and `end` are the entries that
    hold each state at the two ends of the step.

    `weights` turns the entries into the field's inputs, and `lag_slopes` into the inputs' derivatives by their lags.
    If all steps read alike, each is shaped (inputs, entries, points). Otherwise it is a sparse matrix, with a row for
    each input, step and point and a column for each step and entry.
    """

    involved: Indices
    weights: Any
    lag_slopes: Any
    start: slice
    end: slice
    n_inputs: int

    @cached_property
    def reach(self) -> int:
        """The greatest distance between two states of one step."""
        return reach_of(self.involved)

    @cached_property
    def differences(self) -> Floats:
        """Shaped (states, entries): the derivatives of each state's change over the step."""
        identity = np.eye(self.involved.shape[1])
        return identity[self.end] - identity[self.start]

    def read(self, entries: Floats, *, by_lag: bool = False) -> Floats:
        """From (steps, entries) to (inputs, steps, points)."""
        weights = self.lag_slopes if by_lag else self.weights
        if isinstance(weights, np.ndarray):
            return np.asarray(entries @ weights)
        return np.asarray(weights @ entries.ravel()).reshape(self.n_inputs, len(entries), -1)

    def gather(self, by_input: Floats) -> Floats:
        """The transpose of `read`: from derivatives by the inputs to those of their sum by the entries."""
        if isinstance(self.weights, np.ndarray):
            flat = np.concatenate(by_input.mT)
            return np.asarray(flat.T @ self.weights.mT.reshape(len(flat), -1))
        return np.asarray(self.weights.T @ by_input.ravel()).reshape(self.involved.shape)


def reach_of(index: Indices) -> int:
    """The greatest distance between two states in one row."""
    columns = index.T.copy()  # numpy is slow along a short last axis
    return int((columns.max(axis=0) - columns.min(axis=0)).max())


def _ends(entries: int, n_states: int) -> tuple[slice, slice]:
    """`Stencil.start` and `Stencil.end`, if they follow so many other entries."""
    return slice(entries, entries + n_states), slice(entries + n_states, entries + 2 * n_states)


@lru_cache(maxsize=4)
def stencil_of(
    grid: Grid, scheme: Scheme, n_states: int, inputs: tuple[int, ...], lags: tuple[float, ...], across: int
) -> Stencil:
    """The last three are as in `Field`."""
    if not len(grid.jumps) and (grid.even or not any(lags)):
        return _shared(grid, scheme, n_states, np.array(inputs), np.array(lags))
    time = scheme.times(grid) - np.array(lags)[:, None, None]
    if across:
        cuts = cuts_of(grid, scheme, lags[-across:])
        time[cuts.lag - across, cuts.step, cuts.point] = grid.time[cuts.node]
    return _step_by_step(grid, n_states, np.array(inputs), time, across)


def _shared(grid: Grid, scheme: Scheme, n_states: int, inputs: Indices, lags: Floats) -> Stencil:
    width = grid.widths.mean()
    position = scheme.points - np.minimum(lags / width, grid.sizes.max() + CUBIC)[:, None]
    within = (position >= 0)[..., None]
    offsets = np.minimum(np.floor(position).astype(np.intp) - 1, 1 - CUBIC)[..., None] + np.arange(CUBIC + 1)
    line, cubic = line_weights(position, CUBIC - 1), cubic_weights(position[..., None] - offsets)
    weights, slopes = np.where(within, line[0], cubic[0]), np.where(within, line[1], cubic[1])
    keys, ends = np.where(within, np.maximum(offsets, 0), offsets) * n_states, np.arange(2 * n_states)
    entries = np.union1d(keys + inputs[:, None, None], ends)
    chosen = (keys + inputs[:, None, None])[..., None] == entries
    nodes = np.maximum(grid.steps[:, None] + entries // n_states, grid.first[grid.segment[grid.steps], None])
    return Stencil(
        nodes * n_states + entries % n_states,
        np.einsum("mqa,mqak->mkq", weights, chosen),
        np.einsum("mqa,mqak->mkq", slopes, chosen) / -width,
        *_ends(len(entries) - len(ends), n_states),
        len(inputs),
    )


def _step_by_step(grid: Grid, n_states: int, inputs: Indices, time: Floats, across: int) -> Stencil:
    own = grid.steps[:, None]
    segment = np.broadcast_to(grid.segment[own], time.shape)
    position = grid.position(segment, time)
    lowest = np.minimum(np.floor(position).astype(np.intp) - 1, own + 1 - CUBIC)
    (line, rise), (cubic, slope) = line_weights(position - own, CUBIC - 1), grid.reading(segment, time, lowest)
    within, nodes = (position >= own)[..., None], lowest[..., None] + np.arange(CUBIC + 1)
    weights, slopes = np.where(within, line, cubic), np.where(within, rise / grid.widths[:, None, None], slope)
    slopes[len(inputs) - across :] = 0.0
    nodes = np.maximum(nodes, np.where(within, own[..., None], grid.first[segment][..., None]))

    # Each step's entries are its two ends, and then the distinct earlier states that it reads.
    steps, ends = np.arange(len(own))[:, None, None], np.arange(2 * n_states)
    keys = (nodes - own[..., None]) * n_states + inputs[:, None, None, None]
    earlier, span = keys < 0, 1 - int(keys.min(initial=0))
    distinct, place = np.unique((steps * span - keys)[earlier], return_inverse=True)
    step, back = np.divmod(distinct, span)
    slots = len(ends) + np.arange(len(step)) - np.searchsorted(step, step)
    involved = own * n_states + np.pad(ends, (0, slots.max(initial=ends[-1]) - ends[-1]))
    involved[step, slots], keys[earlier] = grid.steps[step] * n_states - back, slots[place]
    layout = (keys + steps * involved.shape[1]).ravel(), np.arange(0, keys.size + 1, CUBIC + 1)
    matrices = (csr_array((each.ravel(), *layout), shape=(time.size, involved.size)) for each in (weights, -slopes))
    return Stencil(involved, next(matrices), next(matrices), *_ends(0, n_states), len(inputs))
