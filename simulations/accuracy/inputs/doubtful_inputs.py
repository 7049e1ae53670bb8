"""How often clean tables draw a warning about their inputs, and how often spoiled ones do.

    python -m simulations.accuracy.inputs.doubtful_inputs [tables of each kind] [fits of each kind] [seed]

The thresholds were chosen with seeds 0 and 1, on the kinds that have no star.
"""

import sys

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import gradmatch as gm
from gradmatch.data.extinction import extinction_warnings
from gradmatch.systems.problem.inputs import read_inputs

RATE = {"lower": 0}
FORCED = {"equations": {"N": "r * N * (1 - N / K) + b * x * N"}, "parameters": {"r": RATE, "K": RATE, "b": {}}}


def red(random, n, correlation=0.7):
    return lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], random.normal(size=n + 30))[30:]


def season(random, n):
    return np.sin(np.arange(n) * 2 * np.pi / random.uniform(10, 52) + random.uniform(0, 7))


def gapped(random, values, share):
    return np.where((random.random(len(values)) < share) & (np.arange(len(values)) > 0), np.nan, values)


COVARIATES = {
    "temperature": lambda r, n: (15 + 5 * season(r, n) + red(r, n)).round(1),
    "temperature through frost": lambda r, n: (6 + 9 * season(r, n) + 2 * red(r, n)).round(1),
    "climate index": lambda r, n: red(r, n, 0.2).round(2),
    "rain": lambda r, n: (r.gamma(0.6, 12, n) * (r.random(n) < 0.4)).round(1),
    "lognormal flow": lambda r, n: (20 * np.exp(red(r, n, 0.4))).round(1),
    "spray": lambda r, n: (r.random(n) < 0.08) * r.choice([0.5, 1, 2, 5], n),
    "dose by group": lambda r, n: np.full(n, r.choice([0, 1, 10, 100, 1000.0])),
    "dose given once": lambda r, n: np.r_[r.choice([0, 1, 10, 100]), np.full(n - 1, np.nan)],
    "a fifth missing": lambda r, n: gapped(r, 15 + 5 * season(r, n) + red(r, n), 0.2),
    "* humidity": lambda r, n: np.minimum(80 + 12 * red(r, n), 100).round(),
    "* heavy tails": lambda r, n: r.standard_t(4, n),
    "* snow depth": lambda r, n: np.maximum(40 * season(r, n) + 15 * red(r, n), 0).round(),
    "* floods that recede": lambda r, n: 2 + lfilter([1], [1, -0.6], r.exponential(30, n) * (r.random(n) < 0.1)),
    "* rising catch": lambda r, n: (50 * np.exp(np.linspace(0, 3, n) + 0.25 * red(r, n))).round(),
    "* heat shock": lambda r, n: np.where(np.arange(n) == r.integers(n), 35.0, 20.0),
    "* steps": lambda r, n: np.repeat(r.uniform(0.1, 1, n), 6)[:n].round(2),
    "pH": lambda r, n: (7.5 + 0.15 * red(r, n)).round(1),
    "* mast": lambda r, n: r.negative_binomial(0.5, 0.005, n).astype(float),
}


def table(random, covariate="temperature", groups=None, n=None, time=None):
    """Sites with counts that wander about means from 3 to 3,000."""
    n, groups = n or random.choice([12, 20, 40, 100]), groups or random.choice([1, 1, 3, 8])
    names = random.permutation(["north", "south", "east", "west", "Mill", "Hill", "site A", "site B", "A1", "A10"])
    parts = [
        {
            "site": name,
            "day": np.arange(n) if time is None else time(random, n),
            "N": random.poisson(3 * 1000 ** random.random() * np.exp(0.4 * red(random, n))),
            "x": COVARIATES[covariate](random, n),
        }
        for name in names[:groups]
    ]
    return pd.concat(map(pd.DataFrame, parts), ignore_index=True)


def uneven(random, n):
    return np.cumsum(random.integers(3, 12, n))


