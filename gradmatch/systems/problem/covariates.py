"""A covariate as a function of time."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from gradmatch.core.arrays import Floats, Indices

# Of the largest value. A value this close to what its neighbours imply differs from it only by rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Course:
    """The values of a covariate, in order of group and then time. Every group has at least one.

    They are joined by straight lines or, if `held`, each stands until the next. Before its first value and after its
    last, a group's covariate is constant.
    """

    time: Floats
    values: Floats
    group: Indices
    held: bool = False

    @classmethod
    def of(cls, time: Floats, values: Floats, group: Indices, held: bool = False) -> Self:
        """Without the values that are missing, and those that change nothing. Values at one time are averaged."""
        given = ~np.isnan(values)
        time, values, group = time[given], values[given], group[given]
        first = np.flatnonzero(np.r_[True, (np.diff(time) != 0) | (np.diff(group) != 0)])
        time, group = time[first], group[first]
        values = np.add.reduceat(values, first) / np.diff(np.r_[first, len(values)])
        within = np.diff(group) == 0
        rise, gaps = (
            np.r_[0, np.diff(values) * within, 0],
            np.r_[np.inf, np.where(within, np.diff(time), np.inf), np.inf],
        )
        bend = rise[:-1] if held else np.diff(rise / gaps) * np.minimum(np.minimum(gaps[:-1], gaps[1:]), np.ptp(time))
        kept = np.abs(bend) > _ROUNDING * np.abs(values).max()
        kept |= np.r_[True, ~within] & (held | (np.bincount(group, kept) == 0)[group])
        return cls(time[kept], values[kept], group[kept], held)

    def of_group(self, group: int) -> Self:
        own = slice(self._first[group], self._last[group] + 1)
        return type(self)(self.time[own], self.values[own], np.zeros(own.stop - own.start, np.intp), self.held)

    def followed_by(self, start: float, time: Floats, values: Floats) -> Self:
        """One group's course up to `start`, and then other values. A held one may already have changed by then."""
        later = time > start
        now = values[~later][-1] if self.held and not later.all() else self(start)
        past = self.time < start
        time, values = np.r_[self.time[past], start, time[later]], np.r_[self.values[past], now, values[later]]
        return self.of(time, values, np.zeros(len(time), np.intp), self.held)

    def __call__(self, time: Any, group: Any = 0) -> Floats:
        left = self._left(time, group)
        return np.asarray(self.values[left] + self._slopes[left] * np.maximum(time - self.time[left], 0))

    def mean(self, start: Any, end: Any, group: Any = 0) -> Floats:
        """From `start` to `end`."""
        return np.asarray((self._integral(end, group) - self._integral(start, group)) / (end - start))

    def _integral(self, time: Any, group: Any) -> Floats:
        left = self._left(time, group)
        since = time - self.time[left]
        return np.asarray(
            self._areas[left] + since * (self.values[left] + self._slopes[left] * np.maximum(since, 0) / 2)
        )

    def _left(self, time: Any, group: Any) -> Indices:
        """The value at or before each time, or the group's first. Groups lie end to end, so one search serves all."""
        found = np.searchsorted(self._end_to_end, time + self._length * group, "right") - 1
        return np.asarray(np.clip(found, self._first[group], self._last[group]))

    @cached_property
    def _length(self) -> float:
        return 2 * float(np.ptp(self.time))

    @cached_property
    def _end_to_end(self) -> Floats:
        return self.time + self._length * self.group

    @cached_property
    def _first(self) -> Indices:
        return np.flatnonzero(np.diff(self.group, prepend=-1))

    @cached_property
    def _last(self) -> Indices:
        return np.r_[self._first[1:], len(self.time)] - 1

    @cached_property
    def _slopes(self) -> Floats:
        """From each value on."""
        sloping = np.flatnonzero((np.diff(self.group) == 0) & (not self.held))
        slopes = np.zeros(len(self.time))
        slopes[sloping] = np.diff(self.values)[sloping] / np.diff(self.time)[sloping]
        return slopes

    @cached_property
    def _areas(self) -> Floats:
        """Under the course, up to each value."""
        gaps = np.diff(self.time) * (np.diff(self.group) == 0)
        return np.r_[0, np.cumsum(gaps * (self.values[:-1] + self._slopes[:-1] * gaps / 2))]
