"""Finding the maximum from several starts, and checking by the curvature that it is one."""

from functools import partial
from itertools import islice

import numpy as np

from gradmatch.core.arrays import Floats, Mask
from gradmatch.core.errors import FitError
from gradmatch.core.parallel import in_threads
from gradmatch.core.seeds import generator
from gradmatch.inference.maximising import GAIN_TOLERANCE, Curvature, Surface, curvature
from gradmatch.inference.normal import LOGLIK_95
from gradmatch.likelihood.marss.fitting.em import initial_inverse_hessian, iterate
from gradmatch.likelihood.marss.kernels.quasi_newton import bfgs, loglik_and_score
from gradmatch.likelihood.marss.model.problem import MarssProblem

METHODS = ("both", "em", "bfgs")
# Log-likelihoods this close are the same maximum.
_SAME_MAXIMUM = 0.01
# EM gains most in its first steps, and then crawls.
_EM_STEPS = 3
# Toward a variance of zero its gains shrink for thousands of steps. Below this one, quasi-Newton steps finish for it.
_EM_CRAWL = _SAME_MAXIMUM
# A maximum that a third of all starts lead to is missed by twelve of them under 1% of the time.
_STARTS, AGREEING_STARTS = 12, 3
# The starts differ most in how much of the noise they give to the observations, since the maxima do.
_ERROR_SHARES = (0.5, 0.9, 0.1, 0.97)
# Only gaps of an odd number of steps show B's sign. With a smaller share of them it is checked; Mondays, Wednesdays
# and Fridays have a third.
_FEW_ODD_GAPS = 0.4


def hessian_at(problem: MarssProblem, point: Floats, surface: Surface | None = None) -> Curvature:
    """That of the likelihood, or of another `surface`, measured along axes in which the likelihood is roughly round."""
    guess = initial_inverse_hessian(problem, point)
    scale = np.sqrt(np.diag(guess))
    sizes, axes = np.linalg.eigh(guess / np.outer(scale, scale))
    axes = scale[:, None] * axes * np.sqrt(np.maximum(sizes, 1e-16))
    surface = surface or Surface(partial(loglik_and_score, problem.likelihood, at_least=-np.inf))
    return curvature(surface, point, axes, step=2e-4)


def climb(problem: MarssProblem, point: Floats, steps: int, tolerance: float = 1e-6) -> tuple[Floats, float, float]:
    """Where quasi-Newton steps end, the log-likelihood there, and what another step would be expected to gain."""
    point, loglik, _, gain = bfgs(problem.likelihood, point, initial_inverse_hessian(problem, point), steps, tolerance)
    return point, loglik, gain


def ascend(problem: MarssProblem, point: Floats, method: str, steps: int) -> tuple[Floats, float]:
    """One start's end and log-likelihood."""
    if not problem.loglik(point) > -np.inf:
        return point, -np.inf
    loglik, taken, method = -np.inf, 0, "bfgs" if problem.model.slopes else method  # EM needs constant matrices
    for later in islice(iterate(problem, point), {"em": steps + 1, "both": _EM_STEPS + 1, "bfgs": 0}[method]):
        gain, (point, loglik), taken = later[1] - loglik, later, taken + 1
        if gain < _EM_CRAWL or (taken > _EM_STEPS + 1 and problem.is_degenerate(point)):
            break
    if (left := steps - taken if method == "em" else steps) > 0:
        point, loglik, _ = climb(problem, point, left)
    return point, loglik


def polish(problem: MarssProblem, point: Floats, steps: int) -> tuple[Floats, Curvature]:
    """Climb on with the true curvature, and off any saddle, such as a variance stuck at zero."""
    hessian = hessian_at(problem, point)
    for _ in range(6):
        if not hessian.is_saddle and hessian.expected_gain < 1e-10:
            break
        escapes = [point + length * hessian.directions[:, 0] for length in (0.1, -0.1, 1, -1) if hessian.is_saddle]
        start = max([point, *escapes], key=problem.loglik)
        moved = bfgs(problem.likelihood, start, hessian.metric, steps, 1e-13)[0]
        if np.array_equal(moved, point):
            break
        point, hessian = moved, hessian_at(problem, moved)
    return point, hessian


