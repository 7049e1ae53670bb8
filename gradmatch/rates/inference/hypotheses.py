"""Bootstrap tests: of a parametric form against the free curve, and of whether groups differ.

Both are score tests on the refinement. Their null distribution comes from simulating the null model and refining each
series afresh, so it includes whatever bias the estimator has.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

from gradmatch.core.arrays import Floats
from gradmatch.core.charts import BLACK, BLUE, RED, Chart, Layer
from gradmatch.core.checks import number, one_of, whole_number
from gradmatch.core.errors import FitError, InputError
from gradmatch.core.result import Charts, Result
from gradmatch.core.seeds import resolve_seed
from gradmatch.core.summary import Summary, figure
from gradmatch.core.threads import single_threaded
from gradmatch.core.version import __version__
from gradmatch.inference.score_tests import bootstrap, bootstrap_p_value, net_information, penalty_leaving
from gradmatch.latent.posterior import Posterior
from gradmatch.rates.inference.assessment import Assessment
from gradmatch.rates.inference.delay import better_delay
from gradmatch.rates.inference.simulation import replicate
from gradmatch.rates.records.estimate import RateEstimate
from gradmatch.rates.refinement.curves import DELAY
from gradmatch.rates.refinement.refining import MUCH_WIDER, as_estimate
from gradmatch.rates.refinement.solving import SolvedRefinement, solved_again

FORMS: dict[str, Callable[..., Floats]] = {
    "linear": lambda x, per_capita: per_capita * x,
    "quadratic": lambda x, per_capita, crowding: x * (per_capita + crowding * x),
    "ricker": lambda x, per_capita, scale: per_capita * x * np.exp(-x / scale),
    "hill": lambda x, per_capita, scale, power: per_capita * x / (1 + np.abs(x / scale) ** power),
}
# The degrees of freedom that the alternative's bends are given.
_FREEDOM = 1.5


@dataclass(frozen=True, eq=False, repr=False)
class RateTest(Result):
    """The result of `RateFit.test_form` or `RateFit.test_groups`.

    Attributes
    ----------
    hypothesis : str
    statistic : float
    simulated : numpy.ndarray
        The statistic of each series simulated under the hypothesis; NaN where it failed.
    params : dict
        Of the parametric form, if one was tested.
    seed : int
    version : str
    """

    _kind = "RateTest"
    _saved_as: ClassVar = {"_model_warnings": "doubts"}
    _added_later = ("_model_warnings",)

    hypothesis: str
    statistic: float
    simulated: Floats
    params: dict[str, float]
    seed: int
    _name: str
    _curves: Floats  # rows of densities, the free curve and the form; or none
    _labels: tuple[str, str]
    version: str = __version__
    _model_warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        self.__dict__.update(_saved_name=f"{self._name}.json", _model_warnings=tuple(self._model_warnings))

    @property
    def p_value(self) -> float:
        return bootstrap_p_value(self.statistic, self.simulated)

    @property
    def warnings(self) -> tuple[str, ...]:
        failed = int(np.isnan(self.simulated).sum())
        lost = (f"{failed} of {len(self.simulated)} simulated series failed and are left out.",) if failed else ()
        return (*self._model_warnings, *lost)

    def summary(self) -> Summary:
        """The p-value, and the form's parameters."""
        least = " (the least that it can be)" * (not np.any(self.simulated >= self.statistic))
        facts = [("p-value", f"{self.p_value:.3g}{least}; {len(self.simulated):,} series, seed {self.seed}")]
        if self.params:
            facts.append(("Best form", ", ".join(f"{name} {figure(value)}" for name, value in self.params.items())))
        return Summary.build(f"Test that {self.hypothesis}", facts, warnings=self.warnings)

    def to_dict(self) -> dict[str, Any]:
        """The main figures as plain data."""
        names = ("hypothesis", "statistic", "p_value", "params", "seed", "warnings", "version")
        return self._plain(*names, replicates=len(self.simulated))

    def _check(self) -> None:
        number(self.statistic, "statistic")
        super()._check()

    def _charts(self) -> Charts:
        curves: Charts = {f"{self._name}_curves": self._form_chart} if self._curves.size else {}
        return curves | {self._name: self._null_chart}

    @property
    def _caption(self) -> str:
        return f"The test that {self.hypothesis}."

    def _form_chart(self) -> Chart:
        x, free, form = self._curves
        layers = [
            Layer("line", x, free, label="free, refined", colour=BLUE),
            Layer("dashed", x, form, label="form", colour=BLACK),
        ]
        return Chart("The form beside the free curve", *self._labels, layers, caption=self._caption)

    def _null_chart(self) -> Chart:
        values = np.sort(self.simulated[~np.isnan(self.simulated)])
        layers = [
            Layer("line", values, np.linspace(1, 0, len(values)), label="if the hypothesis held", colour=BLUE),
            Layer("marker", [self.statistic], label="these counts", colour=RED),
        ]
        return Chart("Bootstrap test", "Statistic", "Share at or above", layers, caption=self._caption)

    def _tables(self) -> dict[str, Any]:
        return {self._name: pd.DataFrame({"statistic": self.simulated})}


