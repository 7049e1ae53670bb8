"""Sample paths of a population's future, from the posterior of a refinement.

Each path draws its own curves, delay and noise levels, then the true sizes over the last delay given those, and runs
the equation on from there with fresh noise. A plain or SIMEX fit has no present state and no noise of its own, so it
is continued by the refinement that also stands behind its bands.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import erfcx

from gradmatch.core.arrays import Floats
from gradmatch.core.errors import FitError, InputError
from gradmatch.core.progress import stage
from gradmatch.data.outliers import named_wild_counts
from gradmatch.dynamics import solver
from gradmatch.dynamics.delay import ADDED, NO_DRIVE, PER_CAPITA, hermite_segments
from gradmatch.dynamics.rate_forms import LinearRate, encode
from gradmatch.dynamics.spread import weighted_lags
from gradmatch.forecasting.forecaster import EXPLODED, Origin
from gradmatch.forecasting.future import Future, SamplePaths, by_group
from gradmatch.inference.draws import draw_errors, draw_sd_ratios
from gradmatch.rates.inference.forecast_basis import ForecastBasis, forecast_basis
from gradmatch.rates.inference.noise import draw_drive, draw_future_counts, draw_last_noises, noise_sds
from gradmatch.rates.inference.simulation import CEILING
from gradmatch.rates.records.estimate import RateEstimate
from gradmatch.rates.records.refinement import Refinement
from gradmatch.rates.refinement.curves import DELAY, SPREAD
from gradmatch.rates.refinement.refining import as_estimate
from gradmatch.rates.refinement.solving import SolvedRefinement

_PATHS = 2000  # these fix a 95% limit to 6% of a standard deviation
_TOLERANCE = 1e-3  # of a step of the solver: far below any forecast's own error
# A step of the grid is cut into this many, if the harvest or stocking changes within it.
_FINE_PARTS = 16
_MOST_STEPS = 1_000_000  # of all the paths whose noise is drawn at once, which take 40 MB
_REMEMBERED = 0.999  # of a spread delay's weight: the sizes are drawn so far back, and stand still before


class _Present(NamedTuple):
    """Draws, a row for each path, of the sizes at `time` and of the standardised noise of the last step."""

    time: Floats
    sizes: Floats
    noise: Floats


@dataclass(frozen=True, eq=False)
class RateForecaster:
    """A fit with the posterior from which it is forecast."""

    fit: RateEstimate

    @cached_property
    def _basis(self) -> ForecastBasis:
        try:
            with stage("Finding the present state"):
                return forecast_basis(self.fit)
        except (FitError, InputError) as error:
            raise type(error)(f"A forecast starts from a refinement of the fit, and there is none. {error}") from error

    @property
    def joint(self) -> SolvedRefinement:
        return self._basis.joint

    @cached_property
    def refined(self) -> RateEstimate:
        return as_estimate(self.joint)

    @property
    def found(self) -> Refinement:
        assert self.refined.refinement is not None
        return self.refined.refinement

    def origin(self) -> Origin:
        counts, lattice = self.fit.counts, self.joint.problem.lattice
        of_fits = dict.fromkeys([*self._basis.warnings, *self.fit.warnings, *self.refined.warnings])
        warnings = [*named_wild_counts(counts), *of_fits]
        known = np.ones(len(counts), bool)
        for label, (rows, part) in zip(by_group(counts), counts._parts(), strict=True):
            used = part.time[part.observed & ~np.isnan(lattice.time[rows])]
            whose = f" of group {label!r}" * (label is not None)
            if not used.size:
                known[rows] = False
                warnings.append(f"The counts{whose} span less than the delay, so that group has no forecast.")
            elif part.time[part.observed][-1] > used[-1]:
                warnings.append(
                    f"The last counts{whose} follow a long gap and span less than the delay. The forecast leaves "
                    f"them out, and runs on from {part._when(used[-1])}."
                )
        needed = tuple(effect.name for effect in self.fit._effects if effect.period is None)
        return Origin({counts.name: counts._take(known)}, covariates=needed, warnings=tuple(warnings), paths=_PATHS)

    def sample_paths(self, future: Future, count: int, random: np.random.Generator) -> SamplePaths:
        joint, group = self.joint, list(by_group(self.fit.counts)).index(future.group)
        (rows, _), step, prior = self.fit.counts._parts()[group], self.found.step, joint.posterior.model.parameters
        shapes = prior.constraints, prior.bounds - prior.constraints @ joint.selection.params
        params = joint.selection.params + draw_errors(joint.root, count, random, constraints=shapes).errors
        errors = params - joint.posterior.params
        params += random.standard_normal((count, 1)) * self._basis.drift
        lags = self._lags(params)
        reach = max(each[np.searchsorted(each[:, 1].cumsum(), _REMEMBERED), 0] for each in lags)
        present = self._present(group, reach, errors, random)

        start = float(present.time[-1])
        steps, parts = int((future.time[-1] - start) / step) + 1, _parts(future, start, step)
        if steps * parts > solver.MAX_STEPS / 10:
            raise InputError("The forecast would take too many steps of the equation. Use fewer steps.")
        edges = start + step / parts * np.arange(steps * parts + 1)
        managed = future.means(np.hstack([future.management.stocking, -future.management.harvest]), edges)
        terms = self._terms(future, rows, edges[::parts])
        coefficients, largest = params[:, :DELAY] * joint.per_step, float(np.nanmax(self.fit.counts.count))
        ratios, sizes = self._sd_ratios(count, random), np.empty((count, len(future.time)))
        slopes = np.gradient(present.sizes, step, axis=1)
        for k, drive in enumerate(self._drives(ratios[:4], present, steps, random)):
            fine = (drive + terms @ coefficients[k]).repeat(parts, axis=0)
            fine[:, [ADDED, PER_CAPITA]] += managed
            history = hermite_segments(present.time - start, present.sizes[k], slopes[k])
            (birth, death), ceiling = self._rates(coefficients[k]), 2 * EXPLODED * largest
            sizes[k], status, *_ = solver.integrate(
                birth, death, lags[k], history, fine, step / parts, future.time - start, _TOLERANCE, ceiling
            )
            if status == solver.EXPLODED:
                sizes[k, np.isnan(sizes[k])] = np.inf
        countable = sizes < CEILING * largest
        observed = joint.fit.counts.count
        counts = draw_future_counts(self.found, ratios[4:], np.where(countable, sizes, 0), observed, rows, random)
        return SamplePaths(sizes, np.where(countable, counts, sizes))

    def _sd_ratios(self, count: int, random: np.random.Generator) -> Floats:
        """Each path's four `noise_sds` and two parts of the sampling error, over their estimates."""
        posterior = self.joint.posterior
        ratios = draw_sd_ratios(posterior.log_variance_covariance / 4, count, random)
        drawn = dict(zip(posterior.variances, ratios, strict=True))
        names = self.fit.curves[0].name, "death", "background", "demographic", "series 0 power 1", "series 0 power 2"
        return np.array([drawn.get(name, np.ones(count)) for name in names])

    def _drives(self, ratios: Floats, present: _Present, steps: int, random: np.random.Generator) -> Iterator[Floats]:
        """Each path's noise, going on from that of its last step."""
        sds, count, size = noise_sds(self.found)[:, None] * ratios, len(present.noise), present.sizes[:, -1]
        rates = np.array([size, 0 * size])  # what the noises multiplied: with no delay, the size
        if self.fit.delay:
            earlier = [np.interp(present.time[-1] - self.fit.delay, present.time, each) for each in present.sizes]
            rates = np.array([self.refined.birth._values(earlier), -self.refined.death._values(size)])
        last = draw_last_noises(self.found, sds, rates, present.noise, random)
        for own in np.array_split(np.arange(count), min(1 + count * steps // _MOST_STEPS, count)):
            yield from np.moveaxis(draw_drive(self.found, sds[:, own], steps, random, last[:, own]), -1, 0)

    def _lags(self, params: Floats) -> list[Floats]:
        """Each path's, in the counts' unit of time. A delay or spread that was not estimated is as it was given."""
        found, every = self.found, np.ones(len(params))
        delays = params[:, DELAY] * found.step if self.fit.delay_profile else self.fit.delay * every
        spreads = found.delay_spread * every if found.delay_spread_se is None else params[:, SPREAD]
        rate = self.refined._equation._fastest_rate(found.size[~np.isnan(found.size)]) if found.delay_spread else 0.0
        return [weighted_lags(delay, spread, rate) for delay, spread in zip(delays, spreads, strict=True)]

    def _present(self, group: int, reach: float, errors: Floats, random: np.random.Generator) -> _Present:
        """As far as `reach` back from the group's last count, given each path's `errors` of the parameters."""
        lattice, posterior = self.joint.problem.lattice, self.joint.posterior
        segment = int(np.flatnonzero(lattice.group == group)[-1])
        row = lattice.rows[lattice.segment[lattice.rows] == segment][-1]
        back = np.arange(min(int(reach / lattice.step) + 2, int(lattice.time[row])), -1, -1)
        ((means, by_param, root),) = posterior.latest({segment: lattice.time[row] - back})
        spread = np.hstack([by_param @ self.joint.root, root])
        drawn = errors @ by_param.T + random.standard_normal((len(errors), root.shape[1])) @ root.T
        sizes = _positive(means[:-1], np.linalg.norm(spread[:-1], axis=1), drawn[:, :-1])
        return _Present(self.fit.counts.time[row] - lattice.step * back, lattice.unit * sizes, means[-1] + drawn[:, -1])

    def _rates(self, coefficients: Floats) -> list[Floats]:
        """Births and deaths, as the solver takes them."""
        rates = []
        for curve, own in zip(self.refined.curves, self.joint.problem.curves.model.slices, strict=False):
            rates.append(encode(curve._spline.basis.table(coefficients[own]), floor=curve._floor))
        return rates if self.fit.delay else [*rates, LinearRate(0.0)._encoded()]

    def _terms(self, future: Future, rows: slice, edges: Floats) -> Floats:
        """What each coefficient adds to the drive: (steps, columns, coefficients)."""
        curves, counts = self.joint.problem.curves, self.fit.counts
        found = np.zeros((len(edges) - 1, len(NO_DRIVE), curves.size))
        for effect, own in zip(self.refined._effects, curves.model.slices[len(curves.names) :], strict=True):
            course = None
            if effect.period is None:
                (time, values), (ahead, given) = effect._course(counts, rows), future.courses[effect.name]
                if time[-1] < future.start < ahead[0]:
                    time, values = np.append(time, future.start), np.append(values, values[-1])
                new = ahead > time[-1]
                effect._checked(np.append(given[new & (ahead < edges[-1])], future.covariates[effect.name]))
                course = np.append(time, ahead[new]), np.append(values, given[new])
            found[:, effect._drive_column, own] = effect._means(counts, rows, edges, course)
        return found


def _positive(mean: Floats, sd: Floats, errors: Floats) -> Floats:
    """Normal errors carried over to a lognormal size, with the moments of the normal's part above zero."""
    sd = np.maximum(sd, 1e-12)
    z = np.maximum(mean / sd, -10)  # further below zero, the variance would be lost to rounding
    mills = np.sqrt(2 / np.pi) / erfcx(-z / np.sqrt(2))
    log_sd = np.sqrt(np.log1p((1 - mills * (z + mills)) / (z + mills) ** 2))
    return sd * (z + mills) * np.exp(log_sd * errors / sd - log_sd**2 / 2)


def _parts(future: Future, start: float, step: float) -> int:
    time, *both = future.management
    rates = np.vstack([[0, 0], np.hstack(both)])
    changes = (np.append(future.start, time[:-1])[np.diff(rates, axis=0).any(axis=1)] - start) / step
    return 1 if np.allclose(changes, changes.round(), rtol=0, atol=1e-6) else _FINE_PARTS
