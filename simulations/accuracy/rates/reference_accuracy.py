"""Agreement with the R functions of Ellner, Seifu and Smith (2002), and accuracy beside them."""

import warnings

import numpy as np
import pandas as pd

import gradmatch as gm
from gradmatch.rates.accuracy import curve_error

from simulations.shared import reference

PUBLISHED_GCV = 225_581
PUBLISHED_LOG_PENALTIES = np.array([0.74537, 3.68492])  # for counts in thousands


def agreement() -> None:
    flies = reference.blowflies()
    gradient = pd.read_csv(reference.FOLDER / "reference/nicholson/gradient.csv")
    rates = pd.read_csv(reference.FOLDER / "reference/nicholson/rates.csv")
    settings = {"delay": 14, "death_shape": "non-negative", "grid_only": True}
    penalty = 10**PUBLISHED_LOG_PENALTIES / (flies.count.max() / 1000) ** 6
    ours = gm.estimate_gradient(flies)
    fit = gm.fit_rates(flies, gradient=gradient["corrected_gradient"], penalty=penalty, **settings)
    print("Largest difference, as a share of the range")
    for name, mine, theirs in [
        ("smooth", ours.smooth, gradient["smooth"]),
        ("raw gradient", ours.raw, gradient["raw_gradient"]),
        ("corrected gradient", ours.corrected, gradient["corrected_gradient"]),
        ("birth", fit.birth(rates["density"]), rates["birth"]),
        ("death", fit.death(rates["density"]), rates["death"]),
    ]:
        print(f"  {name:<20}{np.abs(mine - theirs).max() / np.ptp(theirs):.1e}")
    for name, given in (("our", None), ("their", gradient["corrected_gradient"])):
        score = gm.fit_rates(flies, gradient=given, **settings).gcv
        print(f"GCV2 with free penalties and {name} gradient: {score:,.0f} ({score / PUBLISHED_GCV - 1:+.2%})")


def accuracy() -> None:
    medians = {}
    for scenario, (model, _) in reference.SCENARIOS.items():
        errors = []
        for counts, sizes in reference.runs(scenario):
            fit = gm.fit_rates(counts, delay=model.delay)
            errors.append([curve_error(fit.birth, model.birth, sizes), curve_error(fit.death, model.death, sizes)])
        medians[scenario] = np.median(errors, axis=0)
    published = reference.published_errors()
    ours = pd.DataFrame.from_dict(medians, "index", columns=published.columns)
    print(pd.concat({"gradmatch": ours, "published": published}, axis=1).round(4).to_string())
    print(f"Error ratio: {np.exp(np.log(ours / published).mean(axis=None)):.3f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", gm.ExtrapolationWarning)
    agreement()
    accuracy()
