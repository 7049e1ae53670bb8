"""Climbing from several starts, and judging whether they reached the top.

Starts that lie close together, and far from the maximum, can agree and yet be wrong: one parameter
makes up for another's bad start until the likelihood hardly depends on either. So a search that has
travelled far is begun again, from its end and from its end with each far-travelled parameter put back.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from gradmatch.core.arrays import Floats, Indices
from gradmatch.core.errors import FitError
from gradmatch.core.parallel import in_threads
from gradmatch.core.progress import stage
from gradmatch.core.seeds import child_seed
from gradmatch.data.counts import Counts
from gradmatch.likelihood.particle.filtering import evaluate
from gradmatch.likelihood.particle.if2 import Parametrisation, Schedule, iterate, settled
from gradmatch.likelihood.particle.newton import newton

# Log-likelihoods this close, beyond their Monte Carlo error, are one maximum: a 95% interval drops as far.
_AGREEMENT = 2.0
# A search whose gradient promises less than this has converged. It is 2 in AIC, which decides nothing.
_SHORTFALL = 1.0
# Perturbed filters this close in log-likelihood are taken to be on one hill: they differ by half that by chance.
_SAME_HILL = 10.0
# How often `polish` takes its Newton steps before it gives up.
_ROUNDS = 3
# On the transformed scale; about a sevenfold change in a positive parameter.
_FAR = 2.0
_NOT_REACHED = (
    "so the maximum may not have been reached. "
    "Use more particles, iterations or starts (in a comparison, more effort), and look at the traces."
)


class Candidate(NamedTuple):
    """A point, and its log-likelihood from fresh filters: minus infinity if they died."""

    point: Floats
    loglik: float
    error: float


@dataclass(frozen=True, eq=False)
class SearchOutcome:
    """`warning` is empty if the search converged. `shares` is each row's share of a filter's particles."""

    estimate: Floats
    shares: Floats
    traces: tuple[Floats, ...]
    warning: str
    loglik: float = np.nan


@dataclass(frozen=True, eq=False)
class Search:
    """What a fit holds constant while it looks for the maximum."""

    scale: Parametrisation
    counts: Counts
    schedule: Schedule
    newton_steps: int
    final_particles: int
    workers: int

    def polish(self, points: list[Floats], seed: int) -> SearchOutcome:
        """For starts known to be good: one run of Newton steps from their mean, until the gradient vanishes."""

        def start(k: int) -> tuple[Floats, Floats]:
            return iterate(self.scale, points[k], self.counts, early, child_seed(seed, 1, k))

        early = replace(self.schedule, particles=max(self.schedule.particles // 2, 2))
        traces, each = zip(*in_threads(start, range(len(points)), self.workers), strict=True)
        shares = np.mean(each, axis=0)
        heights = np.array([np.median(trace[len(trace) // 2 :, 0]) for trace in traces])
        reached: Any = np.mean([settled(traces[k]) for k in np.flatnonzero(heights >= heights.max() - _SAME_HILL)], 0)
        options: Any = {"particles": self.schedule.particles, "shares": shares, "workers": self.workers}
        for attempt in range(_ROUNDS):
            steps = max(self.newton_steps // 2, 2) if attempt else self.newton_steps
            own = child_seed(seed, 6, attempt)
            reached = newton(self.scale, reached, self.counts, steps=steps, seed=own, **options)
            if reached.shortfall < _SHORTFALL:
                return SearchOutcome(reached.point, shares, traces, "")
        warning = f"The log-likelihood could still rise by about {reached.shortfall:.1f}, {_NOT_REACHED}"
        return SearchOutcome(reached.point, shares, traces, warning)

    def run(self, points: list[Floats], seed: int, restarts: int) -> SearchOutcome:
        """Take every start to the top, and compare them."""
        best = latest = self._round(points, seed)
        far = self._travelled(points, latest.estimate)
        for restart in range(restarts):
            if not far.size:
                break
            end = latest.estimate
            put_back = [np.where(np.arange(len(end)) == k, points[0], end) for k in far]
            latest = self._round([end, *put_back], child_seed(seed, 8, restart))
            if latest.loglik > best.loglik:
                best = latest
            elif latest.loglik > best.loglik - _AGREEMENT and not latest.warning:
                best = replace(best, warning="")  # a second search has come to the same height
            far = self._travelled([end], latest.estimate)
        if restarts and far.size and not best.warning:
            warning = (
                f"After {restarts} restarts, {' and '.join(self.scale.names[k] for k in far)} still moved a long way. "
                "The search may be on a plateau, or the counts may not determine them. Try other starts."
            )
            return replace(best, warning=warning)
        return best

    def _travelled(self, starts: list[Floats], end: Floats) -> Indices:
        """The parameters that ended far from every start."""
        return np.flatnonzero(self.scale.free & (np.abs(end - starts).min(axis=0) > _FAR * self.scale.steps))

    def score(self, point: Floats, particles: int, seed: int, shares: Floats | None) -> Candidate:
        model, particles = self.scale.at(point), max(particles, 2)
        try:
            filtered = evaluate(model, self.counts, particles=particles, replicates=3, seed=seed, shares=shares)
        except FitError:
            return Candidate(point, -np.inf, 0.0)
        return Candidate(point, filtered.loglik, filtered.error)

    def ascend(
        self, start: Floats, seed: int, newton_seed: int, advance: Callable[[int], None] = lambda _: None
    ) -> tuple[Floats, Floats, list[Floats]]:
        """The trace and the shares of `iterate`; and its estimate, followed by where any Newton steps take that."""
        trace, shares = iterate(self.scale, start, self.counts, self.schedule, seed, advance)
        ends = [settled(trace)]
        if steps := self.newton_steps:
            options: Any = {"particles": self.schedule.particles, "shares": shares, "steps": steps, "advance": advance}
            ends.append(newton(self.scale, ends[0], self.counts, seed=newton_seed, **options).point)
        return trace, shares, ends

    def _round(self, points: list[Floats], seed: int) -> SearchOutcome:
        def score(point: Floats, shares: Floats) -> Candidate:
            return self.score(point, self.final_particles // 2, child_seed(seed, 2), shares)

        def start(k: int) -> tuple[Floats, Floats, list[Candidate]]:
            trace, own, reached = self.ascend(points[k], child_seed(seed, 1, k), child_seed(seed, 6, k), advance)
            ends = [max((score(point, own) for point in reached), key=lambda end: end.loglik)]
            if len(points) == 1:  # the run's own midpoint is then the second opinion
                ends.append(score(trace[len(trace) // 2, 1:], own))
            return trace, own, ends

        steps = self.schedule.iterations + self.newton_steps
        with stage(f"Fitting the {self.scale.model.name}", len(points) * steps) as advance:
            traces, each, ends = zip(*in_threads(start, range(len(points)), self.workers), strict=True)
            shares = np.mean(each, axis=0)
            second, first = sorted(chain(*ends), key=lambda end: end.loglik)[-2:]
            gap = 0.0 if first.loglik == second.loglik else first.loglik - second.loglik  # both may be infinite
            noise = 2 * np.hypot(first.error, second.error)
            if gap < _AGREEMENT + min(noise, _AGREEMENT):
                # Two ends on one hill miss its top in different directions, so their midpoint is usually higher.
                middle = score((first.point + second.point) / 2, shares) if len(points) > 1 else first
                best = middle if middle.loglik > first.loglik - np.hypot(middle.error, first.error) else first
                return SearchOutcome(best.point, shares, traces, "", best.loglik)
        rivals = "The best two starts differ" if len(points) > 1 else "The middle and the end of the run differ"
        cause = ", which the filters' noise alone could explain" if gap < _AGREEMENT + noise else ""
        warning = f"{rivals} by {gap:.1f} in log-likelihood{cause}, {_NOT_REACHED}"
        return SearchOutcome(first.point, shares, traces, warning, first.loglik)
