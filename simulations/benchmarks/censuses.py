"""Error and time of `fit_system` on yearly counts, beside mgcv's regression and a TMB model of the true formula.

``python -m simulations.benchmarks.censuses [RUNS]`` fits the first five kinds of the reference censuses, 20 runs each.
It needs ``Rscript`` on the path, with the packages mgcv and TMB and a C++ compiler. Times are CPU seconds.

The reference folder gives each true curve only by its values. `KINDS` has formulas that reproduce them, and that is
checked. TMB is given these and starts at their true parameters, but like gradmatch it must estimate both noises.
"""

import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import gradmatch as gm

from simulations.shared.reference import FOLDER

PEERS = Path(__file__).with_name("censuses_peers")
ROUNDING = 1e-3  # of a curve's root mean square: the scored points and values have five figures


class Kind(NamedTuple):
    """`truth(size, other argument, *parameters)` is the true value of `formula`. All the parameters are positive."""

    formula: str
    truth: Callable
    parameters: tuple[float, ...]


# In the order of the cases in state_space.cpp. The fishery's curve is of the index, so r is over q and K is times q.
KINDS = {
    "recovering": Kind("growth(n)", lambda n, _, r, k, p: r * (1 - (n / k) ** p), (0.25, 800, 2.5)),
    "allee": Kind("growth(n)", lambda n, _, r, k, a, h: r * (1 - n / k) * (n - a) / (n + h), (0.9, 400, 12, 40)),
    "voles": Kind(
        "growth(n) - harm(n(t - 1))",
        lambda n, last, r, b, c, h: r - b * n - c * last / (last + h),
        (1.7, 0.0006, 3.6, 330),
    ),
    "fishery": Kind("production(level / q)", lambda x, _, r, k: r * x * np.log(k / x), (11, 20)),
    "hard_winters": Kind(
        "growth(n, winter)",
        lambda n, winter, r, a, b, c: r - a * n - b * n**2 * np.exp(c * winter),
        (0.45, 1e-4, 2.5e-7, 0.7),
    ),
}


def error(estimate: np.ndarray, true: np.ndarray) -> float:
    return float(np.sqrt(np.mean((estimate - true) ** 2) / np.mean(true**2)))


def read(name: str, runs: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    folder = FOLDER / "reference/censuses" / name
    counts, scored = (
        pd.read_csv(folder / f"{file}.csv").query(f"run <= {runs}") for file in ("observations", "scored")
    )
    kind, at = KINDS[name], scored.to_numpy()[:, 2:4].T
    if (gap := error(kind.truth(*at, *kind.parameters), scored["true"])) > ROUNDING:
        sys.exit(f"The formula for {name} misses its true values by {gap:.2g}.")
    return counts, scored


def ours(name: str, counts: pd.DataFrame, scored: pd.DataFrame) -> list[dict]:
    """Only the fit is timed, and the first is made twice so that none waits for a compiler."""
    model, rows = FOLDER / "reference/censuses" / name / "model.toml", []
    for run in [1, *counts["run"].unique()]:
        at, start = scored[scored["run"] == run], time.process_time()
        try:
            fit = gm.fit_system(counts[counts["run"] == run], model, time="year", group="site", seed=1)
        except gm.FitError:
            rows.append({"seconds": time.process_time() - start, "error": np.inf, "converged": False})
            continue
        rows.append({"seconds": time.process_time() - start, "converged": fit.converged})
        rows[-1]["error"] = error(fitted(fit, name, at), at["true"])
    return [{"kind": name, "method": "gradmatch"} | row for row in rows[1:]]


def fitted(fit: gm.SystemFit, name: str, at: pd.DataFrame) -> np.ndarray:
    """The estimate of the kind's formula, without the limits on which `evaluate` would spend its time."""
    curves = fit.curves
    if name == "fishery":
        return curves["production"](at["level"] / fit.params["q"])
    if name == "voles":
        return curves["growth"](at["n"]) - curves["harm"](at["n(t - 1)"])
    return curves["growth"](*(at[column] for column in ("n", "winter") if column in at))


def peers(tables: dict[str, tuple[pd.DataFrame, pd.DataFrame]], rscript: str) -> tuple[list[dict], str]:
    """Their rows, and what R says of its versions and of compiling."""
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        shutil.copy(PEERS / "state_space.cpp", folder)
        for name, (counts, scored) in tables.items():
            counts.to_csv(folder / f"{name}-counts.csv", index=False)
            scored.to_csv(folder / f"{name}-scored.csv", index=False)
            np.savetxt(folder / f"{name}-start.txt", KINDS[name].parameters)
        done = subprocess.run([rscript, PEERS / "fit.R", *KINDS], cwd=folder, capture_output=True, text=True)
        if done.returncode:
            sys.exit(f"R could not fit the peers. It needs mgcv, TMB and a C++ compiler.\n{done.stderr[-2000:]}")
        return pd.read_csv(folder / "peers.csv").to_dict("records"), (folder / "said.txt").read_text()


if __name__ == "__main__":
    if not (FOLDER / "reference/censuses").is_dir():
        sys.exit(f"There are no reference censuses in {FOLDER}; set GRADMATCH_REFERENCE.")
    if not (rscript := shutil.which("Rscript")):
        sys.exit("Rscript is not on the path. Install R with the packages mgcv and TMB, from Debian or conda-forge.")
    warnings.simplefilter("ignore", gm.ExtrapolationWarning)
    tables = {name: read(name, int(sys.argv[1]) if sys.argv[1:] else 20) for name in KINDS}
    rows, said = peers(tables, rscript)
    rows += [row for name, (counts, scored) in tables.items() for row in ours(name, counts, scored)]
    by_fit = pd.DataFrame(rows).groupby(["kind", "method"], sort=False)
    table = by_fit[["error", "seconds"]].median().assign(unconverged=by_fit["converged"].agg(lambda own: (~own).sum()))
    table = table.unstack().reindex(KINDS).reindex(columns=["gradmatch", "mgcv", "TMB"], level=1)
    print(f"Medians of {by_fit.size().max()} runs. mgcv cannot fit the fishery, whose stock is never observed.")
    print(table.to_string(float_format="{:.3g}".format, na_rep="-"))
    for peer in ("mgcv", "TMB"):
        ratios = (table[measure, "gradmatch"] / table[measure, peer] for measure in ("error", "seconds"))
        errors, times = (np.exp(np.log(each).mean()) for each in ratios)
        print(f"gradmatch over {peer}, as geometric means: error {errors:.2f}, time {times:.1f}")
    print(said, end="")
