"""A rate fit in words."""

from typing import Any

import numpy as np
import pandas as pd

from gradmatch.core.summary import IN_DOUBT, Summary, failed_checks, figure, rounded, sureness
from gradmatch.data.outliers import name_row
from gradmatch.rates.accuracy import flattening
from gradmatch.rates.inference.assessment import Assessment
from gradmatch.rates.inference.predictive_check import FEATURES
from gradmatch.rates.presentation.answers import answers
from gradmatch.rates.records.estimate import RateEstimate
from gradmatch.rates.records.rows import describe_left_out

_PERCENTILES = (5, 25, 50, 75, 95)
_MOST_SLIPS = 20  # named in a summary, which then still fits on a screen
_EXPLODING_SHARE = 0.1  # of the simulations: with more lost, the rest are no fair sample
_FLATTENING = 0.1  # about three times the error of its own estimate (docs/performance/rates.md)
_SMALL_CORRECTION = 0.15  # of a curve: below it the quadratic's extra variance outweighs the bias that it removes
_UNLIKE = "The fitted model does not reproduce the data"


def summarise(assessment: Assessment, wild_counts: list[str]) -> Summary:
    fit = assessment.fit
    counts, settings = fit.counts, fit.settings
    explained = f"{fit.r_squared:.1%}" if fit.r_squared > 0 else "none"
    facts = [
        ("Data", f"{counts.name}: {counts.describe()}"),
        ("Rows used", f"{fit.n_rows:,}; left out {describe_left_out(fit._rows)}"),
        ("Gradient", fit.gradient.describe()),
        *([("Delay", _delay(fit))] if fit.delay_profile else []),
        *((curve.name.capitalize(), curve.describe()) for curve in fit.curves),
        *(("Term", f"{name}: {effect.describe()}") for name, effect in fit.effects.items()),
        ("Smoothness", _smoothness(fit)),
        ("Fit", f"explains {explained} of the gradient's variance{_unexplained(fit)}; GCV score {figure(fit.gcv)}"),
        ("Residuals", f"lag-1 autocorrelation {fit._autocorrelation(1)[0]:.2f}; Moran's I {fit.morans_i:.3f}"),
    ]
    if fit.correction is not None:
        sizes = fit.correction._sizes(fit._predictors).items()
        moved = [f"{name} moved by {change:.1%} (Monte Carlo error {error:.2%})" for name, (change, error) in sizes]
        facts += [("SIMEX", fit.correction.describe()), ("Correction", "; ".join(moved))]
    if fit.refinement is not None:
        facts += [("Noise", fit.refinement.describe()), *_assumptions(fit)]
    found, implied, warnings = _implications(assessment)
    density = np.unique(np.percentile(fit._predictors[:, -1], _PERCENTILES, method="nearest"))
    table: dict[str, Any] = {"density": density}
    for k, curve in enumerate(fit.curves):
        table[curve.name] = _tidy(curve._values(density))
        if not assessment.failure:
            ends = zip(*map(_tidy, assessment.limits(k, density)[1:]), strict=True)
            table[f"{curve.name}, 95% band"] = [" to ".join(map(rounded, pair)) for pair in ends]
    table |= {f"{curve.name} per capita": _tidy(curve._per_capita(density)) for curve in fit.curves}

    read = " ".join(note for note in counts.notes if note not in fit.warnings)
    notes = [read] if read else []
    notes.append(f"Rates are per {counts.rate_unit}, at the counts' 5th, 25th, 50th, 75th and 95th percentiles.")
    if fit.correction is not None:
        notes.append("Corrected curves fit the noisy counts less closely than the plain ones, as they should.")
        small = max(change for change, _ in fit.correction._sizes(fit._predictors).values()) < _SMALL_CORRECTION
        if small and fit.correction.extrapolant != "linear":
            notes.append("For a correction this small, the linear extrapolant usually has the least total error.")
    if flattened := _flattening(assessment):
        warnings.append(flattened)
    elif fit.refinement is None and not assessment.failure:
        notes.append("Refining the fit (--refine, gm.refine) usually gives more accurate curves and narrower bands.")
    if counts.start_date and any(effect.period for effect in fit._effects):
        notes.append(f"A season's cycle is counted from {counts.start_date}.")
    if settings.gls and fit.refinement is None:
        notes.append("The fit is by generalised least squares.")
    if settings.grid_only:
        notes.append("The shapes hold only at grid points; a curve may break them in between.")
    if fit._linear_constraints is not None or fit._nonlinear_constraints:
        notes.append("Your own constraints were imposed.")
    method = "by gradient matching" if fit.refinement is None else "refined with the trajectory"
    further = "".join(f" + f({name})" + " x(t)" * effect.per_capita for name, effect in fit.effects.items())
    if fit.delay == 0:
        heading = f"Net growth rate {method}: dx/dt = G(x(t)){further}"
        notes.append("With delay 0, births and deaths cannot be told apart, so only net growth is fitted.")
    else:
        heading = f"Birth and death rates {method}: dx/dt = B(x(t - {fit.delay:.5g})) - D(x(t)){further}"
    warnings = [*wild_counts, *fit.warnings, *warnings]
    facts += implied
    return Summary.build(heading, facts, answers=found, table=pd.DataFrame(table), warnings=warnings, notes=notes)


