"""How well `fit_system` recovers curves and parameters.

python -m simulations.accuracy.systems.system_accuracy reference [RUNS] [NAME ...]
    the reference communities, against their oracle
python -m simulations.accuracy.systems.system_accuracy others [RUNS] [NAME ...]
    those of communities.py, against the true formulas
python -m simulations.accuracy.systems.system_accuracy odd|held-back [RUNS] [NAME ...]
    likewise the two sets of odd_systems.py
python -m simulations.accuracy.systems.system_accuracy forms [RUNS]
    how often true and false forms are rejected
python -m simulations.accuracy.systems.system_accuracy speed
    time and memory, as the series grows
"""

import copy
import json
import re
import sys
import time
import tracemalloc
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import gradmatch as gm

from simulations.shared import odd_systems
from simulations.shared.communities import COMMUNITIES
from simulations.shared.reference import FOLDER

# The oracle's median errors, from the reference folder's README.
ORACLE = {
    "predator_prey": {"growth": 0.0255, "attack": 0.0433},
    "sigmoid_attack": {"growth": 0.0286, "attack": 0.0204},
    "delayed_predator": {"growth": 0.0339, "attack": 0.0236},
    "rival_cultures": {"growth_a": 0.0306, "growth_b": 0.0523, "harm_a": 0.0235, "harm_b": 0.0394},
    "hidden_nutrient": {"graze": 0.0261},
}
SETS = {"others": COMMUNITIES, "odd": odd_systems.COMMUNITIES, "held-back": odd_systems.HELD_BACK_COMMUNITIES}


def error(fitted, true):
    return np.sqrt(np.mean((fitted - true) ** 2) / np.mean(true**2))


def percentiles(sizes):
    return np.percentile(sizes[sizes > 0], np.arange(5, 96))


def scored(table, model, curves, parameters, **settings):
    """A row for each curve. `curves` has each one's scored points, its true values, and the oracle's error."""
    began = time.process_time()
    try:
        fit = gm.fit_system(table, model, time="time", seed=1, **settings)
    except gm.FitError:
        return [{"curve": name, "failed": 1} for name in curves]
    run = {"seconds": time.process_time() - began, "failed": int(not fit.converged), "warned": int(bool(fit.warnings))}
    limits = fit.conf_int().loc[list(parameters)]
    run["intervals"] = pd.Series(parameters, dtype=float).between(limits["lower"], limits["upper"]).mean()
    rows = []
    for name, (x, true, oracle) in curves.items():
        band = fit.bands(name, x)
        covered = np.mean((band["lower"] <= true) & (true <= band["upper"]))
        rows.append(run | {"curve": name, "error": error(band["estimate"], true), "oracle": oracle, "bands": covered})
    return rows


def reference_runs(name, runs):
    folder = FOLDER / "reference/systems" / name
    truth = json.loads((folder / "truth.json").read_text())
    observed, sizes = (pd.read_csv(folder / file).groupby("run") for file in ("observations.csv", "true_sizes.csv"))
    for run in list(observed.groups)[:runs]:
        curves = {}
        for curve, true in truth["curves"].items():
            x = percentiles(sizes.get_group(run)[true["of"]])
            curves[curve] = x, eval(true["formula"], {"x": x, "p": true["p"], "exp": np.exp}), ORACLE[name][curve]
        yield from scored(observed.get_group(run), folder / "model.toml", curves, truth["parameters"], group="group")


def oracle_model(community):
    """The true formulas and noises, with every parameter starting at the truth."""
    model = copy.deepcopy(community.model)
    for name, (formula, values, _) in community.curves.items():
        for state, text in model["equations"].items():
            model["equations"][state] = re.sub(
                rf"\b{name}\(((?:[^()]|\([^()]*\))*)\)",
                lambda call, formula=formula: "(" + re.sub(r"\bx\b", f"({call[1]})", formula) + ")",
                text,
            )
        model["parameters"] |= {key: {"start": value} for key, value in values.items()}
    model["parameters"] |= {key: {"start": value} for key, value in community.parameters.items()}
    known = {"lognormal": {"sd": community.error}, "negative binomial": {"size": community.error**-2}, "poisson": {}}
    model["observations"] = {name: entry | known[entry["error"]] for name, entry in model["observations"].items()}
    return model | {"curves": {}, "process": {state: {"sd": community.process_sd} for state in community.first}}


