"""Further additive terms: curves of other columns, or of the season."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from gradmatch.core.arrays import Floats, as_floats, frozen
from gradmatch.core.checks import flag, number, whole_number
from gradmatch.core.errors import ExtrapolationWarning, InputError
from gradmatch.core.storage.records import from_record, to_record
from gradmatch.data.counts import Counts
from gradmatch.data.reading import per_row
from gradmatch.dynamics.delay import ADDED, PER_CAPITA
from gradmatch.rates.records.rows import lagged, turns_between
from gradmatch.splines import additive
from gradmatch.splines.additive import chunks
from gradmatch.splines.basis import Basis, Spline, TiedBasis
from gradmatch.splines.shapes import Shape, ShapeLike, parse_shape

_MAX_TERMS = 12
_GAUSS = np.array([-1, 1]) / 3**0.5  # the two points of [-1, 1] whose values add up to the integral of any cubic
_TAKEN = ("birth", "death", "growth", "time", "count", "delayed_count", "gradient", "fitted", "residual", "group")


@dataclass(frozen=True, eq=False)
class Term:
    """A curve f to add to the model: ``dx/dt = B - D + f(z(t - lag))``, or ``... + f(z(t - lag)) x(t)``.

    Parameters
    ----------
    name : str
    values : array_like or pandas.Series, optional
        z, for each row of the counts; NaN where it was missed. Its values are joined by straight lines, and those
        in rows with no count act in full. For a season, give `period` instead.
    lag : float
        In units of time.
    shape : str, list of str or None
        Any of "increasing", "decreasing", "convex" and "concave". The term is added, so a predator's is decreasing.
    per_capita : bool
        Whether it acts on each individual's rate, rather than on the total.
    period : float, optional
        Makes z the time within a cycle of this length. The curve joins up and averages zero.
    zero_at : float, optional
        The z at which f is zero, and so at which B and D apply: the mean by default, or 0 for a predator.
    knots : int
    penalty : float, optional
        Fixes the smoothness of the plain fit.
    """

    name: str
    values: Any = None
    _: KW_ONLY
    lag: float = 0.0
    shape: ShapeLike = None
    per_capita: bool = False
    period: float | None = None
    zero_at: float | None = None
    knots: int = 8
    penalty: float | None = None

    def __post_init__(self) -> None:
        name = f"of the term {self.name!r}"
        if (self.values is None) == (self.period is None):
            raise InputError(f"Give either the values {name} or, for a season, its period.")
        shape = parse_shape(self.shape, f"The shape {name}", anchored=False)
        if "non-negative" in shape or (self.period is not None and (shape or self.zero_at is not None)):
            raise InputError(
                f"The shape {name} cannot hold. A term is never non-negative, and a season has no shape or zero_at."
            )
        self.__dict__.update(name=str(self.name), shape=shape, per_capita=flag(self.per_capita, "per_capita"))
        self.__dict__.update(lag=number(self.lag, f"The lag {name}", at_least=0))
        whole_number(self.knots, f"The knots {name}", at_least=0 if self.period is None else 4, at_most=50)
        for key, bounds in (("period", {"above": 0}), ("zero_at", {}), ("penalty", {"above": 0})):
            if getattr(self, key) is not None:
                self.__dict__[key] = number(getattr(self, key), f"The {key} {name}", **bounds)


@dataclass(frozen=True, eq=False, repr=False)
class Effect:
    """A fitted `Term`. Call it with values of its column, or with times for a season.

    It gives individuals per unit of time or, if `per_capita`, a rate per individual. Beyond
    `observed_range` it continues as a straight line, with an `ExtrapolationWarning`.
    """

    name: str
    lag: float
    shape: Shape
    per_capita: bool
    period: float | None
    zero_at: float | None
    observed_range: tuple[float, float]
    penalty: float
    df: float
    _spline: Spline
    _column: Floats | None
    _unit: float  # the spline is the effect times this
    _fixed_penalty: float | None

    def __call__(self, z: ArrayLike) -> Any:
        return self._values(self._checked(z))[()]

    def _values(self, z: Floats) -> Floats:
        return self._matrix(z) @ self._spline.coefficients

    def _checked(self, z: ArrayLike) -> Floats:
        values, (lowest, highest) = as_floats(z, f"The values of {self.name!r}"), self.observed_range
        if np.isinf(values).any():
            raise InputError(f"The values of {self.name!r} must be finite.")
        slack = 1e-9 * (highest - lowest)
        outside = ((values < lowest - slack) | (values > highest + slack)) & (values != self.zero_at)
        if self.period is None and outside.any():
            warnings.warn(
                f"The effect of {self.name} was fitted to values from {lowest:.6g} to {highest:.6g}. Outside them, "
                f"as at {values[outside].flat[0]:.6g}, it is an extrapolation.",
                ExtrapolationWarning,
                stacklevel=3,
            )
        return values

    def _matrix(self, z: Floats) -> Floats:
        return self._spline.basis.matrix(z if self.period is None else z % self.period) / self._unit

    def __repr__(self) -> str:
        return f"<Effect {self.name}: {self.describe()}>"

    def describe(self) -> str:
        """Its form and smoothness, in a line."""
        form = f"zero at {self.zero_at:.4g}" if self.period is None else f"period {self.period:g}"
        acts = "per capita" if self.per_capita else "on the total rate"
        return f"{acts}, lag {self.lag:g}, {', '.join([*self.shape, form])}; {self.df:.2f} degrees of freedom"

    @property
    def _drive_column(self) -> int:
        return PER_CAPITA if self.per_capita else ADDED

    def _term(self, current: int) -> additive.SmoothTerm:
        return additive.SmoothTerm(self._spline.basis, self.shape, times=current if self.per_capita else None)

    def _course(self, counts: Counts, rows: slice) -> tuple[Floats, Floats]:
        """The times and values of the column in one series."""
        assert self._column is not None
        known = ~np.isnan(self._column[rows])
        if not known.any():
            raise InputError(f"The term {self.name!r} has no values in one of the groups.")
        return counts.time[rows][known], self._column[rows][known]

    def _means(self, counts: Counts, rows: slice, edges: Floats, course: tuple[Floats, Floats] | None = None) -> Floats:
        """Of `_matrix` between each two edges in one series, bridging every gap. A `course` replaces its column."""
        if self._column is None:
            return self._matrix((edges[1:] + edges[:-1]) / 2 - self.lag)
        return self._integrals(course or self._course(counts, rows), edges) / np.diff(edges)[:, None] / self._unit

    def _integrals(self, course: tuple[Floats, Floats], edges: Floats) -> Floats:
        """Of each basis function between each two edges."""
        time, values, basis = course[0] + self.lag, course[1], self._spline.basis
        # Between the times at which the column turns or crosses a knot, each function is one cubic in time.
        piece, knot = np.nonzero(np.diff(values[:, None] > basis.breaks, axis=0))
        crossings = time[piece] + np.diff(time)[piece] * (basis.breaks[knot] - values[piece]) / np.diff(values)[piece]
        cuts = np.union1d(edges, np.clip(np.append(time, crossings), edges[0], edges[-1]))
        found = np.zeros((len(edges) - 1, basis.unit.size))
        for part in chunks(len(cuts) - 1):
            start, half = cuts[:-1][part], np.diff(cuts[part.start : part.stop + 1])[:, None] / 2
            at = start[:, None] + half * (1 + _GAUSS)
            areas = half * basis.matrix(np.interp(at, time, values)).sum(axis=1)
            np.add.at(found, np.searchsorted(edges, start, "right") - 1, areas)
        return found

    def _to_record(self) -> dict[str, Any]:
        basis, coefficients = self._spline.basis, self._spline.all_coefficients
        spline = {"range": (basis.lower, basis.upper), "relative_knots": basis.unit.knots, "coefficients": coefficients}
        return to_record(self, "_spline") | spline

    @classmethod
    def _from_record(cls, record: Mapping[str, Any]) -> Self:
        basis = _basis(record["relative_knots"], record["range"], record["zero_at"])
        return from_record(cls, record, _spline=Spline(basis, frozen(record["coefficients"]) @ basis.unit.functions.c))


def _basis(knots: Sequence[float], ends: Sequence[float], zero_at: float | None) -> Basis:
    lower, upper = ends
    place = None if zero_at is None else (zero_at - lower) / (upper - lower)
    return Basis(TiedBasis(tuple(knots), False, place), lower, upper)


def unfitted_effects(terms: Sequence[Term] | Term, counts: Counts) -> tuple[Effect, ...]:
    """The terms checked against the counts, as effects of zero."""
    terms = [terms] if isinstance(terms, Term) else terms
    is_list = isinstance(terms, list | tuple) and all(isinstance(term, Term) for term in terms)
    if not is_list or len(terms) > _MAX_TERMS:
        raise InputError(f'terms must be a list of at most {_MAX_TERMS}, such as [gm.Term("heat", values)].')
    for k, term in enumerate(terms):
        if term.name in (*_TAKEN, *(other.name for other in terms[:k])):
            raise InputError(f"The name {term.name!r} is taken. Give the term another.")
    return tuple(_unfitted(term, counts) for term in terms)


def _unfitted(term: Term, counts: Counts) -> Effect:
    column, zero_at = None, None
    seen = ends = (0.0, term.period or 0.0)
    if term.period is None:
        column = frozen(per_row(term.values, counts, f"the term {term.name!r}"))
        known = column[~np.isnan(column)]
        if np.isinf(known).any() or len(np.unique(known)) < 4:
            raise InputError(f"The term {term.name!r} needs finite values, and at least four different ones.")
        zero_at = _mean(counts, column) if term.zero_at is None else term.zero_at
        seen = float(known.min()), float(known.max())
        ends = min(*seen, zero_at), max(*seen, zero_at)
    basis = _basis(np.linspace(0, 1, term.knots + 2)[1:-1].tolist(), ends, zero_at)
    spline, unit = Spline(basis, np.zeros(basis.unit.size)), float(np.nanmax(counts.count)) if term.per_capita else 1.0
    asked = {name: getattr(term, name) for name in ("name", "lag", "shape", "per_capita", "period")}
    unfitted: Any = {"penalty": 1.0, "df": 0.0, "_spline": spline, "_fixed_penalty": term.penalty}
    return Effect(**asked, **unfitted, zero_at=zero_at, observed_range=seen, _column=column, _unit=unit)


def _mean(counts: Counts, column: Floats) -> float:
    """Over the counts; or over time, if the column changes course between them."""
    at_counts, areas, spans, is_finer = [], 0.0, 0.0, False
    for rows in counts._slices():
        time, known = counts.time[rows], ~np.isnan(column[rows])
        if known.any():
            at, values, made = time[known], column[rows][known], time[counts.observed[rows]]
            at_counts += np.interp(made[(at[0] <= made) & (made <= at[-1])], at, values).tolist()
            cuts = np.unique(np.clip(at, made[0], made[-1]))
            areas, spans = areas + float(np.trapezoid(np.interp(cuts, at, values), cuts)), spans + float(np.ptp(cuts))
            is_finer |= turns_between(counts, column, rows).size > 0
    return float(areas / spans if is_finer else np.mean(at_counts or np.nanmean(column)))


def drivers(effects: Sequence[Effect], counts: Counts) -> Floats:
    """A column for each effect: its predictor at each row."""
    columns = [
        (counts.time - e.lag) % (e.period or np.inf)
        if e._column is None
        else np.concatenate([lagged(counts, e._column, rows, counts.time[rows] - e.lag) for rows in counts._slices()])
        for e in effects
    ]
    return np.reshape(columns, (len(effects), len(counts))).T
