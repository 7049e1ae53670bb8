"""A system of several populations as a study's truth."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from gradmatch.core.arrays import Floats
from gradmatch.core.checks import number, one_of
from gradmatch.core.errors import InputError
from gradmatch.core.seeds import child_seed, generator
from gradmatch.rates.accuracy import scoring_densities
from gradmatch.studies.design import Design
from gradmatch.systems.language.errors import SD
from gradmatch.systems.language.evaluation import Formula
from gradmatch.systems.language.expressions import Node, parse
from gradmatch.systems.language.field import VectorField
from gradmatch.systems.language.model import SystemModel
from gradmatch.systems.language.reading import read_model
from gradmatch.systems.result import SystemFit
from gradmatch.systems.simulation.running import NODES, Population, named_numbers


@dataclass(frozen=True)
class _TrueCurve:
    """A formula in x."""

    tree: Node

    def __call__(self, x: Floats) -> Floats:
        return Formula.of(self.tree)(lambda node: x, {}) + np.zeros(np.shape(x))


@dataclass(frozen=True)
class SystemTruth:
    """Each group's population, and the time at which it starts. `length` and `interval` are the usual design's."""

    error_keys: ClassVar = ("sd",)
    most_length: ClassVar = 20_000
    delay: ClassVar = None  # an estimator finds any in its model

    populations: dict[str, Population]
    starts: list[float]
    length: int = 100
    interval: float = 1.0
    time_unit: str | None = None
    burn_in: float = 0.0

    @classmethod
    def build(cls, source: SystemFit | Mapping[str, Any], burn_in: Any = None, process_noise: Any = None) -> Self:
        if isinstance(source, SystemFit):
            estimate, data = source._estimate, source._estimate.data
            if estimate.method != "joint":
                raise InputError('A two-step fit has no noise to simulate. Fit the truth with method="joint".')
            groups = {label: Population.fitted(estimate, g) for g, label in enumerate(data.labels)}
            length = 1 + round(np.ptp(data.spans, axis=1).max() / data.interval)
            truth = cls(groups, data.spans[:, 0].tolist(), length, data.interval, data.clock.time_unit)
        else:
            truth = cls({"": _stated(source)}, [0.0])
        if not truth.curve_names:
            raise InputError("A study scores free curves, and this system has none. Make one of its rates a curve.")
        if process_noise is not None:
            sd = number(process_noise, "process_noise", at_least=0)
            truth = truth.with_noises({f"process_sd.{name}": sd for name in truth.model.states})
        return replace(truth, burn_in=number(0 if burn_in is None else burn_in, "burn_in", at_least=0))

    def with_noises(self, noises: Mapping[str, float]) -> Self:
        changed = {label: replace(each, noises={**each.noises, **noises}) for label, each in self.populations.items()}
        return replace(self, populations=changed)

    @property
    def field(self) -> VectorField:
        return next(iter(self.populations.values())).field

    @property
    def model(self) -> SystemModel:
        return self.field.model

    @property
    def curve_names(self) -> tuple[str, ...]:
        return tuple(self.model.curves)

    def values(self, density: Floats) -> Floats:
        """The true curves, a row each, at their own rows of `density`."""
        return np.array([self.field.curves[name](x) for name, x in zip(self.curve_names, density, strict=True)])

    def run(self, time: Floats, seed: int, runs: int = 1) -> Iterator[tuple[Population, Floats, Floats]]:
        """Each group with its times and states, for each run. `time` counts from the end of the burn-in."""
        step = min(self.interval / NODES, float(time[1] - time[0]))
        for g, (population, start) in enumerate(zip(self.populations.values(), self.starts, strict=True)):
            own = start + self.burn_in + time
            yield from (
                (population, own, sizes) for sizes in population.run(start, own, step, generator(seed, g), runs)
            )

    def scoring_points(self, time: Floats, seeds: list[int]) -> Floats:
        """Percentiles of each curve's argument over as many runs as seeds. A delay does not change them."""
        found: dict[str, list[Floats]] = {name: [] for name in self.curve_names}
        for population, own, sizes in self.run(time, seeds[0], len(seeds)):
            read = population.process(False).reader(own, sizes)
            for call in self.model.find("curve"):
                x = np.broadcast_to(population.field.argument(call, read, own), own.shape)
                found[call.name].append(x[np.isfinite(x) & (x != 0)])  # not where a species is absent
        arguments = map(np.concatenate, found.values())
        return np.array([scoring_densities(x if x.size else np.zeros(1)) for x in arguments])

    def describe(self) -> str:
        equations = "; ".join(f"d {name}/dt = {state.text}" for name, state in self.model.states.items())
        return equations + f"; {len(self.starts)} groups" * (len(self.starts) > 1)

    def sampling(self, settings: Mapping[str, Any], length: int) -> float | None:
        """The standard deviation that replaces that of every normal and lognormal error."""
        sd = number(settings["sd"], "sd", above=0) if "sd" in settings else None
        if sd and not any(each.family.dispersion is SD for each in self.model.observations.values()):
            raise InputError("sd belongs to normal and lognormal errors, and the truth has neither. Remove it.")
        return sd

    def observe(self, design: Design, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        columns, tables = list(self.model.observations), []
        truth = self.with_noises({f"error_sd.{name}": design.sampling for name in columns} if design.sampling else {})
        runs = truth.run(design.time, child_seed(seed, 0))
        for g, (label, (population, time, sizes)) in enumerate(zip(self.populations, runs, strict=True)):
            rows = {"time": time} | ({"group": label} if label else {})
            randoms = generator(seed, 1, g), None
            tables.append([pd.DataFrame(rows | population.table(time, sizes, random)) for random in randoms])
        observed, true = (pd.concat(each, ignore_index=True) for each in zip(*tables, strict=True))
        observed[columns] = observed[columns].mask(design.misses(seed, len(observed), len(columns)))
        return observed, true


def _stated(source: Mapping[str, Any]) -> Population:
    """From a model, a formula or function for each curve, and values under the labels of `SystemFit.params`."""
    for key in source:
        one_of(key, "part of a system's truth", ("model", "curves", "values"))
    if "model" not in source:
        raise InputError("A system's truth needs a model, with its true curves and values.")
    model = read_model(source["model"])
    model = model if model.observations else read_model(model, list(model.states))
    if model.covariates or any(each.per_group for each in model.parameters.values()):
        raise InputError("A stated truth cannot have covariates or groups. Use a fitted system as the truth.")
    known = {name: each.fixed for name, each in model.parameters.items()}
    for name, state in model.states.items():
        known |= {f"first.{name}": state.first, f"process_sd.{name}": state.sd}
    for name, each in model.observations.items():
        if own := each.family.dispersion:
            known[f"{own.label}.{name}"] = each.dispersion
    known |= named_numbers(source.get("values"), "values", "name", known)
    curves = source.get("curves", {})
    if not isinstance(curves, Mapping) or set(curves) != set(model.curves):
        raise InputError(f"Under curves, give a formula in x for each of the model's: {', '.join(model.curves)}.")
    if lacking := [label for label, value in known.items() if value is None]:
        raise InputError(f"The truth has no value for {', '.join(lacking)}. Give each under values.")
    least = [f"first.{name}" for name, state in model.states.items() if state.positive]
    for label, value in known.items():
        if label in least or label.startswith("size."):
            number(value, label, above=0)
        elif label in model.delays or label.startswith(("process_sd.", "error_sd.")):
            number(value, label, at_least=0)
    functions = {name: each if callable(each) else _formula(name, each) for name, each in curves.items()}
    first = np.array([known[f"first.{name}"] for name in model.states], float)
    field = VectorField(model, {name: known[name] for name in model.parameters}, functions)
    return Population(field, first, np.where(first == 0, 1.0, np.abs(first)), known, {})


def _formula(name: str, text: Any) -> _TrueCurve:
    tree = parse(text, {"x": "parameter"}, f"The true curve {name!r}")
    if tree.find("time"):
        raise InputError(f"The true curve {name!r} cannot use t. Write it in x, which stands for its argument.")
    return _TrueCurve(tree)
