"""Stochastic populations of individuals whose recruits follow the density one delay earlier.

In a step ``dt``, with gamma effects e and f of mean 1 and variances ``sigma_p**2 / dt`` and ``sigma_d**2 / dt``,

    recruits ~ Poisson(B(N(t - delay)) dt e),    survivors ~ Binomial(N(t), exp(-D(N(t)) / N(t) dt f)),

and a count is negative binomial with mean ``N`` and variance ``N + (sigma_y N)**2``. This is the
model of Wood (2010) as given by Ionides (2011). The first delay's worth of counts, joined by
straight lines, is its starting state.

Those recruits arrive, on average, half a step after ``t``, and none dies before the step ends. So the
model acts like the delay equation with a longer delay and more births. With `midpoint` they follow
``N(t + dt / 2 - delay)`` and share the step's deaths, which gives the delay and the rates the meaning
that they have in the delay equation.
"""

from abc import abstractmethod
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline
from scipy.special import exprel

from gradmatch.core.arrays import Floats, as_floats, freeze_fields, frozen
from gradmatch.core.checks import flag
from gradmatch.core.errors import InputError
from gradmatch.data.counts import Counts
from gradmatch.data.reading import as_counts
from gradmatch.likelihood.particle.models import kernels
from gradmatch.likelihood.particle.models.built_in import BuiltInModel, CompiledProcess
from gradmatch.likelihood.particle.models.markov import last_starting_row, substeps

# A particle holds a size for each step of the delay, and is copied at every count.
_MOST_PAST_SIZES = 5_000
# Straight lines between this many rates follow a smooth curve to about one part in a million.
TABLE_ROWS = 2049


class _RecruitmentProcess(CompiledProcess):
    def resize(self, row: int, states: Floats, sizes: Floats, random: np.random.Generator) -> None:
        """In whole individuals, and in the record of past sizes too."""
        latest = int(self._arguments[row - self.first][0][-1, 4])
        states[:, 0] = states[:, latest] = np.floor(sizes + random.random(len(sizes)))


@dataclass(frozen=True, kw_only=True, eq=False)
class RecruitmentModel(BuiltInModel):
    delay: float
    step: float
    midpoint: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "midpoint", flag(self.midpoint, "midpoint"))

    @property
    def _longest_lag(self) -> float:
        return self.delay

    @abstractmethod
    def _per_capita(self, x: Floats) -> tuple[Floats, Floats]: ...

    @abstractmethod
    def _tables(self) -> tuple[Floats, Floats, float]:
        """The kernel's tables for births and deaths, and their spacing."""

    def birth(self, x: ArrayLike) -> Any:
        """Mean recruits per unit of time, from a density one delay earlier."""
        density = as_floats(x, "x")
        return density * self._per_capita(density)[0]

    def death(self, x: ArrayLike) -> Any:
        """Mean deaths per unit of time."""
        density = as_floats(x, "x")
        return density * self._per_capita(density)[1]

    def _schedule(self, counts: Counts) -> tuple[int, Floats, list[Floats]]:
        """The starting row, the starting state, and the kernel's `steps` for each later row."""
        row = last_starting_row(counts, self.delay)
        time = counts.time - counts.time[row]
        parts = substeps(counts, self.step, row)
        dt = np.concatenate(parts)
        behind = int(min(np.ceil(self.delay / dt[0] * (1 - 1e-7)), np.ceil(self.delay / self.step) * 2))
        past = np.linspace(-self.delay, 0, behind + 1)
        grid = np.concatenate([past, np.cumsum(dt)])
        now = behind + np.arange(len(dt))
        lag = np.maximum(self.delay - self.midpoint * dt / 2, 0)
        place = np.interp(grid[now] - lag, grid, np.arange(len(grid)))
        place = np.where(np.abs(place - np.round(place)) < 1e-6, np.round(place), place)
        earlier, later = np.floor(place), np.ceil(place)
        ring = int(max((now - earlier).max(), behind)) + 1
        if ring > _MOST_PAST_SIZES:
            raise InputError(
                f"The delay spans {ring:,} steps, and the limit is {_MOST_PAST_SIZES:,}. Lengthen the step."
            )
        steps = np.column_stack([dt, 1 + earlier % ring, 1 + later % ring, place - earlier, 1 + (now + 1) % ring])
        state = np.zeros(ring + 1)
        state[1 : behind + 2] = np.round(np.interp(past, time[counts.observed], counts.count[counts.observed]))
        state[0] = state[behind + 1]
        return row, state, np.split(steps, np.cumsum([len(part) for part in parts])[:-1])

    def _bind(self, counts: Counts) -> CompiledProcess:
        row, state, steps = self._schedule(counts)
        tables = (*self._tables(), self.midpoint)
        return _RecruitmentProcess(kernels.recruitment, row + 1, state, [(each, *tables) for each in steps])

    def skeleton(self, like: Any) -> Counts:
        """The model without any noise, from the first delay's worth of `like` and at its later times."""
        counts = as_counts(like)
        sizes = counts.count.copy()
        for rows, series in counts._parts():
            row, state, steps = self._schedule(series)
            for k, interval in enumerate(steps, start=row + 1):
                for dt, earlier, later, share, place in interval:
                    lagged = (1 - share) * state[int(earlier)] + share * state[int(later)]
                    hazard = dt * self._per_capita(state[0])[1]
                    recruits = dt * self.birth(lagged) * exprel(-hazard * self.midpoint)
                    state[0] = state[int(place)] = recruits + state[0] * np.exp(-hazard)
                sizes[rows][k] = state[0]
        return counts._with(count=frozen(sizes), notes=())


