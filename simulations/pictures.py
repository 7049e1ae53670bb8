"""The manual's example files and pictures.

``python -m simulations.pictures`` makes all of them, or only the pictures of the pages that are named after it.
A picture is what the page's own example draws, so the two cannot differ. Two pages have a picture and no example.
"""

import contextlib
import io
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from PIL import Image

import gradmatch as gm
from gradmatch.rates.presentation.charts import rate_charts
from gradmatch.report.figures import draw_together
from gradmatch.studies.systems import SystemTruth
from gradmatch.studies.truth import Design, Truth

from simulations import DOCS
from simulations.accuracy.systems.events import transfers
from simulations.accuracy.systems.interactions import deer
from simulations.shared.reference import FOLDER
from simulations.shared.sites import Sites, ricker

# A Python block, and the picture that directly follows it if there is one.
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n!\[[^\]]*\]\((images/[^)]+)\))?", re.DOTALL | re.MULTILINE)
# A command that writes a folder. It is run if the page's Python loads a result from there.
COMMAND = re.compile(r"^gradmatch (.* --out (\S+))$", re.MULTILINE)
# A TOML block whose first line names its file.
SAVED = re.compile(r"^```toml\n(# (\S+\.toml)\n.*?)^```", re.DOTALL | re.MULTILINE)
LEAST_PIXELS = 480  # a figure of a journal's column would be hard to read on a screen with fewer across


def flies(capture_probability: float) -> pd.DataFrame:
    """The culture of ``gradmatch demo``."""
    culture = Truth.build("ricker")
    counts = Design.build({"capture_probability": capture_probability}, culture).observe(culture, 1)[0]
    return counts.table().set_axis(["day", "adults"], axis=1).astype(int)


def warblers(random: np.random.Generator) -> pd.DataFrame:
    """A Gompertz population with K = 200, r = 0.3, sigma = 0.25 and sigma_y = 0.15."""
    kept, size = np.exp(-0.3), np.zeros(45)
    for year in range(1, len(size)):
        size[year] = kept * size[year - 1] + random.normal(0, 0.25 * np.sqrt((1 - kept**2) / 0.6))
    count = np.round(200 * np.exp(size + random.normal(0, 0.15, len(size))))
    count[[11, 12, 30]] = np.nan
    return pd.DataFrame({"year": 1980 + np.arange(len(size)), "count": pd.array(count, "Int64")})


def diatoms(random: np.random.Generator) -> pd.DataFrame:
    """A weekly Ricker population with beta = 0.4, gamma = -0.0004, sin_1 = 0.3 and sigma = 0.2."""
    size = np.full(156, 1000.0)
    for week in range(1, len(size)):
        season = 0.3 * np.sin(2 * np.pi * 7 * week / 365.25)
        size[week] = size[week - 1] * np.exp(0.4 + season - 0.0004 * size[week - 1] + random.normal(0, 0.2))
    size[1:][random.random(len(size) - 1) < 0.2] = np.nan
    dates = pd.date_range("2021-01-04", periods=len(size), freq="7D")
    return pd.DataFrame({"date": dates, "count": pd.array(size.round(), "Int64")})


def salps(random: np.random.Generator) -> pd.DataFrame:
    """Weekly abundance classes with beta = 0.03 a day, mu0 = 3 and dispersion 1."""
    dates = pd.date_range("2019-01-07", periods=260, freq="7D")
    stratification = 2 + np.sin(2 * np.pi * 7 * np.arange(260) / 365.25) + random.normal(0, 0.2, 260)
    anomaly = stratification - stratification.mean()
    mean = 3 * np.exp(0.03 * 7 * np.r_[0, np.cumsum(anomaly[1:] + anomaly[:-1]) / 2])
    classes = 1 + np.searchsorted([0, 3, 17, 80], random.negative_binomial(1, 1 / (1 + mean)))
    return pd.DataFrame({"date": dates, "class": classes, "stratification": stratification.round(3)})


def plankton(random: np.random.Generator) -> pd.DataFrame:
    """Algae, their grazers and unrelated ciliates, with process noise 0.3 and sampling error 0.15 on the log scale."""
    interactions, heat = np.array([[0.6, -0.4, 0], [0.3, 0.7, 0], [0, 0, 0.6]]), random.normal(size=100).round(2)
    size = np.zeros((100, 3))
    for week in range(1, len(size)):
        size[week] = interactions @ size[week - 1] + [0.2 * heat[week], 0, 0] + random.normal(0, 0.3, 3)
    counts = np.round([2000, 150, 600] * np.exp(size + random.normal(0, 0.15, size.shape))).astype(int)
    weeks = pd.RangeIndex(1, 101, name="week")
    return pd.DataFrame(counts, weeks, ["algae", "grazers", "ciliates"]).assign(heat=heat).reset_index()


