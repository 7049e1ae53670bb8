"""A two-step fit made again with more and more error in its columns, as `inference.simex` explains.

Each refit smooths the noisier series afresh, if the fit smoothed them. The knots and the curves' penalties stay.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.core.checks import flag, one_of
from gradmatch.core.errors import FitError, InputError
from gradmatch.core.progress import stage
from gradmatch.core.seeds import generator, resolve_seed
from gradmatch.core.summary import figure, listed
from gradmatch.core.threads import single_threaded
from gradmatch.data.sampling import BinomialSampling, Sampling, checked_sampling, sampling_warnings
from gradmatch.inference import simex
from gradmatch.latent.parts.blocks import dense
from gradmatch.systems.estimate import Correction, SystemEstimate, label
from gradmatch.systems.problem.grids import lay_out
from gradmatch.systems.search.first_guess import guessed_states, smooth_columns
from gradmatch.systems.search.matching import Match, Matcher
from gradmatch.systems.search.step_matching import StepMatcher
from gradmatch.systems.solving.diagnostics import at_bounds
from gradmatch.systems.solving.two_step import matched_fields, used_steps

REFITS = 100  # their Monte Carlo error then adds about a twentieth to the variance that the sampling error causes
_NOTICED = 0.5  # of a standard error: a Monte Carlo error of that size widens it by an eighth
_MOST_NAMED = 8  # of the changes, in a note: many groups' would bury the rest


class _Error(NamedTuple):
    """A column's error: how to `add` a dose of it to all the rows, and the `variance` of that dose at each."""

    add: Callable[[Floats, np.random.Generator], Floats]
    variance: Floats
    text: str
    given: Sampling | None = None


@single_threaded
def corrected(
    fit: SystemEstimate,
    sampling: Any,
    *,
    refits: int | None,
    seed: int | None,
    extrapolant: str,
    doses: int,
    hold_gradient: bool,
    shrink: bool,
) -> SystemEstimate:
    """Follow the doses back to zero, and take the nearest unknowns that have their bounds and shapes."""
    _check(fit, flag(hold_gradient, "hold_gradient"), flag(shrink, "shrink"))
    refits, seed = simex.checked_refits(REFITS if refits is None else refits), resolve_seed(seed)
    errors, matcher_of = _errors(fit, sampling), _matchers(fit)
    matcher = matcher_of(fit.data.observed)
    first = matcher.match(fit.unknowns, choose_smoothness=True)
    found, unfinished = _refitted(fit, errors, matcher_of, first, refits, doses, generator(seed))
    metric, parts = dense(first.information), list(fit.equations.slices.values())

    def estimate(means: Floats) -> Floats:
        change = np.concatenate(simex.at_dose_zero(extrapolant, means - means[0], metric, parts))
        return matcher.nearest(fit.unknowns + change, first)

    given = {name: each.given._to_record() if each.given else None for name, each in errors.items()}
    correction = Correction(given, extrapolant, doses, refits, fit.seed)
    moved = replace(fit, **matched_fields(matcher, estimate(found.means)), correction=correction, seed=seed)
    moves = list(_changes(fit, moved, matcher, found.spread(estimate), dense(matcher.curvature(first).root)))
    changes, doubts = [text for text, _ in moves], [each for _, own in moves for each in own][:_MOST_NAMED]
    changes[_MOST_NAMED:] = [f"{len(changes) - _MOST_NAMED} more"] * (len(changes) > _MOST_NAMED)
    warnings = [each for each in fit.warnings if each not in set(at_bounds(fit))] + [*at_bounds(moved)]
    if unfinished:
        warnings.append(
            f"{unfinished:,} of the {refits * (doses - 1):,} refits did not converge, so the correction is doubtful. "
            "Fix or bound what the data leave open."
        )
    warnings += [*_unsuited(fit, errors), *doubts, *simex.bend_warnings(extrapolant, found.means, metric, parts)]
    assumed = listed([f"{name} ({each.text})" for name, each in errors.items()])
    note = (
        f"SIMEX corrected this fit for the error in {assumed}, by the {extrapolant} extrapolant through {doses} doses, "
        f"with {refits:,} refits a dose and seed {seed}. It moved {listed(changes)}. Brackets hold Monte Carlo errors."
    )
    return replace(moved, warnings=tuple(warnings), notes=(note, *fit.notes))


