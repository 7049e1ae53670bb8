"""The checks that put a warning in a rate fit's summary."""

from collections.abc import Iterator

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.data.checks import count_warnings
from gradmatch.data.counts import Counts
from gradmatch.data.covariates import covariate_warnings
from gradmatch.inference.autocorrelation import serial_correlation
from gradmatch.rates.gradient.spacing import local_intervals
from gradmatch.rates.records.estimate import RateEstimate

_ROWS_PER_CURVE = 20  # the usual ten rows or more for each degree of freedom, of which a curve has at least two
_MIN_PERSISTENCE = 0.4  # a sine wave with error of its own variance, or with five counts a cycle, falls near this
_TROUGH_SHARE = 0.25  # of the peak: above it, over a quarter of each curve is extrapolated to the origin
_MAX_CONCURVITY = 0.9  # a variance inflation factor of ten, the textbook limit
_UNSEEN_SHARE = 0.3  # of a season: more than two of its default knot intervals
_MIN_R_SQUARED = 0.2  # what the curves' degrees of freedom can explain by chance in a short series


def fit_warnings(fit: RateEstimate) -> tuple[str, ...]:
    """Every reason, in plain words, not to take the curves at face value."""
    return (*_about_the_data(fit), *_about_the_seasons(fit), *_about_the_curves(fit))


def _about_the_data(fit: RateEstimate) -> Iterator[str]:
    lost = fit.left_out["few_neighbours"] + fit.left_out["delayed_in_gap"]
    if lost > fit.n_rows / 2:
        yield (
            f"Gaps cost {lost:,} of {lost + fit.n_rows:,} rows. If the counts come in short bursts, or part of the "
            "series was sampled less often, try a wider bandwidth."
        )
    if (group := fit.counts.group) is not None and (unused := np.setdiff1d(group, group[fit._rows.index])).size:
        yield (
            f"No row of group {', '.join(map(repr, unused[:8].tolist()))} entered the regression. Each needs counts "
            "that span more than the delay, and values for every term."
        )
    yield from dict.fromkeys([*count_warnings(fit.counts), *filter(None, [fit.counts._stray_time()])])
    terms = {effect.name: effect._column for effect in fit._effects if effect._column is not None}
    yield from covariate_warnings(
        fit.counts, terms, fit.counts.observed, fate="The fit guesses it there, or drops those counts"
    )
    if fit.n_rows < _ROWS_PER_CURVE * len(fit.curves):
        yield f"Only {fit.n_rows} rows were used, so the curves are very uncertain."
    values = fit.counts.count[fit.counts.observed]
    if (persistence := serial_correlation(values - values.mean())) < _MIN_PERSISTENCE:
        yield (
            f"Successive counts are only weakly related (correlation {persistence:.2f}). The series is too noisy "
            "or too coarsely sampled for its gradient to be trusted."
        )
    if fit.gradient._widest and fit.gradient.bandwidth and persistence >= _MIN_PERSISTENCE:
        yield from _about_sparse_stretches(fit.counts, fit.gradient.bandwidth)
    if fit.delay == 0:
        return
    x = fit._predictors
    if x.min() > _TROUGH_SHARE * x.max():
        yield (
            f"The counts never fall below {x.min() / x.max():.0%} of their peak. Adding the same amount to both "
            "curves would fit almost as well, so their heights rest on extrapolation to zero."
        )
    if (shared := max(_explained(x[:, 0], x[:, 1]), _explained(x[:, 1], x[:, 0]))) > _MAX_CONCURVITY:
        yield (
            f"The delayed and the current count move together (one explains {shared:.0%} of the other), so "
            "births and deaths are poorly separated. Their difference is better known than either."
        )


def _about_sparse_stretches(counts: Counts, bandwidth: float) -> Iterator[str]:
    """The dense part of a series can hide that the rest is too coarse to trace its rises and falls."""
    for _, part in counts._parts():
        time, values = part.time[part.observed], part.count[part.observed]
        sparse = np.flatnonzero(local_intervals(time, bandwidth) > bandwidth)
        change = np.mean(np.diff(values)[sparse] ** 2) if sparse.size else 0.0
        if change > 2 * (1 - _MIN_PERSISTENCE) * values.var():
            yield (
                f"Where the counts are sparser, first from {part._when(time[sparse[0]])}, successive ones are only "
                "weakly related, so their gradient is too flat. To leave such stretches out, give a bandwidth of "
                f"{bandwidth:.4g}."
            )
            return


def _about_the_seasons(fit: RateEstimate) -> Iterator[str]:
    for k, effect in enumerate(fit._effects):
        if effect.period is not None:
            phases = np.sort(fit._drivers[:, k]) / effect.period
            if (unseen := np.diff(phases, append=phases[0] + 1).max()) > _UNSEEN_SHARE:
                yield (
                    f"No row falls in {unseen:.0%} of the cycle of {effect.name!r}, so its curve is a guess there. "
                    "It averages zero over the whole cycle, so the heights of the rates rest on that guess."
                )


def _about_the_curves(fit: RateEstimate) -> Iterator[str]:
    # Noise that lasts is partly offset by the deaths that it causes, so even the true curves may explain nothing.
    if fit.r_squared < _MIN_R_SQUARED and not (fit.refinement and fit.refinement.noise_correlation):
        advice = "Check the delay; the" if fit.delay else "The"
        yield (
            f"The model explains only {max(fit.r_squared, 0):.0%} of the variation in the gradient. {advice} "
            "changes may be mostly noise, or driven by something other than density."
        )
    is_chosen_by_moran = fit.settings.criterion == "moran" and None in fit.settings.penalty and not fit.refinement
    if is_chosen_by_moran and fit.morans_i > 1e-6:
        yield (
            f"No smoothness removes the residuals' spatial autocorrelation; this fit has the least (Moran's I "
            f"{fit.morans_i:.3f}) and may be too rough. Prefer the GCV criterion here."
        )
    if fit._nonlinear_constraints:
        yield "The smoothness and degrees of freedom were found without your non-linear constraints."
    scale = np.abs(fit.gradient.corrected[fit._rows.index]).max()
    for curve in fit.curves if fit.delay else ():
        values = curve._values(np.linspace(*curve.observed_range, 201))
        if np.abs(values).max() <= 1e-6 * scale:
            yield f"The {curve.name} rate is estimated as zero at every density. Check the delay and the shapes."
        elif values.min() < -0.01 * np.abs(values).max():
            yield f"The {curve.name} rate falls to {values.min():.4g}, and a real one cannot be negative."


def _explained(values: Floats, by: Floats) -> float:
    """The share of the variance of `values` that a cubic in `by` accounts for."""
    design = np.vander((by - by.mean()) / by.std(), 4)
    residuals = values - design @ np.linalg.lstsq(design, values)[0]
    return float(1 - residuals.var() / values.var())
