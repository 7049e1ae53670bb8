"""The columns that a model reads, and the even grid of times on which its states are estimated."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from gradmatch.core.arrays import Floats, Indices, Mask, frozen
from gradmatch.data.counts import Counts
from gradmatch.data.grids import check_grid
from gradmatch.latent.grid import Grid
from gradmatch.systems.model import Model

# The solver's error falls as the square of the step. With four steps to a sampling interval, a cycle of ten
# samples has its period wrong by 0.2%. A short series is cheap, so it gets up to `MOST_SUBSTEPS`.
SUBSTEPS, MOST_SUBSTEPS, CHEAP_STEPS = 4, 16, 300
MOST_STEPS = 400_000


@dataclass(frozen=True, eq=False)
class Data:
    """Observed columns and covariates, all on the rows of `clock`, with NaN where a value was missed.

    `absent` has a row for each group and a column for each state.
    """

    clock: Counts
    observed: dict[str, Floats]
    covariates: dict[str, Floats]
    absent: Mask
    warnings: tuple[str, ...] = ()

    @cached_property
    def labels(self) -> list[str]:
        """Of the groups. A single series has one empty label."""
        return [""] if self.clock.group is None else list(dict.fromkeys(self.clock.group.tolist()))

    @cached_property
    def group(self) -> Indices:
        """The number of each row's group."""
        labels = self.clock.group
        return np.zeros(len(self.clock), np.intp) if labels is None else np.r_[0, np.cumsum(labels[1:] != labels[:-1])]

    @cached_property
    def seen(self) -> Mask:
        """The rows in which any column was observed."""
        return np.asarray(~np.isnan(list(self.observed.values())).all(axis=0))

    @cached_property
    def spans(self) -> Floats:
        """The first and last time at which each group was observed."""
        return np.array([self.clock.time[self.seen & (self.group == g)][[0, -1]] for g in range(len(self.labels))])

    @cached_property
    def interval(self) -> float:
        """The median time between values of the column that was sampled most often."""
        medians = []
        for values in self.observed.values():
            rows = ~np.isnan(values)
            steps = np.diff(self.clock.time[rows])[np.diff(self.group[rows]) == 0]
            medians += [float(np.median(steps))] if steps.size else []
        return min(medians, default=self.clock.interval)

    def covariate(self, name: str, time: Floats, group: Indices | int) -> Floats:
        """A covariate between its values by straight lines, and constant before the first and after the last."""
        times, values, first, last, shift = self._covariate_tables[name]
        return np.interp(np.clip(time, first[group], last[group]) + shift[group], times, values)

    @cached_property
    def _covariate_tables(self) -> dict[str, tuple[Floats, ...]]:
        """With the groups laid end to end, so that one interpolation serves them all."""
        tables: dict[str, tuple[Floats, ...]] = {}
        shift = 2 * np.ptp(self.clock.time) * np.arange(len(self.labels))
        for name, values in self.covariates.items():
            rows = ~np.isnan(values)
            time, group = self.clock.time[rows], self.group[rows]
            ends = np.searchsorted(group, np.arange(len(shift) + 1))
            tables[name] = (time + shift[group], values[rows], time[ends[:-1]], time[ends[1:] - 1], shift)
        return tables

    def scored(self, model: Model, name: str) -> Indices:
        """The rows of a column that the likelihood takes: not those missed, nor the zeros of absent species."""
        read = [list(model.states).index(node.name) for node in model.observations[name].tree.find("state")]
        values = self.observed[name]
        return np.flatnonzero(~np.isnan(values) & ~(self.absent[self.group][:, read].all(axis=1) & (values == 0)))

    def to_record(self) -> dict[str, Any]:
        names = ("observed", "covariates", "absent", "warnings")
        return {"clock": self.clock._to_record()} | {name: getattr(self, name) for name in names}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Self:
        columns = [{name: frozen(values) for name, values in record[key].items()} for key in ("observed", "covariates")]
        clock = Counts._from_record(record["clock"])
        return cls(clock, columns[0], columns[1], frozen(record["absent"], bool), tuple(record["warnings"]))


def make_grid(data: Data, substeps: int | None = None) -> Grid:
    """A segment for each group, from its first observation to its last, with `substeps` to a sampling interval."""
    if substeps is None:
        cheap = CHEAP_STEPS * data.interval / np.ptp(data.spans, axis=1).sum()
        substeps = int(np.clip(cheap + 1e-6, SUBSTEPS, MOST_SUBSTEPS))
        check_grid(data.clock, data.interval, "A system", most=MOST_STEPS / substeps)
    return Grid.covering(data.spans.tolist(), data.interval / substeps)


def place(grid: Grid, time: Floats, group: Indices) -> Floats:
    """Where times lie, counted in nodes. Before its start a group stands at its first node."""
    position = np.clip(grid.position(group, time), grid.first[group], (grid.first + grid.sizes - 1)[group])
    return np.where(np.abs(position - np.round(position)) < 1e-6, np.round(position), position)


def read_nodes(grid: Grid, values: Floats, time: Floats, group: Indices) -> Floats:
    """Values at the nodes, joined by straight lines."""
    return np.interp(place(grid, time, group), np.arange(len(values)), values)
