"""The model file: equations, free curves, parameters, observations and noise, read as data and checked."""

import datetime
import json
import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

from gradmatch.core.checks import flag, number, one_of, whole_number
from gradmatch.core.errors import InputError
from gradmatch.core.storage.files import PathLike
from gradmatch.splines.shapes import SHAPES, Shape, parse_shape
from gradmatch.systems.language.errors import ERRORS, ObservationError
from gradmatch.systems.language.evaluation import Formula
from gradmatch.systems.language.expressions import NAME, SPREADS, Node, nearest, parse
from gradmatch.systems.language.model_file import model_tables

# The most entries of each table. The solver's cost grows as the cube of the states, and of the other unknowns.
LIMITS = {"equations": 30, "curves": 30, "parameters": 300, "observations": 60, "process": 30, "states": 30}
MAX_KNOTS = 40
NOISES = ("environmental", "demographic")
ZERO_AT_ZERO = "zero at zero"


@dataclass(frozen=True)
class State:
    """A state's equation, the entry under [states] and the entry under [process]. What is None is left to the data."""

    text: str
    tree: Node
    positive: bool = True
    start: float | None = None
    first: float | None = None
    sd: float | None = None
    noise: str | None = None
    at: float | str | None = None

    @cached_property
    def formula(self) -> Formula:
        return Formula.of(self.tree)


@dataclass(frozen=True)
class Curve:
    shape: Shape = ()
    zero_at_zero: bool = False
    knots: int | None = None


@dataclass(frozen=True)
class Parameter:
    lower: float = -math.inf
    upper: float = math.inf
    start: float | None = None
    fixed: float | None = None
    per_group: bool = False


@dataclass(frozen=True)
class Observation:
    """A column that measures the formula `of`. What is None is left to the data, as is an assumed `error`."""

    of: str
    tree: Node
    error: str = "lognormal"
    sd: float | None = None
    size: float | None = None
    slips: bool | None = None
    error_assumed: bool = False

    @property
    def family(self) -> ObservationError:
        return ERRORS[self.error]

    @property
    def dispersion(self) -> float | None:
        """The `sd` or `size`, if it is given."""
        return self.sd or self.size

    @property
    def measures(self) -> str | None:
        """The one state that the column is proportional to, if there is one."""
        return _proportional_to(self.tree)


def _proportional_to(tree: Node) -> str | None:
    if tree.kind == "state":
        return tree.name
    varying = [k for k, arg in enumerate(tree.args) if arg.find("state")]
    if len(varying) == 1 and (tree.kind == "*" or (tree.kind == "/" and varying == [0])):
        return _proportional_to(tree.args[varying[0]])
    return None


@dataclass(frozen=True)
class SystemModel:
    """A checked model. `covariates` are the columns of the data that its formulas read, some of them `held`."""

    states: dict[str, State]
    curves: dict[str, Curve]
    parameters: dict[str, Parameter]
    observations: dict[str, Observation]
    covariates: tuple[str, ...] = ()
    held: tuple[str, ...] = ()

    @cached_property
    def trees(self) -> list[Node]:
        """The equations, then the observed formulas."""
        return [each.tree for each in self.states.values()] + [each.tree for each in self.observations.values()]

    def find(self, *kinds: str) -> list[Node]:
        """The distinct nodes of these kinds in all the formulas."""
        return list(dict.fromkeys(node for tree in self.trees for node in tree.find(*kinds)))

    @cached_property
    def delays(self) -> list[str]:
        """The parameters that are delays."""
        return list(dict.fromkeys(node.lag for node in self.find("state", "covariate") if isinstance(node.lag, str)))

    @cached_property
    def spreads(self) -> list[str]:
        """The parameters that are a delay's coefficient of variation."""
        return list(dict.fromkeys(node.cv for node in self.find("state", "covariate") if isinstance(node.cv, str)))

    @property
    def hidden(self) -> list[str]:
        """The states that no column measures alone."""
        measured = {each.measures for each in self.observations.values()}
        return [name for name in self.states if name not in measured]

    def to_dict(self) -> dict[str, Any]:
        """The model as `read_model` takes it, without the settings that stand at their defaults."""
        curves: dict[str, Any] = {}
        for name, curve in self.curves.items():
            words = [*curve.shape, *[ZERO_AT_ZERO] * curve.zero_at_zero]
            curves[name] = words if curve.knots is None else {"shape": words, "knots": curve.knots}
        covariates = {name: {"held": True} if name in self.held else {} for name in self.covariates}
        tables = {
            "covariates": covariates if self.held else list(covariates),
            "equations": {name: state.text for name, state in self.states.items()},
            "curves": curves,
            "parameters": {name: _changed(each) for name, each in self.parameters.items()},
            "observations": {
                name: ({} if each.of == name else {"of": each.of})
                | ({} if each.error_assumed else {"error": each.error})
                | _changed(each)
                for name, each in self.observations.items()
            },
            "process": {name: given for name, each in self.states.items() if (given := _changed(each, _PROCESS))},
            "states": {name: given for name, each in self.states.items() if (given := _changed(each, _STATES))},
        }
        return {key: table for key, table in tables.items() if table}

    def to_toml(self) -> str:
        """The text of a model file that reads back as this model."""
        blocks = [
            "\n".join([f"[{key}]", *(_toml_entry(*entry) for entry in table.items())])
            if isinstance(table, dict)
            else _toml_entry(key, table)
            for key, table in self.to_dict().items()
        ]
        return "\n\n".join(blocks) + "\n"


