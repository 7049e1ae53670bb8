"""The one-sided test of density dependence: gamma = 0 against gamma < 0."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from gradmatch.core.arrays import Floats
from gradmatch.core.charts import BLUE, GREY, RED, Chart, Layer
from gradmatch.core.checks import whole_number
from gradmatch.core.errors import FitError
from gradmatch.core.parallel import in_threads, worker_count
from gradmatch.core.progress import stage
from gradmatch.core.result import Charts, Result
from gradmatch.core.seeds import generator, resolve_seed
from gradmatch.core.summary import Summary
from gradmatch.core.threads import single_threaded
from gradmatch.core.version import __version__
from gradmatch.inference.score_tests import bootstrap_p_value
from gradmatch.likelihood.ricker.growth import CONSTANT
from gradmatch.likelihood.ricker.likelihood import RickerLikelihood
from gradmatch.likelihood.ricker.maxima import maxima

_LEVEL = 0.05  # the usual level of a test


@dataclass(frozen=True, eq=False, repr=False)
class DensityTest(Result):
    """The result of `RickerFit.test_density_dependence`.

    One wild count is a leap and a return, which looks like strong regulation. So where there is one, each p-value is
    the larger of those with it and without it: a test that is valid whether or not the count was a slip.

    Attributes
    ----------
    signed_root : float
        The root of the likelihood-ratio statistic, with the sign of gamma.
    simulated : numpy.ndarray
        Its value in each series simulated without density dependence; NaN where a fit failed.
    seed : int
    version : str
    """

    _kind, _saved_name = "DensityTest", "density_test.json"
    _added_later = ("_wild", "_p_without_wild")

    signed_root: float
    simulated: Floats
    seed: int
    version: str = __version__
    _wild: tuple[str, ...] = ()  # the warning of any wild count
    _p_without_wild: tuple[float, float] = (0.0, 0.0)  # by chi-squared and by the bootstrap

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.isnan(self.signed_root):
            raise ValueError("it has no statistic")

    @property
    def statistic(self) -> float:
        """Twice the gain in log-likelihood from gamma."""
        return self.signed_root**2

    @property
    def p_chi_squared(self) -> float:
        """Half the chi-squared tail, if gamma is negative. It is too small where the series has little trend."""
        return max(float(ndtr(self.signed_root)), self._p_without_wild[0])

    @property
    def p_bootstrap(self) -> float:
        own = bootstrap_p_value(-self.signed_root, -self.simulated)  # the lower tail
        return np.nan if np.isnan(self.simulated).all() else max(own, self._p_without_wild[1])

    @property
    def _p_value(self) -> dict[str, float]:
        """The one to be trusted, by its name."""
        return {"the bootstrap p": self.p_bootstrap} if self.simulated.size else {"p": self.p_chi_squared}

    @property
    def warnings(self) -> tuple[str, ...]:
        failed = int(np.isnan(self.simulated).sum())
        if not self.simulated.size:
            return (*self._wild, "The chi-squared p-value can be far too small. Use the bootstrap.")
        left_out = f"{failed} of {len(self.simulated)} bootstrap fits failed and are left out."
        return (*self._wild, left_out) if failed else self._wild

    def summary(self) -> Summary:
        """Both p-values."""
        least = " (the least that it can be)" * bool(self.p_bootstrap <= 1 / (1 + np.isfinite(self.simulated).sum()))
        side = "below" if self.signed_root < 0 else "above"
        facts = [
            ("Likelihood ratio", f"{self.statistic:.2f}, with gamma {side} zero"),
            ("p, chi-squared", f"{self.p_chi_squared:.3g}"),
        ]
        if self.simulated.size:
            made = f"{len(self.simulated):,} series, seed {self.seed}"
            facts.append(("p, bootstrap", f"{self.p_bootstrap:.3g}{least}; {made}"))
        note = "Trust the bootstrap. Sampling error, which this model lacks, also looks like density dependence."
        shown = self.signed_root < 0 and self.p_bootstrap < _LEVEL
        verdict = (
            "Yes, if the counts are nearly exact: growth slows as the population rises." if shown else "Not shown."
        )
        found = [("Regulated?", verdict)] * bool(self.simulated.size)
        return Summary.build("Test of density dependence", facts, answers=found, warnings=self.warnings, notes=[note])

    def to_dict(self) -> dict[str, Any]:
        """The main figures as plain data."""
        names = ("statistic", "signed_root", "p_chi_squared", "p_bootstrap", "seed", "warnings", "version")
        return self._plain(*names, replicates=len(self.simulated))

    def _charts(self) -> Charts:
        return {"density_test": self._chart}

    def _chart(self) -> Chart:
        roots, z = np.sort(self.simulated[~np.isnan(self.simulated)]), np.linspace(-4, 3, 100)
        layers = [
            Layer("dashed", z, ndtr(z), label="chi-squared", colour=GREY),
            *([Layer("line", roots, np.linspace(0, 1, len(roots)), label="bootstrap", colour=BLUE)] * bool(roots.size)),
            Layer("marker", [self.signed_root], label="these counts", colour=RED),
        ]
        return Chart("Without density dependence", "Signed root of the likelihood ratio", "Share at or below", layers)

    def _tables(self) -> dict[str, Any]:
        return {"density_test": pd.DataFrame({"signed_root": self.simulated})} if self.simulated.size else {}


def signed_root(full: RickerLikelihood) -> tuple[float, Floats]:
    """The statistic, and the estimate without density dependence."""
    null = maxima(replace(full, growth=CONSTANT)).top
    top = maxima(full, np.insert(null.point, 1, 0.0)).top
    if not (null.converged and top.converged):
        raise FitError("A fit behind the test of density dependence did not converge.")
    return float(np.sign(top.point[1]) * np.sqrt(2 * max(top.loglik - null.loglik, 0))), null.point


@single_threaded
def run_test(full: RickerLikelihood, replicates: int, seed: int | None, workers: int | None) -> DensityTest:
    replicates, seed = whole_number(replicates, "replicates", at_most=1_000_000), resolve_seed(seed)
    observed, null = signed_root(full)

    def replicate(k: int) -> float:
        series = replace(full, growth=CONSTANT).simulated(null, generator(seed, k)).series
        # The statistic does not depend on the unit of size, and a long drift would overflow this one.
        top = np.nanmax(series.z)
        advance(1)
        try:
            if len(series.runs) <= len(full.names):
                return np.nan
            return signed_root(replace(full, series=replace(series, z=series.z - top, limit=series.limit - top)))[0]
        except FitError:
            return np.nan

    with stage("Testing density dependence", replicates) as advance:
        simulated = in_threads(replicate, range(replicates), worker_count(workers))
    return DensityTest(observed, np.array(simulated), seed)
