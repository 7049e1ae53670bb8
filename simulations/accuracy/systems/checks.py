"""How often `check` fails a right model and a wrong one, whether it names the cause, and what it costs.

python -m simulations.accuracy.systems.checks reference  # the reference data, under their own models
python -m simulations.accuracy.systems.checks right      # other right models
python -m simulations.accuracy.systems.checks rates      # refined rate fits
python -m simulations.accuracy.systems.checks wrong      # the wrong models of shared/omissions.py
python -m simulations.accuracy.systems.checks odd-wrong  # those of shared/odd_systems.py, which shaped nothing
python -m simulations.accuracy.systems.checks odd-right  # the same data, under their true models
python -m simulations.accuracy.systems.checks cost       # the share of a fit's time that its own part takes

Each may be followed by the names of some cases, and by --runs, --first (the first seed) and --keep (a folder for fits).
"""

import argparse
import time
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import gradmatch as gm

from simulations.accuracy.systems import events, treatments
from simulations.shared import odd_systems, omissions, reference, rough_populations
from simulations.shared.censuses import CENSUSES
from simulations.shared.communities import COMMUNITIES
from simulations.shared.sites import KINDS

FIRST_SEED, FIRST_RUN = 6000, 15  # the check and its advice were developed on others
LEFT_OUT = ("state", "season", "delay")
EVERY_OMISSION = omissions.OMISSIONS | odd_systems.OMISSIONS
SITES, GROUPS = {"time": "year", "group": "site"}, {"time": "time", "group": "group"}


def system(table, model, reading):
    """A case, which fits the table of any seed."""
    return lambda seed: gm.fit_system(table(seed), model, seed=1, **reading)


def of_folder(folder, reading):
    def table(seed):
        runs = [run for _, run in pd.read_csv(folder / "observations.csv").groupby("run")]
        return runs[(seed - 1) % len(runs)].drop(columns="run")

    return system(table, folder / "model.toml", reading)


def reference_cases():
    kinds = {"systems": GROUPS, "censuses": SITES}
    folders = [path for kind in kinds for path in sorted((reference.FOLDER / "reference" / kind).glob("*/"))]
    return {path.name: of_folder(path, kinds[path.parent.name]) for path in folders}


