"""Intervals for a fitted system's parameters, and bands for its curves."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import make_interp_spline
from scipy.special import stdtrit

from gradmatch.core.arrays import Floats
from gradmatch.core.checks import flag, number, one_of
from gradmatch.core.errors import ExtrapolationWarning, InputError
from gradmatch.inference.bands import simultaneous_reach
from gradmatch.latent.parts.blocks import Matrix
from gradmatch.systems.estimate import SystemEstimate
from gradmatch.systems.inference.parameters import parameter_limits
from gradmatch.systems.inference.support import among, arguments_seen, mesh
from gradmatch.systems.problem.curves import SystemCurve
from gradmatch.systems.problem.effects import Link, Unit
from gradmatch.systems.problem.surfaces import SystemSurface

_MESH = 21  # values of each argument in a surface's table, which is fine enough to read between


def quantile(estimate: SystemEstimate, level: float) -> float:
    if not 0 < number(level, "level") < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level:g}.")
    return float(stdtrit(estimate.residual_df, (1 + level) / 2))


def quantiles(estimate: SystemEstimate, gradients: Matrix, level: float) -> Floats:
    """Of functions of the unknowns, each with its own degrees of freedom."""
    quantile(estimate, level)
    return np.asarray(stdtrit(estimate.errors.df(gradients), (1 + level) / 2))


def intervals(estimate: SystemEstimate, level: float, *, profiles: bool = True) -> pd.DataFrame:
    z, rows = quantile(estimate, level), {}
    profiled = parameter_limits(estimate, z) if profiles else {}
    for label, (value, se, logged, lower, upper, linked, df) in estimate.quantities.items():
        offsets = stdtrit(min(df, estimate.residual_df), (1 + level) / 2) * np.array([-1, 1])
        with np.errstate(over="ignore"):
            limits = value * np.exp(offsets * se) if logged else value + (offsets * se if se else np.zeros(2))
        if linked:
            limits = np.sort(Link(linked).moved(value, offsets * se)[0])
        if logged and se > 0 and not label.startswith("first."):
            limits = value * _spread_factors(offsets, se, -2.0 if label.startswith("size.") else 1.0)
        if label in estimate.profiles:
            limits = make_interp_spline(*estimate.profiles[label], k=1)(offsets)
        if label in profiled:
            limits = profiled[label][0]
        # The interval reaches over any other mode that the likelihood does not rule out at this level.
        for behind, parameters in estimate.rivals:
            if label in parameters and (room := offsets[1] ** 2 - 2 * behind) > 0:
                other = parameters[label][0] + np.array([-1, 1]) * room**0.5 * parameters[label][1]
                limits = np.array([np.minimum(limits[0], other[0]), np.maximum(limits[1], other[1])])
        rows[label] = [value, *np.clip(limits, lower, upper)]
    return pd.DataFrame.from_dict(rows, "index", columns=["estimate", "lower", "upper"], dtype=float)


def _spread_factors(offsets: Floats, log_se: float, power: float) -> Floats:
    """The limits of a standard deviation to this power, over its estimate.

    The likelihood of a well-known s.d. is nearly a parabola in its log, and that of one near zero in the s.d. itself.
    A Box-Cox scale that follows the standard error passes from one to the other.
    """
    se = log_se / abs(power)
    bend = min(se, 1.0)
    with np.errstate(divide="ignore"):
        return np.sort(np.maximum(1 + bend * se * offsets, 0) ** (power / bend))


def bands(estimate: SystemEstimate, name: str, x: Any, level: float, simultaneous: bool = False) -> pd.DataFrame:
    name, unit = curve_unit(estimate, name)
    curve = estimate.curves[name]
    if estimate.method == "two-step":
        raise InputError('A two-step fit has no bands. Fit again with method="joint".')
    if isinstance(curve, SystemCurve):
        at = np.linspace(*curve.observed_range, 101) if x is None else np.ravel(curve._checked(x))
    else:
        at = _pairs(curve, arguments_seen(estimate, name), x)
        check_pairs(estimate, name, at)
    lower, centre, upper = band_at(estimate, name, at, unit, level, flag(simultaneous, "simultaneous"))
    return pd.DataFrame(
        dict(zip("xy", np.atleast_2d(at), strict=False)) | {"estimate": centre, "lower": lower, "upper": upper}
    )


def curve_unit(estimate: SystemEstimate, text: str) -> tuple[str, Unit]:
    """A curve's name, and whose it is: the common one, or as in "growth[site3]" that of a treatment or a group."""
    name, _, level = str(text).partition("[")
    equations, name = estimate.equations, one_of(name, "curve", estimate.curves)
    if not level:
        return name, Unit()
    units = {
        each: Unit(given={equations.factors[name].name: k}) for k, each in enumerate(equations.factors[name].levels)
    }
    own = {each: Unit(g) for g, each in enumerate(estimate.data.labels) if each not in units}
    return name, (units | own)[one_of(level.removesuffix("]"), f"label of {name}:", [*filter(None, units), *own])]