def other_runs(community, runs):
    for table, sizes in community.simulate(runs, seed=1):
        oracle, curves = gm.fit_system(table, oracle_model(community), time="time", seed=1).params, {}
        for curve, (formula, values, argument) in community.curves.items():
            x = percentiles(sizes.eval(argument))
            true, best = community.curve(curve, x), eval(formula, {"x": x, "exp": np.exp, **oracle[list(values)]})
            curves[curve] = x, true, error(best, true)
        yield from scored(table, community.model, curves, community.parameters)


FORMS = {
    "predator_prey": [("attack", "holling ii"), ("growth", "linear"), ("attack", "holling iii"), ("attack", "ivlev")],
    "sigmoid_attack": [("attack", "holling iii"), ("growth", "theta-logistic"), ("attack", "holling ii")],
    "delayed_predator": [("attack", "ivlev"), ("growth", "linear"), ("attack", "proportional")],
}


def forms(runs):
    """The first two forms of each community are true."""
    for name, tests in FORMS.items():
        folder, rows = FOLDER / "reference/systems" / name, []
        for _, table in list(pd.read_csv(folder / "observations.csv").groupby("run"))[:runs]:
            fit = gm.fit_system(table, folder / "model.toml", time="time", seed=1)
            for k, (curve, form) in enumerate(tests):
                test = fit.test_form(curve, form)
                found = {"rejected": test.p_value < 0.05, "mean_p": test.p_value, "aic_prefers": test.fit.aic < fit.aic}
                rows.append({"true": k < 2, "curve": curve, "form": form, "converged": test.fit.converged} | found)
        print(name, pd.DataFrame(rows).groupby(["true", "curve", "form"], sort=False).mean().round(2), sep="\n")


def speed():
    """The first fit includes loading the package and its compiled code."""
    folder = FOLDER / "reference/systems"
    runs = pd.read_csv(folder / "predator_prey/observations.csv")
    long = replace(COMMUNITIES["food_chain"], times=np.arange(1000.0))
    chain = next(long.simulate(1, seed=1))[0]
    cases = {
        "first fit": (runs.query("run == 1"), folder / "predator_prey/model.toml", None),
        "2 species, 100 times": (runs.query("run == 1"), folder / "predator_prey/model.toml", None),
        "the same, 10 groups": (runs.query("run <= 10"), folder / "predator_prey/model.toml", "run"),
        "a new model: 3 species, 100 times": (chain[:100], long.model, None),
        "the same again": (chain[:100], long.model, None),
        "the same, 1,000 times": (chain, long.model, None),
    }
    for name, (table, model, group) in cases.items():
        began = time.process_time()
        gm.fit_system(table, model, time="time", group=group, seed=1)
        seconds = time.process_time() - began
        tracemalloc.start()
        gm.fit_system(table, model, time="time", group=group, seed=1)
        print(f"{name}: {seconds:.2f} s, {tracemalloc.get_traced_memory()[1] / 1e6:.1f} MB")
        tracemalloc.stop()


def main(which="reference", runs=20, *names):
    if which == "speed":
        return speed()
    if which == "forms":
        return forms(int(runs))
    warnings.simplefilter("ignore", gm.ExtrapolationWarning)
    known, study = (
        ({name: name for name in ORACLE}, reference_runs) if which == "reference" else (SETS[which], other_runs)
    )
    rows = pd.DataFrame([{"community": k} | row for k in names or known for row in study(known[k], int(runs))])
    how = dict.fromkeys(["error", "oracle", "seconds"], "median") | dict.fromkeys(["bands", "intervals"], "mean")
    table = rows.groupby(["community", "curve"], sort=False).agg(how | {"failed": "sum", "warned": "sum"})
    print(table.round(4).to_string())
    ratio = np.exp(np.log(table["error"] / table["oracle"]).mean())
    print(
        f"Oracle ratio {ratio:.3f}; bands cover {table['bands'].mean():.1%}; intervals {table['intervals'].mean():.1%}"
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
