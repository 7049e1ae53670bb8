"""The process noise and the sampling error of a forecast's paths.

A refinement knows the noise that multiplies each rate only by its mean of 1, its variance and its autocorrelation. An
autoregressive gamma process has just those, is never negative, and returns to its mean in
a straight line, as the fit assumes.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.inference.draws import draw_sd_ratios
from gradmatch.rates.records.refinement import Refinement
from gradmatch.rates.refinement.solving import SolvedRefinement

_MOST_STEPS = 1_000_000  # of all the paths that are drawn at once, which take 40 MB
_LEAST_VARIANCE = 1e-12  # a gamma distribution needs some
_SETS_OF_ERRORS = 100  # draws of the sampling error's size, among which the paths are shared


@dataclass(frozen=True, eq=False)
class Noises:
    """A row for each path, in the units of the same fields of `found`."""

    found: Refinement
    process_noise: Floats
    background_noise: Floats
    demographic_noise: Floats
    sampling_variance: Floats

    def drives(self, rates: Floats, last: Floats, steps: int, random: np.random.Generator) -> Iterator[Floats]:
        """Each path's drive for the solver, over so many steps of the grid.

        In the step before, the noises multiplied `rates` (paths, 2), and came to `last` standard deviations in all.
        """
        for own in np.array_split(np.arange(len(last)), min(1 + len(last) * steps // _MOST_STEPS, len(last))):
            yield from self._drives(own, rates[own], last[own], steps, random)

    def _drives(self, own: np.ndarray, rates: Floats, last: Floats, steps: int, random: np.random.Generator) -> Floats:
        correlation, sd, has_delay = (
            self.found.noise_correlation,
            self.process_noise[own],
            self.process_noise.shape[1] > 1,
        )
        background, demographic = self.background_noise[own], np.sqrt(self.demographic_noise[own] / self.found.step)
        variance = np.broadcast_to(sd**2 + _LEAST_VARIANCE, rates.shape)
        factors, normals = random.gamma(1 / variance, variance), random.standard_normal((len(own), 3))
        if has_delay:
            normals[:, :2] = (factors - 1) / np.sqrt(variance)
        # Moving a draw along its regression on the total conditions it on that total.
        shares = np.column_stack([rates * sd, np.hypot(background, demographic * np.sqrt(np.abs(rates).sum(axis=1)))])
        shares /= np.linalg.norm(shares, axis=1, keepdims=True) + 1e-300
        normals += shares * (last - np.sum(shares * normals, axis=1))[:, None]
        factors, scale = np.maximum(1 + normals[:, :2] * np.sqrt(variance), 0), variance * (1 - correlation)
        drive = np.ones((len(own), steps, 5))
        for k in range(steps):
            normals = correlation * normals + np.sqrt(1 - correlation**2) * random.standard_normal(normals.shape)
            if has_delay:
                factors = random.gamma(1 / variance + random.poisson(correlation * factors / scale), scale)
                drive[:, k, :2] = factors
            drive[:, k, 3] = 0 if has_delay else sd[:, 0] * normals[:, 0]
            drive[:, k, 2], drive[:, k, 4] = background * normals[:, 2], demographic * normals[:, 2]
        return drive

    def counts(self, sizes: Floats, past: Floats, rows: slice, random: np.random.Generator) -> Floats:
        """Of `sizes` (paths, times). `past` has the fit's counts, and `rows` says which are of this group.

        Where the sampling differed from count to count, each new count is made as one of the group's own was. Slips go
        on as often as they came, and by the same factors.
        """
        found, counts = self.found, np.empty(sizes.shape)
        if found.sampling is None:
            for own in np.array_split(np.arange(len(sizes)), min(_SETS_OF_ERRORS, len(sizes))):
                unit, clumping = self.sampling_variance[own[0]]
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


def draw_noises(joint: SolvedRefinement, found: Refinement, count: int, random: np.random.Generator) -> Noises:
    posterior, every = joint.posterior, np.ones(count)
    ratios = draw_sd_ratios(posterior.log_variance_covariance / 4, count, random)
    factor = dict(zip(posterior.variances, ratios, strict=True))
    of_errors = np.column_stack([factor.get(f"series 0 power {power}", every) for power in (1, 2)])
    return Noises(
        found,
        process_noise=np.column_stack([factor[name] for name in joint.problem.curves.names]) * found.process_noise,
        background_noise=factor.get("background", every) * found.background_noise,
        demographic_noise=factor.get("demographic", every) ** 2 * found.demographic_noise,
        sampling_variance=of_errors**2 * (found.sampling_variance or 0),
    )
