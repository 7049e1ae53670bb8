"""What is doubtful about a fit of abundance classes."""

from dataclasses import replace

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.data.counts import Counts
from gradmatch.data.outliers import describe_changes, name_row
from gradmatch.inference.autocorrelation import serial_correlation
from gradmatch.likelihood.binned.classes import class_names
from gradmatch.likelihood.binned.covariates import Filled
from gradmatch.likelihood.binned.likelihood import LEAST_DISPERSION, BinnedLikelihood, BinnedMaximum

_UNDETERMINED = 30  # a standard error, in changes that would each move the log mean by one
_FAST_RETURN = 3  # rate times interval, at which only 5% of a displacement is left by the next sample
_WILD_CHANCE = 1e-4  # per series and tail; low, because the fitted dispersion of a short series may be too small
_LONG_STRETCH, _LONG_SHARE = 3.5, 0.05  # three rows running left out; and the share of the time that may be so


def fit_warnings(likelihood: BinnedLikelihood, top: BinnedMaximum, slope: Floats) -> list[str]:
    """`slope` is each sample's score in the log mean, which serves as its residual."""
    params = likelihood.params(top.point)
    errors = np.sqrt(np.diag(likelihood.covariance(top.information))) / likelihood.sizes(top.point, 1 / _UNDETERMINED)
    poisson = params["dispersion"] < 1e3 * LEAST_DISPERSION
    loose = [name for name, error in zip(likelihood.names, errors, strict=True) if error > _UNDETERMINED]
    loose = [name for name in loose if not (name == "dispersion" and poisson)]
    fast = "crowding" in params and params["intercept"] * np.median(np.diff(likelihood.time)) > _FAST_RETURN
    correlation = serial_correlation(slope)
    warnings = {
        "The fit did not converge to a maximum. Use fewer terms, or narrower classes.": not top.converged,
        "The mean returns to its equilibrium within one interval, so the samples show the ratios of beta, the "
        "intercept and the crowding much better than their sizes.": fast,
        f"These classes do not determine {', '.join(loose)}: other values fit as well. Use fewer terms.": loose,
        "The dispersion came out as zero: the counts vary no more than Poisson ones.": poisson,
        f"Successive samples miss the model in the same way (correlation {correlation:.2f}). It takes them as "
        "independent, so its intervals are too narrow and its p-values too small.": correlation > 3 / len(slope) ** 0.5,
    }
    return [text for text, applies in warnings.items() if applies]


def wild_class_warnings(likelihood: BinnedLikelihood, point: Floats, logliks: Floats, classes: Counts) -> list[str]:
    """Name the least likely sample, if the fit to the others gives so extreme a class next to no chance."""
    worst = int(logliks.argmin())
    row, seen = likelihood.rows[worst], likelihood.classes[worst]
    rest = replace(likelihood, rows=np.delete(likelihood.rows, worst), classes=np.delete(likelihood.classes, worst))
    without = rest.maximise(point)
    with np.errstate(all="ignore"):
        chances = rest.chances(without.point, np.array([row]))[0]
    if not (without.converged and min(chances[: seen + 1].sum(), chances[seen:].sum()) < _WILD_CHANCE / len(logliks)):
        return []
    changes = describe_changes(rest.params(point), rest.params(without.point))
    return [
        f"One sample looks wild: class {seen + 1} ({class_names(likelihood.bounds)[seen]}) {name_row(classes, row)}. "
        f"Without it, {changes}. Nothing was dropped. Check it against your records."
    ]


def filling_warnings(classes: Counts, filled: dict[str, Filled]) -> list[str]:
    warnings = []
    for name, each in filled.items():
        if each.unseen:
            warnings.append(
                f"{name!r} was never measured in {each.unseen:.0%} of its cycle. Its values there, and so its average, "
                "are extrapolated, and beta may be wrong by more than its interval. Find values for that season."
            )
    steps = np.diff(classes.time)
    long = steps[steps > _LONG_STRETCH * np.median(steps)]
    if long.sum() > _LONG_SHARE * steps.sum():
        warnings.append(
            f"{long.sum() / steps.sum():.0%} of the time lies in long stretches with no rows (up to {long.max():.4g}), "
            "where the covariate is taken as a straight line. That can bias beta. Add those rows, with no class."
        )
    return warnings
