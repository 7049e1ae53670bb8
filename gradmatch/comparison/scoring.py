"""Which counts a comparison scores, and whether a fit's likelihood is of just those."""

import numpy as np

from gradmatch.core.arrays import Mask
from gradmatch.core.errors import InputError
from gradmatch.data.counts import Counts
from gradmatch.data.detection import are_whole
from gradmatch.likelihood.particle.models.markov import last_starting_row
from gradmatch.likelihood.result import LikelihoodFit
from gradmatch.likelihood.time_grid import later_than

# A filter's error can lift the log probability of a nearly certain count this far above zero.
_FILTER_ERROR = 0.1


def start_time(series: Counts, delay: float) -> float:
    """The time of the last count that starts the models of one series."""
    return float(series.time[last_starting_row(series, delay)])


def scored_rows(counts: Counts, delay: float) -> Mask:
    """In each series, the counts that follow the first delay."""
    return np.concatenate([later_than(series, start_time(series, delay)) for _, series in counts._parts()])


def check_scored(name: str, fit: object, counts: Counts, delay: float) -> None:
    """Refuse anything but a likelihood of the scored counts."""
    if not isinstance(fit, LikelihoodFit):
        raise InputError(f"{name!r} is not a likelihood fit. Wrap a model fitted elsewhere with gm.external_fit.")
    wanted, after = scored_rows(counts, delay), start_time(counts._parts()[0][1], delay)
    time, values = fit.counts.time[fit._rows], fit.counts.count[fit._rows]
    if len(time) != wanted.sum() or not np.allclose(time, counts.time[wanted], rtol=0, atol=1e-6 * counts.interval):
        remedy = (
            f"fit it to these counts with after={after:.10g}"
            if type(fit) is not LikelihoodFit
            else f"give a log-likelihood for every count after time {after:.10g}, and NaN until then"
        )
        raise InputError(
            f"{name!r} scores {len(time)} counts from time {time[0]:.10g}, and the table scores the {wanted.sum()} "
            f"after time {after:.10g}. Likelihoods of different observations cannot be compared: {remedy}."
        )
    if not np.allclose(values, counts.count[wanted], rtol=1e-9, atol=0):
        raise InputError(f"{name!r} scores other values than these counts, such as rescaled ones. Fit it to these.")


def impossible_probability(fit: LikelihoodFit) -> str:
    """Why a fit cannot be ranked, if it gives a whole count a probability above 1."""
    top = int(fit._conditional.argmax())
    if fit._conditional[top] <= _FILTER_ERROR or not are_whole(fit.counts.count):
        return ""
    return (
        f"It gives the count at time {fit.counts._when(fit.counts.time[fit._rows[top]])} a log-likelihood of "
        f"{fit._conditional[top]:.2f}, but a whole count's cannot be above 0. A model of logarithms must subtract "
        "log(count), and counts too small for a density need the probability of rounding to them."
    )
