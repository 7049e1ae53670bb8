"""Refined curves on the reference runs, beside an oracle that knows the true parametric forms."""

import warnings

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

import gradmatch as gm
from gradmatch.rates.accuracy import curve_error
from gradmatch.rates.refinement.curves import DELAY
from gradmatch.rates.refinement.solving import solved_again

from simulations.shared import reference
from simulations.shared.scenarios import SCENARIOS, Scenario


def oracle(fit: gm.RateFit, scenario: Scenario) -> list:
    """The true forms, fitted to the refinement's marginal likelihood with no smoothing."""
    joint = solved_again(fit)
    curves, found = joint.problem.curves, joint.posterior
    sites, split = curves.sites * joint.problem.lattice.unit, len(scenario.birth) - 1
    true = np.array([*scenario.birth[1:], *scenario.death[1:]])
    sizes, axes = np.linalg.eigh(found.information[:DELAY, :DELAY])
    roots, axes = np.sqrt(sizes[sizes > 1e-12 * sizes[-1]]), axes[:, sizes > 1e-12 * sizes[-1]]

    def rates(logs: np.ndarray) -> list:
        params = true * np.exp(logs)
        return [lambda x: scenario.birth[0](x, *params[:split]), lambda x: scenario.death[0](x, *params[split:])]

    def misfit(logs: np.ndarray) -> np.ndarray:
        move = (
            np.concatenate([curves.nearest(rate(sites) / joint.per_step) for rate in rates(logs)])
            - found.params[:DELAY]
        )
        return roots * (move @ axes) + found.gradient[:DELAY] @ axes / roots

    return rates(least_squares(misfit, 0 * true, bounds=(-3, 3)).x)


def errors(counts: gm.Counts, sizes: np.ndarray, scenario: Scenario) -> dict:
    fit = gm.fit_rates(counts, delay=scenario.delay)
    given, estimated = gm.refine(fit, scenario.sampling), gm.refine(fit)
    assert given.refinement.converged
    assert estimated.refinement.converged
    ways = {
        "plain": fit.curves,
        "refined": given.curves,
        "error estimated": estimated.curves,
        "oracle": oracle(given, scenario),
    }
    return {
        (way, name): curve_error(curve, true, sizes)
        for way, curves in ways.items()
        for name, curve, true in zip(("birth", "death"), curves, scenario.rates, strict=True)
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", gm.ExtrapolationWarning)
    runs = {
        name: reference.runs(name) if name in reference.SCENARIOS else map(scenario.observe, range(20))
        for name, scenario in SCENARIOS.items()
    }
    table = pd.concat({name: pd.DataFrame([errors(*run, SCENARIOS[name]) for run in runs[name]]) for name in runs})
    table.columns = pd.MultiIndex.from_tuples(table.columns)
    medians, published = table.groupby(level=0, sort=False).median(), reference.published_errors()
    print(medians.round(3).to_string())
    for way in medians.columns.unique(0):
        ratio = np.exp(np.log(medians.loc[published.index, way].to_numpy() / published.to_numpy()).mean())
        print(
            f"{way:<16} error ratio {ratio:.3f}; "
            f"worst reference run {table.loc[published.index, way].max(axis=None):.3f}"
        )