def _check(fit: SystemEstimate, hold_gradient: bool, shrink: bool) -> None:
    if fit.method != "two-step":
        raise InputError(
            "A joint fit already allows for sampling error, so SIMEX would correct it twice. Use it as it is, or pass "
            'a fit made with method="two-step".'
        )
    if fit.correction:
        raise InputError("This fit is already corrected for sampling error. Pass the plain fit.")
    if hold_gradient:
        raise InputError(
            "hold_gradient is for rate fits. A system's changes come from the same counts as its states, and most of "
            "the bias comes from the error that they share. Leave it out."
        )
    if not shrink:
        raise InputError("shrink is for rate fits. A system's doses are always fitted as it was, so leave it out.")
    if not fit.equations.size:
        raise InputError("This model has no free parameter or curve, so SIMEX has nothing to correct.")
    if not fit.converged:
        raise InputError("This fit did not converge, so there is no estimate to correct. See its warnings.")


def _errors(fit: SystemEstimate, sampling: Any) -> dict[str, _Error]:
    columns = fit.model.observations
    if not isinstance(sampling, Mapping):
        sampling = {} if sampling is None else dict.fromkeys(columns, sampling)
    for name in sampling:
        one_of(name, "observed column", columns)
    return {name: _given(fit, name, sampling[name]) if name in sampling else _stated(fit, name) for name in columns}


def _given(fit: SystemEstimate, name: str, sampling: Any) -> _Error:
    values = fit.data.observed[name]
    aligned = checked_sampling(sampling)._aligned(fit.data.clock._with(count=values))
    if (values < 0).any() and aligned.family != "gaussian":
        raise InputError(f"{name!r} has negative values, which {aligned.family} sampling cannot give. Use Gaussian.")
    return _Error(aligned._draw, aligned.variance(values), aligned.describe(), aligned)


def _stated(fit: SystemEstimate, name: str) -> _Error:
    """The error that the model file states, drawn as a simulation of the model would draw it."""
    own, values = fit.model.observations[name], fit.data.observed[name]
    family = own.family
    dispersion: Any = own.dispersion
    if family.dispersion and dispersion is None:
        raise InputError(
            f"SIMEX needs the size of the error in {name!r}. Pass it, as in {{{name!r}: gm.LognormalSampling(0.2)}}, "
            f"with 0 for none; or give its {family.dispersion.setting} under [observations] in the model."
        )
    text = f"{own.error} error"
    if family.dispersion and dispersion:
        text += f", {family.dispersion.setting} {dispersion:.4g}"
    if own.se:
        dispersion = np.sqrt(dispersion**2 + np.nan_to_num(fit.data.known_variance(name, family.log_link)))
        text += f", standard errors in {own.se}"
    if family.whole:
        variance = values + values**2 / (dispersion or np.inf)
    else:
        variance = values**2 * np.expm1(dispersion**2) if family.log_link else 0 * values + dispersion**2
    return _Error(lambda mean, random: family.draw(mean, dispersion, random), variance, text)


def _matchers(fit: SystemEstimate) -> Callable[[dict[str, Floats]], Matcher]:
    """From other values of the columns to their regression, in the fit's own scales and knots."""
    model, layout = fit.model, lay_out(fit.model, fit.data)._replace(grid=fit.grid)

    def matcher_of(observed: dict[str, Floats]) -> Matcher:
        data = replace(fit.data, observed=observed)
        if model.discrete:
            return StepMatcher(replace(fit.equations, data=data), layout.grid, fit.unknowns)
        even, smooths = smooth_columns(model, data, layout)
        smooths = {name: smooth.moved(even, layout.grid) for name, smooth in smooths.items()}
        states, informed = guessed_states(fit.equations, layout.grid, smooths)
        return Matcher(fit.equations, layout, states, informed | ~informed.any(axis=0), final=True)

    return matcher_of


