"""Errors and coverage of refined curves with no hints, on the reference runs and on populations of our own."""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.stats import gmean

import gradmatch as gm
from gradmatch.rates.accuracy import curve_error, scoring_densities
from gradmatch.rates.inference.bands import limits

from simulations.shared import reference, rough_populations
from simulations.shared.odd_populations import GUIDING, HELD_BACK, ODD
from simulations.shared.scenarios import SCENARIOS

RUNS = 50
ERRORS, PLAIN = ["birth", "death"], ["plain birth", "plain death"]
POPULATIONS = SCENARIOS | ODD | rough_populations.ROUGH


def scores(name: str, counts: gm.Counts, sizes: np.ndarray) -> dict:
    warnings.simplefilter("ignore", gm.ExtrapolationWarning)
    plain, start = gm.fit_rates(counts, delay=POPULATIONS[name].delay), time.process_time()
    fit, x = gm.refine(plain), scoring_densities(sizes)
    row = {"seconds": time.process_time() - start}
    truths = dict(zip(("birth", "death"), POPULATIONS[name].rates, strict=True))
    row |= {curve: curve_error(getattr(fit, curve), true, sizes) for curve, true in truths.items()}
    row |= {f"plain {curve}": curve_error(getattr(plain, curve), true, sizes) for curve, true in truths.items()}
    pointwise, whole = (
        np.array([(table[f"{c}_lower"] <= true(x)) & (true(x) <= table[f"{c}_upper"]) for c, true in truths.items()])
        for table in (fit.bands(x), fit.bands(x, simultaneous=True, seed=1))
    )
    # The plain fit's bands rest on this same refinement.
    around_plain = np.array([limits(plain, fit, k, x, 0.95) for k in range(2)])
    true, found = np.array([true(x) for true in truths.values()]), fit.refinement
    return row | {
        "covered": pointwise.mean(),
        "simultaneous": whole.all(axis=1).mean(),
        "plain covered": np.mean((around_plain[:, 1] <= true) & (true <= around_plain[:, 2])),
        "false alarm": not fit.check(40, seed=0)["agrees"].all(),
        "converged": found.converged,
        "slips": found.slip_probability is not None,
        "spread": found.delay_spread > 0,
        "clumped": found.error == "negative-binomial",
    }


def study(runs: dict) -> pd.DataFrame:
    """Medians of the errors and the time, and means of the rest."""
    rows = {}
    for name, own in runs.items():
        table = pd.DataFrame(Parallel(-1)(delayed(scores)(name, *run) for run in own)).astype(float)
        rows[name] = table.mean().to_dict() | table[["seconds", *ERRORS, *PLAIN]].median().to_dict()
    print((table := pd.DataFrame(rows).T).round(3).to_string(), flush=True)
    ratios = table[ERRORS] / table[PLAIN].to_numpy()
    print(
        f"Error over the plain fit's: {gmean(ratios, axis=None):.3f}, at worst {ratios.max(axis=None):.2f}. "
        f"Bands cover {table['covered'].mean():.1%}."
    )
    return table[ERRORS]


if __name__ == "__main__":
    parts = sys.argv[1:] or ["rough", "others", "tidy", "simulated", "odd", "held-back"]
    if "rough" in parts:
        errors = study({name: rough_populations.runs(name) for name in rough_populations.REFERENCE})
        print(f"Ratio to release 0.1: {np.exp(np.log(errors / rough_populations.PUBLISHED).mean(axis=None)):.3f}")
    if "simulated" in parts:
        study({name: map(scenario.observe, range(RUNS)) for name, scenario in SCENARIOS.items()})
    for part, populations in {"odd": GUIDING, "held-back": HELD_BACK}.items():
        if part in parts:
            study({name: map(population.observe, range(RUNS)) for name, population in populations.items()})
    if "others" in parts:
        study({name: rough_populations.runs(name) for name in rough_populations.OTHERS})
    if "tidy" in parts:
        errors = study({name: reference.runs(name) for name in reference.SCENARIOS})
        published = reference.published_errors().loc[errors.index].to_numpy()
        print(f"Ratio to the R functions: {np.exp(np.log(errors / published).mean(axis=None)):.3f}")
