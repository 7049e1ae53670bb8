"""Estimating the delay.

A profile of the regression, on the same rows for every delay, finds the valleys worth a look. It cannot
choose among them or place their floors: sampling error blurs the steep rise of births at low density,
so it puts the delay early, and can prefer one that is half a cycle too long. Each valley is therefore
refined with the delay free, again on the same rows, and the best marginal likelihood wins.

A delay of nearly a whole cycle can do no more than copy the last cycle into the next. That follows any slow change in
the rates, which the true delay with one pair of curves cannot. So a longer delay must also win when each half of the
series has curves of its own, and one of over half a cycle when each quarter has.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gradmatch.core.arrays import Floats, Indices
from gradmatch.core.checks import number
from gradmatch.core.errors import FitError, InputError
from gradmatch.core.progress import stage
from gradmatch.core.threads import single_threaded
from gradmatch.data.counts import Counts
from gradmatch.inference.normal import Z_95
from gradmatch.rates.gradient.estimator import Gradient
from gradmatch.rates.gradient.spacing import lag_step
from gradmatch.rates.inference.cycles import period_of
from gradmatch.rates.inference.shortening import ages, only, shortened
from gradmatch.rates.records.assumptions import Assumptions
from gradmatch.rates.records.averaging import with_averages
from gradmatch.rates.records.delay_profile import DelayProfile
from gradmatch.rates.records.estimate import RateEstimate
from gradmatch.rates.records.rows import predictors, select_rows
from gradmatch.rates.records.settings import RateSettings
from gradmatch.rates.records.terms import Effect, drivers
from gradmatch.splines.smoothness import penalty_range

_MOST_DELAYS, _MOST_VALLEYS, _LEAST_ROWS = 120, 4, 20
# Log-likelihoods this close do not decide between two delays.
_CLOSE = 3.0
# A valley this far behind the best under the first assumptions is not worth trying under others.
_WITHIN_REACH = 15.0
# More rows would not pin a delay down better, since the bias of smoothing then limits it.
_ROWS_FOR_A_DELAY = 600
# In standard errors, how far the counts' own delay must lie from the one given.
_CONTRADICTS = 3.0
_DELAYS_IN_A_PART = 2  # of a series, beyond its history: the least in which births show their effect


def profile_delay(
    counts: Counts,
    gradient: Gradient,
    settings: RateSettings,
    effects: Sequence[Effect],
    asked: Any,
    fit_at: Callable[[float], RateEstimate],
) -> DelayProfile:
    """`fit_at` gives the plain fit at a delay."""
    step, further = lag_step(counts), drivers(effects, counts)
    delays, index = _candidates(counts, gradient, further, asked, step)
    # Between two raw counts their errors partly cancel, which would favour delays that fall there.
    smooth = np.where(np.isnan(gradient.smooth), counts.count, np.maximum(gradient.smooth, 0))
    model = replace(settings, knots=8)._model(float(np.nanmax(smooth)), [effect._term(1) for effect in effects])
    model = with_averages(model, counts, gradient, effects, index)
    response, profile = gradient.corrected[index], np.empty(len(delays))
    with stage("Searching for the delay", len(delays)) as advance:
        for k, delay in enumerate(delays):
            moments = model.moments(np.hstack([predictors(counts, index, delay, smooth), further[index]]), response)
            penalties = 10 ** (penalty_range(model.program, moments) @ [0.7, 0.3])
            profile[k] = model.program.solve(moments, penalties).rss / max(np.var(response) * len(index), 1e-300)
            advance(1)
        starts = delays[_valleys(profile)]
        found = _refined_valleys(starts, lambda start: shortened(fit_at(start)))
        longer = _best(found)
        shorter = [each for each in found if each.delay < longer.delay - step]
        # Delayed regulation makes cycles over two delays long.
        is_echo = bool(shorter) and 2 * longer.delay > period_of(_longest_series(counts))
        tried = (_in_parts([longer, *shorter], parts) for parts in [2] * bool(shorter) + [4] * is_echo)
        changed = next((own for own in tried if any(each.evidence > own[0].evidence + _CLOSE for each in own)), None)
    skipped, found = found[0].fit.delay != starts[0], changed or found
    best = _best(found)
    delay, error = best.delay, best.error
    others = [other for other in found if abs(other.delay - delay) > step]
    rivals = sorted(((other.delay, best.evidence - other.evidence) for other in others), key=lambda r: r[1])
    warnings = [
        f"A delay of {other:.4g} fits about as well as {delay:.4g}. Choose between them on biological grounds."
        for other, short in rivals
        if short < _CLOSE
    ]
    if not delays[0] + step / 4 < delay < delays[-1] - step / 4:
        where = "at" if delays[0] <= delay <= delays[-1] else "beyond"
        warnings.append(f"The best delay, {delay:.4g}, is {where} the end of the range searched. Search a wider one.")
    if not best.converged:
        warnings.append("The refinement behind the delay did not converge, so the delay and its interval may be wrong.")
    if changed:
        warnings.append(
            f"With the same rates throughout, a delay of {longer.delay:.4g} fits best, but not if each part of the "
            "series has its own. The rates seem to have changed, so the delay was estimated from the parts. Fit them "
            "apart."
        )
    elif is_echo:
        warnings.append(
            f"A delay of {delay:.4g} is over half a cycle, so it may only be copying each cycle into the next. Choose "
            f"between it and {max(shorter, key=lambda each: each.evidence).delay:.4g} on biological grounds."
        )
    if skipped:
        warnings.append(
            f"The regression fits best at a delay of {starts[0]:.4g}, which could not be refined and so was not "
            "compared with the others. Try it too."
        )
    if 4 * error > max(3 * step, delay / 2) or profile.min() > 0.8:
        warnings.append("The counts say little about the delay. Give it if you know it.")
    interval = (max(delay - Z_95 * error, 0.0), delay + Z_95 * error)
    kept = float(np.clip(delay, delays[0], delays[-1])) if not isinstance(asked, str) else delay
    return DelayProfile(kept, interval, delays, profile, tuple(rivals), len(index), tuple(warnings))


def _valleys(profile: Floats) -> list[int]:
    """The deepest few. A dip counts only if a real ridge parts it from the deeper ones."""
    valleys: list[int] = []
    for k in np.argsort(profile):
        if all(profile[min(k, j) : max(k, j) + 1].max() > 1.1 * profile[k] for j in valleys):
            valleys.append(int(k))
    return valleys[:_MOST_VALLEYS]


class _Valley(NamedTuple):
    """A refined delay, its standard error and log marginal likelihood, and the plain fit that it started from."""

    delay: float
    error: float
    evidence: float
    converged: bool
    fit: RateEstimate


def _best(valleys: list[_Valley]) -> _Valley:
    """A longer delay must be clearly better, since the cycle alone can make it look as good."""
    close = [each for each in valleys if each.evidence > max(other.evidence for other in valleys) - _CLOSE]
    return min(close, key=lambda each: each.delay)


def _in_parts(valleys: list[_Valley], parts: int) -> list[_Valley]:
    """The same valleys, refined in each of so many parts of the series apart. There are none if the first cannot be."""
    fits, longest = {each.fit.delay: each.fit for each in valleys}, max(each.delay for each in valleys)
    age, counts, results = ages(valleys[0].fit), valleys[0].fit.counts, []
    spans = np.concatenate([np.full(len(part), np.ptp(part.time[part.observed])) for _, part in counts._parts()])
    # Each part follows a delay's history. A group that is too short to be cut goes whole into every part.
    length = (spans - longest) / parts
    if (is_short := length < _DELAYS_IN_A_PART * longest).all():
        return []
    try:
        for k in range(parts):
            kept = is_short | ((k * length <= age) & (age <= (k + 1) * length + longest))
            cut = {start: only(fit, kept) for start, fit in fits.items()}
            results.append({each.fit.delay: each for each in _refined_valleys(np.array([*cut]), cut.__getitem__)})
    except FitError:
        return []
    found = []
    for start in (start for start in fits if all(start in each for each in results)):
        delays, errors, evidence, converged = np.transpose([each[start][:4] for each in results])
        delay = np.average(delays, weights=errors**-2)
        # The parts' own errors are mostly a bias that they share, so they do not average out.
        error = np.hypot(errors.min(), np.sqrt(np.average((delays - delay) ** 2, weights=errors**-2) / parts))
        found.append(_Valley(float(delay), float(error), float(evidence.sum()), bool(converged.all()), fits[start]))
    return found if found and found[0].fit is valleys[0].fit else []


def _longest_series(counts: Counts) -> Counts:
    return max((part for _, part in counts._parts()), key=lambda part: part.observed.sum())


def _refined_valleys(starts: Floats, fit_at: Callable[[float], RateEstimate]) -> list[_Valley]:
    """Those that can be refined, in the same order."""
    from gradmatch.rates.refinement.solving import first_fit, room_for  # numba is slow to import

    failures: list[Exception] = []

    def each(step: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        done = []
        for item in items:
            try:
                done.append(step(item))
            except (FitError, InputError) as error:
                failures.append(error)
        if not done:
            raise FitError(f"No delay could be estimated. Give one. {failures[-1]}")
        return done

    fits = each(fit_at, starts.tolist())
    among = (float(starts.min()), max(fit.delay + room_for(fit) for fit in fits))
    joints = each(lambda fit: first_fit(fit, None, Assumptions(), among), fits)
    # Lasting noise or a spread that is left out moves a valley's floor, and can change which is deepest.
    leader = max(joint.score for joint in joints)
    joints = [joint.choosing(Assumptions()) if joint.score > leader - _WITHIN_REACH else joint for joint in joints]
    return [_Valley(j.delay, j.delay_se, j.score, j.posterior.converged, j.fit) for j in joints]


def _candidates(counts: Counts, gradient: Gradient, further: Floats, asked: Any, step: float) -> tuple[Floats, Indices]:
    """The delays, and the rows that all of them can use."""
    automatic = isinstance(asked, str) and asked == "auto"
    if automatic:
        longest = _longest_series(counts)
        span = np.ptp(longest.time[longest.observed])
        low, high = 1.5 * step, np.fmin(span / 4, max(2 * period_of(longest), 10 * step))
    elif not isinstance(asked, str) and len(asked) == 2:
        low, high = (
            number(asked[0], "The shortest delay", above=0),
            number(asked[1], "The longest delay", above=asked[0]),
        )
    else:
        raise InputError(f'delay must be a number, "auto", or a range such as (5, 30), not {asked!r}.')
    spacing = step / 2 * np.ceil((high - low) / (step / 2) / _MOST_DELAYS) if high > low else step
    delays = np.linspace(low, high, max(9, 1 + int(np.ceil((high - low) / spacing))))
    usable, sizes, kept, index = np.ones(len(counts), bool), [], 0, np.empty(0, np.intp)
    for delay in delays if high > low else ():
        usable &= np.isin(np.arange(len(counts)), select_rows(counts, gradient, delay, further).index, kind="table")
        sizes.append(usable.sum())
        if automatic and sizes[-1] < max(0.45 * sizes[0], _LEAST_ROWS):
            break
        kept, index = len(sizes), np.flatnonzero(usable)
    if kept < 5 or len(index) < _LEAST_ROWS:
        raise InputError(
            f"Too few rows can be used at every delay from {low:.4g} to {max(high, low):.4g}. The series has "
            f"{counts.describe()}. Give the delay, or a narrower range."
        )
    return delays[:kept], index


@single_threaded
def better_delay(fit: RateEstimate, assumed: Assumptions) -> float | None:
    """A nearby delay that the counts clearly prefer to the one that was given, if there is one.

    Half a sampling interval of error in the delay can move the curves far outside their bands, and still leave a
    model that reproduces the cycles.
    """
    from gradmatch.rates.refinement.solving import first_fit, room_for  # numba is slow to import

    if not fit.delay or fit.delay_profile is not None:
        return None
    short = shortened(fit, _ROWS_FOR_A_DELAY)
    try:
        with stage("Checking the delay"):
            joint = first_fit(
                short, short._sampling, replace(assumed, birth_form=None), (fit.delay, fit.delay + room_for(short))
            )
    except (FitError, InputError):
        return None
    clear = abs(joint.delay - fit.delay) > _CONTRADICTS * joint.delay_se
    return joint.delay if clear and joint.posterior.converged else None