def _converged_refinement(fit: RateEstimate) -> SolvedRefinement:
    joint = solved_again(fit)
    if not joint.posterior.converged:
        raise FitError("The refinement behind the test did not converge. Check the delay and the shapes.")
    return joint


def _warnings(joint: SolvedRefinement) -> tuple[str, ...]:
    """Reasons why the simulated series may be unlike the counts, whatever the hypothesis."""
    refined = joint.fit if joint.fit.refinement else as_estimate(joint)
    checks = {
        "Even with free curves the model does not reproduce the data, so the p-value may be wrong.": (
            not Assessment(refined).checked["agrees"].all()
        ),
        "The counts point to another delay than the one given, which alone can make a test reject.": (
            better_delay(joint.fit, joint.selection.chosen) is not None
        ),
        "The residuals are more correlated than the simulated noise, so the p-value may be too small.": (
            joint.widening > MUCH_WIDER
        ),
    }
    return tuple(text for text, applies in checks.items() if applies)


def _null_distribution(
    joint: SolvedRefinement, params: Floats, statistic: Callable[[Posterior], float], replicates: int, seed: int
) -> Floats:
    null = as_estimate(joint, params)
    return bootstrap(
        lambda random: statistic(joint.again(replicate(null, null, random).count, params)), replicates, seed
    )


@single_threaded
def form_test(
    fit: RateEstimate, curve: str, form: Any, start: Mapping[str, float] | None, replicates: int, seed: int | None
) -> RateTest:
    k = fit.settings.curve_names.index(one_of(curve, "curve", fit.settings.curve_names))
    replicates, seed = whole_number(replicates, "replicates", at_least=9, at_most=100_000), resolve_seed(seed)
    if callable(form) != (start is not None):
        raise InputError("Give the name of a form, or a function f(x, **params) together with start.")
    if start is not None and not isinstance(start, Mapping):
        raise InputError('start must give each parameter its first value by name, as in {"a": 7, "b": 600}.')
    function = form if callable(form) else FORMS[one_of(form, "form", FORMS)]
    joint = _converged_refinement(fit)
    curves, unit = joint.problem.curves, joint.problem.lattice.unit
    own, sites = np.arange(len(joint.posterior.params))[curves.model.slices[k]], curves.sites * unit
    free = as_estimate(joint).curves[k]
    names, first = _starting_values(function, start, free._values, fit._predictors[:, k])

    def coefficients(scaled: Floats) -> Floats:
        with np.errstate(all="ignore"):
            values = function(sites, **dict(zip(names, scaled * np.abs(first), strict=True)))
        return curves.nearest(np.clip(np.nan_to_num(values), -1e30, 1e30) / joint.per_step)

    def fitted(posterior: Posterior, scaled: Floats) -> tuple[float, Floats, Floats]:
        """The statistic, the form's parameters, and all the parameters with that form in place."""
        params, (alone, moves) = posterior.params, net_information(posterior.information, posterior.curvature, own)
        sizes, axes = np.linalg.eigh(alone)
        roots, axes = np.sqrt(sizes[sizes > 1e-10 * sizes[-1]]), axes[:, sizes > 1e-10 * sizes[-1]]
        offset = posterior.gradient[own] @ axes / roots
        best = least_squares(lambda s: roots * ((coefficients(s) - params[own]) @ axes) + offset, scaled, method="lm")
        score, bends = axes @ (roots * best.fun), curves.departures(k, params)
        statistic = float(score @ np.linalg.solve(alone + penalty_leaving(_FREEDOM, alone, bends), score))
        return statistic, best.x, params + moves @ (coefficients(best.x) - params[own])

    observed, scaled, params = fitted(joint.posterior, np.sign(first))
    params[DELAY] = np.clip(params[DELAY], *joint.problem.lattice.lags)
    simulated = _null_distribution(joint, params, lambda posterior: fitted(posterior, scaled)[0], replicates, seed)
    estimates = dict(zip(names, (scaled * np.abs(first)).tolist(), strict=True))
    if form == "hill":  # the form ignores its sign
        estimates["scale"] = abs(estimates["scale"])
    hypothesis = f"the {curve} rate has {'the given' if callable(form) else f'the {form}'} form"
    x = np.linspace(*free.observed_range, 200)
    labels = f"Density ({fit.counts.name})", f"{curve.capitalize()} rate ({fit.counts.name} per {fit.counts.rate_unit})"
    shown = f"{curve}_test", np.array([x, free._values(x), function(x, **estimates)]), labels
    return RateTest(hypothesis, observed, simulated, estimates, seed, *shown, _model_warnings=_warnings(joint))


