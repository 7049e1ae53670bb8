"""The methods of the likelihood models."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from gradmatch.core.summary import listed
from gradmatch.report.methods.words import UNCONVERGED, Sentences, counted, percent, the_data

if TYPE_CHECKING:
    from gradmatch.likelihood.arma.result import LogLinearFit
    from gradmatch.likelihood.binned.result import BinnedFit
    from gradmatch.likelihood.marss.interactions.search import InteractionSearch
    from gradmatch.likelihood.marss.result import MarssBootstrap, MarssFit, MarssPosterior
    from gradmatch.likelihood.particle.profile_result import Profile
    from gradmatch.likelihood.particle.result import ParticleFit
    from gradmatch.likelihood.result import LikelihoodFit
    from gradmatch.likelihood.ricker.density_test import DensityTest
    from gradmatch.likelihood.ricker.result import RickerFit
    from gradmatch.likelihood.xia_tong import XiaTongFit

_GAPS = {
    "integrate": "The likelihood was integrated numerically over the sizes at missed steps.",
    "single": "The likelihood was integrated over the size at each single missed step, and the model started afresh "
    "after longer gaps.",
    "drop": "The model started afresh after each gap.",
}
_ZEROS = {"missing": "treated as missing", "half-minimum": "replaced by half the least positive value of its series"}


def _ending(fit: "LikelihoodFit") -> Iterator[str]:
    if (limit := fit.settings.get("detection_limit")) and not fit.settings.get("shift") and 0 in fit.counts.count:
        yield f"A zero was taken to lie below a detection limit of {limit:.4g}."
    yield f"The log-likelihood is that of {len(fit._rows):,} observations, on their own scale."
    if source := fit._interval_method:
        yield f"Intervals came from {source.removesuffix(', not its curvature')}."
    yield UNCONVERGED * (not fit.converged)


def external(fit: "LikelihoodFit") -> Sentences:
    yield the_data(fit.counts)
    yield f'The model "{fit.name}" had {fit.n_params:.3g} parameters [state the model, and how it was fitted].'
    yield from _ending(fit)


def log_linear(fit: "LogLinearFit") -> Sentences:
    logs = "log(count + 1)" if fit.settings.get("shift") else "the log counts"
    yield the_data(fit.counts)
    if order := fit.settings.get("order"):
        model = f"an autoregressive moving-average model of order ({order[0]}, {order[1]})"
    else:
        model = (
            "the Gompertz state-space model (Dennis et al. 2006) in continuous time, d log N = r log(K / N) dt + sigma "
            "dW with normal sampling error,"
        )
    yield f"We fitted {model} to {logs} by maximum likelihood, using the Kalman filter."
    yield "The order was chosen by AIC." * any("least AIC" in note for note in fit.notes)
    yield from _ending(fit)


def xia_tong(fit: "XiaTongFit") -> Sentences:
    horizon = fit.settings["horizon"]
    rule = f"minimising the squared errors of predictions 1 to {horizon} steps ahead"
    yield the_data(fit.counts)
    yield (
        "We fitted the map of Xia and Tong (2011), x[t] = c x[t-L]^alpha exp(-x[t-L] / N0) + nu x[t-1], with the lag L "
        f"set by a delay of {fit.settings['delay']:g}, by "
        f"{rule if horizon > 1 else 'maximum likelihood with normal errors in the one-step predictions'}."
    )
    yield from _ending(fit)


def ricker(fit: "RickerFit") -> Sentences:
    settings, seasonal = fit.settings, bool(fit.settings["harmonics"])
    growth = "beta + gamma X[t-1]" if fit._is_ricker else "g(X[t-1])"
    yield the_data(fit.counts)
    yield (
        f"Following Barnea et al. (2006), we fitted X[t] = X[t-1] exp({growth}{' + S[t]' * seasonal} + e) by maximum "
        f"likelihood, in steps of {settings['step']:.4g}, with normal process noise e and no sampling error."
    )
    yield "The growth function g was our own [state it]." * (not fit._is_ricker)
    if seasonal:
        chosen = ", a number chosen by testing each further one" * bool(fit._harmonic_tests)
        harmonics = counted(settings["harmonics"], "harmonic")
        yield f"The season S had period {settings['period']:.6g} and {harmonics}{chosen}."
    if settings["moved"]:
        yield f"We moved {counted(settings['moved'], 'count')} to the nearest step."
    yield "Zeros were treated as missed counts." * (settings["zeros"] == "missed")
    if settings["gaps"] == "interpolate":
        yield "Any gaps were filled by linear interpolation, and the filled values are counted here as data."
    elif (np.diff(fit._places[fit.counts.observed]) > 1).any():
        yield _GAPS[settings["gaps"]]
    yield from _ending(fit)
    if fit._is_ricker and fit._limits is not None:
        yield "Those of beta and gamma were widened to allow for their bias in a short series."


def density_test(test: "DensityTest") -> Sentences:
    yield (
        "Density dependence was tested by a one-sided likelihood-ratio test of gamma = 0 against gamma < 0 in the "
        "Ricker model (Barnea et al. 2006)."
    )
    if len(test.simulated):
        yield (
            f"Its bootstrap p-value came from {len(test.simulated):,} series that were simulated without density "
            "dependence and with the same gaps."
        )


def binned(fit: "BinnedFit") -> Sentences:
    settings, terms = fit.settings, fit.settings["terms"]
    bounds = listed("infinity" if each is None else f"{each:g}" for each in settings["upper_bounds"])
    growth = [f"linear in the departure of {listed(settings['covariates'])} from the mean"]
    growth += ["with an intercept"] * ("intercept" in terms) + ["and fell with the mean count"] * ("crowding" in terms)
    yield f"The data were {fit.counts.observed.sum():,} samples, recorded in classes with upper bounds of {bounds}."
    yield (
        f"Following Sutherland et al. (2010), each count was {'zero-inflated ' * ('zero_inflation' in terms)}negative "
        f"binomial, and the per-capita growth rate of its mean was {', '.join(growth)}. The model was fitted by "
        "maximising the likelihood of the classes, and its terms were tested by likelihood ratio."
    )
    if np.any(fit._missing):
        yield "Gaps in a covariate were filled by harmonic regression, and the intervals were widened to allow for it."
    yield from _ending(fit)


def particle(fit: "ParticleFit") -> Sentences:
    settings, name = fit.settings, f'the stochastic model "{fit.name}"'
    if type(fit._model).__name__ == "Blowfly":
        name = "the stochastic blowfly model of Wood (2010), as given by Ionides (2011),"
    yield the_data(fit.counts)
    if schedule := settings.get("schedule"):
        newton = f", followed by up to {counted(settings['newton_steps'], 'Newton step')}" * bool(
            settings["newton_steps"]
        )
        yield (
            f"We fitted {name} by iterated filtering (IF2; Ionides et al. 2015) from "
            f"{counted(settings['starts'], 'start')}, each of {counted(schedule['iterations'], 'iteration')} with "
            f"{schedule['particles']:,} particles{newton}."
        )
        if settings["fixed"]:
            yield f"We fixed {listed(f'{key} at {fit._params[key]:.4g}' for key in settings['fixed'])}."
    else:
        yield f"We evaluated {name} at {listed(f'{key} = {value:.4g}' for key, value in fit._params.items())}."
    yield (
        f"The likelihood was estimated by the mean of {counted(settings['replicates'], 'particle filter')} of "
        f"{settings['particles']:,} particles."
    )
    yield from _ending(fit)


def particle_profile(found: "Profile") -> Sentences:
    yield (
        f"A {percent(found.level)} interval for {found.parameter} came from its profile likelihood, estimated by "
        f"particle filtering at {len(found.values)} values and adjusted for Monte Carlo error (Ionides et al. 2017)."
    )


def marss(fit: "MarssFit") -> Sentences:
    from gradmatch.likelihood.marss.model.stability import is_community
    from gradmatch.likelihood.marss.presentation.summary import FILLED, describe_data

    found, settings, model = fit._estimate, fit.settings, fit._estimate.model
    yield f"The data were {describe_data(found)}."
    if settings["log"] and settings["zeros"] == "add-one":
        yield "We took the logarithm of each value plus one."
    elif settings["log"]:
        fate = _ZEROS.get(settings["zeros"])
        said = fate and not any("There were no zeros" in note for note in found.problem.data.notes)
        yield f"We took logarithms{f', and any zero was {fate}' * bool(said)}."
    if settings["standardise"]:
        yield f"The series{' and covariates' * bool(model.covariates)} were standardised to mean 0 and variance 1."
    matrices = found.matrices
    yield (
        f"We used a multivariate autoregressive state-space model (Holmes et al. 2012) with "
        f"{counted(model.sizes[0], 'state')}, x[t] = B x[t-1] + U{' + C c[t]' * ('C' in matrices)} + w and "
        f"y[t] = Z x[t] + A{' + D d[t]' * ('D' in matrices)} + v, where w and v are normal with covariances Q and R, "
        "and the first state has mean x0 and covariance V0."
    )
    yield from (f"The covariates {key} were {listed(model.labels[key])}." for key in "cd" if model.labels[key])
    yield from (note for note in found.problem.data.notes if note.startswith(FILLED))
    forms: dict[str, list[str]] = {}
    for key, frame in matrices.items():
        forms.setdefault(_matrix(key, frame.to_numpy(), int(model.within(key).sum()), model.varies(key)), []).append(
            key
        )
    clauses = (f"{listed(keys)}, {form}{' each' * (len(keys) > 1 and 'free' in form)}" for form, keys in forms.items())
    yield f"The matrices were: {'; '.join(clauses)}."
    if found.params.size:
        steps = "quasi-Newton steps" if settings["method"] == "bfgs" else "EM and then quasi-Newton steps"
        starts = f" from {counted(len(found.start_logliks), 'start')}" * bool(len(found.start_logliks))
        source = "profiles of the restricted" if found.interval_method == "profile" else "the curvature of the"
        yield f"The Kalman filter's likelihood was maximised by {steps}{starts}."
        yield f"Intervals came from {source} likelihood."
    yield "Measures of stability were those of Ives et al. (2003)." * is_community(model)
    yield UNCONVERGED * (not fit.converged)


def _matrix(key: str, values: np.ndarray, free: int, varies: bool) -> str:
    diagonal = key in ("B", "Q", "R", "Z", "V0") and len(values) == values.shape[1]
    diagonal = diagonal and np.array_equal(values, np.diag(np.diag(values)))
    if varies or free:
        form = "varying in time with " if varies else "diagonal with " * (diagonal and len(values) > 1)
        return form + counted(free, "free parameter")
    if diagonal and values.any() and not np.ptp(np.diag(values)):
        return f"{values[0, 0]:.4g} times " * bool(values[0, 0] != 1) + "the identity"
    return "fixed" if values.any() else "zero"


def marss_bootstrap(found: "MarssBootstrap") -> Sentences:
    yield found.fit
    kind = "a parametric bootstrap"
    if found.settings["kind"] != "parametric":
        kind = "a bootstrap of the innovations (Stoffer and Wall 1991)"
    yield (
        f"Percentile intervals and AICb (Cavanaugh and Shumway 1997) came from {kind} with the same missing values, "
        f"in which {len(found._draws):,} of {found.settings['replicates']:,} refits converged."
    )


def marss_posterior(found: "MarssPosterior") -> Sentences:
    settings = found.settings
    yield found.fit
    yield (
        f"We took {len(found._draws):,} draws from the posterior distribution by Hamiltonian Monte Carlo, in "
        f"{settings['chains']} chains. The priors were independent and normal. Any free entry of B had mean "
        f"{settings['prior_mean']:g} and s.d. {settings['prior_sd']:g}, times the ratio of its two states' typical "
        "changes. The others had mean 0 and were wide on the scale of the data."
    )


def search(found: "InteractionSearch") -> Sentences:
    settings = found.settings
    yield found.fit
    yield (
        f"That model was selected by a stepwise search for the non-zero interactions in B, from "
        f"{counted(settings['starts'], 'start')}, by {settings['criterion'].upper().replace('CC', 'Cc')}."
    )
    if found.bootstrap is not None:
        yield (
            f"Interactions whose {percent(settings['level'])} intervals held zero, in a parametric bootstrap of "
            f"{settings['replicates']:,} replicates, were then dropped."
        )
    yield "The intervals make no allowance for this selection."
