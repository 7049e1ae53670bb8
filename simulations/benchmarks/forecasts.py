"""Forecasts of three of Nicholson's cultures, beside pyEDM's S-map and statsforecast's AutoARIMA.

python -m simulations.benchmarks.forecasts [ORIGINS [no-peers]]
python -m simulations.benchmarks.forecasts others  # series that did not shape the method, beside log-ARMA alone

The peers come with the `benchmarks` extra. They are fitted to log(count + 1), on which every model is scored, from the
same origins and with the past alone.
"""

import sys
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.stats import norm

import gradmatch as gm
from gradmatch.comparison.backtesting.scores import SHARES, covered, crps, standard_error

from simulations.shared.odd_populations import HELD_BACK
from simulations.shared.reference import FOLDER

HORIZON, DELAY, BASELINE = 7, 14, "log-ARMA(2,2)"
SEED = 7000
DIMENSIONS, THETAS = (2, 3, 4, 6, 8, 10, 12), (0, 0.5, 1, 2, 4, 8)


def s_map(y):
    """A map for each horizon, whose dimension and theta have the least error when each time is left out in turn.

    Those errors also give the spread, since pyEDM's own variance is that of the neighbours and not of the forecast.
    """
    import pyEDM

    rows = f"1 {len(y)}"
    common = {"dataFrame": pd.DataFrame({"time": np.arange(len(y)), "y": y}), "columns": "y", "target": "y"}

    def left_out(method, ahead, **settings):
        found = method(**common, lib=rows, pred=rows, Tp=ahead, exclusionRadius=ahead, **settings)
        table = found["predictions"] if method is pyEDM.SMap else found
        errors = (table["Observations"] - table["Predictions"]).dropna()
        return np.mean(errors**2), errors

    for ahead in range(1, HORIZON + 1):
        size = min(DIMENSIONS, key=lambda size: left_out(pyEDM.Simplex, ahead, E=size)[0])
        tried = {theta: left_out(pyEDM.SMap, ahead, E=size, theta=theta) for theta in THETAS}
        theta = min(tried, key=lambda theta: tried[theta][0])
        last = pyEDM.SMap(**common, lib=rows, pred=f"{len(y) - 1} {len(y)}", Tp=ahead, E=size, theta=theta)
        yield last["predictions"]["Predictions"].iloc[-1] + np.quantile(tried[theta][1], SHARES)


def auto_arima(y):
    from statsforecast.models import AutoARIMA

    found = AutoARIMA().fit(y).predict(HORIZON, level=[80])
    sd = (np.asarray(found["hi-80"]) - found["mean"]) / norm.ppf(0.9)
    return found["mean"][:, None] + np.outer(sd, norm.ppf(SHARES))


def nicholson(culture):
    return gm.read_counts(FOLDER / "data/nicholson_four_cultures.csv", where={"set": culture})


def judged(culture, counts, peers, **settings):
    """A row for each model. The `settings` are the backtest's."""
    start = time.process_time()
    trials = gm.backtest(counts, horizon=HORIZON, seed=1, workers=1, **settings)._trials
    print(f"Set {culture}: the backtest took {time.process_time() - start:.0f} s", flush=True)
    forecasts = dict(zip(trials.names, np.log1p(trials.with_stack[:, :-1, :, 0]), strict=True))
    for name, peer in peers.items():
        with warnings.catch_warnings(action="ignore"):
            pasts = [np.log1p(counts.count[counts.time <= origin]) for origin in trials.origins[:-1]]
            forecasts[name] = np.maximum([list(peer(past)) for past in pasts], 0)
    outcomes = np.log1p(trials.outcomes[:-1, :, 0])
    baseline = crps(forecasts[BASELINE], outcomes)
    for name, forecast in forecasts.items():
        scores = crps(forecast, outcomes)
        se = standard_error(scores - baseline, trials.overlap(HORIZON))
        row = {"set": culture, "model": name, "crps": np.nanmean(scores), "baseline": np.nanmean(baseline)}
        yield row | {"variance": se**2, "inside 80%": 100 * np.nanmean(covered(forecast, outcomes, 0.8))}


def show(cultures):
    """Each culture's rows, and then those of them all."""
    rows = pd.DataFrame([row for culture in cultures for row in culture])
    if len(cultures) > 1:
        pooled = rows.drop(columns="set").groupby("model", sort=False).mean().reset_index()
        rows = pd.concat([rows, pooled.assign(set="all", variance=pooled["variance"] / len(cultures))])
    rows = rows.assign(ratio=rows["crps"] / rows["baseline"], se=np.sqrt(rows["variance"]) / rows["baseline"])
    print(rows.drop(columns=["baseline", "variance"]).round(3).to_string(index=False))


def others():
    two = partial(judged, peers={}, models=["rates", "arma"])
    show([two(1, nicholson(1), delay=DELAY)])
    show([two(name, each.observe(SEED)[0], delay=each.delay) for name, each in HELD_BACK.items()])


def main(origins=10, no_peers=False):
    peers = {} if no_peers else {"pyEDM S-map": s_map, "statsforecast AutoARIMA": auto_arima}
    show([judged(culture, nicholson(culture), peers, delay=DELAY, origins=int(origins)) for culture in (2, 3, 4)])


if __name__ == "__main__":
    others() if sys.argv[1:] == ["others"] else main(*sys.argv[1:])
