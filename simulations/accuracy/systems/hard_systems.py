"""Systems whose best fit is hard to find, simulated without any of gradmatch's own code.

Each has no process noise and a known error, so scipy's least squares, started at the truth, gives the log-likelihood
that a fit should reach.

python -m simulations.accuracy.systems.hard_systems [RUNS]
    these, the textbook systems of the reference folder, and Blasius's rotifers
"""

import json
import sys
import time
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import gradmatch as gm

from simulations.shared.reference import FOLDER


@dataclass(frozen=True)
class HardSystem:
    """The states in `seen` are observed with a lognormal `error`, and the rest are hidden."""

    equations: dict
    parameters: dict
    first: dict
    seen: str
    times: np.ndarray
    error: float = 0.1

    @property
    def model(self):
        return {
            "equations": self.equations,
            "parameters": {name: {"lower": 0} for name in self.parameters},
            "process": {name: {"sd": 0} for name in self.equations},
            "observations": {name: {"error": "lognormal", "sd": self.error} for name in self.seen.split()},
        }

    def logs(self, log_values):
        """Of the observed states, given the logs of the parameters and the first states."""
        values, code = np.exp(log_values), compile(", ".join(self.equations.values()) + ",", "rates", "eval")
        known = dict(zip(self.parameters, values, strict=False)) | {"exp": np.exp, "sin": np.sin, "pi": np.pi}

        def rates(t, logs):
            sizes = np.exp(logs)
            return eval(code, known | dict(zip(self.equations, sizes, strict=True)) | {"t": t}) / sizes

        first, span = log_values[len(self.parameters) :], self.times[[0, -1]]
        found = solve_ivp(rates, span, first, "LSODA", self.times, rtol=1e-9, atol=1e-9).y
        return found[[list(self.equations).index(name) for name in self.seen.split()]]

    def simulate(self, seed):
        """A table, and the best log-likelihood near the truth."""
        truth = np.log([*self.parameters.values(), *self.first.values()])
        logs = self.logs(truth)
        logs = logs + np.random.default_rng(seed).normal(0, self.error, logs.shape)

        def misfit(change):
            return np.r_[(self.logs(truth + change) - logs).ravel() / self.error, change / 100]

        best = least_squares(lambda x: misfit(x - 1), np.ones(len(truth)), diff_step=1e-5, x_scale=0.01, max_nfev=30)
        loglik = -np.sum(best.fun[: logs.size] ** 2) / 2 - np.sum(logs + np.log(self.error * np.sqrt(2 * np.pi)))
        return pd.DataFrame(dict(zip(self.seen.split(), np.exp(logs), strict=True))).assign(time=self.times), loglik


def _times(*limits):
    return np.arange(*limits, dtype=float)


