"""The methods of rate curves, their corrections and their tests."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from gradmatch.core.summary import listed
from gradmatch.report.methods.words import LAPLACE, UNCONVERGED, Sentences, counted, the_data

if TYPE_CHECKING:
    from gradmatch.data.replicates import SamplingEstimate
    from gradmatch.data.sampling import Sampling
    from gradmatch.rates.inference.hypotheses import RateTest
    from gradmatch.rates.records.correction import SimexCorrection
    from gradmatch.rates.records.refinement import Refinement
    from gradmatch.rates.result import RateFit
    from gradmatch.rates.sensitivity import SimexSensitivity

_SYMBOLS = {"birth": "B", "death": "D", "growth": "G"}
_CHOICES = {
    "error": "the distribution of the counts",
    "slips": "whether to allow for gross errors",
    "demographic_noise": "whether noise was demographic",
    "correlated_noise": "whether it was autocorrelated",
    "delay_spread": "whether the delay was distributed",
}


def rate_fit(fit: "RateFit") -> Sentences:
    yield from _model(fit)
    if fit.refinement is not None:
        yield from _refinement(fit, fit.refinement)
        return
    yield from _matching(fit)
    if (found := fit.correction) is not None:
        yield from _simex(found, _sampling(found.sampling))
        if found.shrink and any(not np.allclose(a, b[0]) for a, b in zip(found._plain, found._means, strict=True)):
            yield "Every dose was also fitted in a way that undoes the flattening caused by smoothing."
        elif found.shrink:
            yield "The correction was kept smooth."
    yield (
        "Any confidence bands allow for each curve's distance from that of a state-space fit of the same model, and "
        "for the uncertainty of that fit. Any forecasts, tests and one-step errors come from the state-space fit."
    )


def _model(fit: "RateFit") -> Iterator[str]:
    counts = fit.counts
    further = "".join(f" + f({name})" + " x(t)" * each.per_capita for name, each in fit.effects.items())
    yield the_data(counts)
    if fit.delay == 0:
        yield f"We modelled the population's size x as dx/dt = G(x(t)){further}, where G is the net growth rate."
    else:
        yield (
            f"We modelled the population's size x as dx/dt = B(x(t - delay)) - D(x(t)){further}, where B is the birth "
            "rate and D the death rate."
        )
    delay = f"{fit.delay:.4g} {counts.time_unit or ''}".strip()
    if profile := fit.delay_profile:
        searched = f"{profile.delays[0]:.4g} to {profile.delays[-1]:.4g}"
        yield f"The delay was estimated from the counts as {delay}, after a search from {searched}."
    elif fit.delay:
        yield f"The delay was set to {delay}."
    for name, each in fit.effects.items():
        parts = [f"periodic, with period {each.period:g}" if each.period else "", *each.shape]
        parts += [f"lagged by {each.lag:g}"] * bool(each.lag)
        yield f"The term f({name}) was a spline{''.join(f', {part}' for part in parts if part)}."
    if counts.group is not None and len(set(counts.group)) > 1:
        yield "The groups shared the curves."
    if shapes := [f"{_SYMBOLS[each.name]} to be {listed(each.shape)}" for each in fit.curves if each.shape]:
        yield f"We constrained {', and '.join(shapes)}{', at a grid of densities' * fit.settings.grid_only}."
    if fit._linear_constraints is not None or (fit._nonlinear_constraints and fit.refinement is None):
        yield "Further constraints of our own were imposed [state them]."


def _matching(fit: "RateFit") -> Iterator[str]:
    gradient, settings = fit.gradient, fit.settings
    yield "The curves were estimated by gradient matching (Ellner et al. 2002)."
    if gradient.bandwidth is None:
        yield "The gradient dx/dt was estimated beforehand [state how]."
    else:
        yield (
            f"The gradient dx/dt was estimated by local polynomial regression of degree {gradient.degree}, with a "
            f"bandwidth of {gradient.bandwidth:.4g}{' (more where counts were sparser)' * bool(gradient._widest)}"
            f"{', and corrected for the bias of smoothing' * (gradient.correction_penalty is not None)}."
        )
    form = f"a penalised cubic spline with {counted(settings.knots, 'interior knot')}" if settings.knots else "a cubic"
    yield (
        f"The model was fitted to its values at {fit.n_rows:,} times by {'generalised ' * settings.gls}least squares, "
        f"with each rate {form}, through the origin."
    )
    if settings.knots:
        pairs = list(zip(settings.curve_names, settings.penalty, strict=True))
        rule = f"by generalised cross-validation, with each degree of freedom counted {settings.df_cost:g} times"
        if settings.criterion == "moran":
            rule = "to give the fewest degrees of freedom with no positive autocorrelation (Moran's I) in the residuals"
        if fixed := [f"{value:g} for {_SYMBOLS[name]}" for name, value in pairs if value is not None]:
            yield f"The penalty was fixed at {listed(fixed)}."
        if chosen := [_SYMBOLS[name] for name, value in pairs if value is None]:
            yield f"The smoothness of {listed(chosen)} was chosen {rule}."


def _sampling(model: "Sampling") -> str:
    family, _, sizes = model.describe().partition(" sampling, ")
    return f"{family.replace('poisson', 'Poisson').replace('gaussian', 'normal')} sampling error ({sizes})"


def extrapolation(extrapolant: str, doses: int, refits: int) -> str:
    rule = "the weights printed by Ellner et al. (2002)" if extrapolant == "printed-2002" else f"a {extrapolant} trend"
    return (
        f"Error was added to give up to {doses} times the original dose, with {counted(refits, 'refit')} at each added "
        f"dose, and the estimates were extrapolated to no error by {rule}."
    )


def _simex(found: "SimexCorrection", assumed: str) -> Iterator[str]:
    yield f"The curves were then corrected by simulation-extrapolation (Cook and Stefanski 1994), assuming {assumed}."
    yield extrapolation(found.extrapolant, found.doses, found.refits)
    yield f"The gradient was {'held at that of the data' if found.hold_gradient else 'estimated anew in each refit'}."


def _refinement(fit: "RateFit", found: "Refinement") -> Iterator[str]:
    yield (
        "Starting from a fit by gradient matching (Ellner et al. 2002), we estimated the curves and the true sizes "
        "together, in a state-space model with process noise and sampling error."
    )
    yield (
        "Each rate was a cubic spline. Its prior was a mixture of Gaussian processes, which ranged from close to a "
        "textbook form to none and let its smoothness vary with density, and over which we averaged by expectation "
        "propagation (Minka 2001)."
        if found._averaged
        else "Each rate was a cubic spline, with a penalty of estimated size on its departure from a simple form."
    )
    yield (
        "The sizes of the noises were estimated by marginal likelihood, with the true sizes integrated out by "
        f"{LAPLACE} on a grid with steps of {found.step:.3g}."
    )
    if found.sampling is not None:
        yield f"We assumed {_sampling(found.sampling)}."
    else:
        family = (found.error or "normal").replace("poisson", "Poisson").replace("-", " ")
        yield f"The sampling error was {'scaled ' * (family != 'normal')}{family}, and its size was estimated."
    spread = f"{'set to' if found.delay_spread_se is None else 'estimated as'} {found.delay_spread:.2g}"
    parts = {
        "demographic noise": found.demographic_noise,
        "autocorrelation in the process noise": found.noise_correlation,
        "occasional gross errors in the counts": found.slip_probability is not None,
        f"a gamma-distributed delay (coefficient of variation {spread})": found.delay_spread,
    }
    if present := [words for words, size in parts.items() if size]:
        yield f"The model included {listed(present)}."
    left = [key for key in _CHOICES if getattr(found._asked, key) is None]
    moot = ["error"] * (found.sampling is not None) + ["delay_spread"] * (fit.delay == 0)
    if found._weights and (chosen := [_CHOICES[key] for key in left if key not in moot]):
        yield f"Marginal likelihood also decided {listed(chosen)}."
    yield "Confidence bands came from the approximate posterior distribution of the curves."
    yield UNCONVERGED * (not found.converged)


def sensitivity(result: "SimexSensitivity") -> Sentences:
    corrections = [each.correction for each in result.fits if each.correction]
    yield from _model(result.fits[0])
    yield from _matching(result.fits[0])
    assumed = "; ".join(_sampling(each.sampling) for each in corrections)
    yield from _simex(corrections[0], f"each of these in turn: {assumed}")
    yield "Each correction was kept smooth." * corrections[0].shrink


def rate_test(test: "RateTest") -> Sentences:
    failed = int(np.isnan(test.simulated).sum())
    yield (
        f"The hypothesis that {test.hypothesis} was tested by a score test in the state-space form of the model. Its "
        f"p-value came from a parametric bootstrap, in which {len(test.simulated):,} series were simulated under the "
        f"hypothesis and fitted again{f' ({failed:,} of those fits failed)' * bool(failed)}."
    )


def sampling_estimate(found: "SamplingEstimate") -> Sentences:
    family = ", with its family chosen by AIC" * (not found._family)
    yield (
        f"Sampling error was estimated from replicate counts on {counted(len(found._mean), 'occasion')}, by the "
        f"likelihood of the variance among each occasion's counts{family}. "
        f"This gave {_sampling(found.model)}."
    )
