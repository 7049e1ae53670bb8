"""Estimating the trajectory, the curves, their smoothness and the noise.

Each round is one Gauss-Newton step. The states are eliminated through their banded normal matrix,
which leaves a small quadratic program for the parameters; a line search then guards the step. Every
variance moves towards the maximum of the Laplace marginal likelihood, where its rows' squared
residuals equal their degrees of freedom, by at most a factor of 3 a round. The process noise is
taken as white until a score test shows that it is not.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from gradmatch.core.arrays import Floats
from gradmatch.rates.refinement.equations import Equations
from gradmatch.rates.refinement.system import RunawayError, System
from gradmatch.splines.program import Projection, nearest_point

_ROUNDS = 150
# Each noise is credited with a little misfit, so that it is never taken as exactly zero.
_DOUBT = 0.15
# Per step: a rate faster than this cannot be resolved by the grid, so the fit has run away.
_RUNAWAY = 2.5
# In standard errors, the evidence needed for correlated noise.
_EVIDENCE = 2.0
# Of the variance of the counts' changes: curves fitted with correlated noise may leave this much more of it
# unexplained than those fitted with white noise, or this much in all.
_SMALL_LOSS, _MOST_UNEXPLAINED = 0.06, 0.6

# The variance of each count, given the size; or None to estimate it.
CountVariance = Callable[[Floats], Floats] | None


@dataclass(frozen=True)
class Solution:
    """In the lattice's units.

    Attributes
    ----------
    root
        The parameters' covariance, the inverse of `curvature`, is ``root @ root.T``.
    noise, memory
        The variances by which the squared rates (with no delay, the squared size) and 1 are multiplied; and
        the noise's correlation from one step to the next.
    error
        Those by which the size and its square are, in a count's variance, if it was estimated.
    left, misfit, gradient
        The whitened columns and residuals with the states taken out, and the slope of half their squares.
    evidence
        The log marginal likelihood.
    widening
        By how much `root` may understate the errors, if the noise is correlated.
    doubts
        The standard errors of the logs of the process and the sampling variance.
    """

    x: Floats
    sd: Floats
    params: Floats
    curvature: Floats
    root: Floats
    noise: Floats
    memory: float
    error: Floats
    smoothness: Floats
    beliefs: list[Floats]
    left: Floats
    misfit: Floats
    gradient: Floats
    evidence: float
    doubts: Floats
    rounds: int
    converged: bool
    corrected: bool
    widening: float = 1.0


def solve(equations: Equations, params: Floats, variance: CountVariance, like: Solution | None = None) -> Solution:
    """Start from these parameters, and from the variances of `like` if there is one."""
    with np.errstate(all="ignore"):
        try:
            return _Run(equations, params, variance, like, corrected=True).finish()
        except RunawayError:
            # The correction can outweigh data that barely separate births from deaths.
            return _Run(equations, params, variance, like, corrected=False).finish()


class _Run:
    def __init__(
        self, equations: Equations, params: Floats, variance: CountVariance, like: Solution | None, corrected: bool
    ) -> None:
        self.equations, self.variance, self.corrected, self.warm = equations, variance, corrected, like is not None
        curves, lattice = equations.curves, equations.lattice
        self.constraints = np.pad(curves.constraints, ((0, 0), (0, 1)))
        self.bounds = curves.model.program.bounds * lattice.step / lattice.unit
        self.rounds = 0
        self.follows = np.append(0.0, np.diff(lattice.steps) == 1)
        self.x, self.params = equations.guess, self._nearest(np.eye(len(params)), params)
        self.sd, self.at = np.full(len(self.x), 0.01), equations.evaluate(self.x, self.params)
        self.blur, self.memory, self.relax = [np.zeros(len(lattice.steps))] * len(curves.names), 0.0, 1.0
        squares, self.last_move = self._squared_rates(), np.zeros(len(params))
        # Carried as mean variances, so that curves which swell for a round do not swell their own weights.
        self.noise = np.full(
            squares.shape[1], np.mean(self.at.residuals[equations.kinds[0]] ** 2) / squares.shape[1] + 1e-12
        )
        self.noise[-1] /= 10
        self.error, self.smoothness = (
            np.full(2, 0.003),
            np.full(len(curves.beliefs(self.params)), min(1, 200 / len(equations.y))),
        )
        if like is not None:
            self.noise, self.memory = like.noise * squares.mean(axis=0), like.memory
            self.error, self.smoothness = like.error, like.smoothness

    def finish(self) -> Solution:
        white, score, average = self._settle()
        if self.warm or not white.converged or not self._update_memory(score, average):
            return white
        try:
            correlated, score, average = self._settle()
        except RunawayError:
            return replace(white, widening=2.0)
        # The correlation is capped and uncertain, so allow for the long-run variance of one a standard error higher.
        inverse, memory = np.linalg.inv(average[:2, :2]), correlated.memory
        higher = np.clip(memory + inverse[0] @ score[:2] + np.sqrt(inverse[0, 0]), memory, (1 + memory) / 2)
        lasting = (1 + higher) * (1 - memory) / ((1 - higher) * (1 + memory))
        # One correlation for all the noise can be far from the truth, and the curves then leave the data.
        misses = [
            self.equations.evaluate(self.equations.guess, each.params).residuals[self.equations.kinds[0]]
            for each in (correlated, white)
        ]
        changes = np.diff(self.equations.guess)[self.equations.lattice.steps]
        unexplained, at_first = (float(each @ each / (changes @ changes)) for each in misses)
        if correlated.converged and unexplained < max(at_first + _SMALL_LOSS, _MOST_UNEXPLAINED):
            return replace(correlated, widening=float(np.sqrt(lasting)))
        ratio = lasting * np.sum((white.left @ correlated.root) ** 2) / np.sum((white.left @ white.root) ** 2)
        return replace(white, widening=float(np.sqrt(np.clip(ratio, 1.2, 9))))

    def _settle(self) -> tuple[Solution, Floats, Floats]:
        """The solution, with the score and information of `System.about_noise`."""
        first = self.rounds
        while (found := self._round(self.rounds - first + 1)) is None:
            pass
        return found

    def _nearest(self, root: Floats, target: Floats) -> Floats:
        """The allowed ``root @ z`` whose z is nearest to `target`."""
        rows = self.constraints @ root
        lengths = np.linalg.norm(rows, axis=1)
        bounds = self.bounds / lengths - self.equations.curves.model.program.leeway * np.linalg.norm(target)
        return root @ nearest_point(Projection(target, rows / lengths[:, None], bounds, root))[0]

    def _squared_rates(self) -> Floats:
        if len(self.at.rates) == 1:
            squares = self.at.sizes[0].mean(axis=1, keepdims=True) ** 2
        else:
            squares = np.column_stack(
                [rate[0].mean(axis=1) ** 2 + blur for rate, blur in zip(self.at.rates, self.blur, strict=True)]
            )
        return np.column_stack([squares + 1e-5 * squares.mean() + 1e-20, np.ones(len(squares))])

    def _prior(self) -> tuple[list[Floats], Floats, Floats]:
        """Each belief's weighted rows; all the prior's rows; and what those rows are expected to give."""
        curves, (low, high), beliefs = self.equations.curves, self.equations.lattice.lags, []
        for (k, rows), variance in zip(curves.beliefs(self.params), self.smoothness, strict=True):
            beliefs.append(np.zeros((len(rows), len(self.params))))
            beliefs[-1][:, curves.model.slices[k]] = rows / np.sqrt(variance)
        prior = np.vstack([*beliefs, np.pad(curves.anchor, ((0, 1), (0, 1)))])
        prior[-1, -1], target = 2 / (high - low) if high > low else 1.0, np.zeros(len(prior))
        target[-1] = prior[-1, -1] * (low + high) / 2
        return beliefs, prior, target

    def _round(self, rounds: int) -> tuple[Solution, Floats, Floats] | None:
        self.rounds += 1
        equations, at, params, (_, counts) = self.equations, self.at, self.params, self.equations.kinds
        squares = self._squared_rates()
        size = np.hypot(np.maximum(at.residuals[counts] + equations.y, 0), self.sd[at.index[counts, 1]])
        process, sampling = squares / squares.mean(axis=0) * self.noise, np.column_stack([size, size**2]) * self.error
        of_counts = sampling.sum(axis=1) if self.variance is None else self.variance(size)
        scale = np.concatenate([process.sum(axis=1), of_counts + 1e-9, equations.loose_variance]) ** -0.5
        system = System(
            len(self.x), scale, self.memory * self.follows, at.index, *equations.derivatives(at, self.x, params)
        )
        (solved, left), (beliefs, prior, target) = system.eliminated, self._prior()

        products, bias = left.T @ left, np.zeros(len(params))
        if self.corrected and (self.rounds > 1 or self.warm):
            rate, slope = at.rates[-1][:2] if len(at.rates) > 1 else (at.sizes[0], 1 + 0 * at.sizes[0])
            swelling = process[:, -2] / squares[:, -2] * (rate * slope).mean(axis=1) / process.sum(axis=1)
            direct, through_states = equations.bias(at, self.x, params, system.step_covariances, swelling)
            bias = direct - through_states @ solved[:, :-1]
        information, gradient = products[:-1, :-1], products[-1, :-1] + bias
        curvature = information + prior.T @ prior
        upper, failed = lapack.dpotrf(curvature + 1e-11 * np.diag(np.diag(curvature)), clean=True)
        if failed:
            raise RunawayError("The counts do not determine the curves, so they cannot be refined.")
        root = lapack.dtrtri(upper)[0]
        move = self._nearest(root, (information @ params - gradient + target @ prior) @ root) - params
        move[-1] = np.clip(params[-1] + move[-1], *equations.lattice.lags) - params[-1]
        # The weights follow the curves, and can set up a swing that only shorter steps will damp.
        if rounds > 10 and move @ curvature @ self.last_move < -0.5 * move @ curvature @ move:
            self.relax = max(0.7 * self.relax, 0.15)
        self.last_move = move

        def cost(residuals: Floats, trial: Floats) -> float:
            return float(
                np.sum(system.whiten(residuals) ** 2) + np.sum((prior @ trial - target) ** 2) + 2 * bias @ trial
            )

        move = move * self._search(cost, -solved @ np.append(move, 1), move)
        self.sd, leverage = system.uncertainty(root)
        unsettled = self._update_variances(process, sampling, system.whiten(self.at.residuals), leverage, beliefs, root)
        converged = rounds > (2 if self.warm else 5) and unsettled < 0.1 and move @ curvature @ move < 0.01 * self.relax
        if not (converged or self.memory or rounds == _ROUNDS):
            return None
        score, average = system.about_noise(self.at.residuals, root, counts, self.follows)
        converged = not (self.memory and self._update_memory(score, average)) and converged
        if not converged and rounds < _ROUNDS:
            return None
        misfit = system.whiten(self.at.residuals)
        volume = system.log_volume() + np.linalg.slogdet(prior.T @ prior + 1e-2 * np.eye(len(params)))[1] / 2
        volume += equations.log_jacobian(self.at) - np.log(np.diag(upper)).sum()
        solution = Solution(
            x=self.x,
            sd=self.sd,
            params=self.params,
            curvature=curvature,
            root=root,
            noise=self.noise / squares.mean(axis=0),
            memory=self.memory,
            error=self.error,
            smoothness=self.smoothness,
            beliefs=beliefs,
            left=left[:, :-1],
            misfit=left @ np.append(move, 1),
            gradient=gradient + information @ move,
            evidence=float(volume - (misfit @ misfit + np.sum((prior @ self.params - target) ** 2)) / 2),
            doubts=np.sqrt(np.diag(np.linalg.inv(average[1:, 1:]))),
            rounds=self.rounds,
            converged=bool(converged),
            corrected=self.corrected,
        )
        return solution, score, average

    def _search(self, cost: Callable[[Floats, Floats], float], shift: Floats, move: Floats) -> float:
        """Halve the step until it lowers the cost, take it, and return its length."""
        x, params, before = self.x, self.params, cost(self.at.residuals, self.params)
        for length in self.relax * 0.5 ** np.arange(7):
            self.x, self.params = x + length * shift, params + length * move
            self.at = self.equations.evaluate(self.x, self.params)
            if cost(self.at.residuals, self.params) < before:
                break
        if not np.abs(self.at.rates[-1][1]).mean() < _RUNAWAY:
            raise RunawayError("The refined rates ran away: the counts do not hold them. Check the delay.")
        return float(length)

    def _rescaled(self, variances: Floats, parts: Floats, misfit: Floats, leverage: Floats) -> tuple[Floats, float]:
        """New variance components, of which `parts` is each row's share; and their move in standard errors."""
        shares = parts / parts.sum(axis=1, keepdims=True)
        freedom = np.maximum((1 - leverage) @ shares, 1e-9)
        ratios = np.clip((misfit**2 @ shares + _DOUBT) / freedom, 1 / 3, 3)
        size = np.max(np.abs(np.log(ratios)) * np.sqrt(np.minimum(freedom, 50) / 2)) / 2
        return np.maximum(variances * ratios**self.relax, 1e-14), float(size)

    def _update_variances(
        self, process: Floats, sampling: Floats, misfit: Floats, leverage: Floats, beliefs: list[Floats], root: Floats
    ) -> float:
        """Returns how far they would have moved, roughly in their standard errors."""
        (steps, counts), at, moves = self.equations.kinds, self.at, [0.0, 0.0, 0.0]
        for k, (rate, design) in enumerate(zip(at.rates, at.designs, strict=True)):
            through_size = rate[1].mean(axis=1) * self.sd[at.index[steps, 6 if k + 1 < len(self.blur) else 1]]
            self.blur[k] = np.sum((design @ root[self.equations.curves.model.slices[k]]) ** 2, axis=1) + through_size**2
        self.noise, moves[0] = self._rescaled(self.noise, process, misfit[steps], leverage[steps])
        if self.variance is None:
            self.error, moves[1] = self._rescaled(self.error, sampling, misfit[counts], leverage[counts])
        used = np.array([len(rows) - np.sum((rows @ root) ** 2) for rows in beliefs])
        misfits = np.array([np.sum((rows @ self.params) ** 2) for rows in beliefs])
        # A free delay can make up for curves that are held too stiff, so they are then given more room.
        doubt = 0.5 if np.ptp(self.equations.lattice.lags) else self.equations.curves.least_freedom
        wanted = np.clip(self.smoothness * np.clip((misfits + doubt) / np.maximum(used, 1e-9), 1 / 3, 3), 1e-10, 1e6)
        moves[2] = np.abs(np.log(wanted / self.smoothness) * np.minimum(used, 1)).max()
        self.smoothness = self.smoothness * (wanted / self.smoothness) ** self.relax
        return float(max(moves))

    def _update_memory(self, score: Floats, average: Floats) -> bool:
        """Take a Newton step in the noise's correlation, if there is evidence of any. True if it moved."""
        inverse = np.linalg.inv(average[:2, :2])
        step, error = inverse[0] @ score[:2], np.sqrt(inverse[0, 0])
        if not self.memory and not step > _EVIDENCE * error:
            return False
        # Noise that outlasted the individuals could stand in for their survival, and the reverse.
        slowest = min(np.exp(-np.abs(self.at.rates[-1][1]).mean()), 0.9)
        room = 0.4 * (1 - self.memory)
        memory = float(np.clip(self.memory + self.relax * np.clip(step, -room, room), 1e-3, slowest))
        # The variance of the innovations moves with it, along the ridge of the likelihood.
        follow = np.clip(-average[0, 1] / average[1, 1] * (memory - self.memory), -1, 1)
        self.noise = self.noise * np.exp(follow) * (1 - self.memory**2) / (1 - memory**2)
        moved, self.memory = not self.memory or abs(memory - self.memory) > 0.15 * error * self.relax, memory
        return bool(moved)
