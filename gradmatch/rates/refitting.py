"""The steps of a fit in their order, and what becomes of a fit when they are repeated without its wild counts."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from gradmatch.core.progress import stage
from gradmatch.core.summary import figure
from gradmatch.core.threads import single_threaded
from gradmatch.data.counts import Counts
from gradmatch.data.outliers import describe_changes, named_wild_counts
from gradmatch.rates.accuracy import scoring_densities
from gradmatch.rates.gradient.estimator import Gradient
from gradmatch.rates.inference.delay import profile_delay
from gradmatch.rates.matching.regression import match_gradient, regress
from gradmatch.rates.records.estimate import RateEstimate
from gradmatch.rates.records.settings import RateSettings
from gradmatch.rates.records.terms import Effect
from gradmatch.rates.simex.doses import add_doses
from gradmatch.rates.simex.extrapolation import extrapolate
from gradmatch.splines.reported import ConstraintFunction

if TYPE_CHECKING:
    from gradmatch.rates.inference.hypotheses import RateTest


def plain_fit(
    counts: Counts,
    gradient: Gradient,
    settings: RateSettings,
    effects: tuple[Effect, ...],
    constraints: ConstraintFunction | None,
    search: Any,
) -> RateEstimate:
    """`search` is "auto" or a range of delays; or None, to keep the delay of `settings`."""

    def fit_at(delay: float) -> RateEstimate:
        return regress(counts, gradient, replace(settings, delay=delay), effects, constraints)

    if search is None:
        return match_gradient(counts, gradient, settings, effects, constraints)
    profile = profile_delay(counts, gradient, settings, effects, search, fit_at)
    fit = match_gradient(counts, gradient, replace(settings, delay=profile.delay), effects, constraints)
    return replace(fit, delay_profile=profile, warnings=(*profile.warnings, *fit.warnings))


@single_threaded
def refit(fit: RateEstimate, counts: Counts) -> RateEstimate:
    """Every step that made `fit`, on other counts at the same times, but without a user's own constraints.

    Those are kept only as rows on the fit's knots, and the knots move with the largest count.
    """
    from gradmatch.rates.refinement.refining import refined  # numba is slow to import

    gradient = fit.gradient if fit.gradient.bandwidth is None else fit.gradient._again(counts, fit.counts)
    effects = tuple(replace(e, _unit=float(np.nanmax(counts.count))) if e.per_capita else e for e in fit._effects)
    search = fit.delay_profile and tuple(fit.delay_profile.delays[[0, -1]].tolist())
    again = plain_fit(counts, gradient, fit.settings, effects, None, search)
    if fit.refinement:
        return refined(again, fit.refinement.sampling, fit.refinement._asked)
    if (used := fit.correction) is None:
        return again
    options: Any = {name: getattr(used, name) for name in ("refits", "seed", "doses", "hold_gradient", "shrink")}
    return extrapolate(add_doses(again, used.sampling, **options), used.extrapolant)


def wild_count_warnings(fit: RateEstimate) -> list[str]:
    """One warning if any count is wild, which gives each curve where leaving it out changes that curve most."""
    return _warnings(fit, _changes)


def with_wild_counts(
    fit: RateEstimate, run: Callable[[RateEstimate, int | None], "RateTest"], seed: int | None
) -> "RateTest":
    """The test that `run` makes. If any count is wild, a warning gives the p-value without it, from the same seed."""
    test = run(fit, seed)

    def change(first: RateEstimate, without: RateEstimate) -> str:
        before, after = test if first is fit else run(first, test.seed), run(without, test.seed)
        return describe_changes({"the p-value": before.p_value}, {"the p-value": after.p_value})

    return replace(test, _model_warnings=(*_warnings(fit, change), *test._model_warnings))


def _warnings(fit: RateEstimate, changes: Callable[[RateEstimate, RateEstimate], str]) -> list[str]:
    def change(rest: Counts) -> str:
        with stage("Refitting without the wild counts"):
            if fit._linear_constraints is None and not fit._nonlinear_constraints:
                return changes(fit, refit(fit, rest))
            return f"{changes(refit(fit, fit.counts), refit(fit, rest))} (both fitted without your own constraints)"

    return named_wild_counts(fit.counts, change)


def _changes(fit: RateEstimate, without: RateEstimate) -> str:
    density = np.array([float(f"{x:.2g}") for x in scoring_densities(without._predictors[:, -1])])
    before, after = ({"the delay": each.delay} if fit.delay_profile else {} for each in (fit, without))
    for old, new in zip(fit.curves, without.curves, strict=True):
        x = density[np.argmax(np.abs(new._values(density) - old._values(density)))]
        name = f"the {old.name} rate at a density of {figure(float(x))}"
        before[name], after[name] = float(old._values(x)), float(new._values(x))
    return describe_changes(before, after)
