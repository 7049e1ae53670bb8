"""A refinement, as a model for the engine."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from gradmatch.core.arrays import Floats
from gradmatch.data.detection import zero_substitute
from gradmatch.data.sampling import NegativeBinomialSampling, PoissonSampling, Sampling
from gradmatch.dynamics.spread import LAGS_TO_FIT, MOST_SPREAD
from gradmatch.latent.parts.densities import Density, NegativeBinomial, Normal, VarianceFunction
from gradmatch.latent.parts.field import OneState
from gradmatch.latent.parts.model import Model, Parameters, StatePrior
from gradmatch.latent.parts.observations import Observations
from gradmatch.latent.posterior import Posterior
from gradmatch.latent.selection import COST_OF_AN_ELABORATION
from gradmatch.rates.records.assumptions import Assumptions
from gradmatch.rates.refinement.curves import Curves
from gradmatch.rates.refinement.equation import RateEquation, RateNoise
from gradmatch.rates.refinement.lattice import Lattice
from gradmatch.rates.refinement.leaning import first_lean, lean_of

# The prior of a delay's coefficient of variation. Measured development times mostly have one of 0.05 to 0.3.
SPREAD_MEAN, _SPREAD_SD = 0.15, 0.15
# A smaller spread cannot be told from none, and the likelihood's slope vanishes there.
_LEAST_SPREAD = 0.03
# Even a census is not followed to more than this variance, or two counts within a step could contradict the grid.
_LEAST_VARIANCE = 1e-9
# While assumptions are compared, a fit may stop at this squared move in standard errors. That moves the averaged curves
# by under a tenth of one, and saves a third of the rounds. The chosen fit is then finished to the engine's tolerance.
_ROUGH_TOLERANCE = 0.8


@dataclass(frozen=True, eq=False)
class RefinementProblem:
    """`y` holds the counts that are used, in the lattice's unit. `sampling` is aligned with all the counts."""

    lattice: Lattice
    curves: Curves
    y: Floats
    sampling: Sampling | None
    n_lags: int = LAGS_TO_FIT  # that stand for a spread delay

    @cached_property
    def guess(self) -> Floats:
        return self.lattice.first_guess(self.y)

    @cached_property
    def _state_prior(self) -> StatePrior:
        return self.lattice.state_prior(self.guess)

    def model(self, assumed: Assumptions, near: Posterior | Floats) -> Model:
        """Births and deaths lean as they do in the fit `near`, or stiffly about those parameters."""
        lattice, equation = (
            self.lattice,
            RateEquation(self.lattice, self.curves, assumed.delay_spread or False, self.n_lags),
        )
        segment, time = lattice.segment[lattice.rows], lattice.time[lattice.rows]
        counts = Observations(segment, time, self.y, OneState(0), self._density(assumed.error), bool(assumed.slips))
        noise = RateNoise(equation, bool(assumed.demographic_noise), bool(assumed.correlated_noise))
        log_odds = -COST_OF_AN_ELABORATION * (assumed.delay_spread is True)
        parameters = replace(self._parameters, log_reweighting=lambda params: log_odds)
        model = Model(lattice.grid, equation.field, noise, (counts,), parameters, self._state_prior)
        if len(self.curves.names) == 1:
            return model
        lean = lean_of(near) if isinstance(near, Posterior) else first_lean(self.curves, near)
        assert lean is not None
        return replace(model, parameters=lean.beside(parameters), tolerance=_ROUGH_TOLERANCE, hasty=True)

    def _density(self, error: str | None) -> Density:
        if self.sampling is None:
            variance = VarianceFunction((_LEAST_VARIANCE, 0, 0), (1,) if error == "poisson" else (1, 2))
            whole = error != "normal"
        else:
            size, rows = np.full(len(self.lattice.time), self.lattice.unit), self.lattice.rows
            none, one, two = (self.sampling.variance(k * size)[rows] / self.lattice.unit**2 for k in range(3))
            square = np.maximum((two + none) / 2 - one, 0)
            variance = VarianceFunction((none + _LEAST_VARIANCE, np.maximum(one - none - square, 0), square))
            whole = isinstance(self.sampling, PoissonSampling | NegativeBinomialSampling)
        return NegativeBinomial(variance, log_link=False) if whole else Normal(variance, zero_substitute(self.y))

    @cached_property
    def _parameters(self) -> Parameters:
        """A delay or spread that is not estimated keeps its place, and follows its prior alone."""
        curves, lattice, (shortest, longest) = self.curves, self.lattice, self.lattice.lags
        precisions = np.array([2 / (longest - shortest or 2), 1 / _SPREAD_SD])
        target = np.append(np.zeros(len(curves.weak_prior)), precisions * [(shortest + longest) / 2, SPREAD_MEAN])
        limits = [shortest, _LEAST_SPREAD, -longest - (shortest == longest), -MOST_SPREAD]
        return Parameters(
            rows=block_diag(curves.weak_prior, np.diag(precisions)),
            target=target,
            constraints=block_diag(curves.constraints, np.vstack([np.eye(2), -np.eye(2)])),
            bounds=np.append(curves.model.program.bounds * lattice.step / lattice.unit, limits),
            penalties=curves.penalties,
            leeway=curves.model.program.leeway,
        )
