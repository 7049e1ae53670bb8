"""A rate fit in words."""

from typing import TYPE_CHECKING

import numpy as np

from gradmatch.core.summary import Summary, figure
from gradmatch.rates.rows import describe_left_out

if TYPE_CHECKING:
    from gradmatch.rates.result import RateFit

_PERCENTILES = (5, 25, 50, 75, 95)


def summarise(fit: "RateFit") -> Summary:
    import pandas as pd

    counts, settings = fit.counts, fit.settings
    facts = [
        ("Data", f"{counts.name}: {counts.describe()}"),
        ("Rows used", f"{fit.n_rows:,}; left out {describe_left_out(fit._rows)}"),
        ("Gradient", fit.gradient.describe()),
        *((curve.name.capitalize(), curve.describe()) for curve in fit.curves),
        ("Smoothness", _smoothness(fit)),
        ("Fit", f"explains {fit.r_squared:.1%} of the gradient's variance; GCV score {figure(fit.gcv)}"),
        (
            "Residuals",
            f"lag-1 autocorrelation {fit.autocorrelation(1).iloc[0]:.2f}; Moran's I {fit.morans_i:.3f}",
        ),
    ]
    if fit.correction is not None:
        sizes = fit.correction._sizes(fit._predictors).items()
        moved = [f"{name} moved by {change:.1%} (Monte Carlo error {error:.2%})" for name, (change, error) in sizes]
        facts += [("SIMEX", fit.correction.describe()), ("Correction", "; ".join(moved))]
    density = np.unique(np.percentile(fit._predictors[:, -1], _PERCENTILES, method="nearest"))
    table = {"density": density} | {curve.name: _tidy(curve._values(density)) for curve in fit.curves}
    table |= {f"{curve.name} per capita": _tidy(curve._per_capita(density)) for curve in fit.curves}

    notes = [" ".join(counts.notes)] if counts.notes else []
    notes.append(f"Rates are per {counts.rate_unit}, at the counts' 5th, 25th, 50th, 75th and 95th percentiles.")
    if fit.correction is not None:
        notes.append("Corrected curves fit the noisy counts less closely than the plain ones, as they should.")
        small = max(change for change, _ in fit.correction._sizes(fit._predictors).values()) < 0.15
        if small and fit.correction.extrapolant != "linear":
            notes.append("For a correction this small, the linear extrapolant usually has the least total error.")
    if settings.gls:
        notes.append("The fit is by generalised least squares.")
    if settings.grid_only:
        notes.append("The shapes hold only at grid points; a curve may break them in between.")
    if fit._linear_constraints is not None:
        notes.append("Your own constraints were imposed.")
    if fit.delay == 0:
        heading = "Net growth rate by gradient matching: dx/dt = G(x(t))"
        notes.append("With delay 0, births and deaths cannot be told apart, so only net growth is fitted.")
    else:
        heading = f"Birth and death rates by gradient matching: dx/dt = B(x(t - {fit.delay:g})) - D(x(t))"
    return Summary.build(heading, facts, table=pd.DataFrame(table), warnings=fit.warnings, notes=notes)


def _tidy(values: np.ndarray) -> np.ndarray:
    """Show as zero what differs from it only by the solver's tolerance."""
    return np.where(np.abs(values) < 1e-6 * np.abs(values).max(), 0.0, values)


def _smoothness(fit: "RateFit") -> str:
    settings = fit.settings
    if settings.knots == 0:
        return "no knots, so each curve is a cubic"
    chosen = f"GCV with a cost of {settings.df_cost:g} per degree of freedom"
    if settings.criterion == "moran":
        chosen = "the residuals' spatial autocorrelation"
    fixed = [name for name, value in zip(settings.curve_names, settings.penalty, strict=True) if value is not None]
    if len(fixed) == len(fit.curves):
        return f"{settings.knots} knots; fixed"
    return f"{settings.knots} knots; chosen by {chosen}" + "".join(f"; fixed for {name}" for name in fixed)
