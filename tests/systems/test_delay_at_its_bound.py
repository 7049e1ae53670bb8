"""A delay that the data put at its least value."""

import numpy as np
import pandas as pd

import gradmatch as gm


def test_a_delay_a_hair_above_its_bound_is_not_another_fit():
    random, sizes = np.random.default_rng(2), [20.0]
    for _ in range(400):
        sizes.append(sizes[-1] * np.exp(0.04 * (1 - sizes[-1] / 200) + random.normal(0, 0.03)))
    table = pd.DataFrame({"day": range(41), "n": sizes[::10] * random.lognormal(0, 0.05, 41)})
    parameters = {"r": {"lower": 0}, "K": {"lower": 0}, "lag": {"lower": 0, "upper": 6}}
    fit = gm.fit_system(table, {"equations": {"n": "r * n * (1 - n(t - lag) / K)"}, "parameters": parameters}, seed=1)
    assert fit.params["lag"] == 0
    assert not [text for text in fit.warnings if text.startswith("Another fit")]
