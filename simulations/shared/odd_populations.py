"""Populations whose curves belong to no textbook family.

Those in `GUIDING` shaped the refinement. Those in `HELD_BACK` were written at the same time, and first fitted when it
was finished. Each form's second parameter is a typical size, from which the simulation starts.
"""

import numpy as np
from scipy.special import expit

import gradmatch as gm

from simulations.shared.scenarios import Poisson, Scenario, hassell, hill, linear, quadratic, ricker, stretched


def tent(x, height, peak, end, floor):
    """Straight up, and straight down to a floor."""
    return height * np.interp(x, [0, peak, end], [0, 1, floor])


def table_top(x, height, full, crowded, end):
    """Every territory is taken at `full`, and floaters spoil the breeding from `crowded` on."""
    return height * np.interp(x, [0, full, crowded, end], [0, 1, 1, 0.05])


def two_humps(x, a, b, share, second, width):
    """A Ricker curve, with a further hump of this `share` of its height."""
    return ricker(x, a, b) + share * a * b / np.e * np.exp(-(((x - second) / width) ** 2)) * x / second


def notched(x, a, b, depth, where, width):
    return ricker(x, a, b) * (1 - depth * np.exp(-(((x - where) / width) ** 2)))


def mate_finding(x, a, b, half, steepness):
    return ricker(x, a, b) * x**steepness / (half**steepness + x**steepness)


def cliff(x, height, half, edge, width, left):
    """Births level off, and then fall suddenly to the share that is `left`."""
    return height * x / (half + x) * (left + (1 - left) * expit((edge - x) / width))


def stairs(x, a, first, second, width):
    """Breeding per head falls in two steps."""
    return a * x * (0.75 * expit((first - x) / width) + 0.25 * expit((second - x) / (2 * width)))


def long_tail(x, a, b, floor):
    """Some animals breed however crowded it is."""
    return x * (a * np.exp(-((x / b) ** 2)) + floor)


def predator_pit(x, a, most, half, power):
    """Predators switch to the prey at about `half`, and then are sated."""
    return a * x + most * x**power / (half**power + x**power)


def threshold(x, a, start, further):
    """Each animal beyond `start` dies at a `further` rate."""
    return a * x + further * np.maximum(x - start, 0)


def epidemic(x, a, start, width, further):
    """The death rate per head steps up."""
    return x * (a + further * expit((x - start) / width))


def safety_in_numbers(x, a, scale, further):
    return x * (a + further * np.exp(-x / scale))


def window(x, a, where, width, further):
    """The death rate per head is higher over a range of sizes."""
    return x * (a + further * np.exp(-(((x - where) / width) ** 2)))


GUIDING = {
    "tent": Scenario((tent, 1500, 600, 2600, 0.03), (linear, 0.2), 14, Poisson(0.2)),
    "two humps": Scenario((two_humps, 7, 500, 0.45, 2200, 450), (linear, 0.2), 14, Poisson(0.2)),
    "mate finding": Scenario((mate_finding, 9, 600, 350, 4), (linear, 0.17), 13, Poisson(0.2)),
    "predator pit": Scenario((ricker, 7, 650), (predator_pit, 0.14, 220, 1200, 4), 14, Poisson(0.2)),
    "crowding threshold": Scenario((ricker, 8, 600), (threshold, 0.15, 2500, 0.25), 15, Poisson(0.2)),
    "table top": Scenario((table_top, 900, 400, 1200, 2400), (linear, 0.22), 12, Poisson(0.1)),
    "cliff": Scenario((cliff, 1100, 300, 1500, 120, 0.15), (quadratic, 0.18, 1e-5), 16, Poisson(0.3)),
    "stairs": Scenario((stairs, 2, 120, 420, 20), (safety_in_numbers, 0.2, 200, 0.1), 13, Poisson(0.5)),
    "epidemic": Scenario((stretched, 5, 800, 1.4), (epidemic, 0.15, 3000, 250, 0.12), 14, Poisson(0.1), noise=(0.2, 1)),
    "tent and pit": Scenario(
        (tent, 6e4, 2e4, 7e4, 0.08), (predator_pit, 0.3, 7e3, 3e4, 3), 8.5, gm.LognormalSampling(0.08), 1, (0.2, 0.5)
    ),
}
HELD_BACK = {
    "leaning tent": Scenario((tent, 420, 700, 1300, 0.1), (linear, 0.18), 15, Poisson(0.4)),
    "twin peaks": Scenario((two_humps, 6, 350, 0.8, 1300, 300), (quadratic, 0.21, 1e-5), 12, Poisson(0.15)),
    "notch": Scenario((notched, 8, 700, 0.5, 1000, 220), (linear, 0.22), 14, Poisson(0.25), missed=0.1),
    "scarce mates": Scenario((mate_finding, 10, 800, 500, 2.5), (quadratic, 0.14, 4e-6), 14, Poisson(0.05)),
    "deep pit": Scenario((hassell, 12, 4000, 8), (predator_pit, 0.12, 260, 700, 2), 16, Poisson(0.3)),
    "early threshold": Scenario((hill, 2.5, 700, 5), (threshold, 0.13, 1400, 0.17), 13, Poisson(0.2)),
    "long tail": Scenario((long_tail, 4, 650, 0.03), (linear, 0.25), 13, gm.LognormalSampling(0.1)),
    "risky sizes": Scenario((ricker, 9, 500), (window, 0.17, 2000, 700, 0.06), 15, Poisson(0.1), noise=(0.1, 1)),
    "small cliff": Scenario((cliff, 60, 30, 130, 12, 0.05), (linear, 0.12), 21, Poisson(1.0), 3, (0.12, 1.5)),
    "table and epidemic": Scenario(
        (table_top, 4000, 1000, 3000, 7000), (epidemic, 0.2, 8000, 900, 0.1), 14, Poisson(0.03), length=150
    ),
}
ODD = GUIDING | HELD_BACK
