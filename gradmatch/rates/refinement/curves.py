"""The curves' splines, and what is expected of them before the counts are seen.

Smoothing draws births towards a textbook form, and per-capita deaths towards a straight line and then a constant.
How strongly is estimated, so a curve that the counts show to be otherwise is left alone.

The parameters are the coefficients of the rates and then of the further terms, followed by the delay and its spread.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from gradmatch.core.arrays import Floats
from gradmatch.latent.parts.model import VARIANCE_SHAPE, Penalty
from gradmatch.rates.records.estimate import RateEstimate
from gradmatch.rates.refinement.birth_prior import BirthPrior, Expectation
from gradmatch.rates.refinement.lattice import despiked
from gradmatch.splines.additive import AdditiveModel, SmoothTerm
from gradmatch.splines.basis import Basis, Spline, UnitBasis

DELAY, SPREAD = -2, -1

# Evenly spaced in the square root, so closest at low density, where a birth curve rises and turns.
_KNOTS = np.linspace(0, 1, 18)[1:-1] ** 2
# The shapes of the variances' priors; each penalty keeps about twice as many degrees of freedom. No real curve has
# exactly the textbook form, and with less the bands miss one that departs from it by too little for the counts to show.
_RICKER_SHAPE, _BEND_SHAPE, _CROWDING_SHAPE = 0.15, 0.025, 0.05
# Births that are no Ricker curve are given a whole degree of freedom beyond the general form.
_GENERAL_SHAPE = 0.5
# Below about this share of the largest count, the per-capita rate is not allowed to bend any faster.
_SMALL = 0.02
# The bends of a hyperbola, 1 / x, weigh the same in each doubling of density with this power of x.
_BEND_POWER = 2.5
# In units of the grid. Per-capita rates much above this cannot be resolved by it.
_FASTEST = 0.4
# Of that. A slower rate changes the population too little in a series to be told from none.
_SLOWEST = 0.02
_FREE_SIZES = 3  # that no penalty holds: births' height and width, and deaths' level


def _bends(sites: Floats) -> Floats:
    """Rows whose squares sum to the integral of the squared second derivative."""
    slopes = np.diff(np.eye(len(sites)), axis=0) / np.diff(sites)[:, None]
    return np.diff(slopes, axis=0) / np.sqrt((sites[2:] - sites[:-2]) / 2)[:, None]


@dataclass(frozen=True, eq=False)
class Curves:
    """`model` has the rates and then the further terms. Coefficients are in the lattice's units."""

    model: AdditiveModel
    names: tuple[str, ...]
    scale: float  # a typical rate
    reach: float  # the largest count that is not a spike, over the largest
    occupancy: Floats  # how many counts lie near each site

    @property
    def basis(self) -> UnitBasis:
        return self.model.terms[0].basis.unit

    @property
    def sites(self) -> Floats:
        return self.basis.sites

    @property
    def size(self) -> int:
        return self.model.slices[-1].stop

    @cached_property
    def _on_unit(self) -> Basis:
        return Basis(self.basis, 0.0, 1.0)

    @cached_property
    def _at_sites(self) -> Floats:
        return self.basis.functions(self.sites)

    @cached_property
    def local_cubics(self) -> Floats:
        """`Basis.pieces` within the range, for just the four B-splines that each piece has: (pieces, 4, powers)."""
        cubics = np.pad(self._on_unit.pieces[1][1:-1], ((0, 0), (0, 0), (1, 0)))
        return np.array([own[:, k : k + 4].T for k, own in enumerate(cubics)])

    @cached_property
    def constraints(self) -> Floats:
        return self.model.program.rows @ self.model.rotation.T

    @cached_property
    def per_capita(self) -> Floats:
        """1 for each of the further terms' coefficients that is multiplied by the size, and 0 for the others."""
        further = self.model.terms[len(self.names) :]
        return np.array([term.times is not None for term in further for _ in range(term.basis.unit.size)], float)

    @cached_property
    def _per_capita_rates(self) -> Floats:
        return self._at_sites / self.sites[:, None]

    @cached_property
    def _weighted_bends(self) -> Floats:
        sites = self.sites / self.reach
        return _bends(sites) * (sites[1:-1, None] + _SMALL) ** _BEND_POWER * self.reach / self.scale

    def _placed(self, k: int, rows: Floats) -> Floats:
        """Rows on the k-th spline's coefficients, as rows on all the parameters."""
        placed = np.zeros((len(rows), self.size + 2))
        placed[:, self.model.slices[k]] = rows
        return placed

    @cached_property
    def _birth_prior(self) -> BirthPrior:
        return BirthPrior(self.sites / self.reach, self.occupancy)

    def expected_births(self, form: str, params: Floats) -> Expectation:
        """`BirthPrior.expectation`, with rows on all the parameters."""
        at_sites = self._placed(0, self._at_sites / self.scale)
        departure, rows, target = self._birth_prior.expectation(form, at_sites @ params)
        return Expectation(departure @ at_sites, rows @ at_sites, target)

    def penalties(self, general: Expectation | None, first_variance: float, least_shape: float) -> tuple[Penalty, ...]:
        """The one named by a spline's number is on its bends. Births follow the `general` form, or else Ricker's."""

        def penalty(name: str, k: int, rows: Floats, shape: float) -> Penalty:
            placed = self._placed(k, rows)
            return Penalty(name, lambda params: placed, first_variance, max(shape, least_shape))

        def departure(params: Floats) -> Floats:
            return (general or self.expected_births("ricker", params)).departure

        found = []
        for k, name in enumerate(self.names):
            if name == "birth":
                shape = _GENERAL_SHAPE if general else _RICKER_SHAPE
                found.append(Penalty(str(k), departure, first_variance, max(shape, least_shape)))
                continue
            found.append(penalty(str(k), k, self._weighted_bends @ self._per_capita_rates, _BEND_SHAPE))
            if name == "death":
                weights = self.occupancy * self.sites**2
                middle = weights @ self.sites / weights.sum()
                tilt = weights * (self.sites - middle) @ self._per_capita_rates / (weights @ (self.sites - middle) ** 2)
                found.append(penalty("crowding", k, tilt[None] * middle / self.scale, _CROWDING_SHAPE))
        for k, term in list(enumerate(self.model.terms))[len(self.names) :]:
            # A term's straight line is left free, and so is a season's first harmonic.
            basis, places = term.basis.unit, np.linspace(0, 1, 101)
            _, sizes, directions = np.linalg.svd(_bends(places) @ basis.functions(places), full_matrices=False)
            free = 2 if getattr(basis, "zero_at", 0) is None else 1
            found.append(penalty(str(k), k, (sizes[:, None] * directions)[:-free] / (10 * self.scale), VARIANCE_SHAPE))
        return tuple(found)

    @cached_property
    def weak_prior(self) -> Floats:
        """Rows that make the prior proper, and keep the mean per-capita rates within what the grid can resolve."""
        weights = self.occupancy * self.sites
        mean = (weights @ self._per_capita_rates / weights.sum())[None] / _FASTEST
        means = block_diag(*[mean] * len(self.names), np.empty((0, len(self.per_capita))))
        return np.vstack([means, 0.1 * np.eye(self.size)])

    def log_scale_prior(self, params: Floats) -> float:
        """Makes the weak prior flat in the logs of the free sizes, by the Jacobian of one over each.

        Otherwise the counts would seem to favour fast rates, which a longer and more spread-out delay can disguise.
        Births and deaths balance in the long run, and deaths are the better known, so they measure all three.
        """
        return float(-_FREE_SIZES * np.log(abs(self.weak_prior[1] @ params[:DELAY]) + _SLOWEST))

    def nearest(self, values: Floats) -> Floats:
        """The coefficients of a rate with these values at the sites."""
        return self._on_unit.nearest(self.sites, values)

    def splines(self, coefficients: Floats, per_step: float) -> list[Spline]:
        """In the counts' units; `per_step` is the lattice's unit of rate in them."""
        return [
            Spline(t.basis, per_step * coefficients[part])
            for t, part in zip(self.model.terms, self.model.slices, strict=True)
        ]