def missed(random, n):
    return np.sort(random.choice(n + n // 4, n, replace=False))


def replicated(random, copies):
    rows = table(random)
    rows = rows.loc[rows.index.repeat(copies(len(rows)))]
    return rows.assign(N=random.poisson(rows.N + 1))


def appended(random):
    rows = table(random)
    late = random.integers(len(rows))
    return pd.concat([rows.drop(late), rows.loc[[late]]])


def in_blocks(random, rows):
    return rows.iloc[np.concatenate([np.array_split(np.arange(len(rows)), 4)[k] for k in random.permutation(4)])]


def remarked(random, name, values):
    rows = table(random)
    return rows.assign(**{name: random.choice(values, len(rows))})


LAYOUTS = {
    "shuffled": lambda r: table(r, time=uneven).sample(frac=1, random_state=r),
    "reversed": lambda r: table(r, time=missed)[::-1],
    "in blocks": lambda r: in_blocks(r, table(r)),
    "a late row at the foot": appended,
    "three counts a time": lambda r: replicated(r, lambda n: 3),
    "a column of weather": lambda r: remarked(r, "sky", ["sun", "cloud", "rain"]),
    "* uneven times in blocks": lambda r: in_blocks(r, table(r, time=uneven)),
    "* sorted by time across sites": lambda r: table(r, time=missed).sort_values("day", kind="stable"),
    "* sorted by count": lambda r: table(r, time=missed).sort_values("N"),
    "* one to three counts a time": lambda r: replicated(r, lambda n: r.integers(1, 4, n)),
    "* two counters in turn": lambda r: remarked(r, "who", ["Ann", "Bo"]),
    "* rare species": lambda r: (rows := table(r, n=40)).assign(N=r.poisson(0.7, len(rows))),
}


def spoil(column, change, covariate="temperature", **design):
    def spoiled(random):
        rows = table(random, covariate, **design).astype({"x": float})
        row = random.integers(2, (rows.site == rows.site[0]).sum() - 2)
        rows.loc[row, column] = change(rows.loc[row, column])
        return rows

    return spoiled


def later(random, column, change, share=0.5):
    rows = table(random)
    chosen = (rows.site == rows.site[0]) & (rows.day > share * rows.day.max())
    return rows.assign(**{column: rows[column].mask(chosen, change(rows[column]))})


def unnamed_sites(random, shift):
    rows = table(random, groups=3, covariate="dose given once")
    return rows.assign(plot=rows.site, site="all", day=rows.day + shift * pd.factorize(rows.site)[0], x=1.0)


# How a table is spoiled, and a word of the warning that it should draw.
SPOILED = {
    "temperature ten times too large": (spoil("x", lambda x: 10 * x), "wild"),
    "temperature ten times too small": (spoil("x", lambda x: x / 10), "wild"),
    "-999 in rain": (spoil("x", lambda x: -999, "rain"), "code"),
    "* temperature with the wrong sign": (spoil("x", lambda x: -x), "wild"),
    "pH ten times too large": (spoil("x", lambda x: 10 * x, "pH"), "wild"),
    "* flow ten times too large": (spoil("x", lambda x: 10 * x, "lognormal flow"), "wild"),
    "* -99 in an index": (spoil("x", lambda x: -99, "climate index"), "code"),
    "* 9999 in snow": (spoil("x", lambda x: 9999, "* snow depth"), "code"),
    "covariate stops halfway": (lambda r: later(r, "x", lambda x: np.nan), "no value"),
    "* four fifths missing": (lambda r: (rows := table(r)).assign(x=gapped(r, rows.x, 0.8)), "covariate"),
    "time 27 too late": (spoil("day", lambda day: day + 27), " row"),
    "* uneven time 90 too early": (spoil("day", lambda day: day - 90, time=uneven), " row"),
    "label in capitals": (lambda r: later(r, "site", lambda site: site.str.swapcase()), "spelt"),
    "* label with a doubled letter": (lambda r: later(r, "site", lambda site: site.str[0] + site), "spelt"),
    "forgotten group, same days": (lambda r: unnamed_sites(r, 0), "told apart"),
    "forgotten group, other days": (lambda r: unnamed_sites(r, 0.3), "told apart"),
    "extinction": (lambda r: later(r, "N", lambda count: 0, 0.7), "died out"),
}


def said(rows):
    try:
        data = read_inputs(rows, FORCED, time="day", group="site")[1]
    except gm.InputError as error:
        return str(error)
    return " ".join([*data.warnings, *extinction_warnings(data.clock._with(count=data.observed["N"]), "")])


def jars(random, groups=8, times=10, r=0.0, K=0.0, process=0.0, poisson=False, own=False):
    """Logistic cultures, whose r and K differ by these shares, and their model."""
    r, K = (mean * random.lognormal(0, sd, groups) for mean, sd in ((0.5, r), (1000, K)))
    size, sizes = np.full(groups, 20.0), []
    for _ in range(20 * times):
        sizes.append(size)
        size = K / (1 + (K / size - 1) * np.exp(-0.1 * r)) * random.lognormal(0, process * 0.1**0.5, groups)
    counts = random.poisson(sizes[::20]) if poisson else sizes[::20] * random.lognormal(0, 0.05, (times, groups))
    rows = pd.DataFrame(counts, 2 * np.arange(times)).stack().rename_axis(["day", "jar"]).reset_index(name="N")
    parameters = {"r": RATE, "K": RATE | {"per_group": own}}
    return rows, {"equations": {"N": "r * N * (1 - N / K)"}, "parameters": parameters}


def pairs(random, groups=4, spread=0.0):
    """Prey and predators, whose mortality differs by this share."""
    state, death, rows = random.uniform([30, 8], [60, 15], (groups, 2)).T, random.lognormal(0, spread, groups), []
    for step in range(2000):
        if step % 100 == 0:
            seen = state * random.lognormal(0, 0.1, state.shape)
            rows += [(step / 100, jar, *seen[:, jar]) for jar in range(groups)]
        growth = np.array([0.6 - 0.002 * state[0] - 0.04 * state[1], 0.015 * state[0] - 0.5 * death])
        state = state * np.exp(0.01 * growth + random.normal(0, 0.003, state.shape))
    equations = {"x": "x * (a - b * x - c * y)", "y": "y * (d * x - m)"}
    model = {"equations": equations, "parameters": dict.fromkeys("abcdm", RATE)}
    return pd.DataFrame(rows, columns=["day", "jar", "x", "y"]), model


EXPERIMENTS = {
    "alike": jars,
    "alike, with process noise": lambda r: jars(r, process=0.07),
    "* alike, 20 jars of Poisson counts": lambda r: jars(r, groups=20, poisson=True),
    "* alike, 4 jars of 25 noisy counts": lambda r: jars(r, groups=4, times=25, process=0.15),
    "* alike, prey and predators": pairs,
    "* K differs, and each jar has its own": lambda r: jars(r, K=0.3, own=True),
    "r differs by 10%": lambda r: jars(r, r=0.1),
    "* K differs by 10%": lambda r: jars(r, K=0.1),
    "* predators' mortality differs by 20%": lambda r: pairs(r, spread=0.2),
}


def groups_are_named(rows, model):
    return any("groups" in text for text in gm.fit_system(rows, model, time="day", group="jar", seed=1).warnings)


def report(heading, trials, number, seed):
    print(f"\n{heading}: of {number}")
    for k, (name, trial) in enumerate(trials.items()):
        if seed or not name.startswith("*"):
            found = sum(bool(trial(np.random.default_rng([seed, k, each]))) for each in range(number))
            print(f"{name:40}{found:5}{found / number:8.1%}", flush=True)


def main(tables=500, fits=60, seed=2):
    if tables:
        clean = {name: lambda r, name=name: table(r, name) for name in COVARIATES} | LAYOUTS
        report("Clean", {name: lambda r, make=make: said(make(r)) for name, make in clean.items()}, tables, seed)
        spoiled = {name: lambda r, own=own: own[1] in said(own[0](r)) for name, own in SPOILED.items()}
        report("Spoiled", spoiled, tables, seed)
    if fits:
        trials = {name: lambda r, make=make: groups_are_named(*make(r)) for name, make in EXPERIMENTS.items()}
        report("Groups that are said to differ, or to be too short", trials, fits, seed)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