def ends_of_starts(
    problem: MarssProblem, first: Floats | None, starts: int | None, method: str, steps: int, seed: int, workers: int
) -> tuple[Floats, Floats]:
    """A row for each start's end, and the log-likelihood of each, NaN where it collapsed.

    By default there are 12 starts, and as many again if fewer than three of them agree on the best.
    """

    def run(k: int) -> tuple[Floats, float]:
        if k == 0 and first is not None:
            point = first
        else:
            point = problem.centred(problem.guess(generator(seed, k), float(k > 1), _ERROR_SHARES[k % 4]))
        point, loglik = ascend(problem, point, method, steps)
        return point, np.nan if loglik > -np.inf and problem.is_degenerate(point) else loglik

    ends = in_threads(run, range(starts or _STARTS), workers)
    logliks = np.array([loglik for _, loglik in ends])
    if starts is None and reached_best(logliks) < AGREEING_STARTS:
        ends += in_threads(run, range(_STARTS, 2 * _STARTS), workers)
        logliks = np.array([loglik for _, loglik in ends])
    if (logliks == -np.inf).all():
        raise FitError("The likelihood is zero at every start. Check that B does not explode, and the data's scale.")
    return np.array([point for point, _ in ends]), logliks


def best_end(ends: Floats, logliks: Floats) -> Floats:
    return ends[np.argmax(np.nan_to_num(logliks, nan=-1e300))]


def reached_best(logliks: Floats) -> int:
    return int((logliks > np.nanmax([-np.inf, *logliks]) - _SAME_MAXIMUM).sum())


def refit(problem: MarssProblem, point: Floats, steps: int = 3000) -> tuple[Floats, bool]:
    """The maximum for other data, from a fit's point, and whether it was reached."""
    point, last = problem.off_boundary(point, 0.1), -np.inf
    if not problem.loglik(point) > -np.inf:
        return point, False
    # A climb can stall on a poor metric, so it counts only once a fresh one gains nothing.
    for _ in range(4):
        point, loglik, expected_gain = climb(problem, point, steps)
        if loglik - last < GAIN_TOLERANCE:
            return point, expected_gain < GAIN_TOLERANCE and not problem.is_degenerate(point)
        last = loglik
    return point, False


def mirror_images(problem: MarssProblem, point: Floats) -> tuple[Floats, Mask]:
    """The best of a maximum and its images with signs of B reversed, and which signs the data leave open.

    Counts that are an even number of steps apart show only the square of B. Of equal maxima the positive is kept.
    """
    model, in_b, open_signs = problem.model, problem.model.within("B"), np.zeros(len(point), bool)
    gaps = [np.diff(np.flatnonzero(column)) for column in problem.observed.T]
    if not in_b.any() or all((gap % 2).sum() >= _FEW_ODD_GAPS * len(gap) for gap in gaps):
        return point, open_signs
    diagonal = np.diag(model.places["B"])
    own = np.unique(model.terms[1][np.isin(model.terms[0], diagonal)])
    for flipped in [in_b, *(np.arange(len(point)) == k for k in own if in_b.sum() > 1)]:
        image = problem.centred(problem.off_boundary(np.where(flipped, -point, point)))
        image, loglik = ascend(problem, image, "bfgs", 3000)
        if loglik == -np.inf or problem.is_degenerate(image):
            continue
        gain = loglik - problem.loglik(point)
        open_signs |= flipped & (image * point < 0) & (abs(gain) < LOGLIK_95)
        is_greater = problem.values(image)[diagonal].sum() > problem.values(point)[diagonal].sum()
        if gain > (-_SAME_MAXIMUM if is_greater else _SAME_MAXIMUM):
            point = image
    return point, open_signs
