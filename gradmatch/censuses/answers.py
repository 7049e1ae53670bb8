"""A census fit in plain words."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gradmatch.censuses.census import Census
from gradmatch.censuses.estimate import CONVINCING, REGULATED, CensusEstimate, has_form, has_role, is_regulated
from gradmatch.censuses.findings import limits
from gradmatch.censuses.outlook import Outlook
from gradmatch.censuses.rivals import ALIKE, FORMS, INTERACTING, effect_name
from gradmatch.censuses.table import TOO_SHORT
from gradmatch.core.arrays import Floats
from gradmatch.core.summary import IN_DOUBT, Fact, Summary, rounded, share
from gradmatch.systems.inference.intervals import intervals
from gradmatch.systems.solving.recording import HIGHEST, KNOWN_ERROR

Draws = dict[str, Floats]

_UNLIKELY = 0.1  # of the weight: below it, the counts speak against a claim
_SHOWN = 0.01  # of the weight: rivals with less are left out of the summary
_LOST = 0.2  # of its weight before the counts: odds of five to one against


def _with_limits(draws: Floats, unit: str = "") -> str:
    middle, lower, upper = limits(draws).tolist()
    span = f"{rounded(lower)} to {rounded(upper)}"
    if np.isinf(upper):
        span = f"at least {rounded(lower)}, with no upper limit" if lower else "with no limits"
    return f"{rounded(middle)}{unit} ({span})"


def _percent(draws: Floats) -> str:
    middle, lower, upper = np.expm1(limits(draws)).tolist()
    return f"{middle:+.1%} ({lower:+.1%} to {upper:+.1%})"


def models_table(estimate: CensusEstimate) -> pd.DataFrame:
    rows = [(rival.title(estimate.census), rival.regulated, np.exp(weight)) for rival, weight, _ in estimate.entries]
    return pd.DataFrame(rows, columns=["model", "regulated", "weight"])


def _data(estimate: CensusEstimate) -> Iterator[Fact]:
    census, data = estimate.census, estimate.census.data
    groups = f" in {len(data.labels)} groups" * (len(data.labels) > 1)
    span = f"from {data.clock._when(data.spans.min())} to {data.clock._when(data.spans.max())}"
    step = f", in steps of {data.interval:.4g}" * (not census.yearly)
    yield "Data", f"{int(data.seen.sum()):,} values of {census.count}{groups}, {span}{step}"
    if census.catch:
        kind = "an index of the stock, not in" if census.index else "the whole population, in"
        other = "index=False (--no-index)" if census.index else "index=True (--index)"
        yield "Catch", f"The counts are taken to be {kind} the unit of {census.catch}. If not, give {other}."


def _regulated(estimate: CensusEstimate) -> str:
    chance = estimate.chance(is_regulated)
    weight = f"Models with density dependence have {share(chance)} of the weight"
    if estimate.regulated:
        subject = "a site rises above its own level" if estimate.census.pooled else "the population rises"
        return f"Yes: growth slows as {subject}. {weight}."
    verdict = "Probably, but the counts fall short of showing it" if chance >= CONVINCING else "The counts cannot tell"
    text = f"{verdict}. {weight}, and a yes needs {REGULATED:.0%}."
    if (estimate.chance_if_exact or 0) >= REGULATED:
        return (
            f"{text} If the counts were exact it would be yes, but sampling error alone can make their pattern. If "
            "you know that error, give error_sd (--error-sd)."
        )
    if chance < _UNLIKELY and not estimate.census.unlike_sizes:
        return f"There is no sign of it. {weight}. Weak regulation, or a ceiling not yet reached, cannot be ruled out."
    return text


def _level(estimate: CensusEstimate, draws: Draws) -> Iterator[Fact]:
    census, middle = estimate.census, limits(draws["level"])[0]
    if not 0 < middle < np.inf:
        yield "Level", f"the counts cannot tell its level, which lies far {'above' if middle else 'below'} them."
        return
    conditions = ["no catch"] * bool(census.catch) + [f"average {name}" for name in census.covariates]
    subject = "a typical site" if census.pooled else "it"
    text = (
        f"{subject} tends to {_with_limits(draws['level'])}"
        + f", with {' and '.join(conditions)}" * bool(conditions)
        + "."
    )
    if estimate.chance(has_form("moving")) > estimate.chance(is_regulated) / 2:
        text += " The level seems to have moved over time, and this is the latest."
    if not census.sizes.min() <= middle <= census.sizes.max():
        text += " That is beyond the counts, so it rests on the formula."
    yield "Level", text
    if np.isinf(limits(draws["half_life"])[0]):
        yield "Return", "it does not settle at that level, but keeps swinging about it."
    else:
        half_life, swings = _with_limits(draws["half_life"], f" {census.unit}s"), draws["overshoot"].mean() > 0.5
        yield "Return", f"half of a disturbance is gone in {half_life}{', and it tends to overshoot' * bool(swings)}."
    if census.catch and np.isfinite(limits(draws["sustainable_yield"])[0]):
        most = _with_limits(draws["sustainable_yield"], f" a {census.unit}" + " at a typical site" * census.pooled)
        stock = f" The unfished stock is {_with_limits(draws['unfished_stock'])}." if census.index else ""
        yield "Yield", f"the greatest catch that could last is {most}.{stock}"


def _if_regulated(estimate: CensusEstimate, draws: Draws) -> Iterator[Fact]:
    if "level" in draws and (estimate.chance(is_regulated) >= _UNLIKELY or estimate.census.catch):
        for label, found in _level(estimate, draws):
            text = found.removesuffix(".") + f",{IN_DOUBT}." if estimate.chosen.misfit else found
            yield label, text[0].upper() + text[1:] if estimate.regulated else f"If it is regulated, {text}"


def _trend(estimate: CensusEstimate) -> Iterator[Fact]:
    """From the likeliest rival that has a trend."""
    census = estimate.census
    fits = (each.estimate for each in estimate.entries if each.rival.form == "trend" and each.estimate)
    if not estimate.regulated and (fit := next(fits, None)):
        middle, lower, upper = np.expm1(intervals(fit, 0.95).loc[census.free_name("growth")])
        change = f"{middle:+.1%} a {census.unit} ({lower:+.1%} to {upper:+.1%})"
        text = f"If it is not regulated, it changes by {change}{', before the catch' * bool(census.catch)}."
        verdict = (
            "a clear rise"
            if lower > 0
            else "a clear decline"
            if upper < 0
            else "too uncertain to show a lasting change"
        )
        yield "Trend", text + f" That is {verdict}." * (not census.catch)


def _size(estimate: CensusEstimate, outlook: Outlook) -> str:
    census = estimate.census
    (_, _, lower, upper), (_, _, least, most) = ends = outlook.first, outlook.last
    first, last = (
        f"{rounded(size)} ({rounded(low)} to {rounded(high)}) {_at(census, time)}" for time, size, low, high in ends
    )
    verb = "rose" if least > upper else "fell" if most < lower else "went"
    verb = "went" if estimate.shows("delayed") else verb  # the ends of a cycle are no trend
    text = f"It {verb} from {first} to {last}."
    turns = [f"{word} {_at(census, each.time)}, at about {rounded(each.size)}" for word, each in outlook.turns.items()]
    return text + f" It was {', and '.join(turns)}." * bool(turns)


def _at(census: Census, time: float) -> str:
    return f"{'in' if census.yearly else 'at'} {census.data.clock._when(time)}"


def _risk(estimate: CensusEstimate, outlook: Outlook) -> str:
    census, (half, tenth) = estimate.census, map(share, outlook.risks)
    text = f"Within {outlook.steps} {census.unit}s, the chance that it falls at some time to half its "
    text += f"{'last' if outlook.base == outlook.last.size else 'median'} size is "
    text += f"{half}, and to a tenth {tenth}{_assumed(census)}{f',{IN_DOUBT}' * bool(estimate.chosen.misfit)}."
    if outlook.risks_of_trend and outlook.risks_of_trend[0] > outlook.risks[0]:
        text += f" If it follows the trend above, they are {' and '.join(map(share, outlook.risks_of_trend))}."
        text += " Counts seldom prove a decline, so the first figures are too low if there is one."
    return text


def _last_catch(estimate: CensusEstimate, draws: Draws, outlook: Outlook) -> Iterator[Fact]:
    census = estimate.census
    if census.catch and "level" in draws and np.isfinite(limits(draws["sustainable_yield"])[0]):
        catch = float(census.data.courses[census.catch](census.data.clock.time.max()))
        text = f"The chance that the last catch, {rounded(catch)}, is more than that is "
        text += f"{share(float(np.mean(draws['sustainable_yield'] < catch)))}."
        if 0 < (level := limits(draws["level"])[0]) < np.inf:
            text += f" The last size is about {outlook.last.size / level:.0%} of the level with no catch."
        yield "Last catch", text


def _assumed(census: Census) -> str:
    assumed = [f"{name} is like that of past {census.unit}s" for name in census.covariates]
    assumed += [f"{census.catch} stays at its last value"] * bool(census.catch)
    return f", if {' and '.join(assumed)}" * bool(assumed)


def _unproven(estimate: CensusEstimate, form: str) -> str:
    """A form has little weight to begin with, so only one that has lost most of that is spoken against."""
    chance = estimate.chance(has_form(form))
    verdict = "The counts speak against it" if chance < _LOST * FORMS[form].chance else "The counts cannot tell"
    return f"{verdict} ({share(chance)} of the weight)."


def _delay(estimate: CensusEstimate, draws: Draws) -> str:
    chance, unit = estimate.chance(has_form("delayed")), estimate.census.unit
    if not estimate.shows("delayed"):
        return _unproven(estimate, "delayed")
    text = f"Yes: growth is lower a {unit} after high numbers ({share(chance)} of the weight)."
    if np.isfinite(limits(draws["period"])[2]):
        text += f" That gives cycles of {_with_limits(draws['period'], f' {unit}s')}."
    return text


def _allee(estimate: CensusEstimate, draws: Draws) -> str:
    chance, census = estimate.chance(has_form("allee")), estimate.census
    if estimate.shows("allee"):
        best = _with_limits(draws["best_size"])
        return f"Yes: small populations do worse ({share(chance)} of the weight). Growth is fastest at {best}."
    least = float(census.counts[census.present].min())
    unseen = f" They say nothing of sizes below {rounded(least)}." * (least > 0 and not census.pooled)
    return f"Do small populations do worse? {_unproven(estimate, 'allee')}{unseen}"


def _covariate(estimate: CensusEstimate, draws: Draws, place: int) -> str:
    census, name = estimate.census, estimate.census.covariates[place]
    acts, interacts = (estimate.chance(has_role(place, role)) for role in (ALIKE, INTERACTING))
    verdict = "It matters" if acts >= CONVINCING else "No clear effect" if acts < 0.5 else "The counts cannot tell"
    text = f"{verdict} ({share(acts)} of the weight)."
    if (effect := draws.get(effect_name(census, name, ALIKE))) is None:
        return text
    text += (
        f" {'At the usual size' if acts >= CONVINCING else 'If it acts'}, one standard deviation more "
        f"({rounded(float(np.nanstd(census.data.covariates[name])))}) changes the next size by {_percent(effect)}."
    )
    if interacts > 0.5:
        is_same = np.median(draws[effect_name(census, name, INTERACTING)]) * np.median(effect) > 0
        change = f"{'is' if interacts >= CONVINCING else 'may be'} {'stronger' if is_same else 'weaker'}"
        text += f" That {change} in a crowded population ({share(interacts)} of the weight)."
    return text


def _next(census: Census, forecast: pd.DataFrame) -> Iterator[Fact]:
    rows = [
        f"{rounded(row.forecast)} ({rounded(row.lower)} to {rounded(row.upper)}) {'in' if census.yearly else 'at'} "
        + (f"{row.time:.10g}" if isinstance(row.time, float | int) else str(row.time).removesuffix(" 00:00:00"))
        for row in forecast.itertuples()
    ]
    yield "Next counts", f"{'; '.join(rows)}{_assumed(census)}."


def _noises(estimate: CensusEstimate) -> str:
    census, found = estimate.census, estimate.chosen.quantities
    if census.se:
        error = f"that given in {census.se}"
    elif estimate.entries[0].rival.counted:
        error = f"Poisson's and a further {rounded(found[f'size.{census.count}'].value ** -0.5)}"
    else:
        error = rounded(found[f"error_sd.{census.count}"].value)
    process = rounded(found[f"process_sd.{census.state}"].value)
    text = f"As standard deviations of the log, its process noise is {process} and its sampling error {error}."
    kinds = {"level": "the sites' sizes", "growth": "their trends", "good_year": "the years"}
    spreads = [
        f"{kind} differ by {rounded(each.value)}"
        for name, kind in kinds.items()
        for label, each in found.items()
        if label.split(".")[:2] == ["spread", census.free_name(name)]
    ]
    return text + f" On that scale, {' and '.join(spreads)}." * bool(spreads)


def _answers(estimate: CensusEstimate, draws: Draws, outlook: Outlook | None) -> tuple[list[Fact], list[Fact]]:
    """Those that lead, and the rest. A catch or a covariate was named to learn its effect, so that comes early."""
    census, regulation = estimate.census, dict(_if_regulated(estimate, draws))
    pace = [("Return", regulation.pop("Return"))] if "Return" in regulation else []
    first = [("Size", _size(estimate, outlook))] if outlook else []
    if "Yield" in regulation:
        first += [("Yield", regulation.pop("Yield")), *(_last_catch(estimate, draws, outlook) if outlook else ())]
    first += [(name, _covariate(estimate, draws, place)) for place, name in enumerate(census.covariates)]
    first += [("Regulated?", _regulated(estimate)), *_trend(estimate), *regulation.items()]
    first += [("Risk", _risk(estimate, outlook))] if outlook else []
    forms = {
        "delayed": ("Delayed effect?", _delay(estimate, draws)),
        "allee": ("Allee effect?", _allee(estimate, draws)),
    }
    first += [fact for form, fact in forms.items() if estimate.shows(form)]
    return first, [*pace, *(fact for fact in forms.values() if fact not in first)]


def summary(estimate: CensusEstimate, draws: Draws, forecast: pd.DataFrame | None, outlook: Outlook | None) -> Summary:
    census, chosen = estimate.census, estimate.chosen
    first, rest = _answers(estimate, draws, outlook)
    facts = [*_data(estimate), *rest, *([] if forecast is None else _next(census, forecast))]
    aic = f"AIC {2 * (chosen.n_params - chosen.loglik):.2f} and {chosen.n_params:.3g} parameters"
    facts.append(("Likeliest model", f"{estimate.entries[0].rival.title(census)}, with {aic}. {_noises(estimate)}"))
    table = models_table(estimate).query(f"weight >= {_SHOWN}")
    table = table.assign(weight=table["weight"].map(share), regulated=np.where(table["regulated"], "yes", "no"))
    # Advice on a model file is of no use here.
    notes = [note.removesuffix(KNOWN_ERROR) for note in chosen.notes if not note.startswith(HIGHEST)]
    notes.append(
        "A weight is the chance of a model, given the counts, if one of these is true. The answers average over the "
        "models by their weights, and their limits are 95%."
    )
    if estimate.trend:
        pooled = estimate.trend.summary()  # which names the sites that are too short
        notes = [f"{TOO_SHORT}." if note.startswith(TOO_SHORT) else note for note in notes]
        first, facts = ([fact for fact in part if fact[0] not in dict(pooled.facts)] for part in (first, facts))
        first, facts = [*pooled.answers, *first], [*pooled.facts[len(pooled.answers) :], *facts]
        table, notes = (
            pd.DataFrame(pooled.table[1:], columns=pooled.table[0]),
            [*dict.fromkeys([*pooled.notes, *notes])],
        )
    heading = f"Census of {census.count}"
    return Summary.build(heading, facts, answers=first, table=table, notes=notes, warnings=estimate.all_warnings)