_PROCESS, _STATES = ("sd", "noise"), ("positive", "start", "first", "at")


def _changed(record: Any, only: Collection[str] | None = None) -> dict[str, Any]:
    settings = [each for each in fields(record) if each.name not in ("text", "of", "tree", "error", "error_assumed")]
    return {
        each.name: getattr(record, each.name)
        for each in settings
        if getattr(record, each.name) != each.default and (only is None or each.name in only)
    }


def _toml_entry(key: str, value: Any) -> str:
    if isinstance(value, dict):
        text = f"{{ {', '.join(_toml_entry(*entry) for entry in value.items())} }}" if value else "{}"
    else:
        text = json.dumps(value, ensure_ascii=False)
    return f"{key if re.fullmatch('[A-Za-z0-9_]+', key) else json.dumps(key, ensure_ascii=False)} = {text}"


def read_model(source: SystemModel | Mapping[str, Any] | PathLike, columns: Collection[str] = ()) -> SystemModel:
    """Check a model, given as a dict or as the path of a TOML file.

    `columns` are those of the data. Formulas may read them as covariates, and a state that has one is observed.
    """
    given = source.to_dict() if isinstance(source, SystemModel) else model_tables(source)
    for key in given:
        one_of(key, "part of the model", [*LIMITS, "covariates"])
    tables = {key: _table(given.get(key, {}), key) for key in LIMITS}
    if not tables["equations"]:
        raise InputError('The model has no equations. Give each state one under [equations], as in x = "r * x".')
    declared = _covariates(given.get("covariates", []))
    kinds = dict.fromkeys([*columns, *declared], "covariate") | _declared_kinds(tables)
    for key in ("process", "states"):
        for name in tables[key]:
            one_of(name, f"state under [{key}]", tables["equations"])

    states = {name: _state(name, tables, kinds) for name in tables["equations"]}
    listed: dict[str, Any] = dict(tables["observations"]) | {
        name: {} for name in states if name in columns and name not in tables["observations"]
    }
    model = SystemModel(
        states,
        {name: _curve(name, entry) for name, entry in tables["curves"].items()},
        {name: _parameter(name, entry) for name, entry in tables["parameters"].items()},
        {name: _observation(name, entry, states, kinds) for name, entry in listed.items()},
    )
    _check_use(model)
    read = tuple(dict.fromkeys(node.name for node in model.find("covariate")))
    for name in (name for name, held in declared.items() if held and name not in read):
        raise InputError(f"{name!r} is held under [covariates], but no formula reads it. Use it or remove it.")
    return replace(model, covariates=read, held=tuple(name for name in read if declared.get(name)))