def _starting_values(
    function: Callable[..., Any], start: Mapping[str, float] | None, free: Callable[[Floats], Floats], seen: Floats
) -> tuple[list[str], Floats]:
    """The form's parameters that come closest to the free curve. None is zero, since each sets its own scale."""
    x = np.percentile(seen, np.arange(2, 99, 2))
    rate, middle = max(np.abs(free(x)).mean(), 1e-300), x.mean()
    usual = {"per_capita": rate / middle, "crowding": 0.1 * rate / middle**2, "scale": middle, "power": 3.0}
    if start is None:
        start = {name: usual[name] for name in function.__code__.co_varnames[1:]}
    names, first = list(start), np.array([number(value, name) or 1e-3 for name, value in start.items()])

    def misfit(scaled: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return (np.asarray(function(x, **dict(zip(names, scaled * first, strict=True))), float) - free(x)) / rate

    try:
        closest = least_squares(misfit, np.ones(len(first))).x
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The form f(x, {', '.join(names)}) must give finite rates for an array of densities ({error})."
        ) from error
    return names, first * np.where(np.abs(closest) > 1e-3, closest, 1e-3)


@single_threaded
def group_test(fit: RateEstimate, replicates: int, seed: int | None) -> RateTest:
    replicates, seed = whole_number(replicates, "replicates", at_least=9, at_most=100_000), resolve_seed(seed)
    if fit.counts.group is None:
        raise InputError("These counts are one series. Name the column of labels with group= (--group).")
    joint = _converged_refinement(fit)
    lattice, curves = joint.problem.lattice, joint.problem.curves
    group = lattice.group[lattice.grid.segment[joint.posterior.model.row_nodes]]
    if len(np.unique(group[joint.posterior.model.step_rows][lattice.governed])) < 2:
        raise InputError("Only one group has counts that span more than the delay, so there is nothing to compare.")
    parts = curves.model.slices[: len(curves.names)]
    own = slice(parts[-1].stop)

    def statistic(posterior: Posterior) -> float:
        left, residuals = posterior.rows[0][:, own], posterior.rows[1]
        scores = {g: residuals[group == g] @ left[group == g] for g in np.unique(group)}
        informations = {g: left[group == g].T @ left[group == g] for g in scores}
        pooled, penalty = left.T @ left, np.zeros((own.stop, own.stop))
        for k, part in enumerate(parts):
            bends = curves.departures(k, posterior.params)
            penalty[part, part] = penalty_leaving(_FREEDOM, pooled[part, part] / len(scores), bends)
        # Each group's own step, less the step that all of them would share.
        common = np.linalg.solve(pooled + len(scores) * penalty, sum(scores.values()))
        gaps = {g: score - (informations[g] + penalty) @ common for g, score in scores.items()}
        return float(sum(gap @ np.linalg.solve(informations[g] + penalty, gap) for g, gap in gaps.items()))

    simulated = _null_distribution(joint, joint.posterior.params, statistic, replicates, seed)
    observed, shown = statistic(joint.posterior), ("group_test", np.empty(0), ("", ""))
    hypothesis = "the groups share their curves"
    return RateTest(hypothesis, observed, simulated, {}, seed, *shown, _model_warnings=_warnings(joint))