def _flattening(assessment: Assessment) -> str | None:
    """A warning if a plain fit's curves are much flatter than those of the refinement behind its bands."""
    fit = assessment.fit
    if fit.refinement or fit.correction or assessment.failure:
        return None
    refined = assessment.refined
    if not (refined.refinement and refined.refinement.converged):
        return None
    shares = {
        curve.name: flattening(curve._values, better._values, x)
        for curve, better, x in zip(fit.curves, refined.curves, assessment.short._predictors.T, strict=True)
    }
    flat = [f"the {name} curve by about {min(share, 1):.0%}" for name, share in shares.items() if share > _FLATTENING]
    if not flat:
        return None
    return (
        f"Sampling error and smoothing flatten {' and '.join(flat)}, judged by a refined fit's rise and fall. "
        "Add --refine (in Python, gm.refine) to remove this."
    )


def _delay(fit: RateEstimate) -> str:
    assert fit.delay_profile is not None
    text = fit.delay_profile.describe()
    if fit.refinement is not None and fit.refinement.delay_se is not None:
        text = f"refined to {fit.delay:.5g} (standard error {fit.refinement.delay_se:.2g}); first {text}"
    return text


def _tidy(values: np.ndarray) -> np.ndarray:
    """Show as zero what differs from it only by the solver's tolerance."""
    return np.where(np.abs(values) < 1e-6 * np.abs(values).max(), 0.0, values)


def _smoothness(fit: RateEstimate) -> str:
    settings = fit.settings
    if fit.refinement is not None:
        return f"chosen by the marginal likelihood, in {fit.refinement.rounds} rounds"
    if settings.knots == 0:
        return "no knots, so each curve is a cubic"
    chosen = f"GCV with a cost of {settings.df_cost:g} per degree of freedom"
    if settings.criterion == "moran":
        chosen = "the residuals' spatial autocorrelation"
    fixed = [name for name, value in zip(settings.curve_names, settings.penalty, strict=True) if value is not None]
    if len(fixed) == len(fit.curves):
        return f"{settings.knots} knots; fixed"
    return f"{settings.knots} knots; chosen by {chosen}" + "".join(f"; fixed for {name}" for name in fixed)


def _unexplained(fit: RateEstimate) -> str:
    """What the share that the curves explain takes no account of."""
    found = fit.refinement
    parts = {"the lasting noise": found.noise_correlation, "the delay's spread": found.delay_spread} if found else {}
    ignored = " or ".join(name for name, size in parts.items() if size)
    return f", with no allowance for {ignored}" if ignored else ""