def _covariates(given: Any) -> dict[str, bool]:
    """Whether each that is declared is held."""
    if not isinstance(given, list | tuple | Mapping) or not all(isinstance(name, str) for name in given):
        raise InputError(f'covariates must be a list of column names, such as ["temperature"], not {given!r}.')
    found = {}
    for name in given:
        entry, where = given[name] if isinstance(given, Mapping) else {}, f"the covariate {name!r}"
        found[name] = flag(_settings(entry, where, ["held"]).get("held", False), f"held of {where}")
    return found


def _table(table: Any, key: str) -> Mapping[str, Any]:
    if not isinstance(table, Mapping) or not all(isinstance(name, str) for name in table):
        raise InputError(f"[{key}] must be a table with an entry for each name, not {table!r}.")
    if len(table) > LIMITS[key]:
        raise InputError(f"[{key}] has {len(table):,} entries, and the limit is {LIMITS[key]}. Use a smaller model.")
    return table


def _declared_kinds(tables: Mapping[str, Mapping[str, Any]]) -> dict[str, str]:
    kinds: dict[str, str] = {}
    for key, kind in (("equations", "state"), ("curves", "curve"), ("parameters", "parameter")):
        for name in tables[key]:
            if name == "t":
                raise InputError(f"A {kind} cannot be called 't', which is the time. Rename it.")
            if not re.fullmatch(NAME, name):
                raise InputError(
                    f"A {kind} cannot be called {name!r}. Use letters, digits and _, starting with a letter. A column "
                    'of another name is tied to a state under [observations], as in "my column" = { of = "prey" }.'
                )
            if name in kinds:
                raise InputError(f"{name!r} is both a {kinds[name]} and a {kind}. Rename one of them.")
            kinds[name] = kind
    return kinds


def _settings(entry: Any, where: str, allowed: Collection[str]) -> dict[str, Any]:
    if not isinstance(entry, Mapping):
        raise InputError(f"{where} must be a table with any of {', '.join(allowed)}, not {entry!r}.")
    return {one_of(key, f"setting of {where}:", allowed): value for key, value in entry.items() if value is not None}


def _optional(settings: Mapping[str, Any], key: str, where: str, **limits: Any) -> float | None:
    return number(settings[key], f"{key} of {where}", **limits) if key in settings else None


def _state(name: str, tables: Mapping[str, Mapping[str, Any]], kinds: Mapping[str, str]) -> State:
    text, where = tables["equations"][name], f"the state {name!r}"
    tree = parse(text, kinds, f"The equation for {name!r}")
    own = _settings(tables["states"].get(name, {}), where, _STATES)
    process = _settings(tables["process"].get(name, {}), f"the process noise of {name!r}", _PROCESS)
    positive = flag(own.get("positive", True), f"positive of {where}")
    noise = one_of(process["noise"], f"noise of {where}:", NOISES) if "noise" in process else None
    if noise == "demographic" and not positive:
        raise InputError(f"Demographic noise needs a positive state, and {name!r} is not. Drop one of the two.")
    start, first = (_optional(own, key, where, above=0 if positive else None) for key in ("start", "first"))
    if "at" in own and first is None:
        raise InputError(f"at says when first holds, and {where} has no first. Give it one, or remove at.")
    at = str(own["at"]) if isinstance(own.get("at"), str | datetime.date) else _optional(own, "at", where)
    return State(str(text), tree, positive, start, first, _optional(process, "sd", where, at_least=0), noise, at)


def _curve(name: str, entry: Any) -> Curve:
    where = f"the curve {name!r}"
    settings = _settings(entry, where, ("shape", "knots")) if isinstance(entry, Mapping) else {"shape": entry}
    words = settings.get("shape") or []
    words = [word.strip() for word in words.split(",")] if isinstance(words, str) else words
    if not isinstance(words, list | tuple):
        raise InputError(f'The shape of {where} must be a list of words, such as ["increasing"], not {words!r}.')
    words = [one_of(word, f"shape of {where}:", [*SHAPES, ZERO_AT_ZERO, "free"]) for word in words]
    anchored = ZERO_AT_ZERO in words
    shape = parse_shape([word for word in words if word != ZERO_AT_ZERO], f"The shape of {where}", anchored=anchored)
    knots = settings.get("knots")
    return Curve(
        shape, anchored, None if knots is None else whole_number(knots, f"knots of {where}", at_most=MAX_KNOTS)
    )


