"""The errors with which a fit predicts each value from the earlier ones.

Under the right model they are independent and standard normal. The fitted states cannot show that, since process noise
lets them follow any data, and a smoother's residuals are correlated even if the model is right. A count, or a zero that
stands for anything below a limit, gets the normal score of a random point in its share of the predicted distribution
(Dunn and Smyth 1996).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import orth
from scipy.special import betainc, ndtr, ndtri, softmax

from gradmatch.core.arrays import Floats, Indices, Mask
from gradmatch.latent.linearised import Linearised
from gradmatch.latent.parts.blocks import Matrix, dense, row_squares
from gradmatch.latent.parts.densities import NegativeBinomial
from gradmatch.latent.parts.observations import WorkingValues
from gradmatch.latent.posterior import Posterior

# A value is not predicted if the vague prior of the first states makes up this share of its error's variance, or if
# the parameters could take up this share of the error.
_FROM_PRIOR, _FROM_PARAMETERS = 0.2, 0.6
# A constraint holds the fit if it is within this many standard errors. More of them than this are each a single
# group's, with little effect on the whole, and would take long.
_BINDING, _MOST_BINDING = 0.02, 100
_NUDGE = 0.01  # of a log variance, for differences
_LOG_VARIANCE_SD = 2.0  # of a prior, so that a noise that has vanished is not taken to be free to grow or turn negative
_NODES = np.linspace(-7.5, 7.5, 21)  # in standard deviations: the trapezoid rule on these is right to about 1e-4
_HERMITE = np.polynomial.hermite_e.hermegauss(9)
_POISSON_SIZE, _NORMAL_CATCH = 1e7, 1e4  # beyond these, clumping and the steps between whole catches are lost
_TAIL = 1e-9  # six standard deviations


class OneStep(NamedTuple):
    """The values of one series that are predicted, in order of segment and time.

    `rows` says which of the series' values they are. `centre` is the prediction and `level` the value, on the scale
    that the solver sees. ``slopes @ slopes.T`` is what fitting the parameters and noises takes from the covariance of
    the `errors`. `blur` is the usual variance of the log of a fitted value, which the linearisation ignores.
    The tests fill in the `remainder`, which is the part of the errors that the parameters could still take out.
    """

    rows: Indices
    segment: Indices
    time: Floats
    errors: Floats
    centre: Floats
    level: Floats
    slopes: Matrix
    blur: float
    remainder: Floats = np.zeros(0)


@np.errstate(all="ignore")
def one_step_errors(posterior: Posterior, random: np.random.Generator, *, with_noises: bool = True) -> list[OneStep]:
    """For each series. The slopes of the noises take a further pass each."""
    system, model = posterior.system, posterior.model
    own = slice(model.step_rows.stop, model.first_rows.start)
    of_prior = np.zeros((model.first_rows.stop, model.n_states))
    of_prior[model.first_rows] = np.tile(np.eye(model.n_states), (len(model.grid.first), 1))
    of_prior[model.first_rows] *= model.state_prior.first_sd.reshape(-1, 1) >= 1
    left, share = system.forward(
        np.hstack([system.whiten(np.column_stack([-system.raw_residuals, system.raw_columns])), of_prior])
    )
    errors, by_param, of_prior = np.split(left[own], [1, -model.n_states], axis=1)
    errors, sd = errors[:, 0], 1 / np.maximum(share * system.weighting.scale, 1e-100)[own]
    unwritten = np.zeros(len(model.grid), bool)
    unwritten[model.grid.steps + 1] = model.state_prior.ungoverned.all(axis=1)
    kept = (row_squares(of_prior) < _FROM_PRIOR) & ~unwritten[model.row_nodes[own]] & (share[own] > 1e-9)
    kept &= np.concatenate([sites.slip_probability for sites in posterior.sites]) < 0.5
    slopes = _unconstrained(posterior, model.blocks.spread(by_param, model.row_segments[own]))
    slopes = _with_noises(system, slopes, errors, sd, kept) if with_noises else slopes
    kept &= row_squares(slopes) < _FROM_PARAMETERS

    found = []
    for sites, rows in zip(posterior.sites, model.series_rows, strict=True):
        part = slice(rows.start - own.start, rows.stop - own.start)
        centre = sites.working.values - (errors * sd)[part]
        variance = np.maximum(sd[part] ** 2 - sites.variance, 1e-12 * sites.variance)
        scores, sharpness = quantile_residuals(sites, centre, variance, random)
        used = np.flatnonzero(kept[part] & np.isfinite(scores))
        level = centre + scores * np.sqrt(variance + sites.honest_variance)
        segment, time = sites.series.segment[used], sites.series.time[used]
        blur = np.median(sites.fitted.variance) / (
            1 if sites.series.density.log_link else np.mean(sites.fitted.mean**2)
        )
        weighted = sparse.diags_array(sharpness[used]) @ slopes[part][used]
        found.append(OneStep(used, segment, time, scores[used], centre[used], level[used], weighted, float(blur)))
    return found


def _unconstrained(posterior: Posterior, by_param: Matrix) -> Matrix:
    """The errors' slopes along the directions in which the parameters were free, each one standard error long.

    A curve that is held flat by its shape, or a rate at its bound, has taken nothing out of the errors.
    """
    known, root = posterior.model.parameters, posterior._curvature.root
    slopes, normals = by_param @ root, known.constraints @ root
    slack = (known.constraints @ posterior.params - known.bounds) / np.sqrt(row_squares(normals))
    if not (binding := np.flatnonzero(slack < _BINDING)[:_MOST_BINDING]).size:
        return slopes
    normals = dense(normals[binding])
    moved = normals.any(axis=0)
    axes = orth(normals[:, moved].T / np.linalg.norm(normals, axis=1), rcond=1e-6)
    free = dense(slopes[:, np.flatnonzero(moved)])
    return _side_by_side(slopes[:, np.flatnonzero(~moved)], free - free @ axes @ axes.T)


def _side_by_side(slopes: Matrix, more: Floats) -> Matrix:
    if sparse.issparse(slopes):
        return sparse.hstack([sparse.csr_array(slopes), sparse.csr_array(more)], "csr")
    return np.hstack([slopes, more])


def _with_noises(system: Linearised, slopes: Matrix, errors: Floats, sd: Floats, kept: Mask) -> Matrix:
    """With further columns for the unknown noises, whose balance sets how far a prediction follows the data."""
    model, weighting = system.model, system.weighting
    own, columns = slice(model.step_rows.stop, model.first_rows.start), []
    for shares in weighting.shares[:, : model.variance_slices[-1].start].T:
        scale = weighting.scale / np.sqrt(1 + _NUDGE * shares)
        nudged = replace(system, weighting=weighting._replace(scale=scale))
        left, share = nudged.forward(-nudged.whiten(system.raw_residuals)[:, None])
        ratio = 1 / (share * scale)[own] / sd
        columns.append(np.where(kept, [errors - left[own, 0] * ratio, np.log(ratio)], 0.0) / _NUDGE)
    if not columns:
        return slopes
    of_mean, of_sd = np.transpose(columns, (1, 2, 0))
    free = of_mean - slopes @ (slopes.T @ of_mean)
    information = of_mean.T @ free + 2 * of_sd.T @ of_sd + np.eye(len(columns)) / _LOG_VARIANCE_SD**2
    sizes, axes = np.linalg.eigh(information)
    return _side_by_side(slopes, free @ axes / np.sqrt(np.maximum(sizes, _LOG_VARIANCE_SD**-2)))


def quantile_residuals(
    sites: WorkingValues, centre: Floats, variance: Floats, random: np.random.Generator
) -> tuple[Floats, Floats]:
    """Of values whose observed function is predicted to be normal, with this `centre` and `variance`.

    With them comes the correlation of each with what it would be if the value were not rounded or censored.
    """
    y, density = sites.series.values, sites.series.density
    scores = (sites.working.values - centre) / np.sqrt(variance + sites.honest_variance)
    limit, lower, upper = getattr(density, "detection_limit", None), np.zeros(len(y)), np.zeros(len(y))
    if isinstance(density, NegativeBinomial):
        _, unit, clumping = np.broadcast_arrays(y, *density.variance.coefficients(sites.dispersions)[1:])
        unit, size = np.maximum(unit, y / _NORMAL_CATCH + 1e-300), 1 / np.maximum(clumping, 1 / _POISSON_SIZE)
        mean, sd = (
            (centre - np.log(unit), np.sqrt(variance)) if density.log_link else (centre, np.sqrt(variance)) / unit
        )
        lower, upper = (count_below(y / unit + k, size, mean, sd, density.log_link) for k in (0, 1))
        rounded = np.ones(len(y), bool)
    elif (rounded := (y == 0) & (limit is not None)).any():
        constant, linear, square = density.variance.coefficients(sites.dispersions)
        mean = np.maximum(centre, 0) * (not density.log_link)
        total = variance + constant + linear * mean + square * mean**2
        upper = ndtr(((np.log(limit) if density.log_link else limit) - centre) / np.sqrt(total))  # type: ignore
    drawn = ndtri(np.clip(lower + (upper - lower) * random.random(len(y)), _TAIL, 1 - _TAIL))
    rounded &= (np.abs(drawn) < -ndtri(2 * _TAIL)) | (scores / drawn < 1)  # further out, the normal error says how far
    return np.where(rounded, drawn, scores), np.sqrt(np.maximum(1 - rounded * (upper - lower) ** 2, 0))


def count_below(catch: Floats, size: Floats, mean: Floats, sd: Floats, log_link: bool) -> Floats:
    """That a negative binomial count is below `catch`, if its mean, or the log of that, is normal.

    That is the chance that the mean is below G, a gamma variable of shape `catch` over one of shape `size` and mean 1.
    The quadrature runs over the narrower of the two, across which the other's distribution function is smooth.
    """
    shape = np.maximum(catch, 1e-3)
    width = np.sqrt(1 / shape + 1 / size)
    logs = np.log(shape) + np.multiply.outer(_NODES, width * (1 + 0.5 / np.maximum(shape, 1)))
    weights = softmax(shape * logs - (shape + size) * np.log1p(np.exp(logs) / size), axis=0)
    found = np.sum(weights * ndtr(((logs if log_link else np.exp(logs)) - mean) / sd), axis=0)
    sharp = sd < width * (1 if log_link else shape)
    nodes, weights = _HERMITE
    means = mean[sharp] + np.multiply.outer(nodes, sd[sharp])
    means = np.exp(means) if log_link else np.maximum(means, 0)
    found[sharp] = weights @ betainc(size[sharp], shape[sharp], size[sharp] / (size[sharp] + means)) / weights.sum()
    return np.where(catch > 0, found, 0.0)
