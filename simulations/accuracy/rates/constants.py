"""How far the refinement's results move when a constant that was set by judgement is changed. Arguments: runs."""

import sys
import warnings
from contextlib import nullcontext
from unittest.mock import patch

import numpy as np
import pandas as pd

import gradmatch as gm
from gradmatch.rates.accuracy import curve_error, scoring_densities
from gradmatch.rates.refinement.solving import solved_again

from simulations.shared.scenarios import SCENARIOS

FIRST_SEED = 500  # no earlier study has used these
NAMES = ("ricker", "plateau", "hassell", "slow noise")
OF_CURVES = {
    "gradmatch.latent.solver._MOST_DRIFT": (1 / 6, 2 / 3),
    "gradmatch.rates.refinement.curves._LEAST_SIZE": (0.25, 1.0),
    "gradmatch.rates.refinement.curve_priors._FREE": (1.0, 4.0),
    "gradmatch.rates.refinement.curve_priors._SMOOTH": (1.0, 4.0),
}
DELAY_BIAS = "gradmatch.rates.refinement.solving._DELAY_BIAS"


def scores(name: str, plain: gm.RateFit, sizes: np.ndarray) -> list[float]:
    """The mean log error of the curves, and the coverage of their bands."""
    fit, x = gm.refine(plain), scoring_densities(sizes)
    truths, bands = dict(zip(("birth", "death"), SCENARIOS[name].rates, strict=True)), fit.bands(x)
    errors = [curve_error(getattr(fit, curve), true, sizes) for curve, true in truths.items()]
    covered = [(bands[f"{c}_lower"] <= true(x)) & (true(x) <= bands[f"{c}_upper"]) for c, true in truths.items()]
    return [np.mean(np.log(errors)), np.mean(covered)]


def curves(runs: list) -> None:
    fits = [(name, gm.fit_rates(counts, delay=SCENARIOS[name].delay), sizes) for name, counts, sizes in runs]
    for constant, value in [(None, None), *((key, value) for key, values in OF_CURVES.items() for value in values)]:
        with patch(constant, value) if constant else nullcontext():
            error, covered = np.mean([scores(*each) for each in fits], axis=0)
        label = f"{constant.rpartition('.')[2]} = {value:.3g}" if constant else "as they are"
        print(f"{label:<24} error {np.exp(error):.4f}, bands cover {covered:.1%}", flush=True)


def delays(runs: list) -> None:
    rows = []
    for name, counts, _ in runs:
        solved, row = solved_again(gm.fit_rates(counts, delay="auto")), {}
        for factor in (0, 0.5, 1, 2):
            with patch(DELAY_BIAS, factor / 8), patch(f"{DELAY_BIAS}_SHARE", factor * 0.03):
                row[factor] = abs(solved.delay - SCENARIOS[name].delay) <= 1.96 * solved.delay_se
        rows.append(row)
    print("Coverage of the refined delay, by the multiple of its allowance for bias:")
    print(pd.DataFrame(rows).mean().round(3).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore", gm.ExtrapolationWarning)
    seeds = range(FIRST_SEED, FIRST_SEED + int(sys.argv[1] if sys.argv[1:] else 15))
    simulated = [(name, *SCENARIOS[name].observe(seed)) for name in NAMES for seed in seeds]
    curves(simulated)
    delays(simulated)
