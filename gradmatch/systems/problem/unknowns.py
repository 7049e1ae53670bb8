"""The unknowns of a system as one vector, each of order 1.

It holds the free parameters, the curves' coefficients, the curves of parameters along a column, and last the random
effects. Each of those has a block for every level of its factor: one in all, one a treatment, or one a group.
"""

from collections.abc import Container, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from gradmatch.core.arrays import Floats, Indices
from gradmatch.latent.parts.blocks import Blocks, Matrix
from gradmatch.splines.piecewise import Piecewise
from gradmatch.systems.language.evaluation import Curves, times
from gradmatch.systems.language.expressions import SPREADS
from gradmatch.systems.language.model import SystemModel
from gradmatch.systems.problem.curves import CurveSpace
from gradmatch.systems.problem.data import Data
from gradmatch.systems.problem.effects import Effect, Link, Unit, base_factor, lay_out_effects
from gradmatch.systems.problem.factors import Factor
from gradmatch.systems.problem.scales import Scales
from gradmatch.systems.problem.surfaces import SurfaceSpace

# A delay with no upper bound may be this share of the longest series: a longer one leaves little to fit it to.
# Nor may it pass this many sampling intervals, since the solver's work grows as the square of a delay.
LONGEST_DELAY, MOST_INTERVALS = 1 / 3, 60
COMMON = Unit()


