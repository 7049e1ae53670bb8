"""Run every command and option that ``gradmatch look`` suggests, on the real series and on simulated odd files.

``python -m simulations.accuracy.inputs.look_commands`` takes them all, or only those that are named after it.
With ``--show`` it prints what they say, and with ``--quick`` the slow commands make fewer simulations.
With ``--first`` it runs only the first command for each file.
Each file is put in a folder with a space in its name.
The exit code is 1 if any command failed.
"""

import contextlib
import io
import shlex
import shutil
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import gradmatch as gm
from gradmatch.cli.main import main
from gradmatch.studies.truth import Design, Truth

from simulations.shared.reference import FOLDER

QUICK = {"compare": ["--effort", "0.02"], "forecast": ["--origins", "2"], "ricker": ["--bootstrap", "19"]}


def odd_tables(random: np.random.Generator) -> dict[str, pd.DataFrame]:
    def walk(size: int, mean: float = 200, kept: float = 0.9, noise: float = 0.2) -> np.ndarray:
        logs = np.zeros(size)
        for k in range(1, size):
            logs[k] = kept * logs[k - 1] + random.normal(0, noise)
        return random.poisson(mean * np.exp(logs))

    def wave(size: int, period: float, mean: float = 200, lag: float = 0) -> np.ndarray:
        return random.poisson(
            mean * np.exp(np.sin(2 * np.pi * (np.arange(size) / period - lag)) + random.normal(0, 0.15, size))
        )

    def missing(counts: np.ndarray, share: float) -> np.ndarray:
        return np.where(random.random(len(counts)) < share, np.nan, counts)

    def stacked(column: str, parts: dict[str, dict]) -> pd.DataFrame:
        return pd.concat([pd.DataFrame({column: label, **part}) for label, part in parts.items()])

    def visits(size: int, apart: int) -> pd.DatetimeIndex:
        return pd.Timestamp("2015-03-02") + pd.to_timedelta(
            np.cumsum(random.integers(apart // 2, 2 * apart, size)), "D"
        )

    culture, years, days = Truth.build("ricker"), np.arange(1981, 2021), np.arange(40)
    flies = Design.build({"length": 90, "capture_probability": 0.3}, culture).observe(culture, 1)[0].count
    weeks, months = (
        pd.date_range("2018-01-01", periods=160, freq="7D"),
        pd.date_range("2010-01-31", periods=72, freq="ME"),
    )
    weekdays = pd.date_range("2022-01-03", periods=140)
    growth = random.poisson(500 / (1 + np.exp(5 - 0.4 * days)))
    tables: dict[str, dict | pd.DataFrame] = {
        "dated flies": {"Date": pd.date_range("2020-03-01", periods=90, freq="2D"), "Adult flies (n)": flies},
        "short cycle": {"day": 2 * np.arange(45), "count": flies[:45]},
        "growth curve": {"hour": 6 * days, "cells per ml": growth},
        "weekly seasons": {
            "date": weeks,
            "count": missing(wave(160, 52.18, 4), 0.15),
            "temperature": np.sin(np.arange(160) / 8.3).round(2),
        },
        "month ends": {
            "date": months,
            "diatoms": wave(72, 12),
            "Daphnia sp.": wave(72, 12, 30, 0.1),
            "rotifers": wave(72, 12, 80, 0.3),
        },
        "decimal years": {"year": (2000 + np.arange(72) / 12).round(3), "count": wave(72, 12)},
        "slow decline": {"date": visits(50, 14), "count": random.poisson(900 * np.exp(-0.06 * np.arange(50)))},
        "rough visits": {"date": visits(50, 14), "count": walk(50)},
        "yearly visits": {
            "date": pd.to_datetime([f"{y}-05-{random.integers(1, 29)}" for y in years]),
            "pairs": walk(40),
        },
        "three days a week": {"date": weekdays[weekdays.day_of_week.isin([0, 2, 4])], "count": walk(60)},
        "yearly cycle": {"year": 1850 + np.arange(80), "pelts": wave(80, 9.6, 2000)},
        "two-year cycle": {"generation": days, "count": wave(40, 2, lag=0.25)},
        "rare": {"year": years, "count": walk(40, 2)},
        "mostly absent": {"week": np.arange(100), "count": walk(100, 0.3)},
        "extinction": {"year": years, "count": random.poisson(80 * np.exp(-0.16 * days))},
        "densities": {"week": np.arange(60), "density": (walk(60, 6, noise=0.5) / 10).round(1)},
        "slip": {"year": years, "count": walk(40) * np.where(days == 20, 10, 1)},
        "one old count": {"year": np.r_[1900, years[1:]], "count": walk(40)},
        "too short": {"year": years[:8], "count": walk(8)},
        "every other year": {"year": years, "count": np.where(days % 2, np.nan, walk(40))},
        "sites stacked": stacked(
            "site",
            {
                name: {"year": years[k:], "count": walk(40 - k)}
                for k, name in enumerate(["Loch d'Or", "St. Kilda", "A=1"])
            },
        ),
        "sites on their own days": stacked(
            "site", {name: {"date": visits(30, 10), "count": walk(30)} for name in "AB"}
        ),
        "sites across": {"year": years, "North": walk(40), "South": missing(walk(40), 0.3)},
        "species stacked": stacked(
            "species", {name: {"year": years, "abundance": walk(40)} for name in ("vole", "shrew", "stoat")}
        ),
        "sites and species": stacked(
            "plot",
            {
                plot: stacked("species", {name: {"year": years[:25], "n": walk(25)} for name in "xy"}).to_dict("list")
                for plot in "PQR"
            },
        ),
        "predator first": {
            "date": weeks[:50],
            "Ladybirds": wave(50, 14, 20, 0.25),
            "Green aphids": wave(50, 14, 900),
            "NAO": random.normal(size=50).round(2),
        },
        "stages": {"day": days, "larvae": wave(40, 16, 300), "adults": wave(40, 16, 100, 0.2)},
        "transfers": {"day": days, "yeast": random.poisson(9000 / (1 + 80 * np.exp(-1.1 * ((days - 1) % 7 + 1))))},
        "pair with eggs": {
            "day": np.arange(60),
            "mites": wave(60, 14, 900),
            "thrips": wave(60, 14, 100, 0.25),
            "eggs": wave(60, 14, 30, 0.1),
        },
        "many species": {
            "week": np.arange(80),
            **{name: walk(80, kept=0.5) for name in "abcdefghi"},
            "nitrate": missing(walk(80), 0.05),
        },
        "logs": {"year": years, "a": np.log(walk(40) / 200).round(3), "b": np.log(walk(40) / 150).round(3)},
    }
    return {name: pd.DataFrame(table) for name, table in tables.items()}


def run(command: str) -> bool:
    _, name, *words = shlex.split(command)
    said, start = io.StringIO(), time.process_time()
    with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
        try:
            main([name, *words, *QUICK.get(name, []) * ("--quick" in sys.argv)])
        except SystemExit as stop:
            code = stop.code
    print(f"{'FAILED' if code else 'ran':>7} {time.process_time() - start:4.0f} s  {command}", flush=True)
    if code or "--show" in sys.argv:
        print(said.getvalue(), flush=True)
    return not code


if __name__ == "__main__":
    wanted, results = [word for word in sys.argv[1:] if not word.startswith("--")], []
    real = sorted(FOLDER.resolve().glob("data/*.csv"))
    if not real:
        print(f"There are no real series in {FOLDER}; set GRADMATCH_REFERENCE.")
    with tempfile.TemporaryDirectory() as temporary, contextlib.chdir(temporary):
        (folder := Path("field data")).mkdir()
        files = [Path(shutil.copy(path, folder)) for path in real]
        for name, table in odd_tables(np.random.default_rng(1)).items():
            files.append(folder / f"odd {name}.csv")
            table.to_csv(files[-1], index=False)
        for file in files:
            if not wanted or any(word in file.name for word in wanted):
                if not (commands := (found := gm.look(file)).commands):
                    print(f"No command for {file.name}")
                commands += [f"{commands[0]} {words} --out option" for words, _ in found.summary().options]
                results += map(run, commands[:1] if "--first" in sys.argv else commands)
    print(f"{sum(results)} of {len(results)} commands ran.")
    sys.exit(not all(results))
