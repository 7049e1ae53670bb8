"""The estimators that a study compares: gradmatch's own, by their settings, or any function."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any

from gradmatch.core.checks import flag, one_of, whole_number
from gradmatch.core.errors import InputError
from gradmatch.inference.simex import EXTRAPOLANTS, MAX_REFITS, check_extrapolant
from gradmatch.rates.fitting import fit_rates, refine
from gradmatch.rates.gradient.estimator import check_gradient_settings, estimate_gradient
from gradmatch.rates.records.assumptions import Assumptions
from gradmatch.rates.records.settings import RateSettings
from gradmatch.rates.result import RateFit
from gradmatch.rates.simex.doses import add_doses
from gradmatch.rates.simex.extrapolation import extrapolate
from gradmatch.studies.design import Trial
from gradmatch.studies.systems import SystemTruth
from gradmatch.studies.truth import Truth
from gradmatch.systems.estimate import METHODS
from gradmatch.systems.fitting import fit_system
from gradmatch.systems.language.reading import read_model
from gradmatch.systems.result import SystemFit

_FIT_DEFAULTS = {f.name: inspect.signature(fit_rates).parameters[f.name].default for f in fields(RateSettings)}
_GRADIENT_DEFAULTS = {"bandwidth": None, "degree": 4, "correct": True, "correction_penalty": None}
_SIMEX_DEFAULTS = {"simex": "none", "refits": 500, "doses": 3, "hold_gradient": False, "shrink": True}
_ASSUMED = tuple(field.name for field in fields(Assumptions))


class RateEstimator:
    """Gradient matching, with or without SIMEX. Every setting is checked here, before any work."""

    keys = (*_FIT_DEFAULTS, *_GRADIENT_DEFAULTS, *_SIMEX_DEFAULTS, "refine", *_ASSUMED)
    usual_name = "gradient matching"

    def __init__(self, settings: Mapping[str, Any], truth: Truth) -> None:
        given = {"delay": truth.delay, **settings}
        self.fit, self.gradient, self.simex = (
            {key: given.get(key, default) for key, default in defaults.items()}
            for defaults in (_FIT_DEFAULTS, _GRADIENT_DEFAULTS, _SIMEX_DEFAULTS)
        )
        if (RateSettings(**self.fit).delay > 0) != (truth.delay > 0):
            raise InputError("An estimator's delay must be 0 when the true delay is, and only then.")
        check_gradient_settings(**self.gradient)
        if isinstance(self.simex["simex"], bool):
            self.simex["simex"] = "quadratic" if self.simex["simex"] else "none"
        if one_of(self.simex["simex"], "simex", ["none", *EXTRAPOLANTS]) != "none":
            check_extrapolant(self.simex["simex"], self.simex["doses"])
        whole_number(self.simex["doses"], "doses")
        flag(self.simex["hold_gradient"], "hold_gradient")
        flag(self.simex["shrink"], "shrink")
        self.refine = flag(given.get("refine", False), "refine")
        if self.refine and self.simex["simex"] != "none":
            raise InputError("refine allows for sampling error itself. Give an estimator refine or simex, not both.")
        self.assumed = {key: given[key] for key in _ASSUMED if key in given}
        if self.assumed and not self.refine:
            raise InputError(f"{' and '.join(self.assumed)} can be set only for a refinement. Add refine = true.")
        if Assumptions(**self.assumed).delay_spread and not truth.delay:
            raise InputError("With a delay of 0 there is no delay to spread. Leave out delay_spread.")
        whole_number(self.simex["refits"], "refits", at_least=2, at_most=MAX_REFITS)

    def __call__(self, trial: Trial) -> Any:
        gradient = trial.once(repr(self.gradient), lambda: estimate_gradient(trial.counts, **self.gradient))
        key = repr((self.gradient, self.fit))
        fit = trial.once(key, lambda: fit_rates(trial.counts, gradient=gradient, **self.fit))
        settings = dict(self.simex)
        extrapolant = settings.pop("simex")
        if extrapolant == "none":
            sampling = None if self.assumed.get("error") else trial.sampling  # a named error has its size estimated
            return refine(fit, sampling, **self.assumed) if self.refine else fit
        added = trial.once((key, repr(settings)), lambda: add_doses(fit, trial.sampling, seed=trial.seed, **settings))
        return RateFit._of(extrapolate(added, extrapolant))


class SystemEstimator:
    """`fit_system`, with the truth's own model unless another is given."""

    keys, usual_name = ("method", "model"), "joint"

    def __init__(self, settings: Mapping[str, Any], truth: SystemTruth) -> None:
        self.method = one_of(settings.get("method", METHODS[0]), "method", METHODS)
        errors = [each.se for each in truth.model.observations.values() if each.se]
        columns = [*truth.model.observations, *truth.model.covariates, *errors]
        self.model = read_model(settings.get("model", truth.model), columns)
        self.group = "group" if any(truth.populations) else None
        if lacking := [name for name in truth.curve_names if name not in self.model.curves]:
            raise InputError(
                f"An estimator's model has no curve {lacking[0]!r} to score. Name its curves as the truth's."
            )
        for name, curve in truth.model.curves.items():
            if len(curve.margins) != len(self.model.curves[name].margins):
                raise InputError(f"An estimator's curve {name!r} must have as many arguments as the truth's.")

    def __call__(self, trial: Trial) -> SystemFit:
        model = self.model.to_dict()
        return fit_system(trial.counts, model, time="time", group=self.group, method=self.method, seed=trial.seed)


class Custom:
    """A user's function of the counts. It is also given any of delay, sampling and seed that it names."""

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        signature = inspect.signature(function)
        bound = getattr(function, "keywords", {})  # what a functools.partial has already fixed
        self.function = function
        self.wanted = [key for key in ("delay", "sampling", "seed") if key in signature.parameters and key not in bound]
        try:
            signature.bind(None, **dict.fromkeys(self.wanted))
        except TypeError as error:
            raise InputError(
                f"Estimator {name!r} must take the counts, and optionally delay, sampling and seed ({error})."
            ) from error

    def __call__(self, trial: Trial) -> Any:
        return self.function(trial.counts, **{key: getattr(trial, key) for key in self.wanted})