def curves_of(fit: RateEstimate, per_step: float) -> tuple[Curves, Floats]:
    """The curves for refining a fit, and that fit's own coefficients in them."""
    plain, size = fit._model, len(fit.curves)
    largest = plain.terms[0].basis.upper
    sizes = despiked(fit.counts.count[fit.counts.observed]) / largest
    reach = float(sizes.max()) or 1.0
    # A user's constraints are written on the plain fit's knots.
    basis = (
        Basis(UnitBasis(tuple((reach * _KNOTS).tolist()), True), 0.0, largest)
        if plain.extra is None
        else plain.terms[0].basis
    )
    terms = [SmoothTerm(basis, term.shape, term.sign) for term in plain.terms[:size]]
    model = AdditiveModel((*terms, *plain.terms[size:]), plain.grid_only, plain.extra)
    sites = basis.unit.sites
    near = np.bincount(np.searchsorted((sites[1:] + sites[:-1]) / 2, sizes), minlength=len(sites))
    scale = max(2 * float(np.std(fit._response)) / per_step, 1e-9)
    curves = Curves(model, fit.settings.curve_names, scale, reach, near.astype(float) + 5e-5 * len(sizes))
    start = [curves.nearest(curve._values(sites * largest)) for curve in fit.curves]
    return curves, np.concatenate([*start, *(effect._spline.coefficients for effect in fit._effects)]) / per_step