@dataclass(frozen=True, kw_only=True, eq=False)
class Blowfly(RecruitmentModel):
    """Nicholson's blowflies: ``B(N) = P N exp(-N / N0)`` and ``D(N) = delta N``.

    Parameters
    ----------
    delay, step : float
        In units of time. Each interval between counts is cut into equal steps no longer than `step`.
        A delay that is not a whole number of steps is interpolated.
    midpoint : bool
        By default a step's recruits follow the density one delay before its start, as published. That
        acts like a delay half a step longer. With True, the delay and P mean what they do in `DelayModel`.
    P, delta : float
        Recruits at low density, and deaths, per individual per unit of time.
    N0 : float
        The density at which recruitment peaks.
    sigma_p, sigma_d : float
        Noise in recruitment and in deaths, in square roots of time.
    sigma_y : float
        A count has variance ``N + (sigma_y N)**2``.
    """

    name = "blowfly model"
    _settings = ("delay", "step", "midpoint")

    P: float
    N0: float
    delta: float
    sigma_p: float
    sigma_d: float
    sigma_y: float

    def _per_capita(self, x: Floats) -> tuple[Floats, Floats]:
        return self.P * np.exp(-x / self.N0), np.full(np.shape(x), self.delta)

    def _tables(self) -> tuple[Floats, Floats, float]:
        return np.empty((0, 0)), np.empty((0, 0)), 0.0


def table_densities(limit: float) -> Floats:
    return np.linspace(0, np.sqrt(limit), TABLE_ROWS) ** 2


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CurveModel(RecruitmentModel):
    """The blowfly model's noise around given curves. Make one with `stochastic_model`.

    `births` and `deaths` are per-capita rates at `table_densities`; beyond `limit` they are constant.
    """

    name = "fitted-curve model"
    _settings = ("delay", "step", "midpoint", "limit", "births", "deaths")

    limit: float
    births: Floats
    deaths: Floats
    sigma_p: float
    sigma_d: float
    sigma_y: float

    def __post_init__(self) -> None:
        super().__post_init__()
        freeze_fields(self, "births", "deaths")
        if any(rates.shape != (TABLE_ROWS,) or not (rates >= 0).all() for rates in (self.births, self.deaths)):
            raise InputError(f"births and deaths must each hold {TABLE_ROWS} rates of zero or more.")

    def _per_capita(self, x: Floats) -> tuple[Floats, Floats]:
        roots = np.sqrt(table_densities(self.limit))
        return np.interp(np.sqrt(x), roots, self.births), np.interp(np.sqrt(x), roots, self.deaths)

    def _tables(self) -> tuple[Floats, Floats, float]:
        return self.births[:, None].copy(), self.deaths[:, None].copy(), np.sqrt(self.limit) / (TABLE_ROWS - 1)


