"""`fit_system` beside PySINDy and scipy, on the reference communities and on the lynx and hare.

python -m simulations.benchmarks.systems errors [RUNS] [NAME ...]
    of the fitted vector field, with failures; ten minutes
python -m simulations.benchmarks.systems times
    under a minute

Both peers get help that gradmatch does not. PySINDy's settings are those of a grid that do best against the truth,
for each equation of each community. scipy is given the true formulas, and starts at the true values.
"""

import itertools
import json
import sys
import time
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pysindy
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import gradmatch as gm

from simulations.shared.reference import FOLDER
from simulations.shared.timing import race, show


# As in the communities' model files. `f` holds the curves, `p` the parameters, and `was` the delayed states.
def predation(f, p, x, was):
    prey, predator = x
    born = p["efficiency"] * f["attack"](was[0]) * was[1]
    return [f["growth"](prey) * prey - f["attack"](prey) * predator, born - p["mortality"] * predator]


def rivalry(f, p, x, was):
    a, b = x
    return [(f["growth_a"](a) - f["harm_a"](b)) * a, (f["growth_b"](b) - f["harm_b"](a)) * b]


# The rates, the states and the delay. PySINDy needs every state, so the community with a hidden one is left out.
SYSTEMS = {
    "predator_prey": (predation, ["prey", "predator"], 0),
    "sigmoid_attack": (predation, ["prey", "predator"], 0),
    "delayed_predator": (predation, ["prey", "predator"], 3),
    "rival_cultures": (rivalry, ["a", "b"], 0),
}
# What is differentiated, and of what the terms are polynomials; their degree; the half width of a window in samples;
# and the threshold of STLSQ, with the states scaled to a mean of 1.
SCALES, DEGREES, WIDTHS = (("size", "size"), ("log", "size"), ("log", "log")), (1, 2, 3, 4), (1.5, 2.5, 4)
THRESHOLDS = (0.0, 0.05)
WINDOWS, BAGS = 150, 20
TUNING_RUNS = 3


@dataclass
class Run:
    """One run of a community. `seen` and `sizes` are shaped (states, groups, times)."""

    name: str
    table: pd.DataFrame
    time: np.ndarray
    seen: np.ndarray
    sizes: np.ndarray
    truth: dict

    @classmethod
    def read(cls, name, count):
        folder, states = FOLDER / "reference/systems" / name, SYSTEMS[name][1]
        truth = json.loads((folder / "truth.json").read_text())
        observed, true = (pd.read_csv(folder / file).groupby("run") for file in ("observations.csv", "true_sizes.csv"))
        for run in list(observed.groups)[:count]:
            tables = observed.get_group(run), true.get_group(run)
            wide = [[each.pivot(index="group", columns="time", values=state) for state in states] for each in tables]
            yield cls(name, tables[0], wide[0][0].columns.to_numpy(float), *np.array(wide, float), truth)

    def earlier(self, values):
        """The states a delay ago. Before time 0 they stood at their first values."""
        return np.apply_along_axis(lambda x: np.interp(self.time - SYSTEMS[self.name][2], self.time, x), -1, values)

    def formulas(self, values=None):
        """The true curves and parameters; or the same formulas with other values, in the order of `true_values`."""
        values = iter(self.true_values if values is None else values)
        curves = {
            name: eval(f"lambda x: {curve['formula']}", {"exp": np.exp, "p": [next(values) for _ in curve["p"]]})
            for name, curve in self.truth["curves"].items()
        }
        return curves, {name: next(values) for name in self.truth["parameters"]}

    @property
    def true_values(self):
        curves = [value for curve in self.truth["curves"].values() for value in curve["p"]]
        return np.array([*curves, *self.truth["parameters"].values()], float)

    def rates(self, curves, parameters):
        """At the true sizes."""
        return np.array(SYSTEMS[self.name][0](curves, parameters, self.sizes, self.earlier(self.sizes)))

    def errors(self, rates):
        """For each state, the root mean square error of its rate where it is present, relative to the true rate's."""
        true = self.rates(*self.formulas())
        return np.sqrt(np.sum(np.where(self.sizes > 0, rates - true, 0) ** 2, (1, 2)) / np.sum(true**2, (1, 2)))


def by_gradmatch(run):
    model = FOLDER / "reference/systems" / run.name / "model.toml"
    fit = gm.fit_system(run.table, model, time="time", group="group", seed=1)
    return run.rates(fit.curves, fit.params) if fit.converged else None


