"""SIMEX's 2 x 500 refits beside the same programs solved one by one through cvxpy."""

import cvxpy as cp
import numpy as np

import gradmatch as gm
from gradmatch.core.threads import single_threaded
from gradmatch.rates.records.rows import predictors
from gradmatch.studies.truth import Design, Truth

from simulations.shared.timing import race, show

truth = Truth.build("ricker")
design = Design.build({"capture_probability": 0.02}, truth)
fit = gm.fit_rates(design.observe(truth, 1)[0], delay=14)

# cvxpy is handed the rate programs ready-made, and is not asked to refit the gradient's correction.
random, programs = np.random.default_rng(1), []
for _ in range(500):
    counts = fit.counts.count
    for _dose in (2, 3):
        counts = design.sampling._draw(counts, random)
        moments = fit._model.moments(predictors(fit.counts, fit._rows.index, 14, counts), fit._response)
        hessian = fit._model.program.hessian(moments.gram, fit._penalties)
        programs.append((hessian, moments.cross / np.sqrt(moments.total)))


@single_threaded
def through_cvxpy() -> None:
    for hessian, cross in programs:
        x = cp.Variable(len(cross))
        cost = cp.quad_form(x, hessian, assume_PSD=True) / 2 - cross @ x
        cp.Problem(cp.Minimize(cost), [fit._model.program.rows @ x >= 0]).solve(solver=cp.CLARABEL)


if __name__ == "__main__":
    jobs = {
        "gm.simex": lambda: gm.simex(fit, design.sampling, seed=1),
        "gm.simex, gradient held": lambda: gm.simex(fit, design.sampling, seed=1, hold_gradient=True),
        "cvxpy, one by one": through_cvxpy,
    }
    show(race(jobs, rounds=3), "gm.simex")