@dataclass(frozen=True, eq=False)
class Unknowns:
    model: SystemModel
    data: Data
    scales: Scales
    spaces: dict[str, CurveSpace | SurfaceSpace]

    @cached_property
    def effects(self) -> dict[str, Effect]:
        return lay_out_effects(self.model, self.data, self.scales, self.spaces)

    @cached_property
    def factors(self) -> dict[str, Factor]:
        """Of every block of unknowns, in their order."""
        free = [name for name, each in self.model.parameters.items() if each.fixed is None]
        found = {name: base_factor(self.model, self.data, name) for name in (*free, *self.spaces)}
        return found | {key: effect.factor for key, effect in self.effects.items()}

    @cached_property
    def columns(self) -> dict[str, slice]:
        """Where each block lies in a derivative, in which one column serves for all the levels of a factor."""
        widths = {name: each.size for name, each in self.spaces.items()}
        widths |= {key: each.width for key, each in self.effects.items()}
        return _laid_out({name: widths.get(name, 1) for name in self.factors})

    @cached_property
    def parts(self) -> dict[str, slice]:
        """Where each lies among the unknowns."""
        return _laid_out({name: self.width(name) * len(factor.levels) for name, factor in self.factors.items()})

    @cached_property
    def slices(self) -> dict[str, slice]:
        """The `parts` of the free parameters and the curves themselves."""
        return {name: part for name, part in self.parts.items() if name not in self.effects}

    def width(self, name: str) -> int:
        return self.columns[name].stop - self.columns[name].start

    def places(self, unit: Unit, count: int) -> Indices:
        """For so many rows, the unknown for which each column stands. A level that is not known is the first."""
        found = np.empty((count, sum(map(self.width, self.columns))), np.intp)
        for name, part in self.columns.items():
            found[:, part] = np.expand_dims(self.first_place(name, unit), -1) + np.arange(self.width(name))
        return found

    def gradients(self, slopes: Floats, unit: Unit) -> Matrix:
        """From slopes by the columns to sparse rows on all the unknowns."""
        starts = np.arange(len(slopes) + 1) * slopes.shape[1]
        return sparse.csr_array(
            (slopes.ravel(), self.places(unit, len(slopes)).ravel(), starts), (len(slopes), self.size)
        )

    def first_place(self, name: str, unit: Unit) -> Any:
        """Where a unit's values of this part begin. Every reading of the unknowns asks here."""
        start, level = (self.columns if unit.local else self.parts)[name].start, unit.level(self.factors[name])
        return start + (0 if level is None else level) * self.width(name)

    @cached_property
    def blocks(self) -> Blocks:
        groups = len(self.data.labels)
        return Blocks(
            self.places(Unit(np.arange(groups)), groups), sum(len(e.variances) for e in self.effects.values())
        )

    @property
    def size(self) -> int:
        return self.blocks.size

    @property
    def named(self) -> int:
        """How many of the unknowns are parameters."""
        return max((part.stop for name, part in self.slices.items() if name not in self.spaces), default=0)

    def placed(self, name: str, rows: Floats) -> Floats:
        """Rows on one block's coefficients as rows on all the unknowns, for each of its levels in turn."""
        levels, (height, width) = len(self.factors[name].levels), rows.shape
        found = np.zeros((levels, height, self.size))
        for level, start in enumerate(range(self.parts[name].start, self.parts[name].stop, width)):
            found[level, :, start : start + width] = rows
        return found.reshape(-1, self.size)

    def unit_of(self, name: str) -> float:
        """What an unknown is multiplied by to be in the data's units. A delay is in sampling intervals."""
        if effect := self.effects.get(name):
            is_plain = effect.owner in self.spaces or self.link(effect.owner).name == "identity"
            return self.scales.size[effect.owner] if is_plain else 1.0
        return self.data.interval if name in self.model.delays else self.scales.size[name]

    @cached_property
    def units(self) -> Floats:
        sizes = [part.stop - part.start for part in self.parts.values()]
        return np.repeat(np.array([self.unit_of(name) for name in self.parts], float), sizes)

    @cached_property
    def delay_places(self) -> list[int]:
        """Where the estimated delays lie among the unknowns."""
        return [self.slices[name].start for name in self.model.delays if name in self.slices]

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        for name, parameter in self.model.parameters.items():
            if parameter.fixed is None:
                least, most = parameter.lower, parameter.upper
                if name in self.model.delays:
                    least, span = max(least, 0.0), float(np.ptp(self.data.spans, axis=1).max())
                    reach = min(LONGEST_DELAY * span, MOST_INTERVALS * self.data.interval)
                    most = most if np.isfinite(most) else max(least, parameter.start or 0.0) + reach
                if parameter.prior:
                    least, most = max(least, parameter.prior.limits[0]), min(most, parameter.prior.limits[1])
                if name in self.model.spreads:
                    least, most = max(least, SPREADS[0]), min(most, SPREADS[1])
                lower[self.slices[name]], upper[self.slices[name]] = least, most
        return lower / self.units, upper / self.units

    @cached_property
    def constraints(self) -> tuple[Matrix, Floats]:
        """The bounds and shapes, as ``rows @ unknowns >= limits``. A curve has its shape in every group."""
        (lower, upper), identity, groups = self.bounds, self.blocks.diagonal(np.ones(self.size)), len(self.data.labels)
        below, above = np.isfinite(lower), np.isfinite(upper)
        shapes = [self.placed(name, rows) for name, rows in self.common_shapes]
        for name in (name for name in self.spaces if self.effects_of(name)):
            rows = self.spaces[name].constraints @ self.coefficient_map(name, Unit(np.arange(groups)), groups)
            shapes.append(self.blocks.spread(np.vstack(list(rows)), np.arange(groups).repeat(rows.shape[1])))
        rows = self.blocks.stack([identity[below], -identity[above], *shapes])
        return rows, np.concatenate([lower[below], -upper[above], np.zeros(sum(each.shape[0] for each in shapes))])

    def group_shapes(self, group: int) -> Floats:
        """The shapes that concern one group, as rows on the columns."""
        count, unit = len(self.blocks.own), Unit(group, local=True)
        rows = [
            np.pad(r, ((0, 0), (self.columns[k].start, count - self.columns[k].stop))) for k, r in self.common_shapes
        ]
        varied = (name for name in self.spaces if self.effects_of(name))
        own = [self.spaces[name].constraints @ self.coefficient_map(name, unit, 1)[0] for name in varied]
        return np.vstack([np.zeros((0, count)), *rows, *own])

    @property
    def common_shapes(self) -> Iterator[tuple[str, Floats]]:
        """For each curve, without any group's departure from it: rows on its coefficients that may not be negative."""
        yield from ((name, space.constraints) for name, space in self.spaces.items())
        yield from (
            (key, each.space.constraints @ each.curve_basis) for key, each in self.effects.items() if each.space
        )

    @cached_property
    def smooths(self) -> dict[str, CurveSpace | SurfaceSpace]:
        """The spaces of the curves, and of the parameters that are curves along a column."""
        return self.spaces | {key: each.space for key, each in self.effects.items() if each.space and each.is_curved}

    @cached_property
    def penalties(self) -> dict[str, Floats]:
        """The rows of each penalty of each of the `smooths`, over all the unknowns."""
        spaces = self.smooths.items()
        return {name + part: self.placed(name, rows) for name, own in spaces for part, rows in own.penalties.items()}

    @cached_property
    def spreads(self) -> dict[str, Matrix]:
        """For each variance of random effects, a row that picks out each of them."""
        names = [name for each in self.effects.values() for name in each.variances * len(each.factor.levels)]
        rows = sparse.eye_array(self.size, format="csr")[self.blocks.fixed :]
        picks = {name: rows[np.array(names) == name] for name in dict.fromkeys(names)}
        return picks if self.blocks.is_sparse else {name: each.toarray() for name, each in picks.items()}

    @cached_property
    def of_first_states(self) -> Indices:
        """The unknowns that make up the first states which differ among the groups."""
        owners = {key: self.effects[key].owner if key in self.effects else key for key in self.parts}
        return np.r_[(np.zeros(0, np.intp), *(self.parts[key] for key, owner in owners.items() if "." in owner))]

    def link(self, name: str) -> Link:
        return Link.of(self.model.parameters[name])

    def effects_of(self, name: str) -> dict[str, Effect]:
        return {key: each for key, each in self.effects.items() if each.owner == name}

    def _acting(self, name: str, unit: Unit, unknowns: Floats | None) -> Iterator[tuple[str, Effect, Floats]]:
        """Each effect that acts on a parameter or a curve here, with its weights in the data's units.

        Without `unknowns`, the first counts stand in for the first states.
        """
        for key, effect in self.effects_of(name).items() if self.effects else ():
            if (weights := effect.weights(unit, self.data)) is not None:
                if effect.firsts and unknowns is not None:
                    own = np.concatenate([self._block(each, unknowns, unit) for each in effect.firsts.keys], axis=-1)
                    weights = own - effect.firsts.expected[unit.group]
                yield key, effect, weights * self.unit_of(key)

    def _add_slopes(self, name: str, slopes: Floats, unknowns: Floats, unit: Unit, out: Floats) -> None:
        """`slopes` are by a parameter's offset, in one column, or by a curve's coefficients."""
        for key, effect, weights in self._acting(name, unit, unknowns):
            own = slopes @ effect.shapes if name in self.spaces else slopes
            out[:, self.columns[key]] += own * weights
            if effect.firsts:
                places = [self.columns[each].start for each in effect.firsts.keys]
                out[:, places] += own * self._block(key, unknowns, unit) * self.unit_of(key)

    def _block(self, name: str, unknowns: Floats, unit: Unit) -> Floats:
        """A level's coefficients, along a last axis. The unknowns may have a column for each draw."""
        first, width = self.first_place(name, unit), self.width(name)
        found = (
            unknowns[first : first + width]
            if isinstance(first, int)
            else unknowns[np.add.outer(first, np.arange(width))]
        )
        return found.T if unknowns.ndim > 1 else found

    def _moved(self, name: str, unknowns: Floats, unit: Unit) -> tuple[Any, Any, Any]:
        """As `Link.moved`, of a parameter's common value."""
        of_all = np.size(unit.group) >= max(len(self.data.labels), 2) and not (unit.given or unit.local)
        if unknowns.ndim > 1 or not of_all or any(each.periods for each in self.effects_of(name).values()):
            return self._moved_in(name, unknowns, unit)
        key, found = self._last_moved.get(name, (None, ()))
        if key != unknowns.tobytes():
            found = self._moved_in(name, unknowns, Unit(np.arange(len(self.data.labels))))
            self._last_moved[name] = unknowns.tobytes(), found
        return tuple(each[unit.group] if np.ndim(each) else each for each in found)

    @cached_property
    def _last_moved(self) -> dict[str, tuple[bytes, tuple[Any, ...]]]:
        """Every group's value of each parameter at the last unknowns, which a round asks for many times."""
        return {}

    def _moved_in(self, name: str, unknowns: Floats, unit: Unit) -> tuple[Any, Any, Any]:
        fixed = self.model.parameters[name].fixed
        value = unknowns[self.first_place(name, unit)] * self.unit_of(name) if fixed is None else np.float64(fixed)
        offsets = [
            np.sum(self._block(key, unknowns, unit) * each, axis=-1)
            for key, _, each in self._acting(name, unit, unknowns)
        ]
        return self.link(name).moved(value, sum(offsets)) if offsets else (value, 1.0, 0.0)

    def parameter(self, name: str, unknowns: Floats, unit: Unit = COMMON) -> Any:
        """In the data's units."""
        return self._moved(name, unknowns, unit)[0]

    def coefficients(self, name: str, unknowns: Floats, unit: Unit = COMMON) -> Floats:
        """Of a curve, along a last axis, in the data's units. If its level is not known, it is the mean of them all."""
        if unit.level(self.factors[name]) is None:
            found = unknowns[self.slices[name]].reshape(-1, self.width(name)).mean(axis=0) * self.unit_of(name)
        else:
            found = self._block(name, unknowns, unit) * self.unit_of(name)
        for key, effect, weights in self._acting(name, unit, unknowns):
            found = found + self._block(key, unknowns, unit) * weights @ effect.shapes.T
        return found

    def coefficient_map(self, name: str, unit: Unit, count: int) -> Floats:
        """For so many rows, the derivatives of a curve's scaled coefficients by the columns."""
        found = np.zeros((count, self.width(name), len(self.blocks.own)))
        found[..., self.columns[name]] = np.eye(self.width(name))
        for key, effect, weights in self._acting(name, unit, None):
            found[..., self.columns[key]] = effect.shapes * weights[..., None, :] / self.unit_of(name)
        return found

    def splines(self, unknowns: Floats, unit: Unit = COMMON, names: Container[str] | None = None) -> Curves:
        """All the curves, or those that have these `names`.

        If the unit or the unknowns are many, each curve takes arguments that have those along their last axis.
        """
        return {
            name: space.functions.combined(own) if own.ndim == 1 else partial(_each_curve, space.functions, own)
            for name, space in self.spaces.items()
            if names is None or name in names
            for own in [self.coefficients(name, unknowns, unit)]
        }

    def add_parameter_slopes(self, name: str, slope: Floats, unknowns: Floats, unit: Unit, out: Floats) -> None:
        """From a formula's slope by a parameter to those by the columns, which are added to `out`."""
        _, by_common, by_offset = self._moved(name, unknowns, unit) if name in self.model.variations else (0, 1, 0)
        if name in self.slices:
            out[:, self.columns[name].start] += slope * by_common * self.unit_of(name)
        if name in self.model.variations:
            self._add_slopes(name, (slope * by_offset)[:, None], unknowns, unit, out)

    def add_curve_slopes(
        self, name: str, slope: Floats, argument: Any, unknowns: Floats, unit: Unit, out: Floats
    ) -> None:
        """Likewise for a curve. The lags of a spread delay are summed over."""
        functions = self.spaces[name].functions
        if isinstance(functions, Piecewise) and not self.effects_of(name):
            functions.add_to(out, self.columns[name].start, argument, slope * self.unit_of(name))
            return
        parts = times(slope[..., None], functions(argument))
        parts = parts.sum(axis=0) if parts.ndim > out.ndim else parts
        out[:, self.columns[name]] += parts * self.unit_of(name)
        self._add_slopes(name, parts, unknowns, unit, out)


def _laid_out(sizes: dict[str, int]) -> dict[str, slice]:
    ends = np.cumsum(list(sizes.values()), dtype=int).tolist()
    return {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}


def _each_curve(functions: Any, coefficients: Floats, x: Floats, derivative: int = 0) -> Floats:
    return np.einsum("...k,...k->...", functions(x, derivative), coefficients)
