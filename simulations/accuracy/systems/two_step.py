"""The bias and the error of a two-step fit, of its correction by SIMEX, and of the joint fit.

python -m simulations.accuracy.systems.two_step [RUNS] [SEED] [CASE ...]

Each is in percent of the truth. For a curve they are root mean squares over sizes that the population often has, and
the square of the bias is less its own sampling variance. SIMEX is told the true error, and the joint fit too.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd

import gradmatch as gm

from simulations.shared.communities import POSITIVE, RISING, Community

BURN_IN = 50


def census(growth, years, process_sd, error, runs, seed):
    """Tables of a population near 100 whose log grows by `growth` of its size, and sizes that it often has."""
    random, sizes = np.random.default_rng(seed), [np.full(runs, 100.0)]
    for _ in range(BURN_IN + years - 1):
        sizes.append(sizes[-1] * np.exp(growth(sizes[-1]) + random.normal(0, process_sd, runs)))
    sizes = np.array(sizes[BURN_IN:])
    counts = sizes * random.lognormal(0, error, sizes.shape)
    tables = [pd.DataFrame({"time": np.arange(years), "n": each}) for each in counts.T]
    return tables, np.quantile(sizes, np.linspace(0.1, 0.9, 9))


def linear(years, error, runs, seed):
    """Gompertz's map. The regression finds a return of 1 - 0.7 V / (V + error²), where V is the log's variance."""
    tables, _ = census(lambda n: -0.3 * np.log(n / 100), years, 0.2, error, runs, seed)
    model = {"next": {"n": "n * exp(a - b * log(n / 100))"}, "parameters": {"a": {}, "b": {}}}
    variance = 0.2**2 / (1 - 0.7**2)
    print(f"  in a long series, the two-step bias is {70 * error**2 / (variance + error**2) / 0.3:.0f}")
    return tables, model, {"b": (lambda fit: fit.params["b"], 0.3)}


def curved(years, error, runs, seed):
    def growth(n):
        return 0.3 * (1 - (n / 100) ** 2)

    tables, x = census(growth, years, 0.2, error, runs, seed)
    model = {"next": {"n": "n * exp(growth(n))"}, "curves": {"growth": ["decreasing"]}}
    return tables, model, {"growth": (lambda fit: fit.curves["growth"](x), growth(x))}


def predation(times, error, runs, seed):
    community = Community(
        {
            "equations": {"N": "r * N * (1 - N / K) - attack(N) * P", "P": "(e * attack(N) - m) * P"},
            "curves": {"attack": RISING},
            "parameters": dict.fromkeys(["r", "K", "e", "m"], POSITIVE),
            "observations": {name: {"error": "lognormal"} for name in "NP"},
        },
        lambda f, x, was, t: (
            0.8 * x["N"] * (1 - x["N"] / 1000) - f("attack", x["N"]) * x["P"],
            (0.5 * f("attack", x["N"]) - 0.3) * x["P"],
        ),
        {"N": 400, "P": 100},
        {"attack": ("a * x / (h + x)", {"a": 1.5, "h": 400}, "N")},
        {"r": 0.8, "K": 1000, "e": 0.5, "m": 0.3},
        np.arange(float(times)),
        error=error,
    )
    tables, sizes = zip(*community.simulate(runs, seed), strict=True)
    x = pd.concat(sizes)["N"].quantile(np.linspace(0.1, 0.9, 9)).to_numpy()
    scored = {name: (lambda fit, name=name: fit.params[name], community.parameters[name]) for name in "rm"}
    return (
        tables,
        community.model,
        scored | {"attack": (lambda fit: fit.curves["attack"](x), community.curve("attack", x))},
    )


# Each has its simulation, the length of a series, the s.d. of the log of a count, and its share of the runs.
CASES = {
    "linear": (linear, 50, 0.15, 1),
    "curve": (curved, 50, 0.15, 1),
    "curve_exact": (curved, 50, 0.05, 0.5),
    "curve_long": (curved, 200, 0.15, 0.5),
    "predation": (predation, 60, 0.25, 0.5),
}


def fits(table, model, error, seed):
    model = model | {"observations": {name: {"error": "lognormal", "sd": error} for name in table.columns[1:]}}
    yield "two-step", (plain := gm.fit_system(table, model, method="two-step", seed=seed))
    yield "simex", gm.simex(plain, seed=seed)
    yield "joint", gm.fit_system(table, model, seed=seed)


def scores(estimates, truth):
    errors = 100 * np.reshape(np.array(estimates) - truth, (len(estimates), -1)) / np.sqrt(np.mean(np.square(truth)))
    bias, variance = errors.mean(axis=0), errors.var(axis=0, ddof=1).mean() / len(errors)
    size = bias[0] if len(bias) == 1 else np.sqrt(max(np.mean(bias**2) - variance, 0))
    return f"bias {size:5.1f} (se {np.sqrt(variance):4.1f}), error {np.sqrt(np.mean(errors**2)):5.1f}"


def main(runs=60, seed=2101, *names):
    warnings.simplefilter("ignore", gm.ExtrapolationWarning)
    for name in names or CASES:
        simulate, length, error, share = CASES[name]
        print(f"{name}: {round(share * int(runs))} series of {length}, with an error of {error}")
        tables, model, scored = simulate(length, error, round(share * int(runs)), int(seed))
        found, seconds = {}, {}
        for run, table in enumerate(tables):
            start = time.process_time()
            for method, fit in fits(table, model, error, run):
                found.setdefault(method, []).append(fit)
                seconds.setdefault(method, []).append(time.process_time() - start)
                start = time.process_time()
        for method, own in found.items():
            figures = "; ".join(f"{k} {scores([*map(read, own)], truth)}" for k, (read, truth) in scored.items())
            print(f"  {method:8} {figures}; {np.median(seconds[method]):.2f} s", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
