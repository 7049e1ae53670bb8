"""One blowfly particle filter of 10,000 particles beside pypomp's: seconds, and variance times seconds."""

import itertools
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp as pp

import gradmatch as gm

from simulations.shared import reference
from simulations.shared.reference import PUBLISHED

PARTICLES, RUNS, LAGS = 10_000, 40, 14
PARAMS = PUBLISHED[1]
flies = reference.blowflies()
NAMES = [f"N{lag}" for lag in range(LAGS + 1)]
HISTORY = np.round(np.interp(LAGS - np.arange(LAGS + 1), flies.time, flies.count))


def rinit(theta_, key, covars, t0):
    return dict(zip(NAMES, HISTORY.tolist(), strict=True))


# Written as pypomp's manual advises for speed on a CPU: vectorised, with its own fast samplers.
@pp.vectorized
def rproc(X_, theta_, key, covars, t, dt):
    now, lagged, keys = X_[NAMES[0]], X_[NAMES[-1]], jax.random.split(key, 4)
    shapes = [jnp.full(now.shape, dt / theta_[name] ** 2) for name in ("sigma_p", "sigma_d")]
    births, deaths = (pp.random.fast_gamma(k, shape) / shape for k, shape in zip(keys[:2], shapes, strict=True))
    recruits = pp.random.fast_poisson(keys[2], lagged * theta_["P"] * jnp.exp(-lagged / theta_["N0"]) * dt * births)
    survivors = pp.random.fast_binomial(keys[3], now, jnp.exp(-theta_["delta"] * dt * deaths))
    return dict(zip(NAMES, [(recruits + survivors).astype(now.dtype), *(X_[name] for name in NAMES[:-1])], strict=True))


def dmeas(Y_, X_, theta_, covars, t):
    size = 1 / theta_["sigma_y"] ** 2
    return jax.scipy.stats.nbinom.logpmf(Y_["y"], size, size / (size + X_[NAMES[0]] + 1e-9))


pomp = pp.Pomp(
    ys=pd.DataFrame({"y": flies.count[8:]}, index=flies.time[8:]),
    theta=pp.PompParameters(PARAMS),
    statenames=NAMES,
    t0=float(LAGS),
    rinit=rinit,
    rproc=rproc,
    dmeas=dmeas,
    nstep=2,
)
model = gm.Blowfly(delay=LAGS, step=1, **PARAMS)


def theirs(seed: int) -> float:
    pomp.pfilter(J=PARTICLES, key=jax.random.key(seed))
    return float(np.ravel(pomp.results_history[-1].logLiks)[0])


def ours(seed: int, workers: int | None = None) -> float:
    return gm.particle_filter(model, flies, particles=PARTICLES, replicates=1, seed=seed, workers=workers).loglik


if __name__ == "__main__":
    filters = {"gradmatch": ours, "gradmatch, one thread": lambda seed: ours(seed + 1000, 1), "pypomp": theirs}
    rows = []
    for seed, (name, run) in itertools.product(range(RUNS + 1), filters.items()):
        start = time.perf_counter()
        loglik = run(seed)
        if seed:  # the first round only warms each up
            rows.append({"filter": name, "loglik": loglik, "seconds": time.perf_counter() - start})
    table = (
        pd.DataFrame(rows)
        .groupby("filter")
        .agg(seconds=("seconds", "median"), mean=("loglik", "mean"), variance=("loglik", "var"))
    )
    table["speed"] = table["seconds"]["pypomp"] / table["seconds"]
    table["efficiency"] = table["speed"] * table["variance"]["pypomp"] / table["variance"]
    print(table.round(3).to_string())
