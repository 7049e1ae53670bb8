"""The built-in rows of a comparison."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from gradmatch.comparison.bridge import FLOOR, bridged, spline_values, spread_warnings
from gradmatch.comparison.scoring import start_time
from gradmatch.core.errors import FitError, InputError
from gradmatch.core.seeds import child_seed
from gradmatch.data.counts import Counts
from gradmatch.likelihood.comparable import comparable_arma, comparable_gompertz, comparable_ricker, comparable_xia_tong
from gradmatch.likelihood.particle.fitting import polished
from gradmatch.likelihood.particle.if2 import Schedule
from gradmatch.likelihood.particle.result import ParticleFit
from gradmatch.likelihood.result import LikelihoodFit
from gradmatch.likelihood.time_grid import grid_places
from gradmatch.rates.result import RateFit

# The name by which each is asked for, and the name of its row.
MODELS = {
    "arma": "log-ARMA(2,2)",
    "best-arma": "log-ARMA, best order",
    "gompertz": "Gompertz state-space",
    "xia-tong": "Xia-Tong map",
    "blowfly": "blowfly, parametric",
    "curves": "spline rates, as fitted",
    "spline": "spline rates, polished",
    "ricker": "Ricker map",
    "census": "census",
}
USUAL = tuple(key for key in MODELS if key not in ("ricker", "census"))
PARTICLE_MODELS = ("blowfly", "curves", "spline")
# At an effort of 1. The final filters then have a standard error of about 0.2 on 200 counts.
_ITERATIONS, _FINAL_PARTICLES = 16, 5000
# Calendar months miss their mean length by up to this share, so a delay that near a whole number of steps is one.
_ROUNDING = 0.1


def exact_models(counts: Counts, delay: float, largest_order: tuple[int, int]) -> Callable[[str], LikelihoodFit]:
    """What fits any of `MODELS` that needs no particles, scoring the counts that follow the first delay."""
    series = [_exact_fits(part, delay, largest_order) for _, part in counts._parts()]
    return lambda key: _side_by_side(counts, [fits[key]() for fits in series])


def _exact_fits(series: Counts, delay: float, largest_order: tuple[int, int]) -> dict[str, Callable[[], LikelihoodFit]]:
    after = start_time(series, delay)
    arma_search = cache(partial(comparable_arma, series, after, largest_order))
    return {
        "arma": lambda: arma_search()((2, 2)),
        "best-arma": lambda: arma_search()(None),
        "gompertz": partial(comparable_gompertz, series, after),
        "xia-tong": partial(_xia_tong, series, delay, after),
        "ricker": partial(comparable_ricker, series, after),
    }


def _xia_tong(series: Counts, delay: float, after: float) -> LikelihoodFit:
    # Recruits arrive in mid-step on average, so a lag of L steps is a delay of L - 1/2. The nearest is the
    # delay rounded up, and the map rounds to the nearest step.
    step = grid_places(series, "Xia and Tong's map")[1]
    lag = math.ceil(delay / step - _ROUNDING)
    return comparable_xia_tong(series, min(max(delay, (lag - 0.49) * step), after - series.time[series.observed][0]))


def _side_by_side(counts: Counts, fits: list[LikelihoodFit]) -> LikelihoodFit:
    """One model from a fit to each replicate series. Their log-likelihoods add, and so do their parameters."""
    if len(fits) == 1:
        return fits[0]
    labelled = list(zip(counts.split(), fits, strict=True))
    return LikelihoodFit(
        name=fits[0].name if len({fit.name for fit in fits}) == 1 else "log-ARMA",
        counts=counts,
        n_params=sum(fit.n_params for fit in fits),
        converged=all(fit.converged for fit in fits),
        warnings=tuple(f"In group {label}: {warning}" for label, fit in labelled for warning in fit.warnings),
        notes=("Each group has parameters of its own.",),
        _params={f"{name} ({label})": value for label, fit in labelled for name, value in fit._params.items()},
        _rows=np.concatenate([rows.start + fit._rows for (rows, _), fit in zip(counts._parts(), fits, strict=True)]),
        _conditional=np.concatenate([fit._conditional for fit in fits]),
    )


@dataclass
class ParticleModels:
    """Each property named in `PARTICLE_MODELS` fits that model, starting from the curves of `rates`."""

    counts: Counts
    rates: Callable[[], RateFit]
    seed: int
    step: float | None = None
    effort: float = 1.0
    workers: int = 1

    def _polished(self, model: Any, stream: int, particles: int, newton_steps: int, starts: Any = 2) -> ParticleFit:
        """Half of the effort goes on more particles, and half on more steps."""
        more = self.effort**0.5
        schedule = Schedule(max(50, round(particles * more)), max(4, round(_ITERATIONS * more)), 0.4, 0.15)
        steps, final = max(2, round(newton_steps * more)), max(100, round(_FINAL_PARTICLES * self.effort))
        return polished(model, self.counts, starts, schedule, steps, final, child_seed(self.seed, stream), self.workers)

    @cached_property
    def blowfly(self) -> ParticleFit:
        return self._polished(bridged(self.rates(), "blowfly", self.step), 0, 700, 6)

    @property
    def curves(self) -> LikelihoodFit:
        rates = self.rates()
        fit = self._polished(bridged(rates, "curves", self.step), 1, 800, 4)
        chosen = rates.settings.penalty.count(None) if rates.settings.knots else 0
        note = (
            f"Its parameters are the curves' {rates.df:.2f} effective degrees of freedom, {chosen} chosen penalties "
            "and 3 for the noise. The curves were not fitted by likelihood, so its AIC is only a guide."
        )
        warnings = (*spread_warnings(rates), *fit.warnings)
        return replace(fit, n_params=rates.df + chosen + fit.n_params, notes=(note, *fit.notes), warnings=warnings)

    @property
    def spline(self) -> LikelihoodFit:
        model: Any = bridged(self.rates(), "spline", self.step)
        try:
            # The spline nests the blowfly model, so that fit is a second start, and its noise suits the first.
            nested = spline_values(model, self.blowfly.model, FLOOR)
            starts: Any = [{name: value for name, value in nested.items() if name.startswith("sigma")}, nested]
        except (FitError, InputError):
            return self._polished(model, 2, 800, 10)
        fit = self._polished(model, 2, 800, 10, starts)
        short = self.blowfly.loglik - fit.loglik
        if not short > 1 + 2 * math.hypot(fit.loglik_se, self.blowfly.loglik_se):
            return fit
        warning = f"It scores {short:.1f} below the blowfly model, which it nests, so it is short of its maximum."
        return replace(fit, converged=False, warnings=(f"{warning} Use more effort.", *fit.warnings))
