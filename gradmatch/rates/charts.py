"""What the figures of a rate fit show."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.core.charts import BLACK, BLUE, GREEN, GREY, ORANGE, RED, Chart, Layer
from gradmatch.core.errors import ExplosionError, FitError, InputError
from gradmatch.core.result import Charts
from gradmatch.core.summary import figure
from gradmatch.dynamics.delay import Rate
from gradmatch.rates.correction import SimexCorrection
from gradmatch.rates.curve import RateCurve

if TYPE_CHECKING:
    from gradmatch.rates.result import RateFit

COLOURS = {"birth": BLUE, "death": RED, "growth": GREEN}
_TITLES = {"birth": "Birth rate", "death": "Death rate", "growth": "Net growth rate"}
_LONGEST_RUN = 1000


def rate_charts(fit: "RateFit", truth: Mapping[str, Rate] | None = None) -> Charts:
    """The figures of a fit. `truth` adds the true curves of a simulated population, by name."""
    truth = truth or {}
    charts: Charts = {curve.name: partial(_total, fit, k, truth.get(curve.name)) for k, curve in enumerate(fit.curves)}
    for k, curve in enumerate(fit.curves):
        charts[f"{curve.name}_per_capita"] = partial(_per_capita, fit, k, truth.get(curve.name))
    if fit.correction is not None:
        for kind, make in (("doses", _doses), ("extrapolation", _extrapolation)):
            charts |= {f"{c.name}_{kind}": partial(make, fit, fit.correction, k) for k, c in enumerate(fit.curves)}
    charts["trajectory"] = partial(_trajectory, fit)
    charts["series"] = partial(_series, fit)
    if fit.gradient.correction_penalty is not None:
        charts["bias_correction"] = partial(_correction, fit)
    charts["autocorrelation"] = partial(_autocorrelation, fit)
    return charts


def density_label(fit: "RateFit", curve: RateCurve) -> str:
    when = f" {fit.delay:g} {fit.counts.time_unit or 'units of time'} earlier" if curve.name == "birth" else ""
    return f"Density{when} ({fit.counts.name})"


def _curve_layers(curve: RateCurve, grid: Floats, values: Floats) -> list[Layer]:
    """Solid where there were data, dotted beyond."""
    colour = COLOURS[curve.name]
    inside = np.where(curve._outside(grid), np.nan, values)
    return [
        Layer("dotted", grid, values, colour=colour),
        Layer("line", grid, inside, label="fitted", colour=colour),
    ]


def _grid(curve: RateCurve) -> Floats:
    return np.union1d(np.linspace(0, curve.knots[-1], 401), curve.observed_range)


def _total(fit: "RateFit", k: int, truth: Rate | None) -> Chart:
    curve, x = fit.curves[k], fit._predictors[:, k]
    grid = _grid(curve)
    partial_residuals = curve._values(x) + (-1 if curve.name == "death" else 1) * fit._residuals
    layers = [
        Layer("level", y=[0]),
        Layer("points", x, partial_residuals, label="partial residuals", colour=GREY),
        Layer("rug", x),
        *_curve_layers(curve, grid, curve._values(grid)),
    ]
    if truth is not None:
        layers.append(Layer("dashed", grid, truth(grid), label="true", colour=BLACK))
    return Chart(
        _TITLES[curve.name],
        density_label(fit, curve),
        f"Individuals per {fit.counts.rate_unit}",
        layers,
        caption="Points are the curve plus what the model leaves unexplained. Ticks mark the densities in the "
        "data; the curve is dotted beyond them.",
    )


def _per_capita(fit: "RateFit", k: int, truth: Rate | None) -> Chart:
    curve = fit.curves[k]
    grid = _grid(curve)
    layers = [Layer("level", y=[0]), Layer("rug", fit._predictors[:, k])]
    layers += _curve_layers(curve, grid, curve._per_capita(grid))
    if truth is not None:
        layers.append(Layer("dashed", grid[1:], truth(grid[1:]) / grid[1:], label="true", colour=BLACK))
    return Chart(
        f"{_TITLES[curve.name]} per capita",
        density_label(fit, curve),
        f"Per individual per {fit.counts.rate_unit}",
        layers,
        caption="The total rate divided by density. Small errors are magnified near zero.",
    )


def _doses(fit: "RateFit", correction: SimexCorrection, k: int) -> Chart:
    curve = fit.curves[k]
    grid = np.linspace(*curve.observed_range, 300)
    values, error, colour = curve._values(grid), 2 * correction._error(k, grid), COLOURS[curve.name]
    layers = [
        Layer("band", grid, lower=values - error, upper=values + error, colour=colour),
        Layer("line", grid, values, label="corrected", colour=colour),
        Layer("dashed", grid, correction._at_dose(k, 1)._values(grid), label="plain", colour=BLACK),
    ]
    for dose in range(2, correction.doses + 1):
        label = f"dose {dose}" if correction.doses <= 3 else "added doses" if dose == 2 else None
        shade = ORANGE if dose == 2 and correction.doses <= 3 else GREY
        layers.append(Layer("dotted", grid, correction._at_dose(k, dose)._values(grid), label=label, colour=shade))
    return Chart(
        f"{_TITLES[curve.name]}, dose by dose",
        density_label(fit, curve),
        f"Individuals per {fit.counts.rate_unit}",
        layers,
        caption="The plain fit has one dose of sampling error. The shading is two Monte Carlo standard errors, "
        "not the uncertainty of the curve.",
    )


def _extrapolation(fit: "RateFit", correction: SimexCorrection, k: int) -> Chart:
    curve = fit.curves[k]
    density = np.percentile(fit._predictors[:, k], np.arange(5, 96))
    table = np.array([correction._at_dose(k, dose)._values(density) for dose in range(correction.doses + 1)])
    where = int(np.argmax(np.abs(table[0] - table[1])))
    values, error = table[:, where], 2 * correction._error(k, density[[where]])
    colour = COLOURS[curve.name]
    layers = [
        Layer("dotted", np.arange(len(values)), values, colour=GREY),
        Layer("points", np.arange(1, len(values)), values[1:], label="mean fit", colour=BLACK),
        Layer(
            "interval",
            [0],
            values[:1],
            lower=values[0] - error,
            upper=values[0] + error,
            label="corrected",
            colour=colour,
        ),
    ]
    return Chart(
        f"{_TITLES[curve.name]} at density {figure(float(density[where]))}",
        "Doses of sampling error",
        f"Individuals per {fit.counts.rate_unit}",
        layers,
        caption=f"The {correction.extrapolant} extrapolation to no error, where the correction is largest.",
        x_ticks=[str(dose) for dose in range(len(values))],
    )


def _series(fit: "RateFit") -> Chart:
    counts = fit.counts
    used = np.zeros(len(counts), bool)
    used[fit._rows.index] = True
    layers = [
        Layer("points", counts.time[used], counts.count[used], label="counts", colour=BLACK),
        Layer("crosses", counts.time[~used], counts.count[~used], label="not a row of the fit", colour=RED),
    ]
    if fit.gradient.bandwidth is not None:
        made = counts.observed
        time, smooth = counts.time[made], fit.gradient.smooth[made]
        breaks = np.flatnonzero(np.diff(time) > 4 * fit.gradient.bandwidth) + 1
        time, smooth = np.insert(time, breaks, np.nan), np.insert(smooth, breaks, np.nan)
        layers.insert(0, Layer("line", time, smooth, label="smooth", colour=BLUE))
    caption = "The smooth follows the counts closely on purpose: bias in a gradient does not average out."
    return Chart("The series and its smooth", counts.time_label, counts.name, layers, caption=caption, wide=True)


def _correction(fit: "RateFit") -> Chart:
    gradient = fit.gradient
    raw, corrected = gradient.raw[gradient.reliable], gradient.corrected[gradient.reliable]
    order = np.argsort(raw)
    ends = raw[order[[0, -1]]]
    return Chart(
        "Bias correction of the gradient",
        f"Estimated gradient (per {fit.counts.rate_unit})",
        f"Exact gradient (per {fit.counts.rate_unit})",
        [
            Layer("points", *gradient.correction_pairs.T, label="test series", colour=GREY),
            Layer("dashed", ends, ends, label="no bias", colour=BLACK),
            Layer("line", raw[order], corrected[order], label="correction", colour=BLUE),
        ],
        caption="Smoothing flattens steep gradients. The correction is learnt on a spline through the smooth, "
        "whose gradient is known exactly.",
    )


def _trajectory(fit: "RateFit") -> Chart:
    counts = fit.counts
    later = counts.time[counts.time >= fit._start][:_LONGEST_RUN]
    time = np.linspace(later[0], later[-1], 4 * len(later))
    shown = counts.time <= later[-1]
    layers = [Layer("points", counts.time[shown], counts.count[shown], label="counts", colour=BLACK)]
    caption = (
        "The model runs without noise from the first counts and never sees the rest. Compare the height and "
        "period of its cycles; their timing drifts apart even for a correct model."
    )
    limits = None
    try:
        try:
            run = fit._run(fit.model(), time, None, None)
        except ExplosionError as error:
            caption = f"The fitted model does not reproduce the data: it explodes at time {error.time:.6g}."
            run = fit._run(fit.model(), time[time <= time[0] + 0.9 * (error.time - time[0])], None, None)
        layers.append(Layer("line", run.time, run.count, label="fitted model", colour=BLUE))
        if run.count.max() > 3 * (top := float(np.nanmax(counts.count))):
            limits = (0.0, 3 * top)
    except (FitError, InputError) as error:
        caption = f"The fitted model could not be run. {error}"
    title = "The fitted model beside the data"
    return Chart(title, counts.time_label, counts.name, layers, caption=caption, wide=True, y_limits=limits)


def _autocorrelation(fit: "RateFit") -> Chart:
    values = fit.autocorrelation(min(20, max(1, fit.n_rows // 4)))
    lags, limit = values.index.to_numpy(), np.full(2, 1.96 / np.sqrt(fit.n_rows))
    return Chart(
        "Autocorrelation of the residuals",
        f"Lag ({fit.counts.time_unit or 'units of time'})",
        "Correlation",
        [
            Layer(
                "band",
                [0, lags[-1] + lags[0]],
                lower=-limit,
                upper=limit,
                label="95% of pure noise",
                colour=GREY,
            ),
            Layer("level", y=[0]),
            Layer("stems", lags, values.to_numpy(), colour=BLUE),
        ],
        caption="Neighbouring gradients share counts, so the first lag or two are correlated. Correlation at "
        "longer lags is structure that the model misses.",
        y_limits=(-1, 1),
    )
