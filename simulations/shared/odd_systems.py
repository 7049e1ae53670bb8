"""Communities, yearly counts and wrong models whose curves belong to no textbook family.

All were fixed before they were fitted. Tune nothing to those that are held back, or to the wrong models, or they will
stop being a fair test.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from simulations.shared.censuses import FREE, SURFACE, Census
from simulations.shared.communities import HUNTING, POSITIVE, RISING, Community, alone, hunting, seen, warmth
from simulations.shared.omission import FALLING, Omission

FROM_ZERO = ["non-negative", "zero at zero"]

COMMUNITIES = {
    "staircase_attack": hunting(
        ("r * (1 - x / K)", {"r": 0.6, "K": 1000}),
        ("a * x**2 / (70**2 + x**2) + b / (1 + (c / x) ** 10)", {"a": 0.5, "b": 0.9, "c": 450}),
        (FALLING, RISING),
        0.5,
        0.3,
        "lognormal",
        first={"n": 100, "p": 60},
        times=np.arange(90.0),
        process_sd=0.08,
        error=0.12,
    ),
    "confused_predator": hunting(
        ("r - d / (1 + exp((K - x) / 60))", {"r": 0.5, "d": 0.8, "K": 600}),
        ("a * x**2 / (100**2 + x**2) * (1 - b * exp(-((x - c) / 90) ** 2))", {"a": 1.0, "b": 0.4, "c": 330}),
        (FALLING, FROM_ZERO),
        0.45,
        0.3,
        "poisson",
        first={"n": 200, "p": 50},
        times=np.arange(0, 105, 1.5),
    ),
    "terraced_crowding": Community(
        {"equations": {"n": "growth(n(t - 3)) * n"}, "curves": {"growth": FALLING}, "parameters": {}}
        | {"observations": seen("lognormal", "n")},
        lambda f, x, was, t: (f("growth", was["n"]) * x["n"],),
        {"n": 40},
        {
            "growth": (
                "r - a / (1 + exp((100 - x) / 12)) - b / (1 + exp((c - x) / 25))",
                {"r": 0.45, "a": 0.3, "b": 0.6, "c": 330},
                "n",
            )
        },
        {},
        np.arange(60.0),
        process_sd=0.1,
        delay=3,
    ),
    "two_optima": Community(
        {
            "equations": {"n": "(growth(warmth) - c * n) * n"},
            "curves": {"growth": []},
            "parameters": {"c": POSITIVE},
            "observations": seen("negative binomial", "n"),
        },
        lambda f, x, was, t: ((f("growth", warmth(t)) - 0.002 * x["n"]) * x["n"],),
        {"n": 100},
        {
            "growth": (
                "a * exp(-((x - cool) / 2.5) ** 2) + b * exp(-((x - hot) / 2.5) ** 2)",
                {"a": 0.5, "cool": 11, "b": 0.8, "hot": 19},
                "warmth",
            )
        },
        {"c": 0.002},
        np.round(np.r_[0, np.cumsum(np.random.default_rng(1).uniform(0.4, 1.6, 110))], 2),
        covariates={"warmth": warmth},
    ),
    "fickle_neighbour": Community(
        {
            "equations": {"n": "(r - c * n + effect(p)) * n", "p": "s * p * (1 - p / K)"},
            "curves": {"effect": ["zero at zero"]},
            "parameters": dict.fromkeys(["r", "c", "s", "K"], POSITIVE),
            "observations": seen("lognormal", "n", "p"),
        },
        lambda f, x, was, t: (
            (0.5 - 0.002 * x["n"] + f("effect", x["p"])) * x["n"],
            0.12 * x["p"] * (1 - x["p"] / 500),
        ),
        {"n": 10, "p": 5},
        {"effect": ("a * x * exp(-(x / h) ** 2) - b * x", {"a": 0.008, "h": 130, "b": 0.0007}, "p")},
        {"r": 0.5, "c": 0.002, "s": 0.12, "K": 500},
        np.arange(60.0),
        error=0.1,
    ),
    "wary_hosts": Community(
        {
            "equations": {"S": "30 - force(I) * S - 0.01 * S", "I": "force(I) * S - gamma * I"},
            "curves": {"force": RISING},
            "parameters": {"gamma": POSITIVE},
            "observations": seen("poisson", "I"),
        },
        lambda f, x, was, t: (30 - (f("force", x["I"]) + 0.01) * x["S"], f("force", x["I"]) * x["S"] - 0.4 * x["I"]),
        {"S": 900, "I": 4},
        {"force": ("beta * x * (1 - b / (1 + exp((c - x) / 15)))", {"beta": 0.0008, "b": 0.3, "c": 70}, "I")},
        {"gamma": 0.4},
        np.arange(120.0),
        process_sd=0.06,
    ),
}
HELD_BACK_COMMUNITIES = {
    "shelf_in_growth": hunting(
        ("r - d * x / 900 + b * exp(-((x - c) / 110) ** 2)", {"r": 0.7, "d": 0.7, "b": 0.15, "c": 450}),
        ("a * x / (h + x) ** 2 + s * x", {"a": 300, "h": 250, "s": 0.0016}),
        ([], RISING),
        0.5,
        0.33,
        "lognormal",
        first={"n": 60, "p": 30},
        times=np.arange(80.0),
        process_sd=0.08,
        error=0.1,
    ),
    "ledge_in_births": alone(
        "f(n(t - 8)) - m * n",
        lambda f, n, was, t: f(was) - 0.3 * n,
        ("a * x * exp(-(x / s) ** 2) + b * x / (1 + (x / c) ** 12)", {"a": 2.5, "s": 150, "b": 0.25, "c": 500}, "n"),
        FROM_ZERO,
        {"m": 0.3},
        "poisson",
        first={"n": 100},
        times=np.arange(0, 140, 2.0),
        delay=8,
        process_sd=0.08,
    ),
    "sudden_ceiling": alone(
        "f(n(t - 2)) * n",
        lambda f, n, was, t: f(was) * n,
        ("r - d * x**6 / (c**6 + x**6)", {"r": 0.35, "d": 0.9, "c": 250}, "n"),
        FALLING,
        {},
        "negative binomial",
        first={"n": 30},
        times=np.arange(50.0),
        delay=2,
        process_sd=0.08,
    ),
    "cold_snap": alone(
        "(f(warmth) - c * n) * n",
        lambda f, n, was, t: (f(warmth(t)) - 0.003 * n) * n,
        ("s * x - b * exp(-((x - w) / 2) ** 2)", {"s": 0.035, "b": 0.25, "w": 14}, "warmth"),
        [],
        {"c": 0.003},
        "lognormal",
        first={"n": 150},
        times=np.arange(75.0),
        covariates={"warmth": warmth},
    ),
    "pause_in_recovery": alone(
        "f(n) * n",
        lambda f, n, was, t: f(n) * n,
        ("r * (1 - x / K) - b * exp(-((x - c) / 70) ** 2)", {"r": 0.3, "K": 900, "b": 0.17, "c": 220}, "n"),
        [],
        {},
        "lognormal",
        first={"n": 8},
        times=np.arange(45.0),
        process_sd=0.04,
        error=0.08,
    ),
}

CENSUSES = {
    "terraces": Census(
        lambda n, _, w: 0.6 - 0.4 * expit((n - 80) / 10) - 0.6 * expit((n - 300) / 25),
        "r - a * logistic((n - 80) / 10) - b * logistic((n - c) / 25)",
        {"r": 0.6, "a": 0.4, "b": 0.6, "c": 300},
        35,
        10,
        0.15,
        0.1,
    ),
    "pit": Census(
        lambda n, _, w: 0.5 * (1 - n / 600) - 0.45 * np.exp(-(((n - 120) / 50) ** 2)),
        "r * (1 - n / K) - a * exp(-((n - c) / 50)^2)",
        {"r": 0.5, "K": 600, "a": 0.45, "c": 120},
        25,
        25,
        0.2,
        None,
        curves=FREE,
        sites=4,
    ),
    "full territories": Census(
        lambda n, _, w: 0.25 - 0.01 * np.maximum(n - 60, 0),
        "r - b * (n - c + abs(n - c)) / 2",
        {"r": 0.25, "b": 0.01, "c": 60},
        30,
        15,
        0.15,
        None,
    ),
    "tent": Census(
        lambda n, _, w: 0.7 - 0.005 * np.abs(n - 150),
        "r - b * abs(n - c)",
        {"r": 0.7, "b": 0.005, "c": 150},
        24,
        50,
        0.2,
        0.15,
        curves=FREE,
        sites=3,
    ),
    "late collapse": Census(
        lambda n, last, w: 0.6 - n / 800 - 1.3 * expit((last - 200) / 25),
        "r - n / K - b * logistic((n(t - 1) - c) / 25)",
        {"r": 0.6, "K": 800, "b": 1.3, "c": 200},
        55,
        80,
        0.2,
        0.15,
        "growth(n) - harm(n(t - 1))",
        {"growth": ["decreasing"], "harm": RISING},
    ),
    "mild years": Census(
        lambda n, _, w: 0.1 - n / 500 + 0.6 * np.exp(-(((w - 0.3) / 0.8) ** 2)),
        "r - n / K + b * exp(-((w - c) / 0.8)^2)",
        {"r": 0.1, "K": 500, "b": 0.6, "c": 0.3},
        45,
        100,
        0.1,
        0.12,
        "growth(n, w)",
        SURFACE,
    ),
}
HELD_BACK_CENSUSES = {
    "second wind": Census(
        lambda n, _, w: 0.45 - n / 700 + 0.3 * np.exp(-(((n - 250) / 60) ** 2)),
        "r - n / K + b * exp(-((n - c) / 60)^2)",
        {"r": 0.45, "K": 700, "b": 0.3, "c": 250},
        22,
        30,
        0.15,
        0.1,
        curves=FREE,
        sites=3,
    ),
    "floor": Census(
        lambda n, _, w: 0.9 - 1.3 * expit((n - 120) / 20),
        "r - b * logistic((n - c) / 20)",
        {"r": 0.9, "b": 1.3, "c": 120},
        40,
        40,
        0.25,
        0.15,
    ),
    "elbow": Census(
        lambda n, _, w: 0.15 * (1 - n / 200) + 0.012 * np.maximum(70 - n, 0),
        "r * (1 - n / K) + b * (c - n + abs(c - n)) / 2",
        {"r": 0.15, "K": 200, "b": 0.012, "c": 70},
        18,
        12,
        0.15,
        None,
        sites=2,
    ),
    "late ramp": Census(
        lambda n, last, w: 0.8 - n / 500 - 0.6 * (np.tanh((last - 150) / 50) + 1),
        "r - n / K - b * (tanh((n(t - 1) - c) / 50) + 1)",
        {"r": 0.8, "K": 500, "b": 0.6, "c": 150},
        45,
        60,
        0.25,
        None,
        "growth(n) - harm(n(t - 1))",
        {"growth": ["decreasing"], "harm": RISING},
    ),
    "killing frost": Census(
        lambda n, _, w: 0.55 - n / 400 - 0.7 * expit(-5 * (w + 0.7)),
        "r - n / K - b * logistic(-5 * (w + c))",
        {"r": 0.55, "K": 400, "b": 0.7, "c": 0.7},
        40,
        120,
        0.12,
        0.1,
        "growth(n, w)",
        SURFACE,
    ),
}

ALONE, MAP = {"n": "growth(n) * n"}, {"n": "n * exp(growth(n))"}
TERRACES = (FALLING, "0.55 - 0.3 / (1 + exp((100 - x) / 12)) - 0.7 / (1 + exp((330 - x) / 30))")
CLIFF = (FALLING, "0.5 - 0.9 / (1 + exp((500 - x) / 60))")
STAIRS = (RISING, "0.5 * x**2 / (70**2 + x**2) + 0.9 / (1 + (400 / x) ** 8)")
HUMPS = (FROM_ZERO, "3 * x * exp(-x / 150) + 0.35 * x * exp(-((x - 600) / 150) ** 2)")
HUNTED = {"growth": CLIFF, "attack": STAIRS, "e": 0.5, "m": 0.3}
SHARP = "(0.5 + 0.5 * cos(2 * pi * t / {})) ** 4"

_WRONG = {
    "unseen_stair_hunter": Omission("state", HUNTING, ALONE, HUNTED, {"n": 200, "p": 100}, unseen=("p",)),
    "counted_stair_hunter": Omission("state", HUNTING, ALONE, HUNTED, {"n": 200, "p": 100}),
    "unseen_waste": Omission(
        "state",
        {"n": "(r - harm(w)) * n", "w": "0.2 * (n - w)"},
        ALONE,
        {"r": 0.3, "harm": (RISING, "0.9 / (1 + exp((300 - x) / 30))"), "growth": (FALLING, None)},
        {"n": 100, "w": 100},
        unseen=("w",),
    ),
    "counted_partner": Omission(
        "state",
        {"n": "n * exp(growth(n) + help(p))", "p": "p * exp(s * (1 - p / K))"},
        MAP,
        {"growth": (FALLING, "0.2 - x / 300"), "help": (RISING, "0.8 * x**4 / (200**4 + x**4)"), "s": 0.15, "K": 500},
        {"n": 60, "p": 20},
        process_sd=0.1,
        discrete=True,
    ),
    "spring_flush": Omission(
        "season",
        {"n": f"(growth(n) + s * {SHARP.format(13)}) * n"},
        ALONE,
        {"growth": (FALLING, "0.2 - 0.7 / (1 + exp((300 - x) / 50))"), "s": 0.6},
        {"n": 250},
    ),
    "two_broods": Omission(
        "season",
        {"n": "n * exp(growth(n) + s * sin(2 * pi * t / 12) + u * cos(4 * pi * t / 12))"},
        MAP,
        {"growth": TERRACES, "s": 0.2, "u": 0.3},
        {"n": 200},
        process_sd=0.1,
        discrete=True,
    ),
    "winter_kill": Omission(
        "season",
        HUNTING | {"p": f"(e * attack(n) - m - s * {SHARP.format(10)}) * p"},
        {"p": HUNTING["p"], "n": HUNTING["n"]},
        HUNTED | {"m": 0.2, "s": 0.5},
        {"n": 200, "p": 100},
    ),
    "seasonal_room": Omission(
        "season",
        {"n": "(r - crowd(n) * (1 + s * sin(2 * pi * t / 17))) * n"},
        ALONE,
        {"r": 0.4, "crowd": (RISING, "0.6 * x**3 / (150**3 + x**3) + x / 3000"), "s": 0.5, "growth": (FALLING, None)},
        {"n": 150},
    ),
    "late_terraces": Omission("delay", {"n": "growth(n(t - 3.5)) * n"}, ALONE, {"growth": TERRACES}, {"n": 80}),
    "late_humps": Omission(
        "delay",
        {"n": "birth(n(t - 6)) - m * n"},
        {"n": "birth(n) - m * n"},
        {"birth": HUMPS, "m": 0.35},
        {"n": 150},
    ),
    "late_stair_hunter": Omission(
        "delay",
        HUNTING | {"p": "e * attack(n(t - 3)) * p(t - 3) - m * p"},
        {"p": HUNTING["p"], "n": HUNTING["n"]},
        HUNTED,
        {"n": 200, "p": 100},
    ),
    "late_cliff": Omission(
        "delay",
        {"n": "n * exp(growth(n(t - 2)))"},
        MAP,
        {"growth": CLIFF},
        {"n": 200},
        process_sd=0.1,
        discrete=True,
    ),
}
# Each is seen as the other wrong models mostly are, and again as a field study more often sees it.
DESIGNS = {"long": {"length": 100, "error": 0.12}, "short": {"length": 40, "error": 0.25}}
OMISSIONS = {f"{kind}: {name}": replace(each, **DESIGNS[kind]) for kind in DESIGNS for name, each in _WRONG.items()}