def ricker(years, level, error, seed, sites=1, spread=0.0, missed=0.0, visits=1):
    """With "zeros", the sizes have a lognormal error, and those below 0.7 of the usual `level` are not detected."""
    random = np.random.default_rng(seed)
    K = level * random.lognormal(0, spread, sites)
    sizes = [K * random.lognormal(0, 0.4, sites)]
    for _ in range(years - 1):
        sizes.append(sizes[-1] * np.exp(0.7 * (1 - sizes[-1] / K) + random.normal(0, 0.25, sites)))
    n = np.transpose(sizes).repeat(visits, axis=1)
    seen = n * random.lognormal(0, 0.2, n.shape)
    counts = {
        "lognormal": seen,
        "zeros": seen * (seen > 0.7 * level),
        "poisson": random.poisson(n),
        "negative binomial": random.poisson(n * random.gamma(4, 1 / 4, n.shape)),
    }[error]
    site, year = np.indices(n.shape).reshape(2, -1)
    return pd.DataFrame({"site": site, "year": year // visits, "n": counts.ravel()})[random.random(n.size) >= missed]


def rickers(years, level, error, **design):
    model = {
        "next": omissions.RICKER,
        "parameters": {"r": {"lower": 0}, "K": {"lower": 0, "varies": "spread" in design}},
        "observations": {"n": {"error": error.replace("zeros", "lognormal")}},
    }
    return system(partial(ricker, years, level, error, **design), model, SITES)


def of_events(simulate, truth, model):
    model = model | {"parameters": dict.fromkeys(truth, events.POSITIVE) | model.get("parameters", {})}
    return system(lambda seed: simulate(np.random.default_rng(seed)), model, {"time": "time"})


def of_community(community):
    return system(lambda seed: next(community.simulate(1, seed))[0], community.model, {"time": "time"})


def yearly(case):
    return system(lambda seed: case.run(seed)[0], case.model(), SITES)


def census(case):
    return lambda seed: gm.fit_census(case.run(seed)[0][["site", "year", "n"]], seed=1, **SITES)


def right_cases():
    errors = {"lognormal": 100, "poisson": 4, "negative binomial": 20, "zeros": 100}
    jars = {name: treatments.DESIGNS[name][:2] for name in ("by", "noise", "K differs", "dose")}
    hidden = ("hidden_predator", "hidden_parasitoid", "hidden_food", "seasonal_growth", "delayed_births", "wet_years")
    families = {
        "short": {f"{years} years, {e}": rickers(years, n, e) for years in (10, 16) for e, n in errors.items()},
        "counts and zeros": {e: rickers(60, n, e, missed=0.15) for e, n in errors.items()},
        "three visits a year": {e: rickers(25, errors[e], e, visits=3) for e in ("lognormal", "poisson")},
        "textbook": {
            path.name: of_folder(path, {"time": "time"})
            for path in sorted((reference.FOLDER / "reference/textbook").glob("*/"))
        },
        "long": {e: rickers(1500, n, e) for e, n in errors.items()},
        "maps": {name: yearly(each) for name, each in CENSUSES.items()},
        "censuses": {name: census(CENSUSES[name]) for name in ("ceiling", "rough counts", "outbreaks")},
        "sites": {name: yearly(each) for name, each in KINDS.items()}
        | {e: rickers(12, errors[e], e, sites=60, spread=0.5) for e in ("poisson", "negative binomial")},
        "jars": {
            name: system(each.run, model, {"time": "day", "group": "jar"}) for name, (each, model) in jars.items()
        },
        "events": {name: of_events(*each) for name, each in events.DESIGNS.items()},
        "communities": {name: of_community(each) for name, each in COMMUNITIES.items()},
        "hidden or driven": {
            name: system(each.table, each.true_model, each.reading)
            for name in hidden
            for each in [omissions.OMISSIONS[name]]
        },
    }
    return {f"{family}: {name}": case for family, cases in families.items() for name, case in cases.items()}


def rate_cases():
    def refined(runs, delay, run):
        return gm.refine(gm.fit_rates([*runs()][run - 1][0], delay=delay))

    smooth = {name: (partial(reference.runs, name), each.delay) for name, (each, _) in reference.SCENARIOS.items()}
    rough = {
        name: (partial(rough_populations.runs, name), each.delay) for name, each in rough_populations.REFERENCE.items()
    }
    return {name: partial(refined, *each) for name, each in (smooth | rough).items()}


def wrong_cases(cases):
    return {name: system(each.table, each.wrong_model, each.reading) for name, each in cases.items()}


def true_cases(cases):
    return {f"true, {name}": system(each.table, each.true_model, each.reading) for name, each in cases.items()}


def outcome(name, case, seed, keep):
    """Whether the summary and the whole check fail the fit; and for a wrong model, what the advice is."""
    try:
        fit = case(seed)
        if keep:
            fit.save(keep / f"{name.replace(': ', '_')}-{seed}.json")
        check = fit.check(seed=1)
    except (gm.FitError, gm.InputError) as error:
        return {"case": name, "seed": seed, "refused": 1, "why": str(error)[:80]}
    table = check.table()
    row = {"case": name, "seed": seed, "refused": 0, "summary": int("fails its check" in " ".join(fit.warnings))}
    row |= {"failed": int(not check.passed), "why": ", ".join(table["test"][~table["passed"]].unique())}
    if omission := EVERY_OMISSION.get(name):
        kinds = [*check.advice()["kind"]]
        first, listed = int(kinds[:1] == [omission.cause]), int(omission.cause in kinds[:3])
        row |= {"passed, but named": first} if check.passed else {"first": first, "listed": listed}
        row |= {"advice": ", ".join(kinds)}
    return row


def totals(rows, by):
    counted = [
        name for name in ("refused", "summary", "failed", "first", "listed", "passed, but named") if name in rows
    ]
    table = rows.groupby(by, sort=False)[counted].sum().astype(int)
    table.insert(0, "fits", rows.groupby(by, sort=False).size())
    table.loc["all"] = table.sum()
    print(f"\n{table.to_string()}", flush=True)


def verdicts(cases, runs, first, keep):
    rows = []
    for k in range(runs):
        for name, case in cases.items():
            rows.append(outcome(name, case, k + (FIRST_RUN if name in omissions.REFERENCE else first), keep))
            print(*rows[-1].values(), f"({time.process_time():.0f} s)", sep="  ", flush=True)
    rows = pd.DataFrame(rows)
    totals(rows, "case")
    if rows["case"].str.contains(": ").all():
        family = rows["case"].str.split(": ").str[0]
        totals(rows, family)
        if rows["case"].isin(EVERY_OMISSION).all():
            totals(rows, family + ": " + [EVERY_OMISSION[name].cause for name in rows["case"]])
    elif rows["case"].isin(omissions.OMISSIONS).all():
        sets = {
            "development": omissions.DEVELOPMENT,
            "held back": omissions.HELD_BACK,
            "reference": omissions.REFERENCE,
        }
        rows["cause"] = [omissions.OMISSIONS[name].cause for name in rows["case"]]
        rows["set"] = rows["case"].map({name: label for label, names in sets.items() for name in names})
        totals(rows, "cause")
        totals(rows[rows["cause"].isin(LEFT_OUT)], "set")


def cost(runs):
    """The processor time of the check that a fit makes, over that of the rest of the fit."""
    from gradmatch.rates.refinement import refining
    from gradmatch.systems.solving import recording

    spent = []

    def timed(checked, mode):
        began, found = time.process_time(), checked(mode)
        spent.append(time.process_time() - began)
        return found

    for module in (refining, recording):
        module.checked = partial(timed, module.checked)
    every = reference_cases()
    cases = {
        "a map, 25 years": rickers(25, 100, "lognormal"),
        "a map, 25 years of counts": rickers(25, 20, "negative binomial"),
        "a census, 25 years": census(replace(CENSUSES["rough counts"], years=25)),
        "a map, 1,500 years of counts": rickers(1500, 4, "poisson"),
        **{name: every[name] for name in ("many_sites", "differing_sites", "predator_prey", "delayed_predator")},
        "1,000 sites of counts": rickers(10, 5, "poisson", sites=1000, spread=0.5),
        "a refined rate fit": rate_cases()["ricker"],
    }
    for name, case in cases.items():
        seconds = []
        for seed in range(1, runs + 2):
            spent.clear()
            began = time.process_time()
            fit = case(seed)
            fitted, own = time.process_time(), sum(spent)
            fit.check(seed=1)
            seconds.append((fitted - began - own, own, time.process_time() - fitted))
        rest, own, whole = np.mean(seconds[1:], axis=0)  # the first loads the compiled kernels
        print(
            f"{name:30} fit {rest:6.2f} s, and {own:.3f} s more ({own / rest:.1%}); check() {whole:.2f} s", flush=True
        )


# Each has its cases, their usual number of runs, and their first seed.
STUDIES = {
    "reference": (reference_cases, 20, 1),
    "right": (right_cases, 3, FIRST_SEED),
    "rates": (rate_cases, 5, 1),
    "wrong": (partial(wrong_cases, omissions.OMISSIONS), 4, FIRST_SEED),
    "odd-wrong": (partial(wrong_cases, odd_systems.OMISSIONS), 3, FIRST_SEED),
    "odd-right": (partial(true_cases, odd_systems.OMISSIONS), 3, FIRST_SEED),
}


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("study", choices=[*STUDIES, "cost"])
    parser.add_argument("names", nargs="*")
    for flag, kind in {"--runs": int, "--first": int, "--keep": Path}.items():
        parser.add_argument(flag, type=kind)
    asked = parser.parse_args()
    warnings.simplefilter("ignore")
    if asked.study == "cost":
        return cost(asked.runs or 2)
    cases, runs, first = STUDIES[asked.study]
    chosen = {name: case for name, case in cases().items() if name.startswith(tuple(asked.names) or "")}
    return verdicts(chosen, asked.runs or runs, asked.first or first, asked.keep)


if __name__ == "__main__":
    main()