def _parameter(name: str, entry: Any) -> Parameter:
    where = f"the parameter {name!r}"
    if not isinstance(entry, Mapping):
        return Parameter(fixed=number(entry, f"The fixed value of {where}"))
    settings = _settings(entry, where, [each.name for each in fields(Parameter)])
    lower, upper = (
        open_end
        if isinstance(given := settings.get(key, open_end), float) and given == open_end
        else number(given, f"{key} of {where}")
        for key, open_end in (("lower", -math.inf), ("upper", math.inf))
    )
    if lower >= upper:
        raise InputError(
            f"The lower bound of {where} must be below its upper bound. To fix it, write fixed = {upper:g}."
        )
    start, fixed = (_optional(settings, key, where, at_least=lower, at_most=upper) for key in ("start", "fixed"))
    per_group = flag(settings.get("per_group", False), f"per_group of {where}")
    if fixed is not None and per_group:
        raise InputError(f"{name!r} is both fixed and per group. Put known values that differ in a column of the data.")
    return Parameter(lower, upper, start, fixed, per_group)


def _observation(name: str, entry: Any, states: Mapping[str, State], kinds: Mapping[str, str]) -> Observation:
    where = f"the observation {name!r}"
    settings = _settings(
        {"error": entry} if isinstance(entry, str) else entry, where, ("of", "error", "sd", "size", "slips")
    )
    if "of" not in settings and name not in states:
        raise InputError(
            f"{name!r} under [observations] is not a state. The nearest state is {nearest(name, states)!r}. If it is a "
            'column that measures something else, say what, as in of = "juveniles + adults".'
        )
    tree = parse(settings.get("of", name), kinds, f"The formula for {where}")
    read = tree.find("state")
    if not read:
        raise InputError(f"The formula for {where} uses no state. Write it in terms of the states that it measures.")
    if any(node.lag for node in read):
        raise InputError(f"The formula for {where} reads an earlier state. Shift the column's times instead.")
    usual = "lognormal" if all(states[node.name].positive for node in read) else "normal"
    spelt = re.sub(r"[-_ ]+", " ", str(settings.get("error", usual)).lower()).replace("log normal", "lognormal")
    error = one_of(spelt, f"error of {where}:", ERRORS)
    for key in ("sd", "size"):
        errors = [name for name, each in ERRORS.items() if each.dispersion and each.dispersion.setting == key]
        if key in settings and error not in errors:
            raise InputError(f"{key} belongs to {' or '.join(errors)} errors, and {where} is {error}. Remove it.")
    sd, size = (_optional(settings, key, where, above=0) for key in ("sd", "size"))
    slips = flag(settings["slips"], f"slips of {where}") if "slips" in settings else None
    return Observation(str(settings.get("of", name)), tree, error, sd, size, slips, "error" not in settings)


def _check_use(model: SystemModel) -> None:
    """Refuse what is declared and never used, which is usually a slip, and delays that cannot be."""
    used = {node.name for node in model.find("curve", "parameter")} | {*model.delays, *model.spreads}
    for kind, names in (("curve", model.curves), ("parameter", model.parameters)):
        for name in names:
            if name not in used:
                raise InputError(f"The {kind} {name!r} is declared, but no formula uses it. Use it or remove it.")
    if len({state.at for state in model.states.values()} - {None}) > 1:
        raise InputError("The states give different times in at. A series has one start, so give them the same.")
    for name in model.spreads:
        spread, (least, most) = model.parameters[name], SPREADS
        given = [value for value in (spread.start, spread.fixed) if value is not None]
        if spread.lower >= most or spread.upper <= least or not all(0 <= value <= most for value in given):
            raise InputError(f"The spread {name!r} must lie between 0 and {most:g}. Correct its value or bounds.")
        if spread.per_group or name in model.delays:
            raise InputError(f"The spread {name!r} cannot be per group, or also a delay.")
    for name in model.delays:
        delay = model.parameters[name]
        if min(value for value in (delay.upper, delay.start, delay.fixed) if value is not None) < 0:
            raise InputError(f"The delay {name!r} cannot be negative. Correct its value or bounds.")
        if delay.per_group:
            raise InputError(f"The delay {name!r} cannot differ between groups. Fit the groups one by one.")