def band_at(
    estimate: SystemEstimate, name: str, at: Floats, unit: Unit, level: float, simultaneous: bool = False
) -> tuple[Floats, Floats, Floats]:
    """The lower limit, the estimate and the upper limit."""
    estimate = estimate.with_hidden_bends
    equations, count, levels = estimate.equations, at.shape[-1], len(estimate.equations.factors[name].levels)
    slopes, centre = np.zeros((count, len(equations.blocks.own))), equations.splines(estimate.unknowns, unit)[name](at)
    equations.add_curve_slopes(name, np.ones(count), at, estimate.unknowns, unit, slopes)
    gradients, factor = equations.gradients(slopes, unit), equations.factors[name]
    if unit.level(factor) is None:  # the mean of the treatments' curves
        gradients = sum(equations.gradients(slopes, Unit(given={factor.name: k})) for k in range(levels)) / levels
    half = quantiles(estimate, gradients, level) * estimate.errors.se(gradients)
    if simultaneous:
        root = np.hstack([gradients @ estimate.root, (gradients @ estimate.errors.own_part()).toarray()])
        reach = simultaneous_reach(root[:, root.any(axis=0)], level, estimate.errors.df(gradients))
        half = np.maximum(half, reach * estimate.errors.se(gradients))
    lower, upper, arguments = centre - half, centre + half, np.atleast_2d(at)
    # A sign that the shapes imply holds for the band too.
    for values, margin in zip(arguments, estimate.model.curves[name].margins, strict=True):
        slope = ("increasing" in margin.shape) - ("decreasing" in margin.shape)
        sign = 0 if margin.zero_at is None else slope * np.sign(values - margin.zero_at)
        lower = np.where((sign > 0) | ("non-negative" in margin.shape), np.minimum(np.maximum(lower, 0), centre), lower)
        upper = np.where(sign < 0, np.maximum(np.minimum(upper, 0), centre), upper)
    return lower, centre, upper


def _pairs(curve: SystemSurface, seen: Floats, given: Any) -> Floats:
    """Those that a user gave, or by default those of an even grid that lie among the data."""
    if given is None:
        grid = mesh(seen, _MESH)
        return grid[:, among(seen, grid)]
    if not isinstance(given, list | tuple | np.ndarray) or getattr(given, "ndim", 1) == 0 or len(given) != 2:
        raise InputError(
            f"The curve {curve.name!r} has two arguments. Give a pair with the values of each, as in ([10, 20], 0.5)."
        )
    return np.reshape(curve._checked(given), (2, -1))


def check_pairs(estimate: SystemEstimate, name: str, pairs: Floats) -> None:
    """Warn if the arguments of a surface are each within the data's range, but never came together."""
    curve, seen = estimate.curves[name], arguments_seen(estimate, name)
    low, high = np.transpose(curve.observed_range)[..., None]
    for x, y in pairs[:, ((low <= pairs) & (pairs <= high)).all(axis=0) & ~among(seen, pairs)].T[:1]:
        warnings.warn(
            f"The data never gave the curve {curve.name} arguments near {x:.6g} and {y:.6g} together, so it is an "
            "extrapolation there.",
            ExtrapolationWarning,
            stacklevel=4,
        )
