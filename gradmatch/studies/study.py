"""A study: a known truth, a grid of sampling designs and a set of estimators."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from gradmatch.core.checks import one_of, whole_number
from gradmatch.core.errors import InputError
from gradmatch.core.seeds import resolve_seed
from gradmatch.core.storage.saving import plain
from gradmatch.studies.design import Design, Trial
from gradmatch.studies.estimators import Custom, RateEstimator, SystemEstimator
from gradmatch.studies.systems import SystemTruth
from gradmatch.studies.truth import Truth
from gradmatch.systems.result import SystemFit

# Beyond these a table cannot be read, and a study would run for months: a list was probably mistyped.
MAX_CELLS = 2_000
MAX_TRIALS = 100_000_000


@dataclass(frozen=True)
class Estimator:
    """`labels` holds the estimator's name and the settings given for it."""

    labels: dict[str, Any]
    run: Callable[[Trial], Any]


class Study:
    """A simulation study. Everything is checked here, before any work is done.

    Parameters
    ----------
    truth : str, DelayModel, RateFit, SystemFit or mapping
        "ricker", "crowded" or "plateau"; a model, whose rates may be any functions; or a fit. A mapping
        states a system by its `model`, `curves` and `values`, and a map's `covariates`. See docs/studies.md.
    design : mapping, optional
        Any of length, interval, missed, sampling, capture_probability, dispersion and sd. A list of
        values makes a grid.
    estimators : mapping, optional
        By name. Each is a mapping of settings, in which lists make a grid, or a function. A function
        takes the counts, and any of `delay`, `sampling` and `seed` that it names. It returns a
        `RateFit`, or a birth and a death function of an array of densities.
    replicates : int
        Series simulated for each design. Every estimator sees the same ones.
    seed : int, optional
    process_noise, noise_interval, delay_spread : float, optional
        Replace the truth's own. A fit has no noise unless it is given here.
    history : float, optional
        The size at which the population starts.
    burn_in : float, optional
        The time it runs before the first count; 15 delays by default.
    title : str
    """

    def __init__(
        self,
        truth: Any,
        *,
        design: Mapping[str, Any] | None = None,
        estimators: Mapping[str, Any] | None = None,
        replicates: int = 200,
        seed: int | None = None,
        process_noise: float | None = None,
        noise_interval: float | None = None,
        delay_spread: float | None = None,
        history: float | None = None,
        burn_in: float | None = None,
        title: str = "Simulation study",
    ) -> None:
        self._title = str(title)
        self._replicates = whole_number(replicates, "replicates", at_least=2)
        self._seed = None if seed is None else resolve_seed(seed)
        changes = {"noise_interval": noise_interval, "delay_spread": delay_spread}
        if not isinstance(truth, SystemFit | Mapping):
            self._truth: Any = Truth.build(truth, history, burn_in, process_noise=process_noise, **changes)
            built_in: Any = RateEstimator
        elif (history, noise_interval, delay_spread) == (None, None, None):
            self._truth, built_in = SystemTruth.build(truth, burn_in, process_noise), SystemEstimator
        else:
            raise InputError("history, noise_interval and delay_spread are for one population, and not for a system.")
        keys = ("length", "interval", "missed", *self._truth.error_keys)
        self._design_labels = grid({} if design is None else design, keys, "design")
        self._designs = [Design.build(labels, self._truth) for labels in self._design_labels]
        for each in self._designs if isinstance(self._truth, SystemTruth) else ():
            self._truth.check(each)
        if not isinstance(estimators, Mapping | None) or estimators == {}:
            raise InputError("estimators must map each name to its settings or its function.")
        named = estimators or {built_in.usual_name: {}}
        self._estimators = [each for name in named for each in _variants(name, named[name], built_in, self._truth)]
        cells = len(self._designs) * len(self._estimators)
        if cells > MAX_CELLS or cells * self._replicates > MAX_TRIALS:
            raise InputError(
                f"The study has {cells:,} combinations of {self._replicates:,} replicates; the limits are "
                f"{MAX_CELLS:,} combinations and {MAX_TRIALS:,} fits. Split it."
            )

    def __repr__(self) -> str:
        sizes = f"{len(self._designs)} designs, {len(self._estimators)} estimators, {self._replicates} replicates"
        return f"<Study {self._title!r}: {sizes}>"


def _variants(name: str, given: Any, built_in: Any, truth: Any) -> Iterator[Estimator]:
    """A user's function, or the `built_in` estimator with each combination of the settings given."""
    if callable(given):
        yield Estimator({"estimator": str(name)}, Custom(given, name))
        return
    variants = grid(given, built_in.keys, f"estimator {name!r}")
    runs = [built_in(settings, truth) for settings in variants]
    idle = [key for key in ("refits", "doses", "hold_gradient", "shrink") if key in given]
    if idle and all(run.simex["simex"] == "none" for run in runs):
        raise InputError(f'{idle[0]} in estimator {name!r} has no effect without simex. Add simex = "quadratic".')
    for settings, run in zip(variants, runs, strict=True):
        # A whole model is too long for a label, so its file's name or its place in the list stands for it.
        if (model := settings.get("model")) is not None:
            named = not isinstance(model, Mapping) and "\n" not in str(model)
            place = 1 + [each["model"] for each in variants].index(model)
            settings = settings | {"model": Path(model).name if named else place}
        yield Estimator({"estimator": str(name), **settings}, run)


def check_keys(settings: object, allowed: Iterable[str], where: str) -> Mapping[str, Any]:
    """Refuse anything but a mapping with known keys."""
    if not isinstance(settings, Mapping):
        raise InputError(f"{where} must be a table of settings, not {settings!r}.")
    for key in settings:
        one_of(key, f"key in {where}:", allowed)
    return settings


def grid(settings: object, allowed: Iterable[str], where: str) -> list[dict[str, Any]]:
    """Every combination of the values in lists. A tuple is one value, such as a pair of penalties."""
    choices = {
        key: list(value) if isinstance(value, list | range | np.ndarray) else [value]
        for key, value in check_keys(settings, allowed, where).items()
    }
    for key, values in choices.items():
        if not values or len({value if isinstance(value, Real) else repr(value) for value in values}) < len(values):
            raise InputError(f"{key} in {where} must list at least one value, and each only once.")
    if math.prod(map(len, choices.values())) > MAX_CELLS:
        raise InputError(f"{where} has over {MAX_CELLS:,} combinations. Split the study.")
    listed = [[plain(v) if isinstance(v, np.generic) else v for v in each] for each in choices.values()]
    return [dict(zip(choices, combination, strict=True)) for combination in itertools.product(*listed)]
