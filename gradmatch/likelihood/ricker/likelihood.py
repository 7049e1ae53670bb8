"""The seasonal Ricker likelihood, and a start for its search.

    log X[t] = log X[t-1] + growth(X[t-1]) + season(date[t]) + noise

A point is the growth's parameters, the sine and cosine of each harmonic, and log sigma.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.optimize import least_squares

from gradmatch.core.arrays import Floats, Indices, Mask
from gradmatch.core.errors import FitError, InputError
from gradmatch.inference.maximising import Surface
from gradmatch.inference.normal import log_normal_between, log_normal_density
from gradmatch.likelihood.ricker.gaps import cross, grid
from gradmatch.likelihood.ricker.growth import Growth
from gradmatch.likelihood.time_grid import harmonics

_EDGE = 1e-9  # the chance of a path in the grid's outermost panels, below which widening changes no printed digit


@dataclass(frozen=True)
class Series:
    """A value for each step. `z` is the log count: NaN if missed, and `limit` if `below` it."""

    z: Floats
    below: Mask
    phase: Floats  # of the season, in periods
    longest: float  # runs of more steps than this are not scored
    limit: float
    rounded: bool = False  # whether a count stands for every size that rounds to it

    @cached_property
    def limits(self) -> Floats:
        """The least and greatest log size that each count stands for."""
        limits = np.column_stack([self.z, self.z])
        if self.rounded:
            limits += np.log1p(np.outer(np.exp(-np.maximum(self.z, 0)), [-0.5, 0.5]))
        limits[self.below] = -np.inf, self.limit
        return limits

    @cached_property
    def runs(self) -> Indices:
        """The first and last step of each stretch that is scored, given its first count."""
        seen = np.flatnonzero(~np.isnan(self.z))
        ends = seen[~self.below[seen] | (seen == seen[-1])]
        runs = np.column_stack([ends[:-1], ends[1:]])
        return runs[runs[:, 1] - runs[:, 0] <= self.longest]

    @cached_property
    def scored(self) -> Mask:
        inside = np.zeros(len(self.z) + 1)
        np.add.at(inside, self.runs + 1, [1, -1])
        return (np.cumsum(inside)[:-1] > 0) & ~np.isnan(self.z)


@dataclass(frozen=True)
class RickerLikelihood:
    series: Series
    growth: Growth
    order: int
    widenings: tuple[int, ...] = (1, 2, 4, 8)  # of the grid's margins, tried in turn

    @cached_property
    def names(self) -> list[str]:
        return [*self.growth.start, *(f"{f}{k + 1}" for k in range(self.order) for f in ("sin", "cos")), "sigma"]

    @cached_property
    def waves(self) -> Floats:
        return harmonics(self.series.phase, self.order)

    def split(self, point: Floats) -> tuple[Floats, Floats, float]:
        """The growth's parameters, the season at each step, and sigma."""
        size = len(self.growth.start)
        return point[:size], self.waves @ point[size:-1], float(np.exp(point[-1]))

    def mean(self, z: Floats, values: Floats) -> Floats:
        mean = z + self.growth(np.exp(np.clip(z, -600, 600)), values)
        return np.clip(np.where(np.isnan(mean), -1e100, mean), -1e100, 1e100)

    def evaluate(self, point: Floats) -> tuple[Floats, Floats, float]:
        """Each step's log-likelihood, the gradient of their sum, and the chance that the grid was too narrow."""
        series, (values, shifts, sigma) = self.series, self.split(point)
        z, runs = series.z, series.runs
        direct = (runs[:, 1] - runs[:, 0] == 1) & ~series.below[runs[:, 1]]
        means, ends = self.mean(z[runs[:, 0]], values), runs[direct, 1]
        conditional, shift_slopes, slopes = np.zeros(len(z)), np.zeros(len(z)), np.zeros(len(runs))
        nodes, node_slopes, sigma_slope, edge = np.empty(0), np.empty(0), 0.0, 0.0
        if not direct.all():
            crossed = self._cross(runs[~direct], means[~direct], values, shifts, sigma)
            if crossed is None:
                return conditional - np.inf, 0 * point, 1.0
            nodes, conditional, slopes[~direct], node_slopes, shift_slopes, sigma_slope, edge = crossed
        low, high = (series.limits[ends].T - means[direct] - shifts[ends]) / sigma
        if series.rounded:
            conditional[ends] = log_normal_between(low, high)
            at_low, at_high = (np.exp(log_normal_density(end) - conditional[ends]) for end in (low, high))
            mean_score, sigma_score = at_low - at_high, low * at_low - high * at_high
        else:
            conditional[ends], mean_score, sigma_score = log_normal_density(low) - point[-1], low, low**2 - 1
        shift_slopes[ends] = slopes[direct] = mean_score / sigma
        places, influence = np.concatenate([z[runs[:, 0]], nodes]), np.concatenate([slopes, node_slopes])
        growth_slopes = influence[influence != 0] @ self.growth.slopes(
            np.exp(np.clip(places[influence != 0], -600, 600)), values
        )
        gradient = np.hstack([growth_slopes, shift_slopes @ self.waves, sigma_slope + sigma_score.sum()])
        return conditional, gradient, edge

    @property
    def surface(self) -> Surface:
        """The log-likelihood of the log counts."""

        def total(point: Floats) -> tuple[float, Floats]:
            conditional, gradient, _ = self.evaluate(point)
            return float(np.fmax(conditional.sum(), -np.inf)), gradient

        return Surface(total)

    def _cross(self, runs: Indices, means: Floats, values: Floats, shifts: Floats, sigma: float) -> Any:
        """Widen the grid until the paths that matter lie inside it."""
        series, swing, result = self.series, np.abs(shifts).max(), None
        ends, longest = series.z[runs], np.diff(runs).max()
        # A path can rise unseen only while counts are missed, but it can sink for as long as it is below the limit.
        missed = np.diff(np.flatnonzero(~np.isnan(series.z))).max()
        down, up = 3 * swing + sigma * (9 + 3 * np.sqrt([longest, min(longest, missed)]))
        if series.below[-1]:  # no later count draws the last run back, so it spreads and drifts freely
            steps, deep = np.diff(runs[-1])[0], np.array([series.limit - down])
            drift = np.clip(self.mean(deep, values) - deep, -sigma, 0)[0]
            down = max(down, 3 * swing + sigma * (9 + 7 * np.sqrt(steps)) - drift * steps)
        for widening in self.widenings:
            low, high = ends.min() - down * widening, ends.max() + up * widening
            made = grid(lambda z: self.mean(z, values), low, high, sigma, series.limit, swing + 8 * sigma)
            if made is None:
                break
            nodes, weights = made
            onward = self.mean(nodes, values)
            found = cross(runs, series.limits, series.below, means, shifts, sigma, nodes, weights, onward, series.limit)
            result = nodes, *found
            if found[-1] < _EDGE:
                break
        return result

    def start(self) -> tuple[Floats, Floats]:
        """Least squares with the gaps bridged by straight lines in the log, and axes from its standard errors."""
        series, runs, size = self.series, self.series.runs, len(self.growth.start)
        seen = np.flatnonzero(~np.isnan(series.z))
        z = np.interp(np.arange(len(series.z)), seen, series.z[seen] - series.below[seen])
        lengths = runs[:, 1] - runs[:, 0]
        firsts = np.cumsum(lengths) - lengths
        steps = np.repeat(runs[:, 0] + 1 - firsts, lengths) + np.arange(lengths.sum())
        x = np.exp(z[steps - 1])

        def pooled(each: Floats) -> Floats:
            return (np.add.reduceat(each, firsts).T / np.sqrt(lengths)).T

        def misfit(point: Floats) -> Floats:
            return pooled(self.growth(x, point[:size]) + self.waves[steps] @ point[size:] - np.diff(z)[steps - 1])

        def design(point: Floats) -> Floats:
            return pooled(np.hstack([self.growth.slopes(x, point[:size]), self.waves[steps]]))

        point = np.array([*self.growth.start.values(), *[0.0] * 2 * self.order])
        if not np.isfinite(misfit(point)).all():
            raise InputError("The growth function is not finite at its starting values. Change start.")
        if self.growth.function is not None:
            point = least_squares(misfit, point, design, x_scale="jac").x
        norms = np.maximum(np.abs(design(point)).max(axis=0), 1e-300)
        left, sizes, right = np.linalg.svd(design(point) / norms, full_matrices=False)
        if not sizes[-1] > 1e-8 * sizes[0]:
            tied = [name for name, part in zip(self.names, right[-1], strict=False) if abs(part) > 0.01]
            raise FitError(f"These counts cannot determine {' and '.join(tied)}. Use fewer harmonics or parameters.")
        inverse = right.T / sizes / norms[:, None]
        if self.growth.function is None:
            point -= inverse @ left.T @ misfit(point)
        sigma = np.sqrt(np.mean(misfit(point) ** 2))
        if not sigma > 1e-9:
            raise FitError("The model fits these counts exactly, so their likelihood has no maximum.")
        axes = np.pad(inverse * sigma, (0, 1))
        axes[-1, -1] = (2 * len(runs)) ** -0.5
        return np.append(point, np.log(sigma)), axes

    def simulated(self, point: Floats, random: np.random.Generator) -> Self:
        """The same model for a new series from the same first count, with the same gaps and detection limit."""
        series, (values, shifts, sigma) = self.series, self.split(point)
        z = shifts + sigma * random.normal(size=len(shifts))
        z[0] = series.z[0]
        if list(self.growth.start) == ["beta"] and self.growth.function is None:
            z = np.cumsum(z) + values[0] * np.arange(len(z))
        else:
            with np.errstate(all="ignore"):
                for t in range(1, len(z)):
                    z[t] += self.mean(z[t - 1 : t], values)[0]
        z[np.isnan(series.z)] = np.nan
        below = (z < series.limit) & (np.arange(len(z)) > 0)
        return replace(self, series=replace(series, z=np.where(below, series.limit, z), below=below))
