"""The posterior of the parameters, by Hamiltonian Monte Carlo on the Kalman likelihood.

The states are integrated out, so the chains mix even where a variance is near zero, which would
freeze a Gibbs sampler. Standard deviations are sampled as logarithms.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gradmatch.core.arrays import Floats
from gradmatch.core.checks import number, whole_number
from gradmatch.core.errors import InputError
from gradmatch.core.parallel import in_threads, worker_count
from gradmatch.core.progress import stage
from gradmatch.core.seeds import generator, resolve_seed
from gradmatch.core.summary import Summary
from gradmatch.core.threads import single_threaded
from gradmatch.likelihood.hamiltonian import WARM_UP, chain, effective_size, split_rhat
from gradmatch.likelihood.marss.ascent import climb, height
from gradmatch.likelihood.marss.doubts import listed
from gradmatch.likelihood.marss.draws import Draws
from gradmatch.likelihood.marss.em import first_metric
from gradmatch.likelihood.marss.entries import VARIANCES
from gradmatch.likelihood.marss.equivalents import like_fit
from gradmatch.likelihood.marss.result import MarssFit

_CHAINS = 4


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MarssPosterior(Draws):
    """The result of `MarssFit.posterior`. Its estimates are medians, and the draws are in order of chain."""

    _kind, _saved_name, _name = "MarssPosterior", "posterior.json", "posterior"

    def diagnostics(self) -> pd.DataFrame:
        """For each parameter, the split R-hat, which should be below 1.05, and the effective number of draws."""
        ranks = self.draws.rank().to_numpy().reshape(self.settings["chains"], -1, self.fit.n_params)
        return pd.DataFrame({"rhat": split_rhat(ranks), "effective": effective_size(ranks)}, self.fit._model.names)

    @property
    def warnings(self) -> tuple[str, ...]:
        table = self.diagnostics()
        if poor := list(table.index[~((table["rhat"] < 1.05) & (table["effective"] > 100))]):
            doubt = f"The chains have not converged for {listed(poor)}. Take more draws, or use a simpler model."
            return (doubt, *self._about_stability)
        return self._about_stability

    def _centre(self, at_fit: Floats, drawn: Floats) -> Floats:
        return pd.DataFrame(drawn).median().to_numpy()

    def summary(self) -> Summary:
        """The priors, the intervals, and whether the chains converged."""
        table, settings = self.diagnostics(), self.settings
        facts = [
            ("Draws", f"{len(self._draws):,} from {settings['chains']} chains, seed {self.seed}"),
            (
                "Mixing",
                f"R-hat at most {table['rhat'].max():.3f}; at least {table['effective'].min():,.0f} effective draws",
            ),
            (
                "Priors",
                f"Independent and normal. B: mean {settings['prior_mean']:g}, deviation {settings['prior_sd']:g}, "
                "times the ratio of the two states' typical changes. The others have mean 0. Standard deviations "
                "(Cholesky factors) and Z: 2 typical changes. Levels and covariates: 10 times the largest value, "
                "and for levels also times the covariates' largest value in standard deviations.",
            ),
        ]
        notes = ["Estimates are medians, and intervals hold the central 95% of the draws."]
        return Summary.build("Posterior", facts, table=self._table(), warnings=self.warnings, notes=notes)


@single_threaded
def sample(
    fit: MarssFit, draws: int, prior_mean: float, prior_sd: float, seed: int | None, workers: int | None
) -> MarssPosterior:
    each = -(-whole_number(draws, "draws", at_least=40, at_most=1_000_000) // _CHAINS)
    settings: dict[str, Any] = {"prior_mean": number(prior_mean, "prior_mean"), "chains": _CHAINS}
    settings["prior_sd"] = number(prior_sd, "prior_sd", above=0)
    problem, seed = fit._problem, resolve_seed(seed)
    if not fit.n_params:
        raise InputError("The model has no parameters to draw.")
    logged = problem.coordinates.positive
    density = _log_posterior(fit, prior_mean, prior_sd)

    def run(k: int) -> Floats:
        random = generator(seed, k)
        point = problem.centred(problem.guess(random, 0.5))
        point = problem.lifted(climb(problem.surface, point, first_metric(problem, point), 20, 0.1)[0], 0.1)
        stretch = np.where(logged, point, 1.0)
        metric = first_metric(problem, point) / np.outer(stretch, stretch)
        drawn = chain(density, np.where(logged, np.log(stretch), point), metric, each, random, advance)
        drawn[:, logged] = np.exp(drawn[:, logged])
        return np.array([like_fit(fit, problem.coordinates.params(point)) for point in drawn])

    with stage("Sampling the posterior", _CHAINS * (WARM_UP + each)) as advance:
        chains = in_threads(run, range(_CHAINS), worker_count(workers))
    return MarssPosterior(fit=fit, settings=settings, seed=seed, _draws=np.vstack(chains))


def _log_posterior(fit: MarssFit, prior_mean: float, prior_sd: float) -> Callable[[Floats], tuple[float, Floats]]:
    problem, model = fit._problem, fit._model
    surface, logged, in_b = problem.surface, problem.coordinates.positive, model.within("B")
    reach = 10 * max(np.nanmax(np.abs(problem.y) / problem.series_units), 1)
    # A level must be free to offset the effect of a covariate that is far from zero, such as the year.
    covariates = problem.inputs[problem.lead :, 1:]
    far = [np.abs(column).max() / column.std() for column in covariates.T if np.ptp(column) > 0]
    reaches = reach * np.where(model.within("C", "D"), 1, max([1, *far]))
    centre = in_b * prior_mean * problem.units
    spread = np.select([in_b, model.within("Z", *VARIANCES)], [prior_sd, 2.0], reaches) * problem.units

    def density(place: Floats) -> tuple[float, Floats]:
        point = place.copy()
        point[logged] = np.exp(place[logged])
        loglik, gradient = height(surface, point, -np.inf)
        offset = (point - centre) / spread
        gradient -= offset / spread
        gradient[logged] = gradient[logged] * point[logged] + 1
        return loglik - offset @ offset / 2 + place[logged].sum(), gradient

    return density
