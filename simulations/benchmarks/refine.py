"""A refinement beside that of the release d9386b8, and against the length of the series."""

import subprocess
import tempfile
from dataclasses import replace
from functools import partial

import gradmatch as gm

from simulations import ROOT
from simulations.shared import timing
from simulations.shared.checkouts import checkout
from simulations.shared.scenarios import SCENARIOS

RELEASE, NAMES, ROUNDS = "d9386b8", ("ricker", "plateau", "sparse_sampling"), 3
# The release fits one model. These are its assumptions for tidy counts.
ONE_MODEL = {"slips": False, "demographic_noise": False, "correlated_noise": False, "delay_spread": False}


def plain_fit(name: str, length: int = 200) -> gm.RateFit:
    return gm.fit_rates(replace(SCENARIOS[name], length=length).observe(1)[0], delay=SCENARIOS[name].delay)


def seconds(job: partial) -> float:
    return timing.race({"": job}, rounds=ROUNDS, at_least=0.5)[""]


def default_seconds(name: str) -> float:
    return seconds(partial(gm.refine, plain_fit(name), SCENARIOS[name].sampling))


def in_the_release() -> list[float]:
    """The seconds of each default refinement there."""
    with tempfile.TemporaryDirectory() as folder:
        files = subprocess.check_output(["git", "archive", RELEASE, "gradmatch"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=files, check=True)
        with checkout(folder) as call:
            return [call(default_seconds, name) for name in NAMES]


def compare() -> None:
    from gradmatch.rates.records.assumptions import Assumptions  # which the release lacks
    from gradmatch.rates.refinement.refining import refined

    for name, released in zip(NAMES, in_the_release(), strict=True):
        fit, sampling = plain_fit(name), SCENARIOS[name].sampling
        one = Assumptions(**ONE_MODEL, birth_form="ricker")
        times = {
            f"{name}, in the release": released,
            "one model": seconds(partial(refined, fit, sampling._aligned(fit.counts), one)),
            "choosing the form of births only": seconds(partial(gm.refine, fit, sampling, **ONE_MODEL)),
            "choosing all but the sampling error": seconds(partial(gm.refine, fit, sampling)),
            "with no hints": seconds(partial(gm.refine, fit)),
        }
        timing.show(times, f"{name}, in the release")
    print("\n  Counts   seconds with no hints")
    for length in (200, 2_000, 20_000):
        print(f"{length:>8,}{timing.seconds(partial(gm.refine, plain_fit('ricker', length))):10.2f}")


if __name__ == "__main__":
    compare()
