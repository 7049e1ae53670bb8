"""A census fit in plain words."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gradmatch.censuses.census import Census
from gradmatch.censuses.estimate import CONVINCING, CensusEstimate, has_form, has_role, is_regulated
from gradmatch.censuses.findings import limits
from gradmatch.censuses.rivals import ALIKE, INTERACTING, effect_name
from gradmatch.core.arrays import Floats
from gradmatch.core.summary import Summary, figure
from gradmatch.systems.inference.intervals import intervals

Fact = tuple[str, str]
Draws = dict[str, Floats]

_UNLIKELY = 0.1  # of the weight: below it, the counts speak against a claim
_SHOWN = 0.01  # of the weight: rivals with less are left out of the summary
_CLEAR_SPLIT = 0.3  # the standard error of the log of each noise, below which the counts have parted the two


def _short(value: float) -> str:
    return figure(float(f"{value:.3g}"))


def _share(chance: float) -> str:
    return "over 99%" if chance > 0.99 else "under 1%" if chance < 0.01 else f"{chance:.0%}"


def _with_limits(draws: Floats, unit: str = "") -> str:
    middle, lower, upper = limits(draws).tolist()
    if np.isinf(upper):
        return f"{_short(middle)}{unit} ({f'at least {_short(lower)}, with no upper limit' if lower else 'with no limits'})"
    return f"{_short(middle)}{unit} ({_short(lower)} to {_short(upper)})"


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
    chance, census = estimate.chance(is_regulated), estimate.census
    weight = f"Models with density dependence have {_share(chance)} of the weight"
    if chance >= CONVINCING:
        return f"Yes: growth slows as the population rises. {weight}."
    if chance < _UNLIKELY:
        return f"There is no sign of it at the sizes that were seen. {weight}. Weak regulation is hard to rule out."
    remedy = " Knowing the sampling error would help: see error_sd (--error-sd)." * (not (census.se or census.error_sd))
    return f"The counts cannot tell. {weight}, and a yes needs {CONVINCING:.0%}.{remedy}"


def _level(estimate: CensusEstimate, draws: Draws) -> Iterator[Fact]:
    census, chance = estimate.census, estimate.chance(is_regulated)
    if chance < _UNLIKELY or "level" not in draws:
        return

    def said(text: str) -> str:
        return text[0].upper() + text[1:] if chance >= CONVINCING else f"If it is regulated, {text}"

    middle, conditions = limits(draws["level"])[0], ["no catch"] * bool(census.catch)
    conditions += [f"average {name}" for name in census.covariates]
    if not 0 < middle < np.inf:
        yield "Level", f"The counts cannot tell. Any level lies far {'above' if middle else 'below'} them."
        return
    text = f"it tends to {_with_limits(draws['level'])}" + f", with {' and '.join(conditions)}" * bool(conditions) + "."
    moving = estimate.chance(has_form("moving")) / chance
    text += f" The level {'has' if moving >= CONVINCING else 'may have'} moved over time, and this is the latest." * (
        moving > 0.5
    )
    text += " That is beyond the counts, so it rests on the formula." * (
        not census.sizes.min() <= middle <= census.sizes.max()
    )
    yield "Level", said(text)
    if np.isinf(limits(draws["half_life"])[0]):
        yield "Return", said("it does not settle at that level, but keeps swinging about it.")
    else:
        swings = ", and it tends to overshoot" * bool(draws["overshoot"].mean() > 0.5)
        yield (
            "Return",
            said(f"half of a disturbance is gone in {_with_limits(draws['half_life'], f' {census.unit}s')}{swings}."),
        )
    if census.catch:
        text = "the counts cannot tell."
        if np.isfinite(limits(draws["sustainable_yield"])[0]):
            text = f"the greatest catch that could last is {_with_limits(draws['sustainable_yield'], f' a {census.unit}')}."
        text += f" The unfished stock is {_with_limits(draws['unfished_stock'])}." if census.index else ""
        yield "Yield", said(text)


def _trend(estimate: CensusEstimate) -> Iterator[Fact]:
    """From the likeliest rival that has a trend."""
    census = estimate.census
    fits = (each.estimate for each in estimate.entries if each.rival.form == "trend" and each.estimate)
    if estimate.chance(is_regulated) < CONVINCING and (fit := next(fits, None)):
        middle, lower, upper = np.expm1(intervals(fit, 0.95).loc[census.free_name("growth")])
        change = f"{middle:+.1%} a {census.unit} ({lower:+.1%} to {upper:+.1%})" + ", before the catch" * bool(
            census.catch
        )
        yield "Trend", f"If it is not regulated, it changes by {change}."


def _delay(estimate: CensusEstimate, draws: Draws) -> str:
    chance, unit = estimate.chance(has_form("delayed")), estimate.census.unit
    if chance < CONVINCING:
        return (
            f"{'No sign of one' if chance < _UNLIKELY else 'The counts cannot tell'} ({_share(chance)} of the weight)."
        )
    text = f"Yes: growth is lower a {unit} after high numbers ({_share(chance)} of the weight)."
    cycles = np.isfinite(limits(draws["period"])[2])
    return text + f" That gives cycles of {_with_limits(draws['period'], f' {unit}s')}." * bool(cycles)


def _allee(estimate: CensusEstimate, draws: Draws) -> str:
    chance, census = estimate.chance(has_form("allee")), estimate.census
    weight, least = f"{_share(chance)} of the weight", _short(float(census.counts[census.present].min()))
    if chance >= CONVINCING:
        return (
            f"Yes, they do worse: an Allee effect ({weight}). Growth is fastest at {_with_limits(draws['best_size'])}."
        )
    if chance < _UNLIKELY and estimate.chance(is_regulated) >= CONVINCING:
        return f"No sign that they do worse ({weight}). The counts say nothing of sizes below {least}."
    return f"The counts cannot tell whether they do worse ({weight})."


def _covariate(estimate: CensusEstimate, draws: Draws, place: int) -> str:
    census, name = estimate.census, estimate.census.covariates[place]
    acts, interacts = (estimate.chance(has_role(place, role)) for role in (ALIKE, INTERACTING))
    verdict = "It matters" if acts >= CONVINCING else "No clear effect" if acts < 0.5 else "The counts cannot tell"
    text = f"{verdict} ({_share(acts)} of the weight)."
    if (effect := draws.get(effect_name(census, name, ALIKE))) is None:
        return text
    rise = f"{_short(float(np.nanstd(census.data.covariates[name])))} more, which is one standard deviation,"
    text += f" {'At the usual size,' if acts >= CONVINCING else 'If it acts,'} {rise} changes the next size by {_percent(effect)}."
    if interacts >= CONVINCING:
        same = np.median(draws[effect_name(census, name, INTERACTING)]) * np.median(effect) > 0
        text += (
            f" That is {'stronger' if same else 'weaker'} in a crowded population ({_share(interacts)} of the weight)."
        )
    elif acts >= CONVINCING:
        text += f" It is not clear that crowding changes this ({_share(interacts)} of the weight)."
    return text


def _next(census: Census, forecast: pd.DataFrame) -> Iterator[Fact]:
    rows = [
        f"{_short(row.forecast)} ({_short(row.lower)} to {_short(row.upper)}) {'in' if census.yearly else 'at'} "
        + (f"{row.time:.10g}" if isinstance(row.time, float | int) else str(row.time).removesuffix(" 00:00:00"))
        for row in forecast.itertuples()
    ]
    assumed = [f"{name} is like that of past {census.unit}s" for name in census.covariates]
    assumed += [f"{census.catch} stays at its last value"] * bool(census.catch)
    yield "Next counts", "; ".join(rows) + f", if {' and '.join(assumed)}" * bool(assumed) + "."


def _noises(estimate: CensusEstimate) -> str:
    census, found = estimate.census, estimate.chosen.quantities
    process, error = (
        found[f"process_sd.{census.state}"],
        found.get(f"error_sd.{census.count}") or found[f"size.{census.count}"],
    )
    text = f"The true log size varies by {_short(process.value)} a {census.unit}, and "
    if census.se:
        return text + f"the counts' standard errors are those of {census.se}."
    if estimate.entries[0].rival.counted:
        text += f"the counts have Poisson error and a further {_short(error.value**-0.5)} (standard deviations)."
    else:
        text += f"the log counts err by {_short(error.value)} (standard deviations)."
    is_vague = error.se > 0 and max(process.se, error.se / (1 + estimate.entries[0].rival.counted)) > _CLEAR_SPLIT
    return text + " The counts can hardly part the two, so the split leans on its prior." * bool(is_vague)


def summary(estimate: CensusEstimate, draws: Draws, forecast: pd.DataFrame | None) -> Summary:
    census, chosen = estimate.census, estimate.chosen
    facts = [*_data(estimate), ("Regulated?", _regulated(estimate)), *_level(estimate, draws), *_trend(estimate)]
    facts += [("Delayed effect?", _delay(estimate, draws)), ("Small populations", _allee(estimate, draws))]
    facts += [(name, _covariate(estimate, draws, place)) for place, name in enumerate(census.covariates)]
    facts += [] if forecast is None else _next(census, forecast)
    aic = f"AIC {2 * (chosen.n_params - chosen.loglik):.2f}, with {chosen.n_params:.3g} parameters"
    facts += [
        ("Likeliest model", f"{estimate.entries[0].rival.title(census)}; {aic}"),
        ("Its noises", _noises(estimate)),
    ]
    table = models_table(estimate).query(f"weight >= {_SHOWN}")
    table = table.assign(weight=table["weight"].map(_share)).drop(columns="regulated")
    notes = [note for note in chosen.notes if not note.startswith("The log-likelihood is")]
    notes.append(
        "A weight is the chance of a model, given the counts, if one of these is true. The answers average over the "
        "models by their weights, and their limits are 95%."
    )
    return Summary.build(
        f"Census of {census.count}", facts, table=table, notes=notes, warnings=[*chosen.warnings, *estimate.warnings]
    )
