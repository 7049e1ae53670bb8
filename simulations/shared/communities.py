"""Communities with known curves, simulated without any of gradmatch's own code."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

SUBSTEPS = 100  # of Euler's rule in each unit of time
RISING = ["increasing", "zero at zero"]
POSITIVE = {"lower": 0}
HUNTING = {"n": "growth(n) * n - attack(n) * p", "p": "e * attack(n) * p - m * p"}


@dataclass(frozen=True)
class Community:
    """`rates(now, before, t)` gives each state's rate from dicts of sizes, `before` being `delay` earlier.

    Each curve has its true formula in `x`, that formula's parameters, and the function that gives its argument.
    """

    model: dict
    rates: Callable
    first: dict
    curves: dict
    parameters: dict
    times: np.ndarray
    process_sd: float = 0.05
    error: float = 0.15
    delay: float = 0.0
    covariates: dict = field(default_factory=dict)

    def curve(self, name, x):
        formula, values, _ = self.curves[name]
        return eval(formula, {"x": x, "exp": np.exp, **values})

    def simulate(self, runs, seed):
        """For each run, the table of observations and the true sizes at the same times."""
        rng, step = np.random.default_rng(seed), 1 / SUBSTEPS
        path = [{name: np.full(runs, float(size)) for name, size in self.first.items()}]
        for k in range(round(self.times[-1] * SUBSTEPS)):
            now = path[-1]
            rates = self.rates(self.curve, now, path[max(k - round(self.delay * SUBSTEPS), 0)], k * step)
            noise = rng.normal(0, self.process_sd * np.sqrt(step), (len(now), runs))
            path.append({n: now[n] * np.exp(step * r / now[n] + e) for n, r, e in zip(now, rates, noise, strict=True)})
        for run in range(runs):
            sizes = pd.DataFrame([{n: x[run] for n, x in path[round(t * SUBSTEPS)].items()} for t in self.times])
            sizes = sizes.assign(time=self.times, **{name: f(self.times) for name, f in self.covariates.items()})
            table = sizes[["time", *self.covariates]].copy()
            for name, entry in self.model["observations"].items():
                mean = sizes.eval(entry.get("of", name)).to_numpy()
                if entry["error"] == "lognormal":
                    table[name] = mean * rng.lognormal(0, self.error, len(mean))
                else:
                    clumps = rng.gamma(self.error**-2, self.error**2, len(mean))
                    table[name] = rng.poisson(mean * (1 if entry["error"] == "poisson" else clumps))
            yield table, sizes


def seen(error, *names):
    return {name: {"error": error} for name in names}


def warmth(t):
    return 15 + 8 * np.sin(2 * np.pi * t / 37)


def hunting(growth, attack, shapes, e, m, kind, **design):
    """A prey `n` and its predator `p`. Each curve is a formula and its values."""
    model = {"equations": HUNTING, "curves": dict(zip(("growth", "attack"), shapes, strict=True))}
    return Community(
        model | {"parameters": {"e": POSITIVE, "m": POSITIVE}, "observations": seen(kind, "n", "p")},
        lambda f, x, was, t: (
            f("growth", x["n"]) * x["n"] - f("attack", x["n"]) * x["p"],
            (e * f("attack", x["n"]) - m) * x["p"],
        ),
        curves={"growth": (*growth, "n"), "attack": (*attack, "n")},
        parameters={"e": e, "m": m},
        **design,
    )


def alone(equation, rate, curve, shapes, parameters, kind, **design):
    """One population `n`, with one curve `f`."""
    model = {"equations": {"n": equation}, "curves": {"f": shapes}, "parameters": dict.fromkeys(parameters, POSITIVE)}
    return Community(
        model | {"observations": seen(kind, "n")},
        lambda f, x, was, t: (rate(partial(f, "f"), x["n"], was["n"], t),),
        curves={"f": curve},
        parameters=parameters,
        **design,
    )


COMMUNITIES = {
    "ratio_dependent": Community(
        {
            "equations": {
                "N": "growth(N) * N - attack(N / P) * P",
                "P": "e * attack(N(t - 2) / P(t - 2)) * P(t - 2) - m * P",
            },
            "curves": {"growth": ["decreasing"], "attack": RISING},
            "parameters": {"e": POSITIVE, "m": POSITIVE},
            "observations": seen("lognormal", "N", "P"),
        },
        lambda f, x, was, t: (
            f("growth", x["N"]) * x["N"] - f("attack", x["N"] / x["P"]) * x["P"],
            0.5 * f("attack", was["N"] / was["P"]) * was["P"] - 0.35 * x["P"],
        ),
        {"N": 40, "P": 2},
        {
            "growth": ("r * (1 - x / K)", {"r": 0.7, "K": 900}, "N"),
            "attack": ("a * x / (h + x)", {"a": 1.5, "h": 2.0}, "N / P"),
        },
        {"e": 0.5, "m": 0.35},
        np.arange(80.0),
        process_sd=0.08,
        error=0.08,
        delay=2,
    ),
    "unknown_delay": Community(
        {
            "equations": {"young": "birth(adults(t - tau)) - g * young", "adults": "g * young - death(adults)"},
            "curves": {"birth": ["non-negative", "zero at zero"], "death": RISING},
            "parameters": {"tau": {}, "g": POSITIVE},
            "observations": {"adults": {"error": "lognormal"}, "total": {"of": "young + adults", "error": "lognormal"}},
        },
        lambda f, x, was, t: (f("birth", was["adults"]) - 0.5 * x["young"], 0.5 * x["young"] - f("death", x["adults"])),
        {"young": 300, "adults": 200},
        {
            "birth": ("b * x * exp(-x / s)", {"b": 9.0, "s": 300}, "adults"),
            "death": ("d * x + c * x**2", {"d": 0.3, "c": 0.0001}, "adults"),
        },
        {"tau": 8.5, "g": 0.5},
        np.arange(120.0),
        error=0.1,
        delay=8.5,
    ),
    "food_chain": Community(
        {
            "equations": {
                "plant": "r * plant * (1 - plant / K) - graze(plant) * grazer",
                "grazer": "e * graze(plant) * grazer - hunt(grazer) * hunter - m * grazer",
                "hunter": "(0.5 * hunt(grazer) - d) * hunter",
            },
            "curves": {"graze": RISING, "hunt": RISING},
            "parameters": dict.fromkeys(["r", "K", "e", "m", "d"], POSITIVE),
            "observations": seen("poisson", "plant", "grazer", "hunter"),
        },
        lambda f, x, was, t: (
            x["plant"] * (1 - x["plant"] / 600) - f("graze", x["plant"]) * x["grazer"],
            (0.6 * f("graze", x["plant"]) - 0.25) * x["grazer"] - f("hunt", x["grazer"]) * x["hunter"],
            (0.5 * f("hunt", x["grazer"]) - 0.1) * x["hunter"],
        ),
        {"plant": 300, "grazer": 80, "hunter": 40},
        {
            "graze": ("a * x / (h + x)", {"a": 1.8, "h": 200}, "plant"),
            "hunt": ("a2 * (1 - exp(-x / h2))", {"a2": 0.5, "h2": 180}, "grazer"),
        },
        {"r": 1.0, "K": 600, "e": 0.6, "m": 0.25, "d": 0.1},
        np.arange(120.0),
    ),
    "warm_and_clumped": Community(
        {
            "equations": {
                "pest": "(growth(warmth) - c * pest) * pest - attack(pest) * wasp",
                "wasp": "(e * attack(pest) - m) * wasp",
            },
            "curves": {"growth": ["concave"], "attack": RISING},
            "parameters": dict.fromkeys(["c", "e", "m"], POSITIVE),
            "observations": seen("negative binomial", "pest", "wasp"),
        },
        lambda f, x, was, t: (
            (f("growth", warmth(t)) - 0.002 * x["pest"]) * x["pest"] - f("attack", x["pest"]) * x["wasp"],
            (0.4 * f("attack", x["pest"]) - 0.25) * x["wasp"],
        ),
        {"pest": 100, "wasp": 30},
        {
            "growth": ("r * (1 - ((x - best) / w) ** 2)", {"r": 0.9, "best": 18, "w": 14}, "warmth"),
            "attack": ("a * x / (h + x)", {"a": 2.0, "h": 200}, "pest"),
        },
        {"c": 0.002, "e": 0.4, "m": 0.25},
        np.round(np.r_[0, np.cumsum(np.random.default_rng(0).uniform(0.3, 1.7, 130))], 2),
        error=0.2,
        covariates={"warmth": warmth},
    ),
    "hidden_susceptibles": Community(
        {
            "equations": {"S": "20 - force(I) * S - 0.01 * S", "I": "force(I) * S - gamma * I"},
            "curves": {"force": RISING},
            "parameters": {"gamma": POSITIVE},
            "observations": seen("poisson", "I"),
        },
        lambda f, x, was, t: (20 - (f("force", x["I"]) + 0.01) * x["S"], f("force", x["I"]) * x["S"] - 0.5 * x["I"]),
        {"S": 600, "I": 10},
        {"force": ("beta * x / (1 + x / h)", {"beta": 0.0015, "h": 900}, "I")},
        {"gamma": 0.5},
        np.arange(150.0),
        process_sd=0.03,
    ),
}
