"""The methods of systems, of what is derived from them, and of yearly counts."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from gradmatch.core.summary import listed
from gradmatch.report.methods.rates import extrapolation
from gradmatch.report.methods.words import LAPLACE, UNCONVERGED, Sentences, counted, percent

if TYPE_CHECKING:
    from gradmatch.censuses.monitoring.result import TrendFit
    from gradmatch.censuses.result import CensusFit
    from gradmatch.systems.derived.profile_result import SystemProfile
    from gradmatch.systems.derived.stability_result import Stability
    from gradmatch.systems.derived.strength_result import InteractionStrengths
    from gradmatch.systems.estimate import SystemEstimate
    from gradmatch.systems.language.events import Event
    from gradmatch.systems.language.model import Observation, State
    from gradmatch.systems.posterior.result import SystemPosterior
    from gradmatch.systems.problem.data import Data
    from gradmatch.systems.result import FormTest, SystemFit


def system_fit(fit: "SystemFit") -> Sentences:
    estimate = fit._estimate
    data, model = estimate.data, estimate.model
    yield _data(data, sum(len(data.scored(model, name)) for name in model.observations))
    yield f"We fitted {equations(estimate)}."
    yield from parts(estimate)
    yield from _joint(estimate) if estimate.method == "joint" else _two_step(estimate)
    yield UNCONVERGED * (not estimate.converged)


def _data(data: "Data", values: int) -> str:
    clock = data.clock
    groups = f" in {len(data.labels):,} groups" * (len(data.labels) > 1)
    span = f"from {clock._when(clock.time.min())} to {clock._when(clock.time.max())}"
    return f"The data were {values:,} values of {listed(data.observed)}{groups}, {span}."


def equations(estimate: "SystemEstimate") -> str:
    model = estimate.model
    side = "next {}" if model.discrete else "d {}/dt"
    lines = "; ".join(f"{side.format(name)} = {' '.join(each.text.split())}" for name, each in model.states.items())
    if model.discrete:
        return f"a discrete-time model with steps of {estimate.data.step or 1:.4g}: {lines}"
    return f"the differential equation{'s' * (len(model.states) > 1)} {lines}"


def parts(estimate: "SystemEstimate") -> Iterator[str]:
    """Everything in the model file but the equations and the noise."""
    from gradmatch.systems.presentation.group_words import noun, spreads

    model = estimate.model
    for name, curve in model.curves.items():
        places = [" in its first argument", " in its second"] if len(curve.margins) > 1 else [""]
        shapes = [listed(each.words) + place for each, place in zip(curve.margins, places, strict=True) if each.words]
        held = f", constrained to be {', and '.join(shapes)}" * bool(shapes)
        yield f"The function {name} was a penalised spline{' of two arguments' * (len(places) > 1)}{held}."
    yield from (_event(name, each) for name, each in model.events.items())
    given = {name: each.fixed for name, each in model.parameters.items() if "." not in name}
    given |= {f"the first value of {name}": each.known_first for name, each in model.states.items()}
    if fixed := [f"{name} at {value:g}" for name, value in given.items() if value is not None]:
        yield f"We fixed {listed(fixed)}."
    if own := [name for name, each in model.parameters.items() if each.per_group]:
        yield f"Each group had its own {listed(own)}."
    ways: dict[str, list[str]] = {}
    for name, each in model.variations.items():
        among = [noun(factor) for factor in spreads(estimate, name).values()]
        how = [f"to be a smooth function of {each.along}"] * bool(each.along)
        how += [f"to differ by {each.by}"] * bool(each.by)
        how += [f"to vary at random by {listed(among)}"] if among else []
        if how and not each.implied:
            ways.setdefault(listed(how), []).append(name)
    yield from (f"We allowed {listed(names)} {way}." for way, names in ways.items())
    if any(each.implied for each in estimate.equations.model.variations.values()):
        yield "The groups' first states were random effects too, correlated with the others (Wooldridge 2005)."


def _event(name: str, event: "Event") -> str:
    timing = {"at": event.at, "every": [event.every], "until": [event.until], "as marked in column": [event.column]}
    when = [
        f"{word} {listed(f'{each:g}' if isinstance(each, float) else str(each) for each in values)}"
        for word, values in timing.items()
        if values and None not in values
    ]
    changes = "; ".join(f"{state} became {text}" for state, text in event.texts.items())
    return f"At the event {name} ({', '.join(when)}), {changes}."


def _observed(name: str, each: "Observation") -> str:
    what = f"as the total of {each.of} over time " if each.total else f"as {each.of} " * (each.of != name)
    given = [f"s.d. fixed at {each.sd:g}"] if each.sd else [f"size fixed at {each.size:g}"] if each.size else []
    given += [f"known standard errors from column {each.se}"] * bool(each.se)
    given += ["allowing for occasional gross errors"] * bool(each.slips)
    return f"{what}with {each.error.replace('poisson', 'Poisson')} error" + f" ({', '.join(given)})" * bool(given)


def _noise(state: "State") -> str:
    kind = "demographic" if state.noise == "demographic" else "environmental" if state.positive else "additive"
    size = "" if state.sd is None else f" (s.d. fixed at {state.sd:g})"
    return "no process noise" if state.sd == 0 else f"{kind} process noise{size}"


def _gathered(described: dict[str, str], verbs: tuple[str, str]) -> str:
    """One clause for the names that are described alike."""
    alike = {text: [name for name in described if described[name] == text] for text in described.values()}
    return "; ".join(f"{listed(names)} {verbs[len(names) > 1]} {text}" for text, names in alike.items())


def _noises(estimate: "SystemEstimate") -> Iterator[str]:
    model = estimate.model
    seen = {name: f"observed {_observed(name, each)}" for name, each in model.observations.items()}
    noise = _gathered({name: _noise(each) for name, each in model.states.items()}, ("had", "had"))
    read = {node.name for each in model.observations.values() for node in each.tree.find("state")}
    hidden = dict.fromkeys((name for name in model.states if name not in read), "not observed")
    yield f"In this model, {noise}. In the data, {_gathered(seen | hidden, ('was', 'were'))}."


def _joint(estimate: "SystemEstimate") -> Iterator[str]:
    from gradmatch.systems.inference.intervals import quantile
    from gradmatch.systems.inference.parameters import parameter_limits
    from gradmatch.systems.presentation.tables import _priors
    from gradmatch.systems.problem.parts import has_random_effects

    model = estimate.model
    yield from _noises(estimate)
    if any(each.sd is None for each in model.states.values()):
        yield "Any kind of error or noise that we had left open was chosen by marginal likelihood."
    if priors := _priors(model):
        yield f"The priors were: {'; '.join(priors)}."
    latent = ["true states"] * any(each.sd != 0 for each in model.states.values())
    latent += ["random effects"] * bool(estimate.equations.blocks.random)
    source = "the likelihood" + " and the priors" * bool(priors)
    out = f", with the {listed(latent)} integrated out by {LAPLACE}" if latent else ""
    kind = f"{'penalised ' * bool(model.curves)}likelihood{' times the priors' * bool(priors)}"
    yield f"The estimates maximised the {kind}{out}."
    if estimate.variances and has_random_effects(model):  # or else they are part of that maximum, with no prior
        yield (
            f"Unknown variances{' and smoothness' * bool(model.curves)} were estimated by restricted "
            f"likelihood, with a weak prior that keeps a variance off zero (Chung et al. 2013)"
            f"{' where it had no other' * bool(priors)}."
        )
    own = list(dict.fromkeys([*estimate.profiles, *parameter_limits(estimate, quantile(estimate, 0.95))]))
    profiled = f", or for {listed(own)} from its profile" if own else ""
    yield f"Intervals{' and bands' * bool(model.curves)} came from the curvature of {source}{profiled}."


def _two_step(estimate: "SystemEstimate") -> Iterator[str]:
    if estimate.model.discrete:
        yield "It was fitted by regressing each observed change on the observations before it."
    else:
        yield "The fit was by gradient matching (Ellner et al. 2002), to the slopes of the smoothed series."
    if (found := estimate.correction) is None:
        yield "This makes no allowance for sampling error, and gives no intervals."
        return
    errors = [
        f"{name} was observed {_observed(name, estimate.model.observations[name])}"
        if given is None
        else f"{name} had {given['family']} error ({_sizes(given)})"
        for name, given in found.sampling.items()
    ]
    yield (
        "The estimates were then corrected by simulation-extrapolation (Cook and Stefanski 1994), assuming that "
        f"{listed(errors)}."
    )
    yield extrapolation(found.extrapolant, found.doses, found.refits)


def _sizes(sampling: dict[str, object]) -> str:
    sizes = {key.replace("_", " "): value for key, value in sampling.items() if key != "family"}
    return ", ".join(f"{key} {f'{v:.4g}' if isinstance(v, int | float) else 'by row'}" for key, v in sizes.items())


def form_test(test: "FormTest") -> Sentences:
    score = test._score
    yield type(test.fit)(score.free)
    claim = f"the two arguments of {score.curve} do not interact" if score.parts else f"{score.curve} = {score.formula}"
    yield (
        f"To test the hypothesis that {claim}, we fitted the model again with that form, and made a score test of "
        "adding a smooth departure from it."
    )


def posterior(found: "SystemPosterior") -> Sentences:
    from gradmatch.systems.result import SystemFit

    sample = found._sample
    yield SystemFit(sample.estimate)
    draws = len(next(iter((sample.values | sample.coefficients).values())))
    moved = ", and then moved by Metropolis steps" * sample.moved
    yield (
        f"We took {draws:,} draws from the posterior distribution, with wide default priors where the model gave none. "
        f"They were resampled from {sample.tried:,} draws of adaptive importance sampling{moved}. The weights had an "
        f"effective sample size of {sample.effective:,.0f} and a Pareto k of {sample.pareto_k:.2f} (Vehtari et al. "
        "2024)."
    )
    if sample.states is not None:
        how = "importance sampling" if sample.states.tries else "Laplace's approximation"
        yield f"At each draw, the latent states and effects were integrated out by {how}."


def profile(found: "SystemProfile") -> Sentences:
    yield (
        f"We found {percent(found.level)} profile likelihood intervals for {listed(found._limits['parameter'])}, by "
        "holding each at a series of values and fitting the model again, with an allowance for any uncertainty in the "
        "noise and the smoothness."
    )


def strengths(found: "InteractionStrengths") -> Sentences:
    yield (
        f"Interaction strengths ({found.kind}) came from the partial derivatives of the fitted equations along the "
        f"estimated states. Their {percent(found.level)} limits came from joint draws of the parameters, curves and "
        "states from their approximate posterior distribution."
    )


def stability(found: "Stability") -> Sentences:
    yield (
        f"The equilibria of the fitted equations were found by Newton's method for {found.along} from "
        f"{found._range[0]:.4g} to {found._range[1]:.4g}, and any change in their existence or local stability was "
        f"located by bisection. The {percent(found.level)} limits came from repeating this for draws of the parameters "
        "and curves from their approximate posterior distribution."
    )


def census(fit: "CensusFit") -> Sentences:
    from gradmatch.censuses.estimate import REGULATED
    from gradmatch.censuses.rivals import FORMS

    found, given = fit._estimate, fit._estimate.census
    forms = [FORMS[name] for name in FORMS if any(each.rival.form == name for each in found.entries)]
    yield _data(given.data, int(given.data.seen.sum()))
    yield (
        f"We compared {counted(len(found.entries), 'discrete-time state-space model')} with process noise and sampling "
        f"error, of these forms (with their relative prior weights): "
        f"{listed(f'{each.title} ({each.chance:g})' for each in forms)}."
    )
    if given.covariates:
        yield f"They were tried with and without effects of {listed(given.covariates)} on growth."
    if given.catch:
        index = ", and the counts were taken as proportional to the stock" * given.index
        yield f"The catch (column {given.catch}) was subtracted in each step{index}."
    if given.pooled:
        years = ", and the sites shared a random effect of each year" * bool(given.years)
        yield f"Each site had its own level, as a random effect{years}."
    yield (
        "Every parameter had a wide prior. Each model's weight was its prior weight times its marginal likelihood, in "
        f"which states and parameters were integrated out by {LAPLACE}. Findings and any forecasts were averaged over "
        f"the models by weight. Density dependence was inferred only if its models held {percent(REGULATED)} or more."
    )
    if len(given.data.labels) == 1:
        yield "The risk of a fall was the share of simulated futures in which the true size passed below the threshold."
    yield f"The model with most weight ({np.exp(found.entries[0].log_weight):.0%}) was {equations(found.chosen)}."
    yield from _noises(found.chosen)
    yield UNCONVERGED * (not fit.converged)
    if found.trend is not None:
        yield found.trend


def trend(fit: "TrendFit") -> Sentences:
    scheme = fit._scheme
    yield (
        f"A yearly index (1 in {fit.base:g}) was estimated from {np.isfinite(scheme.counts).sum():,} counts at "
        f"{counted(len(scheme.sites), 'site')}, from {scheme.years[0]:g} to {scheme.years[-1]:g}, by Poisson "
        "regression with an effect of each site and year. The trend was the slope of the log index against the year. "
        "Limits for the area treated the sites as the replicates, and did not assume Poisson variation: they used "
        "Student's t, with a weighted mean of a sandwich estimate of the variance and one from a model of how sites "
        "differ."
    )