def seals(random: np.random.Generator) -> pd.DataFrame:
    """Three beaches of one population with a trend of 0.04, process noise 0.05 and sampling error 0.15."""
    size = np.exp(np.cumsum(random.normal(0.04, 0.05, 30)))
    counts = np.round(size[:, None] * [400, 250, 120] * random.lognormal(0, 0.15, (30, 3)))
    counts[random.random(counts.shape) < 0.2] = np.nan
    years = pd.RangeIndex(1995, 2025, name="year")
    return pd.DataFrame(counts, years, ["north", "east", "south"]).astype("Int64").reset_index()


def aphids() -> pd.DataFrame:
    """Logistic prey and a predator that is sated, with process noise 0.05 and sampling error 0.15."""
    curves = {"growth": "0.9 * (1 - x / 900)", "attack": "1.4 * x / (220 + x)"}
    values = {"efficiency": 0.5, "mortality": 0.35, "first.prey": 400, "first.predator": 100}
    for name in ("prey", "predator"):
        values |= {f"process_sd.{name}": 0.05, f"error_sd.{name}": 0.15}
    truth = SystemTruth.build({"model": "predator-prey", "curves": curves, "values": values})
    table = Design.build({"length": 70}, truth).observe(truth, 1)[0]
    return table[["time", "prey", "predator"]].set_axis(["day", "aphids", "ladybirds"], axis=1).round().astype(int)


def cod(random: np.random.Generator) -> pd.DataFrame:
    """A stock with Schaefer's production, r = 0.4 and K = 1000, that is overfished and then allowed to recover."""
    stock, rows = 1000.0, []
    for year, rate in enumerate(np.interp(np.arange(40), [0, 20, 26, 39], [0.03, 0.36, 0.12, 0.15]), 1985):
        catch, cv = stock * rate * random.lognormal(0, 0.1), random.uniform(0.08, 0.2)
        index = 0.05 * stock * random.lognormal(0, cv)
        rows.append((year, round(catch, 1), round(index, 1), round(cv * index, 1)))
        stock = (stock * (1 + 0.4 * (1 - stock / 1000)) - catch) * random.lognormal(0, 0.04)
    return pd.DataFrame(rows, columns=["year", "catch", "survey", "se"])


def whinchats(random: np.random.Generator) -> pd.DataFrame:
    """Forty Gompertz sites with a pull of 0.6 and shared years, whose levels differ and all fall by 4% a year."""
    levels, years = 30 * random.lognormal(0, 0.7, 40), np.arange(2010, 2025)
    departure, rows = random.normal(0, 0.25, 40), []
    for year in years:
        rows.append(random.poisson(levels * 0.96 ** (year - years[0]) * np.exp(departure)))
        departure = 0.4 * departure + random.normal(0, 0.1) + random.normal(0, 0.25, 40)
    table = pd.DataFrame(rows, pd.Index(years, name="year"), pd.Index([f"S{k:02}" for k in range(1, 41)], name="site"))
    table = table.unstack().rename("pairs").reset_index()
    return table[random.random(len(table)) > 0.2]


def meadows() -> pd.DataFrame:
    """Sixty Ricker populations with their own ceilings and shared years, as Poisson counts."""
    table = Sites(ricker, 60, 12, 0.2, None, shared=0.1, missed=0.1).run(1)[0].dropna().sort_values(["site", "year"])
    names = table["site"].map(lambda site: f"M{site + 1:02}")
    return pd.DataFrame({"meadow": names, "year": table["year"] + 13, "voles": table["n"].astype(int)})


def birds(random: np.random.Generator) -> pd.DataFrame:
    """Seven species at eight sites, each with its own trend and its own good years; and one that is never found."""
    trends = {"curlew": -3, "lapwing": -7, "linnet": 0, "skylark": -1, "snipe": 0, "stonechat": 6, "wren": 2}
    years, parts = np.arange(15), {}
    for species, percent in trends.items():
        course = (1 + percent / 100) ** years * random.lognormal(0, 0.12, 15)
        parts[species] = random.poisson(random.lognormal(2.5, 0.6, (8, 1)) * course * random.lognormal(0, 0.2, (8, 15)))
    parts["corncrake"] = np.zeros((8, 15), int)
    index = pd.MultiIndex.from_product([list(parts), list("ABCDEFGH"), 2010 + years], names=["species", "site", "year"])
    table = pd.Series(np.ravel(list(parts.values())), index, name="count").reset_index()
    return table[np.tile(random.random(8 * 15) > 0.15, len(parts))]