def _refitted(
    fit: SystemEstimate,
    errors: dict[str, _Error],
    matcher_of: Callable[[dict[str, Floats]], Matcher],
    first: Match,
    refits: int,
    doses: int,
    random: np.random.Generator,
) -> tuple[simex.Refits, int]:
    """The refits, and how many of them did not converge. An absent species, and a missed count, get no error."""
    exact = not any((each.variance > 0).any() for each in errors.values())
    found, unfinished = simex.Refits.starting(first.unknowns, refits, doses, exact), 0
    scored = {name: fit.data.scored(fit.model, name) for name in errors}
    with stage("Refitting with added error", refits) as advance:
        for group in () if exact else found.group:
            observed, match = {name: values.copy() for name, values in fit.data.observed.items()}, first
            for dose in range(1, doses):
                for name, rows in scored.items():
                    observed[name][rows] = errors[name].add(np.nan_to_num(observed[name]), random)[rows]
                    if not (observed[name] > 0).any() and (fit.data.observed[name] > 0).any():
                        raise FitError(f"With more of that error, no {name!r} stays above zero. Check its size.")
                match = matcher_of(observed).match(match.unknowns, penalties=first.penalties)
                found.sums[group, dose] += match.unknowns
                unfinished += not match.converged
            advance(1)
    return found, unfinished


def _unsuited(fit: SystemEstimate, errors: dict[str, _Error]) -> Iterator[str]:
    for name, error in errors.items():
        values, rows = fit.data.observed[name], fit.data.scored(fit.model, name)
        yield from (f"In {name}: {each}" for each in sampling_warnings(fit.data.clock._with(count=values), error.given))
        binomial = isinstance(error.given, BinomialSampling)
        yield from simex.error_warnings(values[rows], error.variance[rows], binomial, name)


def _changes(
    fit: SystemEstimate, moved: SystemEstimate, matcher: Matcher, spread: Floats, root: Floats
) -> Iterator[tuple[str, list[str]]]:
    """How far each parameter and curve moved, in words, and the warnings that this calls for.

    A curve is measured by its root mean square over the data. ``root @ root.T`` is the regression's covariance: a
    change or a Monte Carlo error that is lost in it needs no warning, though it be large beside an estimate near zero.
    """
    equations = fit.equations
    arguments = equations.arguments(fit.grid, fit.states, fit.unknowns, used_steps(matcher))
    shared_first = sorted(equations.slices, key=lambda name: equations.blocks.own[equations.columns[name].start])
    for name in shared_first:
        part = equations.slices[name]
        if space := equations.spaces.get(name):
            design = space.functions(arguments[name] if arguments[name].size else space.sites)
            measures = {f"{name} curve": (part, design / np.sqrt(len(design)))}
        else:
            groups = equations.factors[name].levels
            measures = {label(name, g): (slice(k, k + 1), np.ones((1, 1))) for k, g in enumerate(groups, part.start)}
        for key, (own, rows) in measures.items():
            size, change, error, se = (
                float(np.linalg.norm(rows @ each[own]) * equations.units[own.start])
                for each in (fit.unknowns, moved.unknowns - fit.unknowns, spread.T, root)
            )
            if space:
                text = f"the {key} by {figure(change)} on average"
            else:
                text = f"{key} from {figure(fit.quantities[key].value)} to {figure(moved.quantities[key].value)}"
            shares = np.array([change * (change > se), error * (error > _NOTICED * se)]) / max(size, se)
            yield (
                f"{text} ({float(f'{error:.2g}'):,.10g})",
                [*simex.size_warnings(key if space else f"estimate of {key}", *shares)],
            )
