"""The process noise and the sampling error that a refinement found, for its replicates and its forecasts.

A refinement knows the noise that multiplies each rate only by its mean of 1, its variance and its autocorrelation. An
autoregressive gamma process has just those, is never negative, and returns to its mean in a straight line, as the fit
assumes. Many paths are drawn at once if the arrays have a last axis for them.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.dynamics.delay import ADDED, BIRTH_FACTOR, DEATH_FACTOR, DEMOGRAPHIC, NO_DRIVE, PER_CAPITA
from gradmatch.inference.autocorrelation import autoregression
from gradmatch.rates.records.refinement import Refinement

_LEAST_VARIANCE = 1e-12  # a gamma distribution needs some
_SETS_OF_ERRORS = 100  # draws of the sampling error's size, among which the paths are shared


def noise_sds(found: Refinement) -> Floats:
    """Of the noise in births (or growth), that in deaths, the background noise and the demographic noise, in a step."""
    births, deaths = (*found.process_noise, 0.0)[:2]
    return np.array([births, deaths, found.background_noise, np.sqrt(found.demographic_noise / found.step)])


def draw_drive(
    found: Refinement, sds: Floats, steps: int, random: np.random.Generator, last: Floats | None = None
) -> Floats:
    """The solver's drive for so many steps of the refinement's grid, with these `noise_sds`.

    `last` holds the standardised noises of the step before. By default nothing is known of them.
    """
    correlation, variances = found.noise_correlation, sds[:2] ** 2 + _LEAST_VARIANCE
    normals = np.sqrt(1 - correlation**2) * random.standard_normal((steps, 3, *sds.shape[1:]))
    if correlation:
        last = _stationary(found, sds, random) if last is None else last
        normals[0] += correlation * last
        normals = autoregression(normals.reshape(steps, -1), correlation).reshape(normals.shape)
    drive = np.multiply.outer(np.tile(NO_DRIVE, (steps, 1)), np.ones(sds.shape[1:]))
    drive[:, ADDED], drive[:, DEMOGRAPHIC] = sds[2] * normals[:, 2], sds[3] * normals[:, 2]
    if len(found.process_noise) == 1:
        drive[:, PER_CAPITA] = sds[0] * normals[:, 0]
    elif correlation and last is not None:
        for k, column in enumerate((BIRTH_FACTOR, DEATH_FACTOR)):
            before = np.maximum(1 + last[k] * np.sqrt(variances[k]), 0)
            drive[:, column] = _autoregressive_gamma(before, variances[k], correlation, steps, random)
    else:
        drive[:, [BIRTH_FACTOR, DEATH_FACTOR]] = random.gamma(1 / variances, variances, (steps, *variances.shape))
    return drive


def _autoregressive_gamma(
    factor: Any, variance: Any, correlation: float, steps: int, random: np.random.Generator
) -> list[Any]:
    """The values that follow `factor` (Gourieroux and Jasiak 2006)."""
    scale, df = variance * (1 - correlation) / 2, 2 / variance
    return [factor := scale * random.noncentral_chisquare(df, correlation * factor / scale) for _ in range(steps)]


def _stationary(found: Refinement, sds: Floats, random: np.random.Generator) -> Floats:
    """Standardised noises of one step: in births, in deaths, and the one that the rest share."""
    noises, variances = random.standard_normal(sds[:3].shape), sds[:2] ** 2 + _LEAST_VARIANCE
    if len(found.process_noise) > 1:
        noises[:2] = (random.gamma(1 / variances, variances) - 1) / np.sqrt(variances)
    return noises


def draw_last_noises(
    found: Refinement, sds: Floats, rates: Floats, total: Floats, random: np.random.Generator
) -> Floats:
    """Those of a step in which they multiplied the two `rates`, and came to `total` standard deviations in all."""
    noises = _stationary(found, sds, random)
    # Moving a draw along its regression on the total conditions it on that total.
    shares = np.vstack([rates * sds[:2], np.hypot(sds[2], sds[3] * np.sqrt(np.abs(rates).sum(axis=0)))])
    shares /= np.linalg.norm(shares, axis=0) + 1e-300
    return noises + shares * (total - np.sum(shares * noises, axis=0))


def draw_future_counts(
    found: Refinement, sd_ratios: Floats, sizes: Floats, past: Floats, rows: slice, random: np.random.Generator
) -> Floats:
    """Of `sizes` (paths, times). `past` has the fit's counts, and `rows` says which are of this group.

    `sd_ratios` (2, paths) scales the two parts of an estimated sampling error. Where the sampling differed from count
    to count, each new count is made as one of the group's own was. Slips go on as often as they came, and by the same
    factors.
    """
    counts = np.empty(sizes.shape)
    if found.sampling is None:
        for own in np.array_split(np.arange(len(sizes)), min(_SETS_OF_ERRORS, len(sizes))):
            unit, clumping = sd_ratios[:, own[0]] ** 2 * (found.sampling_variance or 0)
            counts[own] = replace(found, sampling_variance=(unit, clumping))._draw(sizes[own], random)
    else:
        like = random.choice(rows.start + np.flatnonzero(~np.isnan(past[rows])), sizes.size)
        varying = {name: value[like] for name, value in found.sampling._parameters().items() if np.ndim(value)}
        made = replace(found, sampling=replace(found.sampling, **varying))._draw(sizes.ravel(), random)
        counts = made.reshape(sizes.shape)
    if found.slip_probability is not None and found.slip_probability.any():
        used = ~np.isnan(past + found.size_se)
        chances, factors = found.slip_probability[used], (past / np.hypot(found.size, found.size_se))[used]
        slipped = random.random(sizes.shape) < chances.mean()
        counts[slipped] = sizes[slipped] * random.choice(factors, slipped.sum(), p=chances / chances.sum())
    return counts
