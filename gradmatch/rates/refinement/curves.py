"""The curves' splines, and what is expected of them before the counts are seen.

Births and deaths have the priors of `curve_priors`. Net growth per capita is drawn towards a straight line.

The parameters are the coefficients of the rates and then of the further terms, followed by the delay and its spread.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, null_space

from gradmatch.core.arrays import Floats
from gradmatch.latent.parts.model import VARIANCE_SHAPE, Penalty
from gradmatch.rates.records.estimate import RateEstimate
from gradmatch.rates.refinement.curve_priors import CurvePriors
from gradmatch.rates.refinement.lattice import despiked
from gradmatch.rates.refinement.mixture import whitening
from gradmatch.splines.additive import AdditiveModel, SmoothTerm
from gradmatch.splines.basis import Basis, Spline, UnitBasis

DELAY, SPREAD = -2, -1

# Evenly spaced in the square root, so closest at low density, where a birth curve rises and turns.
_KNOTS = np.linspace(0, 1, 18)[1:-1] ** 2
# The shape of the prior of net growth's variance. Its penalty keeps about twice as many degrees of freedom.
_BEND_SHAPE = 0.025
# The penalties start stiff, so that the states settle before the curves can bend.
_FIRST_VARIANCE = 0.1
# Below about this share of the largest count, the per-capita rate is not allowed to bend any faster.
_SMALL = 0.02
# The bends of a hyperbola, 1 / x, weigh the same in each doubling of density with this power of x.
_BEND_POWER = 2.5
# In units of the grid. Per-capita rates much above this cannot be resolved by it.
_FASTEST = 0.4
# Of `scale`, and so the counts' usual pace. The priors are in units of the curves' sizes, but of none below this.
_LEAST_SIZE = 0.5
_NEARLY_ALL = (3, 97)  # percentiles of the counts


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
    seen: Floats  # the range of nearly all the counts, over the largest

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
    def priors(self) -> CurvePriors:
        return CurvePriors(self.sites / self.reach, self.occupancy, self.seen / self.reach)

    def to_values(self, params: Floats) -> list[Floats]:
        """For births and for deaths, what turns the coefficients into values of order 1 at the sites."""
        births, deaths = (self._at_sites @ params[own] for own in self.model.slices[:2])
        per_head = self.occupancy * self.sites @ deaths / (self.occupancy @ self.sites**2)
        sizes = self.priors.forms.peak(births), per_head * self.reach
        return [self._at_sites / max(size, _LEAST_SIZE * self.scale) for size in sizes]

    def departures(self, k: int, params: Floats) -> Floats:
        """Rows on a rate's coefficients: how births depart from a Ricker curve, or another rate per head bends."""
        if self.names[k] != "birth":
            return np.asarray(self._weighted_bends @ self._per_capita_rates)
        to_births = self.to_values(params)[0]
        ricker = self.priors.forms.ricker(to_births @ params[self.model.slices[0]])
        white = whitening(self.priors.departure(ricker))
        return np.asarray(null_space((white @ ricker.sizes).T).T @ white @ to_births)

    @cached_property
    def penalties(self) -> tuple[Penalty, ...]:
        """On the bends of net growth and of each further term. Each is named by its spline's number."""

        def penalty(k: int, rows: Floats, shape: float) -> Penalty:
            placed = self._placed(k, rows)
            return Penalty(str(k), lambda params: placed, _FIRST_VARIANCE, shape)

        found = [penalty(0, self._weighted_bends @ self._per_capita_rates, _BEND_SHAPE)] * (len(self.names) == 1)
        for k, term in list(enumerate(self.model.terms))[len(self.names) :]:
            # A term's straight line is left free, and so is a season's first harmonic.
            basis, places = term.basis.unit, np.linspace(0, 1, 101)
            _, sizes, directions = np.linalg.svd(_bends(places) @ basis.functions(places), full_matrices=False)
            free = 2 if getattr(basis, "zero_at", 0) is None else 1
            found.append(penalty(k, (sizes[:, None] * directions)[:-free] / (10 * self.scale), VARIANCE_SHAPE))
        return tuple(found)

    @cached_property
    def weak_prior(self) -> Floats:
        """Rows that make the prior proper, and keep the mean per-capita rates within what the grid can resolve."""
        weights = self.occupancy * self.sites
        mean = (weights @ self._per_capita_rates / weights.sum())[None] / _FASTEST
        means = block_diag(*[mean] * len(self.names), np.empty((0, len(self.per_capita))))
        return np.vstack([means, 0.1 * np.eye(self.size)])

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
    curves = Curves(
        model,
        fit.settings.curve_names,
        scale,
        reach,
        near.astype(float) + 5e-5 * len(sizes),
        np.percentile(sizes, _NEARLY_ALL),
    )
    start = [curves.nearest(curve._values(sites * largest)) for curve in fit.curves]
    return curves, np.concatenate([*start, *(effect._spline.coefficients for effect in fit._effects)]) / per_step
