"""Profile likelihood with Monte Carlo error (Ionides, Breto, Park, Smith and King 2017).

A noisy profile is smoothed, and its cutoff is raised by the share of the maximum's uncertainty that
comes from the simulation instead of from the data.

A standard deviation near zero needs care. On the log scale its profile is a plateau that ends in a
cliff, which no parabola follows. And a search cannot climb off that plateau, so the profiles of the
other parameters would take it as known to be zero, and come out too narrow.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import chdtri, expit, logit

from gradmatch.core.arrays import Floats
from gradmatch.core.errors import FitError
from gradmatch.core.parallel import in_threads
from gradmatch.core.progress import stage
from gradmatch.core.seeds import child_seed
from gradmatch.likelihood.particle.search import Candidate, Search

FORWARD: dict[str, Any] = {"none": np.asarray, "log": np.log, "logit": logit}
BACK: dict[str, Any] = {"none": np.asarray, "log": np.exp, "logit": expit}
# The share of the points in each local fit, as in the paper; and the fewest, which is twice a parabola's terms.
WIDE_SPAN, _FEWEST = 0.75, 6
# A smoother that misses the points by more than this, beyond their error, moves a limit by over a twentieth.
_MISFIT = 0.2
# The profile is followed out until it has fallen this far beyond the cutoff, so that points lie on both sides of it.
_BEYOND = 2.5
# Distances from the estimate on the transformed scale. Each stride is short enough for the last point to be a start.
_OFFSETS = (0.1, 0.2, 0.4, 0.8, 1.4, 2.2, 3.2, 4.4)
_NEWTON_STEPS = 3
# Two starts closer than this, on the log scale, lead to the same end: the Newton steps reach further.
_APART = 0.5
# A log-likelihood runs low by half its variance. That starts to matter at the first error, and is 0.3 at the second.
_NOISY, TOO_NOISY = 0.4, 0.8


def _local_quadratic(x: Floats, y: Floats, centre: float, span: float) -> tuple[Floats, Floats]:
    """Coefficients in ``x - centre`` under tricube weights, and their covariance."""
    distance = np.abs(x - centre)
    reach = np.sort(distance)[min(len(x) - 1, max(_FEWEST - 1, int(span * len(x))))] * 1.001
    weights = np.clip(1 - (distance / reach) ** 3, 0, None) ** 3
    design = np.vander(x - centre, 3, increasing=True)
    smoother = np.linalg.pinv(design * np.sqrt(weights)[:, None]) * np.sqrt(weights)
    leftover = np.eye(len(x)) - design @ smoother
    variance = weights @ (leftover @ y) ** 2 / max(weights @ np.sum(leftover**2, axis=1), 1e-12)
    return smoother @ y, variance * smoother @ smoother.T


def adjusted_interval(
    x: Floats, y: Floats, level: float, span: float = WIDE_SPAN, error: float = 0.0
) -> tuple[Floats, Floats, float, tuple[float, float]]:
    """A grid, the smoothed profile on it, the cutoff, and the interval, infinite where it does not close.

    A `span` of zero is for a profile that is no parabola: its points are joined by a curve with one peak.
    The highest of them is then too high by about their `error`, and the cutoff is lowered by that.
    """
    grid, extra = np.linspace(x.min(), x.max(), 401 if span else 2001), 0.0
    if span:
        smooth = np.array([_local_quadratic(x, y, centre, span)[0][0] for centre in grid])
        (_, slope, bend), covariance = _local_quadratic(x, y, grid[smooth.argmax()], span)
        if bend < 0 and 0 < smooth.argmax() < len(grid) - 1:
            change = np.array([0, -1 / (2 * bend), slope / (2 * bend**2)])  # of the peak's place, by coefficient
            extra = -bend * change @ covariance @ change
    else:
        # A point can fall short of its maximum by far more than it can exceed it, so dips are filled in.
        unimodal = np.minimum(np.maximum.accumulate(y), np.maximum.accumulate(y[::-1])[::-1])
        smooth, extra = PchipInterpolator(x, unimodal)(grid), error / chdtri(1, 1 - level)
    cutoff = smooth.max() - chdtri(1, 1 - level) * (0.5 + extra)
    inside = np.flatnonzero(smooth >= cutoff)
    lower = grid[inside[0]] if inside[0] > 0 else -np.inf
    return grid, smooth, float(cutoff), (lower, grid[inside[-1]] if inside[-1] < len(grid) - 1 else np.inf)


def _on_ridge(ridge: Mapping[float, Floats], x: float) -> Floats:
    """Where the points fitted so far lead: between the two around `x`, or on from the farthest on its side."""
    known = np.array(sorted(ridge))
    if len(known) == 1:
        return ridge[known[0]]
    if known[0] <= x <= known[-1]:
        return np.array([np.interp(x, known, column) for column in zip(*map(ridge.__getitem__, known), strict=True)])
    edge = known[0] if x < known[0] else known[-1]
    # A base as long as the stride keeps the points' noise from growing.
    base = min(known[known != edge], key=lambda other: abs(abs(other - edge) - abs(x - edge)))
    return ridge[edge] + (ridge[edge] - ridge[base]) * min(abs((x - edge) / (edge - base)), 1)


@dataclass
class _Tracer:
    """The points of one profile so far, by the transformed value of the parameter `name`.

    A point that falls short of its maximum narrows the interval. So the profile is followed outwards
    along its ridge, each climb ends with Newton steps, and a noisy point is given more particles.
    """

    search: Search
    name: str
    drop: float
    edges: Floats
    seed: int
    points: dict[float, Candidate] = field(default_factory=dict)

    @property
    def centre(self) -> float:
        scale = self.search.scale
        return float(scale.point(scale.model)[scale.names.index(self.name)])

    def fall(self, x: float) -> float:
        return min(max(point.loglik for point in self.points.values()) - self.points[x].loglik, 1e4)

    def add(self, places: Any) -> None:
        fresh = [x for x in dict.fromkeys(map(float, places)) if x not in self.points]
        found = in_threads(self._maximise, list(enumerate(fresh, start=len(self.points))), self.search.workers)
        self.points.update(zip(fresh, found, strict=True))

    def _maximise(self, task: tuple[int, float]) -> Candidate:
        (number, x), whole = task, self.search.scale
        scale = whole.holding(self.name, float(BACK[whole.model._transforms[self.name]](x)))
        search, seeds = replace(self.search, scale=scale), [child_seed(self.seed, number, k) for k in range(3)]
        ridge = {place: each.point for place, each in self.points.items() if np.isfinite(each.loglik)}
        ridge = ridge or {self.centre: whole.point(whole.model)}
        # A leap off a plateau says nothing of the next step, so such a parameter is not extrapolated.
        nearest = ridge[min(ridge, key=lambda place: abs(place - x))]
        start = np.where(np.isfinite(self.edges), nearest, _on_ridge(ridge, x))
        start = np.where(scale.free, start, scale.point(scale.model))
        if not scale.free.any():
            return self._score(search, start, seeds[1], None)
        raised, ends = np.where(scale.free & np.isfinite(self.edges), self.edges, start), []
        for point in [start, raised] if np.abs(raised - start).max() > _APART else [start]:
            _, shares, reached = search.ascend(point, seeds[0], seeds[2])
            ends += [self._score(search, end, seeds[1], shares) for end in reached]
        return max(ends, key=lambda end: end.loglik)

    def _score(self, search: Search, point: Floats, seed: int, shares: Floats | None) -> Candidate:
        hopeless = max((each.loglik for each in self.points.values()), default=-np.inf) - 4 * self.drop
        found = search.score(point, search.final_particles // 3, seed, shares)
        if found.error < _NOISY or found.loglik < hopeless:
            return found
        return search.score(point, 8 * search.final_particles // 3, seed, shares)

    def explore(self) -> tuple[float, float]:
        """Go out on each side until the profile has fallen far enough, fill in, and return the ends."""
        centre, k = self.centre, self.search.scale.names.index(self.name)
        offsets = self.search.scale.steps[k] * np.array([0, *_OFFSETS])
        paths = [centre - offsets, np.unique([centre, *(max(centre, self.edges[k] - 1) + offsets)])]
        self.add([centre])
        reached = [0, 0]
        while sides := [
            s for s in (0, 1) if reached[s] < len(paths[s]) - 1 and self.fall(paths[s][reached[s]]) < self.drop
        ]:
            reached = [n + (side in sides) for side, n in enumerate(reached)]
            self.add([paths[side][reached[side]] for side in sides])
        ends = []
        for path, n in zip(paths, reached, strict=True):
            inner, outer = path[max(n - 1, 0)], path[n]
            if self.fall(outer) < self.drop:
                ends.append(outer)
                continue
            # The root of a parabola's fall is a straight line, so this is about where the fall is enough.
            ends.append(np.interp(self.drop**0.5, np.sqrt([self.fall(inner), self.fall(outer)]), [inner, outer]))
            level = [x for x in path[:n] if self.fall(x) < self.drop / 10] or [centre]
            self.add(np.linspace(level[-1], ends[-1], 5))
        return ends[0], ends[1]


def trace_profile(
    search: Search, name: str, values: Floats | None, level: float, seed: int
) -> tuple[Floats, Floats, float, float]:
    """Values of one parameter, the log-likelihood at each with the others refitted, its largest error, and a span."""
    scale, schedule, transform = search.scale, search.schedule, search.scale.model._transforms[name]
    drop = chdtri(1, 1 - level) / 2 + _BEYOND
    scale.calibrate(search.counts, schedule.particles, seed)
    short = replace(schedule, iterations=max(4, schedule.iterations // 4), perturbation=schedule.perturbation / 2)
    with stage(f"Profiling {name}"):
        edges = scale.plateau_edges(search.counts, search.final_particles, seed)
        tracer = _Tracer(replace(search, schedule=short, newton_steps=_NEWTON_STEPS), name, drop, edges, seed)
        lower, upper = tracer.explore() if values is None else (-np.inf, np.inf)
        outwards = sorted([] if values is None else FORWARD[transform](values), key=lambda x: abs(x - tracer.centre))
        for k in range(0, len(outwards), 2):
            tracer.add(outwards[k : k + 2])
    kept = [(x, each.loglik, each.error) for x, each in sorted(tracer.points.items()) if lower <= x <= upper]
    x, y, errors = np.array([each for each in kept if np.isfinite(each[1])]).reshape(-1, 3).T
    if len(x) < _FEWEST:
        raise FitError(f"The likelihood is zero at all but {len(x)} values of {name}. Choose other values.")
    near, typical = y > y.max() - 2 * drop, errors[x >= tracer.centre].max(initial=0)
    if transform == "log" and typical < TOO_NOISY < errors[near].max():
        # Filters collapse as an observation error nears zero. That fall is the filter's, and must not set a limit.
        sound = x > x[errors > TOO_NOISY].max()
        x, y, errors, near = (each[sound] if sound.sum() >= _FEWEST else each for each in (x, y, errors, near))
    misses = np.array([_local_quadratic(x, y, place, WIDE_SPAN)[0][0] for place in x]) - y
    parabolic = np.mean(misses[near] ** 2) < _MISFIT**2 + 4 * np.mean(errors[near] ** 2)
    closed = max(y[0], y[-1]) < y.max() - (drop - _BEYOND)
    return BACK[transform](x), y, float(np.nanmax(errors[near], initial=0)), WIDE_SPAN if parabolic and closed else 0.0
