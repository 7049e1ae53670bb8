"""The parametric and the innovations bootstrap."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gradmatch.core.arrays import Floats, freeze_fields
from gradmatch.core.checks import one_of, whole_number
from gradmatch.core.errors import FitError, InputError
from gradmatch.core.parallel import in_threads, worker_count
from gradmatch.core.progress import stage
from gradmatch.core.saving import plain
from gradmatch.core.seeds import generator, resolve_seed
from gradmatch.core.summary import Summary
from gradmatch.core.threads import single_threaded
from gradmatch.likelihood.marss.doubts import listed, zero_variances
from gradmatch.likelihood.marss.draws import Draws
from gradmatch.likelihood.marss.equivalents import like_fit
from gradmatch.likelihood.marss.maximum import refit
from gradmatch.likelihood.marss.result import MarssFit
from gradmatch.likelihood.marss.simulation import from_innovations, resampled, simulate

KINDS = ("parametric", "innovations")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MarssBootstrap(Draws):
    """The result of `MarssFit.bootstrap`. Replicates whose fit did not converge are counted and left out."""

    _kind, _saved_name, _name = "MarssBootstrap", "bootstrap.json", "bootstrap"

    _logliks: Floats  # of the real data, at each draw

    def __post_init__(self) -> None:
        super().__post_init__()
        freeze_fields(self, "_logliks")

    @property
    def failed(self) -> int:
        return self.settings["replicates"] - len(self._draws)

    @property
    def aicb(self) -> float:
        """The bootstrap AIC of Cavanaugh and Shumway (1997)."""
        return float(2 * self.fit.loglik - 4 * np.nan_to_num(self._logliks, nan=-np.inf, neginf=-np.inf).mean())

    @property
    def aicb_se(self) -> float:
        """Its Monte Carlo standard error."""
        return float(4 * self._logliks.std(ddof=1) / np.sqrt(len(self._logliks)))

    @property
    def warnings(self) -> tuple[str, ...]:
        doubts = [*self._about_replicates, *self._about_stability]
        if zero := list(self.fit.params.index[zero_variances(self.fit._problem, self.fit._estimates)]):
            doubts.append(
                f"The new data lack {listed(zero)}, which came out as zero, so that interval is too narrow. "
                "Use the fit's own interval, or the posterior."
            )
        if not self.aicb_se < 2:
            doubts.append("AICb is too rough to rank models that are close. Use more replicates.")
        return tuple(doubts)

    @property
    def _about_replicates(self) -> tuple[str, ...]:
        doubts = []
        if self.failed:
            doubts.append(f"{self.failed} of {self.settings['replicates']} refits did not converge and are left out.")
        if len(self._draws) < 200:
            doubts.append(f"{len(self._draws)} replicates give only rough 95% intervals. Use at least 200.")
        return tuple(doubts)

    def _centre(self, at_fit: Floats, drawn: Floats) -> Floats:
        return at_fit

    def summary(self) -> Summary:
        """The intervals and AICb."""
        facts = [
            ("Replicates", f"{self.settings['replicates']:,}, seed {self.seed}"),
            ("AICb", f"{self.aicb:.2f} (Monte Carlo standard error {self.aicb_se:.2f})"),
        ]
        heading, notes = f"{self.settings['kind'].capitalize()} bootstrap", ["Intervals are 95%, from percentiles."]
        return Summary.build(heading, facts, table=self._table(), warnings=self.warnings, notes=notes)

    def to_dict(self) -> dict[str, Any]:
        """The main figures as plain data."""
        return super().to_dict() | plain({"aicb": self.aicb, "aicb_se": self.aicb_se, "failed": self.failed})


def check_replicates(replicates: int) -> int:
    return whole_number(replicates, "replicates", at_least=10, at_most=1_000_000)


@single_threaded
def bootstrap(fit: MarssFit, replicates: int, kind: str, seed: int | None, workers: int | None) -> MarssBootstrap:
    settings: dict[str, Any] = {"replicates": check_replicates(replicates), "kind": one_of(kind, "bootstrap", KINDS)}
    problem, point, seed, smoothed = fit._problem, fit._point, resolve_seed(seed), fit._smoothed
    if not (fit.n_params and fit.converged):
        raise InputError("A bootstrap needs a converged fit with something estimated. See the fit's summary.")

    def replicate(k: int) -> tuple[Floats, float] | None:
        random = generator(seed, k)
        with np.errstate(all="ignore"):
            if kind == "parametric":
                y = simulate(problem.model, fit._values, problem.inputs, random)[1]
            else:
                y = from_innovations(problem, fit._values, smoothed, resampled(problem, smoothed.white, random))
        end, converged = refit(problem.with_y(np.where(problem.observed, y, np.nan)), point)
        advance(1)
        return (like_fit(fit, problem.coordinates.params(end)), problem.loglik(end)) if converged else None

    with stage("Bootstrapping", replicates) as advance:
        ends = [end for end in in_threads(replicate, range(replicates), worker_count(workers)) if end is not None]
    if len(ends) < replicates / 2:
        raise FitError(f"Only {len(ends)} of {replicates} bootstrap fits converged. Use a model with fewer parameters.")
    draws, logliks = map(np.array, zip(*ends, strict=True))
    logliks[logliks == -np.inf] = np.nan
    return MarssBootstrap(fit=fit, settings=settings, seed=seed, _draws=draws, _logliks=logliks)