def _assumptions(fit: RateEstimate) -> list[tuple[str, str]]:
    """What a refinement chose and was given, and the counts that it took for slips."""
    found = fit.refinement
    assert found is not None
    given, facts = found._asked.describe(), []
    if found._weights and (chosen := [word for word in found._chosen.describe() if word not in given]):
        facts.append(("Chosen", "; ".join(chosen) + " (by the marginal likelihood; the bands allow for the doubt)"))
    if found._weights and given:
        facts.append(("Given", "; ".join(given)))
    if found.delay_spread_se is not None:
        days, spread = rounded(found.delay_spread * fit.delay, 2), found.delay_spread
        text = f"coefficient of variation {spread:.2f} (standard error {found.delay_spread_se:.2f})"
        facts.append(("Spread", f"the delay varies by about {days} either way: {text}"))
    if len(rows := found._slips):
        named = [f"{figure(fit.counts.count[row])} {name_row(fit.counts, row)}" for row in rows[:_MOST_SLIPS]]
        more = f"; and {len(rows) - _MOST_SLIPS} more, in the trajectory's table" * (len(rows) > _MOST_SLIPS)
        facts.append(("Slips", f"given almost no weight: {'; '.join(named)}{more}"))
    return facts


def _sureness(row: Any) -> str:
    chance = getattr(row, "chance_stable", np.nan)
    sure = chance if row.stable else 1 - chance
    return "" if np.isnan(sure) else sureness(sure)


def _attractor(row: Any) -> str:
    low, high, period = map(rounded, (row.low, row.high, row.period))
    if row.kind == "cycle":
        return f"a cycle from {low} to {high}" + f" of period {period}" * (row.period > 0)
    return f"the equilibrium of {figure(row.low)}" if row.kind == "equilibrium" else str(row.kind)


def _long_run(attractors: Any) -> str:
    rows = list(attractors.itertuples())
    if len(rows) == 1:
        return f"with no noise, every observed state leads to {_attractor(rows[0])}"
    ends = [f"{row.share_of_starts:.0%} lead to {_attractor(row)}" for row in rows]
    return "with no noise, it depends on the start. Of the observed states, " + "; ".join(ends)


def _implications(assessment: Assessment) -> tuple[list[tuple[str, str]], list[tuple[str, str]], list[str]]:
    """Answers, facts and warnings about the equilibria, the bands and the simulations."""
    fit, (simulated, warnings) = assessment.fit, _against_the_counts(assessment)
    in_doubt = bool(failed_checks([*fit.warnings, *warnings])) or any(_UNLIKE in text for text in warnings)
    described = [
        f"{figure(row.density)} is {'stable' if row.stable else 'unstable'}"
        + (IN_DOUBT if in_doubt else _sureness(row))
        + f", with swings of period {figure(row.period)}" * (row.period > 0)
        + " (an extrapolation)" * row.extrapolated
        for row in assessment.equilibria.itertuples()
        if row.density > 0
    ]
    facts = [("Equilibria", "; ".join(described[:4]) or "none above zero, within the observed densities")]
    facts.append(("Long run", _long_run(assessment.attractors) + f",{IN_DOUBT}" * in_doubt))
    return [*answers(assessment, in_doubt)], [*facts, *simulated], warnings


def _against_the_counts(assessment: Assessment) -> tuple[list[tuple[str, str]], list[str]]:
    if (failure := assessment.failure) is not None:
        return [], [f"There are no bands, and the model was not checked against the data. {failure}"]
    fit, table, warnings = assessment.fit, assessment.checked, []
    if (better := assessment.better_delay) is not None:
        warnings.append(
            f"A delay of {better:.4g} fits the counts clearly better than the {fit.delay:.4g} given. The curves depend "
            'strongly on it, and their bands take it as exact. Estimate it: leave out --delay, or use delay="auto".'
        )
    if fit.refinement is None:
        warnings += failed_checks(assessment.refined.warnings)
        warnings += [text for text in assessment.refined.warnings if "bands" in text]
        if assessment.refined.refinement and not assessment.refined.refinement.converged:
            warnings.append("The refinement behind the bands did not converge, so they may be wrong.")
    if (lost := 1 - table["share_of_runs"].iloc[0]) > _EXPLODING_SHARE:
        warnings.append(f"{_UNLIKE}: {lost:.0%} of its simulations explode.")
        return [], warnings

    def pair(name: str) -> str:
        data, simulated = (rounded(value) or "none" for value in table.loc[name, ["data", "simulated"]])
        return f"{name} {simulated} (data {data})"

    if missed := list(table.index[~table["agrees"]]):
        warnings.append(f"{_UNLIKE}. Its simulations have {'; '.join(map(pair, missed))}.")
    return [("Simulations", "; ".join(map(pair, FEATURES[1:4])))], warnings