def spline_basis(knots: Floats, x: Floats) -> Floats:
    """For each knot, the natural cubic spline that is 1 there and 0 at the others, straight beyond them."""
    if len(knots) == 1:
        return np.ones((*np.shape(x), 1))
    splines = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    inside = np.clip(x, knots[0], knots[-1])
    return splines(inside) + splines(inside, 1) * np.expand_dims(x - inside, -1)


@dataclass(frozen=True, kw_only=True, eq=False)
class SplineModel(RecruitmentModel):
    """The blowfly model's noise around free curves. Make one with `stochastic_model`.

    The logarithm of each per-capita rate is a natural cubic spline through its values at a few
    densities, and constant beyond `limit`. Straight lines give back the blowfly model. The parameters
    ``log_birth_1``, ... and ``log_death_1``, ... are those values.
    """

    name = "spline-rate model"

    limit: float
    birth_knots: Floats
    death_knots: Floats
    values: Floats
    sigma_p: float
    sigma_d: float
    sigma_y: float

    def __post_init__(self) -> None:
        freeze_fields(self, "birth_knots", "death_knots", "values")
        if self.values.shape != (len(self.birth_knots) + len(self.death_knots),) or not np.isfinite(self.values).all():
            raise InputError("A spline-rate model needs one finite value for each knot.")
        super().__post_init__()

    @property
    def params(self) -> dict[str, float]:
        knots = {"birth": self.birth_knots, "death": self.death_knots}
        names = [f"log_{name}_{k}" for name, places in knots.items() for k in range(1, len(places) + 1)]
        noise = {name: getattr(self, name) for name in ("sigma_p", "sigma_d", "sigma_y")}
        return dict(zip(names, self.values.tolist(), strict=True)) | noise

    @property
    def _transforms(self) -> dict[str, str]:
        return {name: "none" if name.startswith("log_") else "log" for name in self.params}

    def _with_params(self, params: dict[str, float]) -> Self:
        *values, sigma_p, sigma_d, sigma_y = (self.params | params).values()
        return replace(self, values=np.array(values), sigma_p=sigma_p, sigma_d=sigma_d, sigma_y=sigma_y)

    def _precomputed(self) -> CurveModel:
        births, deaths = self._per_capita(table_densities(self.limit))
        shared = {f.name: getattr(self, f.name) for f in fields(CurveModel) if hasattr(self, f.name)}
        return CurveModel(births=births, deaths=deaths, **shared)

    def _bases(self, x: Floats) -> tuple[Floats, Floats]:
        within = np.minimum(x, self.limit)
        return spline_basis(self.birth_knots, within), spline_basis(self.death_knots, within)

    def _per_capita(self, x: Floats) -> tuple[Floats, Floats]:
        births, deaths = self._bases(x)
        logs = np.minimum([births @ self.values[: births.shape[-1]], deaths @ self.values[births.shape[-1] :]], 50)
        return np.exp(logs[0]), np.exp(logs[1])  # capped as in the kernel, so that a wild trial stays finite

    def _tables(self) -> tuple[Floats, Floats, float]:
        births, deaths = (np.insert(basis, 0, 1.0, axis=1) for basis in self._bases(table_densities(self.limit)))
        return births, deaths, np.sqrt(self.limit) / (TABLE_ROWS - 1)