def logistic_jars(jars: pd.DataFrame, rates: np.ndarray, random: np.random.Generator) -> pd.DataFrame:
    """Growth from 20 to 1,000. The jars' rates differ by about 10%, and the counts have an error of 5%."""
    table = jars.assign(rate=rates * random.lognormal(0, 0.1, len(jars)))
    table = table.merge(pd.DataFrame({"day": range(0, 20, 2)}), how="cross")
    size = 1000 / (1 + 49 * np.exp(-table.pop("rate") * table["day"]))
    return table.assign(N=(size * random.lognormal(0, 0.05, len(table))).round(1))


def experiments(random: np.random.Generator) -> dict[str, pd.DataFrame]:
    """Twelve jars at three temperatures, of which warmth raises the rate by 30%; and twelve at six doses."""
    jars, doses = pd.DataFrame({"jar": range(1, 13)}), np.repeat([0, 1, 2, 4, 8, 16], 2)
    warmed = jars.assign(temperature=np.repeat(["usual", "cold", "warm"], 4))
    return {
        "jars": logistic_jars(warmed, np.repeat([0.5, 0.5, 0.65], 4), random),
        "poisoned": logistic_jars(jars.assign(dose=doses), 0.6 / (1 + doses / 10), random),
    }


def write_examples() -> None:
    tables = {"flies": flies(0.2), "trapped-flies": flies(0.01), "aphids": aphids()}
    tables |= {
        make.__name__: make(np.random.default_rng(1)) for make in (warblers, birds, diatoms, salps, plankton, seals)
    }
    tables |= {"deer": deer(np.random.default_rng(1)), "cod": cod(np.random.default_rng(2))}
    tables |= {"whinchats": whinchats(np.random.default_rng(1)), "meadows": meadows()}
    tables |= experiments(np.random.default_rng(1))
    culture = transfers(np.random.default_rng(1))[:31].set_axis(["hour", "cells"], axis=1)
    tables |= {"transfers": culture.astype({"hour": int}).round(1)}
    for name, table in tables.items():
        table.to_csv(DOCS / "data" / f"{name}.csv", index=False)


def save(figure: Figure, path: Path) -> None:
    """With a palette of 64 colours, which makes the file a third of the size."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=max(100, LEAST_PIXELS / figure.get_figwidth()))
    Image.open(buffer).convert("RGB").quantize(64, Image.Quantize.FASTOCTREE).save(path, optimize=True)


def draw_front_page() -> None:
    """The demonstration's refined curves beside the true ones."""
    model = Truth.build("ricker").model
    refined = gm.refine(gm.fit_rates(gm.read_counts(DOCS / "data/flies.csv"), delay=14))
    charts = rate_charts(refined._assessment, {"birth": model.birth, "death": model.death})
    save(draw_together([charts["birth"](), charts["death"]()]), DOCS / "images/curves.png")


def draw_dense_and_yearly() -> None:
    figure, panels = plt.subplots(1, 2, figsize=(9.6, 2.8), layout="constrained")
    for panel, name, unit in zip(panels, ["flies.csv", "warblers.csv"], ["Day", "Year"], strict=True):
        counts = gm.read_counts(DOCS / "data" / name)
        panel.plot(counts.time[:60], counts.count[:60], ".-")
        panel.set(title=name, xlabel=unit, ylabel="Count")
    save(figure, DOCS / "images/choosing.png")


def draw_page(page: Path) -> None:
    examples = EXAMPLE.findall(page.read_text())
    while examples and not examples[-1][1]:
        examples.pop()
    names: dict[str, object] = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for data in (FOLDER / "data", DOCS / "data"):  # the first holds the real series, which are not ours to ship
            if data.is_dir():
                shutil.copytree(data, folder, dirs_exist_ok=True)
        for text, name in SAVED.findall(page.read_text()):
            Path(name).write_text(text)
        for code, picture in examples:
            for words, out in COMMAND.findall(page.read_text()):
                if f'gm.load("{out}/' in code:
                    subprocess.run([sys.executable, "-m", "gradmatch", *shlex.split(words)], check=True)
            exec(code, names)
            if picture:
                save(plt.gcf(), DOCS / picture)
            plt.close("all")


if __name__ == "__main__":
    if len(sys.argv) == 1:
        write_examples()
    for stem in sys.argv[1:] or [page.stem for page in sorted(DOCS.glob("*.md"))]:
        if stem == "index":
            draw_front_page()
        elif stem == "choosing":
            draw_dense_and_yearly()
        draw_page(DOCS / f"{stem}.md")