# These guided the design of the search.
GUIDING = {
    "hidden predator": HardSystem(
        {"x": "x*(a-y)", "y": "y*(d*x-c)"}, {"a": 0.6, "d": 0.02, "c": 0.8}, {"x": 12, "y": 0.3}, "x", _times(60)
    ),
    "fifty noisy cycles": HardSystem(
        {"x": "x*(a-b*y)", "y": "y*(d*x-c)"},
        {"a": 1.1, "b": 0.03, "d": 0.02, "c": 1.3},
        {"x": 20, "y": 10},
        "x y",
        _times(300),
        0.3,
    ),
    "hidden prey": HardSystem(
        {"x": "r*x*(1-x)-a*x*y/(h+x)", "y": "e*x*y/(h+x)-m*y"},
        {"r": 1, "a": 0.01, "h": 0.25, "e": 0.8, "m": 0.4},
        {"x": 0.5, "y": 20},
        "y",
        _times(80),
    ),
    "epidemic": HardSystem(
        {"S": "-b*S*I", "E": "b*S*I-s*E", "I": "s*E-g*I"},
        {"b": 8e-6, "s": 0.25, "g": 0.2},
        {"S": 1e5, "E": 20, "I": 5},
        "I",
        _times(0, 120, 2),
    ),
    "seasonal epidemic": HardSystem(
        {"S": "B-b*(1+a*sin(2*pi*t/52))*S*I", "I": "b*(1+a*sin(2*pi*t/52))*S*I-g*I"},
        {"B": 300, "b": 1e-5, "a": 0.15, "g": 0.5},
        {"S": 5.2e4, "I": 300},
        "I",
        _times(0, 312, 2),
    ),
    "Robertson reactions": HardSystem(
        {"A": "-k1*A+k3*B*C", "B": "k1*A-k3*B*C-k2*B**2", "C": "k2*B**2"},
        {"k1": 0.04, "k2": 3e7, "k3": 1e4},
        {"A": 1, "B": 4e-6, "C": 2e-8},
        "A B C",
        np.logspace(-4, 4, 25),
        0.05,
    ),
    "Goodwin oscillator": HardSystem(
        {"x": "a/(1+z**10)-b*x", "y": "x-c*y", "z": "y-d*z"},
        {"a": 0.03, "b": 0.12, "c": 0.15, "d": 0.1},
        {"x": 0.01, "y": 0.1, "z": 1.5},
        "x z",
        _times(0, 150, 3),
        0.05,
    ),
    "virus in a host": HardSystem(
        {"T": "-b*T*V", "I": "b*T*V-d*I", "V": "I-c*V"},
        {"b": 3e-5, "d": 1, "c": 4},
        {"T": 1e6, "I": 10, "V": 2},
        "V",
        _times(0, 12, 0.5),
        0.2,
    ),
    "hidden top predator": HardSystem(
        {"x": "x*(1-x)-a*x*y/(1+b*x)", "y": "a*x*y/(1+b*x)-c*y*z/(1+2*y)-d*y", "z": "c*y*z/(1+2*y)-m*z"},
        {"a": 5, "b": 2.2, "c": 0.1, "d": 0.4, "m": 0.01},
        {"x": 0.8, "y": 0.2, "z": 9},
        "x y",
        _times(0, 240, 2),
        0.1,
    ),
    "Brusselator": HardSystem(
        {"x": "a-(b+k)*x+x**2*y", "y": "b*x-x**2*y"},
        {"a": 1, "b": 3, "k": 1},
        {"x": 1, "y": 1},
        "x",
        _times(0, 30, 0.4),
        0.1,
    ),
    "chemostat": HardSystem(
        {"N": "D*(1-N)-u*N*C/(k+N)/q", "C": "u*N*C/(k+N)-g*C*B/(h+C)-D*C", "B": "e*g*C*B/(h+C)-D*B"},
        {"D": 0.5, "u": 3.3, "k": 0.05, "q": 80, "g": 9, "h": 15, "e": 0.2},
        {"N": 0.5, "C": 10, "B": 2},
        "C B",
        _times(50),
        0.15,
    ),
    "repressilator": HardSystem(
        {"x": "a/(1+z**3)-d*x", "y": "a/(1+x**3)-d*y", "z": "a/(1+y**3)-d*z"},
        {"a": 3, "d": 0.3},
        {"x": 1, "y": 3, "z": 6},
        "x",
        _times(0, 70, 1.5),
        0.1,
    ),
}
# These were written afterwards. The enzyme then prompted one change, which only made the search quicker.
FRESH = {
    "plankton, algae alone seen": HardSystem(
        {"N": "m*Z+l*P-u*N*P/(1+N)", "P": "u*N*P/(1+N)-g*P*Z-l*P", "Z": "g*P*Z-m*Z"},
        {"u": 1.2, "g": 0.9, "l": 0.1, "m": 0.25},
        {"N": 4, "P": 0.1, "Z": 0.3},
        "P",
        _times(60),
        0.1,
    ),
    "grouse and hidden worms": HardSystem(
        {"H": "H*(a-W)", "W": "W*(b*H/(h+H)-c-W/k)"},
        {"a": 0.9, "b": 5, "h": 800, "c": 1.8, "k": 12},
        {"H": 200, "W": 0.3},
        "H",
        _times(0, 50, 0.5),
        0.15,
    ),
    "Oregonator": HardSystem(
        {"x": "(q*y-x*y+x*(1-x))/e", "y": "(f*z-q*y-x*y)/d", "z": "x-z"},
        {"q": 0.005, "e": 0.08, "d": 0.002, "f": 1},
        {"x": 0.1, "y": 0.8, "z": 0.1},
        "x z",
        _times(0, 20, 0.2),
        0.1,
    ),
    "enzyme, log-spaced times": HardSystem(
        {"S": "b*C-a*S*(E-C)", "C": "a*S*(E-C)-(b+c)*C", "P": "c*C"},
        {"a": 3e4, "b": 20, "c": 0.5, "E": 1e-4},
        {"S": 2e-3, "C": 2e-7, "P": 1e-8},
        "S P",
        np.logspace(-4, 2, 31),
        0.03,
    ),
    "waning immunity": HardSystem(
        {"S": "w*R-b*S*I", "I": "b*S*I-g*I", "R": "g*I-w*R"},
        {"w": 0.004, "b": 2e-7, "g": 0.15},
        {"S": 2e6, "I": 50, "R": 1e5},
        "I",
        _times(0, 700, 7),
        0.2,
    ),
}


def textbook(name):
    folder = FOLDER / "reference/textbook" / name
    runs, best = (
        pd.read_csv(folder / "observations.csv"),
        json.loads((folder / "truth.json").read_text())["best_loglik"],
    )
    return [
        (table, loglik, folder / "model.toml") for (_, table), loglik in zip(runs.groupby("run"), best, strict=True)
    ]


def report(name, runs):
    rows = []
    for seed, (table, best, model) in enumerate(runs, 1):
        began = time.process_time()
        fit = gm.fit_system(table, model, seed=seed)
        rows.append((best - fit.loglik, fit.converged, bool(fit.warnings), time.process_time() - began))
    short, converged, warned, seconds = map(np.array, zip(*rows, strict=True))
    print(
        f"{name:28} {sum(short < 2)} of {len(rows)} within 2, at worst {short.max():.2f} short; {sum(~converged)} not "
        f"converged; {sum((short >= 2) & ~warned)} short in silence; median {np.median(seconds):.1f} s",
        flush=True,
    )


def rotifers():
    model = gm.system_model("predator-prey", ["algae", "rotifers"])
    fits = [gm.fit_system(FOLDER / "data/blasius_rotifers.csv", model, seed=seed) for seed in range(1, 6)]
    print(
        "Blasius's rotifers, five seeds:",
        [f"{fit.loglik:.2f}" + " (not converged)" * (not fit.converged) for fit in fits],
    )


def main(runs=4):
    for name in ("fitzhugh_nagumo", "hes1", "transduction"):
        report(name, textbook(name))
    for name, system in (FRESH | GUIDING).items():
        report(name, [(*system.simulate(seed), system.model) for seed in range(100, 100 + int(runs))])
    rotifers()


if __name__ == "__main__":
    main(*sys.argv[1:])