def by_pysindy(run, scales, degree, width, thresholds):
    """The rates under each threshold, from the weak form with bagging."""
    np.random.seed(1)  # noqa: NPY002 - PySINDy draws its windows and bags from the global generator
    unit = np.nanmean(run.seen, axis=(1, 2), keepdims=True)
    present = np.nanmax(run.seen, axis=2) > 0
    seen = np.apply_along_axis(lambda x: np.interp(run.time, run.time[x == x], x[x == x]), -1, run.seen)
    least = np.min(np.where(seen > 0, seen, np.inf), axis=(1, 2), keepdims=True) / 2

    def scaled(values, scale):
        return values / unit if scale == "size" else np.log(np.maximum(values, least) / unit)

    def inputs(values):
        now = scaled(values, scales[1])
        return np.concatenate([now, run.earlier(now)]) if SYSTEMS[run.name][2] else now

    terms = pysindy.PolynomialLibrary(degree)
    half = min(width * np.median(np.diff(run.time)), np.ptp(run.time) / 2.5)
    weak = pysindy.WeakPDELibrary(terms, spatiotemporal_grid=run.time, K=WINDOWS // len(seen[0]), H_xt=half)
    groups = range(seen.shape[1])
    designs = np.array([weak.fit_transform(inputs(seen)[:, g].T) for g in groups])
    slopes = np.array([weak.convert_u_dot_integral(scaled(seen, scales[0])[:, g].T) for g in groups])
    at_truth = np.asarray(terms.transform(inputs(run.sizes).reshape(-1, run.sizes[0].size).T))
    found = np.empty((len(thresholds), *run.sizes.shape))
    for (j, threshold), (k, own) in itertools.product(enumerate(thresholds), enumerate(present)):
        optimizer = pysindy.EnsembleOptimizer(pysindy.STLSQ(threshold, alpha=1e-6), bagging=True, n_models=BAGS)
        optimizer.fit(np.vstack(designs[own]), slopes[own, :, k].reshape(-1, 1))
        found[j, k] = (at_truth @ optimizer.coef_[0]).reshape(run.sizes[k].shape)
    return found * (unit if scales[0] == "size" else run.sizes)


def tuned_pysindy(runs):
    """The function that fits each equation with the settings that did best on the first runs."""
    errors = {}
    for settings in itertools.product(SCALES, DEGREES, WIDTHS):
        found = [[run.errors(rates) for rates in by_pysindy(run, *settings, THRESHOLDS)] for run in runs[:TUNING_RUNS]]
        errors |= {(*settings, (each,)): error for each, error in zip(THRESHOLDS, np.mean(found, 0), strict=True)}
    best = [list(errors)[k] for k in np.nanargmin(list(errors.values()), axis=0)]
    print(f"PySINDy's settings for {runs[0].name}: {best}", flush=True)
    return lambda run: np.array([by_pysindy(run, *settings)[0, k] for k, settings in enumerate(best)])


def trajectory(run, values, first):
    """The log sizes, by the method of steps if there is a delay. All the groups are solved as one system."""
    (rates, _, delay), formulas, present = SYSTEMS[run.name], run.formulas(values), run.sizes[..., 0] > 0
    shape = present.shape if present.shape[1] > 1 else -1  # plain numbers are quicker than arrays of one
    mask, pieces, start = present.reshape(shape), [lambda t: first], first

    def slopes(t, logs):
        sizes = np.exp(logs).reshape(shape)
        was = np.exp(pieces[-1](t - delay)).reshape(shape) * mask if delay else sizes * mask
        return np.ravel(rates(*formulas, sizes * mask, was) / sizes)

    ends = (
        np.append(np.arange(run.time[0], run.time[-1], delay or np.inf), run.time[-1]) if delay else run.time[[0, -1]]
    )
    logs = np.full((len(first), len(run.time)), 50.0)
    for span in itertools.pairwise(ends):
        solved = solve_ivp(slopes, span, start, "LSODA", dense_output=True, rtol=1e-6, atol=1e-6)
        if not solved.success or not np.isfinite(solved.y).all():
            break
        inside = (span[0] <= run.time) & (run.time <= span[1])
        logs[:, inside], start = solved.sol(run.time[inside]), solved.y[:, -1]
        pieces.append(solved.sol)
    return logs.reshape(run.sizes.shape)


def by_scipy(run):
    """Least squares on the logs, or on the square roots of Poisson counts."""
    present, size = (run.sizes[..., 0] > 0).ravel(), len(run.true_values)
    scale = np.sqrt if run.truth["error"] == "poisson" else np.log
    used = (run.sizes > 0) & ~np.isnan(run.seen)

    def misfit(unknowns):
        first = np.zeros(len(present))
        first[present] = unknowns[size:]
        return scale(np.exp(trajectory(run, np.exp(unknowns[:size]), first)[used])) - scale(run.seen[used])

    start = np.log(np.r_[run.true_values, run.sizes[..., 0].ravel()[present]])
    found = least_squares(
        lambda shift: misfit(start + shift - 1), np.ones(len(start)), diff_step=1e-4, ftol=1e-4, max_nfev=60
    )
    return run.rates(*run.formulas(np.exp((start + found.x - 1)[:size]))) if found.success else None


def errors(runs=8, *names):
    rows = []
    for name in names or SYSTEMS:
        own = list(Run.read(name, int(runs)))
        methods = {"gradmatch": by_gradmatch, "PySINDy": tuned_pysindy(own), "scipy": by_scipy}
        for run, (method, fit) in itertools.product(own, methods.items()):
            began = time.process_time()
            try:
                rates = fit(run)
            except (gm.FitError, ValueError, np.linalg.LinAlgError):
                rates = None
            error = np.nan if rates is None else run.errors(rates).mean()
            # An error of 1 is no better than saying that nothing changes.
            row = {"error": error, "failed": not error < 1, "seconds": time.process_time() - began}
            rows.append({"community": name, "method": method} | row)
    table = pd.DataFrame(rows).groupby(["community", "method"], sort=False)
    table = table.agg({"error": "median", "failed": "sum", "seconds": "median"})
    print(table.round(3).to_string())
    median = table["error"].unstack()
    for peer in ("PySINDy", "scipy"):
        print(f"Our error over {peer}'s: {np.exp(np.log(median['gradmatch'] / median[peer]).mean()):.2f}")


LYNX_AND_HARE = {
    "equations": {"hare": "(a - b * lynx) * hare", "lynx": "(d * hare - c) * lynx"},
    "parameters": {name: {} for name in "abcd"},
    "process": {"hare": {"sd": 0}, "lynx": {"sd": 0}},
}


def lynx_by_scipy(pelts, method, **tolerances):
    """From rough values that a reader of the series would guess. Each series' error is estimated by reweighting."""
    years, logs = pelts["year"].to_numpy(float), np.log(pelts[["hare", "lynx"]].to_numpy().T)

    def misfit(unknowns, sd):
        a, b, c, d, *first = np.exp(unknowns)

        def slopes(t, x):
            return [(a - b * x[1]) * x[0], (d * x[0] - c) * x[1]]

        sizes = solve_ivp(slopes, years[[0, -1]], first, method, years, **tolerances).y
        return ((np.log(np.maximum(sizes, 1e-9)) - logs) / sd).ravel()

    unknowns, sd = np.r_[np.log([0.6, 0.03, 0.6, 0.02]), logs[:, 0]], np.ones((2, 1))
    for _ in range(2):
        found = least_squares(misfit, unknowns, diff_step=1e-4, ftol=1e-5, args=(sd,))
        unknowns, sd = found.x, sd * np.sqrt(np.mean(found.fun.reshape(2, -1) ** 2, axis=1, keepdims=True))
    return np.exp(unknowns[:4])


def times():
    pelts = pd.read_csv(FOLDER / "data/lynx_hare.csv")
    jobs = {
        "gradmatch": lambda: gm.fit_system(pelts, LYNX_AND_HARE, seed=1).params[list("abcd")].to_numpy(),
        "scipy, RK45 to 1e-8": lambda: lynx_by_scipy(pelts, "RK45", rtol=1e-8, atol=1e-8),
        "scipy, LSODA to 1e-6": lambda: lynx_by_scipy(pelts, "LSODA", rtol=1e-6, atol=1e-6),
    }
    print("Lynx and hare:", *(f"\n  {name} finds {job().round(4)}" for name, job in jobs.items()))
    show(race(jobs, rounds=3, at_least=0.5), "gradmatch")
    (run,) = Run.read("predator_prey", 1)
    print("A run of predator_prey, with one setting of PySINDy:")
    jobs = {
        "gradmatch": lambda: by_gradmatch(run),
        "PySINDy": lambda: by_pysindy(run, SCALES[1], 2, WIDTHS[1], THRESHOLDS[1:2]),
        "scipy, given the formulas": lambda: by_scipy(run),
    }
    show(race(jobs, rounds=3, at_least=0.5), "gradmatch")


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # of extrapolation, and PySINDy's of thresholds that leave no term
    {"errors": errors, "times": times}[sys.argv[1] if sys.argv[1:] else "errors"](*sys.argv[2:])
