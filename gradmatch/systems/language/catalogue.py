"""Ready-made models, as the text of model files that a user can print and edit."""

import json
import re
from collections.abc import Mapping, Sequence
from string import Template
from typing import Any

from gradmatch.core.checks import flag, number, one_of
from gradmatch.core.errors import InputError
from gradmatch.data.text.names import as_one_name
from gradmatch.systems.language.expressions import NAME

# The columns that a user may rename, in order, and the text in which they stand.
MODELS = {
    "predator-prey": (
        ("prey", "predator"),
        """# A predator and its prey.
[equations]
$prey = "growth($prey) * $prey - attack($prey) * $predator"
$predator = "efficiency * attack($prey) * $predator - mortality * $predator"

[curves]
growth = ["decreasing"]  # of the prey, per head, with no predators
attack = ["increasing", "zero at zero"]  # the prey that one predator eats in a unit of time

[parameters]
efficiency = { lower = 0 }  # predators born for each prey eaten
mortality = { lower = 0 }  # of the predators, per head
""",
    ),
    "competition": (
        ("a", "b"),
        """# Two competitors. Groups in which each lives alone help to tell growth from harm.
[equations]
$a = "(growth_$a($a) - harm_to_$a($b)) * $a"
$b = "(growth_$b($b) - harm_to_$b($a)) * $b"

[curves]
growth_$a = ["decreasing"]  # per head, with no rival
growth_$b = ["decreasing"]
harm_to_$a = ["increasing", "zero at zero"]  # the growth per head that the rival takes away
harm_to_$b = ["increasing", "zero at zero"]
""",
    ),
    "chemostat": (
        ("algae", "grazers"),
        """# Algae and their grazers in a flowing culture. The nutrient is hidden, and is a share of that in the inflow.
# If you measured it, add nutrient = { of = "80 * resource" } under [observations], with your inflow in place of 80.
[equations]
resource = "dilution * (1 - resource) - uptake * resource / (half_saturation + resource) * $algae / capacity"
$algae = "uptake * resource / (half_saturation + resource) * $algae - grazing($algae) * $grazers - dilution * $algae"
$grazers = "efficiency * grazing($algae) * $grazers - (dilution + mortality) * $grazers"

[curves]
grazing = ["increasing", "zero at zero"]  # the algae that one grazer eats in a unit of time

[parameters]
dilution = { lower = 0 }  # the share of the volume replaced in a unit of time; fix it, since the pump sets it
uptake = { lower = 0 }  # the fastest growth of the algae, per head
half_saturation = { lower = 0 }  # the resource at which they grow half as fast
capacity = { lower = 0 }  # the algae that the inflow's nutrient would make
efficiency = { lower = 0 }  # grazers born for each unit of algae eaten
mortality = { lower = 0 }  # of the grazers, per head
""",
    ),
    "two-stages": (
        ("juveniles", "adults"),
        """# One species with two stages. If the young appear after 5 days, write birth($adults(t - 5)).
[equations]
$juveniles = "birth($adults) - (maturation + juvenile_mortality) * $juveniles"
$adults = "maturation * $juveniles - death($adults)"

[curves]
birth = ["non-negative", "zero at zero"]  # young born in a unit of time
death = ["increasing", "zero at zero"]  # adults that die in a unit of time

[parameters]
maturation = { lower = 0 }  # per juvenile
juvenile_mortality = { lower = 0 }  # per juvenile
""",
    ),
    "logistic": (
        ("population",),
        """# One population that grows to a ceiling. Groups share both parameters.
[equations]
$population = "r * $population * (1 - $population / K)"

[parameters]
r = { lower = 0 }  # the growth per head of a small population
K = { lower = 0 }  # the ceiling; add per_group = true if each group has its own
""",
    ),
    "growth-curve": (
        ("od",),
        """# Cultures in a plate reader. Each reading is the cells, which grow to a ceiling, plus a background.
[equations]
$od = "r * ($od - background) * (1 - ($od - background) / K)"

[parameters]
r = { lower = 0 }  # the growth per head of a thin culture; it doubles in log(2) / r
K = { lower = 0 }  # the density of the cells when growth stops
# The priors are vague, and are in units of optical density.
background = { lower = 0, prior = "lognormal(log(0.02), 2)" }  # of the medium, the plastic, and cells that never grow
inoculum = { lower = 0, prior = "lognormal(log(0.005), 2)" }  # the first cells, alike in all wells; fewer with a lag

[states]
$od = { first = "background + inoculum" }

[process]
$od = { noise = "environmental" }
""",
    ),
    "trend": (
        ("population",),
        """# One population that grows or declines at a steady rate. Groups share the rate, and each has its own size.
[equations]
$population = "r * $population"

[parameters]
r = {}  # the change in the log of its size in a unit of time
""",
    ),
    "census": (
        ("population",),
        """# One population that is counted once a year. Its growth depends on its size, and on last year's growth.
[next]
$population = "$population * exp(growth($population) + momentum * log($population / $population(t - 1)))"

[curves]
growth = ["decreasing"]  # the change in the log of its size in a year; write [] to allow for an Allee effect

[parameters]
momentum = {}  # the share of last year's growth that carries on, which is above zero if crowding acts with a delay
""",
    ),
    "surplus-production": (
        ("index", "catch"),
        """# A fished stock, in the unit of the catch, and an index of its size. The stock's production is Schaefer's.
# For a free curve, write production(stock) for that term, with production = ["zero at zero", "concave"].
[next]
stock = "stock + r * stock * (1 - stock / K) - $catch"

[parameters]
r = { lower = 0 }  # the growth per head of a small stock
K = { lower = 0 }  # the stock that there would be with no fishing; the sustainable yield is r * K / 4
q = { lower = 0 }  # the index for each unit of stock

[states]
stock = { first = "K" }  # remove this if the stock was fished before the first year

[observations]
$index = { of = "q * stock", error = "lognormal" }
""",
    ),
    "stock-recruits": (
        ("stock", "recruits"),
        """# Adults and their young. This year's recruits join the surviving adults next year.
[next]
$stock = "survival * $stock + joining * $recruits"
$recruits = "$stock * exp(recruitment($stock))"

[curves]
recruitment = ["decreasing"]  # the log of the recruits for each adult; a straight line is Ricker's curve

[parameters]
survival = { lower = 0, upper = 1 }  # the share of the adults that live another year
joining = { lower = 0 }  # the adults that one recruit becomes
""",
    ),
    "host-parasitoid": (
        ("host", "parasitoid"),
        """# A host and its parasitoid, each with one generation in a step.
step = "interval"

[next]
$host = "$host * exp(growth($host) - attack($parasitoid))"
$parasitoid = "brood * $host * (1 - exp(-attack($parasitoid)))"

[curves]
growth = ["decreasing"]  # the change in the log of the hosts, with no parasitoids
attack = ["increasing", "zero at zero"]  # the attacks on each host; a straight line is Nicholson and Bailey's

[parameters]
brood = { lower = 0 }  # the parasitoids that come from one attacked host
""",
    ),
    "larvae-pupae-adults": (
        ("larvae", "pupae", "adults"),
        """# Flour beetles that eat their own eggs and pupae (Dennis and others 1995). Each young stage lasts one step.
step = "interval"

[next]
$larvae = "b * $adults * exp(-cel * $larvae - cea * $adults)"
$pupae = "(1 - mul) * $larvae"
$adults = "$pupae * exp(-cpa * $adults) + (1 - mua) * $adults"

[parameters]
b = { lower = 0 }  # the larvae from each adult, if no eggs were eaten
cel = { lower = 0 }  # the eating of eggs by each larva
cea = { lower = 0 }  # the eating of eggs by each adult
cpa = { lower = 0 }  # the eating of pupae by each adult
mul = { lower = 0, upper = 1 }  # the share of the larvae that die
mua = { lower = 0, upper = 1 }  # the share of the adults that die in a step
""",
    ),
}
_TRANSFERRED = ("logistic", "competition", "predator-prey", "two-stages")  # in continuous time, with no medium
# A reader's error is the same at every density, and a reading less its blank may be negative.
_READER_ERROR = 'error = "normal", slips = false'
# A well that stays clear fits a low ceiling as well as a low rate. So the ceilings are held to differ by about a fifth,
# firmly enough to outweigh a plate of 96 wells, and the effect of a dose is left to the rate.
_SPREAD_OF_CEILINGS = "lognormal(log(0.2), 0.05)"


def system_model(
    name: str,
    columns: Sequence[str] | None = None,
    *,
    fixed: Mapping[str, float] | None = None,
    varies: bool = False,
    by: str | Sequence[str] | None = None,
    along: str | None = None,
    transfers: Sequence[float] | None = None,
) -> str:
    """A ready-made model, as the text of a model file. Pass it to `fit_system`, or save it and edit it.

    Parameters
    ----------
    name : str
        In continuous time, "predator-prey", "competition", "chemostat", "two-stages", "logistic", "trend" or
        "growth-curve". In steps, "census", "surplus-production", "stock-recruits", "host-parasitoid" or
        "larvae-pupae-adults".
    columns : list of str, optional
        Those of the populations, in the order of the model's name: prey and predator, a and b, algae and grazers, or
        juveniles and adults. "surplus-production" takes an index and a catch, and a model of one population takes one.
    fixed : dict, optional
        Known values of parameters, such as ``{"dilution": 0.3}``.
    varies : bool
        Whether each parameter and curve varies among the groups, about a common value.
    by : str or list of str, optional
        The column of treatments, each of which has its own parameters and curves. Its groups vary about those.
    along : str, optional
        A column of numbers that describe the groups, such as a dose. Each parameter is a smooth curve of it; in a
        growth curve, only the rate is.
    transfers : pair of float, optional
        The time of a culture's first transfer to fresh medium, and the time between transfers. The `share` that is
        carried over is estimated, and a count at the time of a transfer comes before it.
    """
    roles, text = MODELS[one_of(name, "ready-made model", MODELS)]
    given = list(roles if columns is None else columns) if isinstance(columns, list | tuple | None) else []
    named = all(isinstance(each, str) and each.isprintable() and each for each in given)
    if not (named and len({*given}) == len(given) == len(roles)):
        wanted = ("one column", "two different columns", "three different columns")[len(roles) - 1]
        raise InputError(f"The model {name} takes {wanted}, for {' and '.join(roles)}, not {columns!r}.")
    # A column that cannot be a state's name is tied to its state as an observation.
    taken = {"t", *re.findall(r"^(\w+) =", text, re.MULTILINE)}
    usable = [bool(re.fullmatch(NAME, each)) and each.isascii() and each not in taken for each in given]
    states = [each if ok else role + "_" * (role in given) for each, role, ok in zip(given, roles, usable, strict=True)]
    if has_observations := "\n[observations]" in text:  # its columns are no states, so any name will do
        states = [
            json.dumps(given[0], ensure_ascii=False),
            given[1] if usable[1] else json.dumps(f"`{given[1]}`", ensure_ascii=False)[1:-1],
        ]
    text = Template(text).substitute(dict(zip(roles, states, strict=True)))
    text = text if transfers is None else _transferred(name, text, states, transfers)
    if not isinstance(fixed, Mapping | None):
        raise InputError(f"fixed must give a number for each parameter by name, not {fixed!r}.")
    parameters = re.findall(r"^(\w+) = \{", text.partition("[events]")[0], re.MULTILINE)
    for key, value in (fixed or {}).items():
        if not parameters:
            raise InputError(f"The model {name} has only curves, and no parameter to fix.")
        least = 0 if f"\n{key} = {{ lower = 0" in text else None
        known = number(value, one_of(key, "parameter", parameters), at_least=least)
        text = re.sub(rf"(?m)^{key} = {{.*?}}", f"{key} = {known!r}", text)
    settings = {"varies": flag(varies, "varies"), "by": as_one_name(by), "along": along}
    text = _differing(name, text, {key: value for key, value in settings.items() if value})
    if has_observations:
        return text
    if name == "growth-curve":
        column = json.dumps(given[0], ensure_ascii=False)
        return f'{text}\n[observations]\n{column} = {{ of = "{states[0]}", {_READER_ERROR} }}\n'
    text += '\n[observations]  # the data choose the errors, unless you write one, as in { error = "poisson" }\n'
    for column, state in zip(given, states, strict=True):
        tied = f'{json.dumps(column, ensure_ascii=False)} = {{ of = "{state}" }}\n'
        text += f"{state} = {{}}\n" if column == state else tied
    return text


def _transferred(name: str, text: str, states: Sequence[str], transfers: Any) -> str:
    if name not in _TRANSFERRED:
        raise InputError(f"Transfers suit {', '.join(_TRANSFERRED)}. For {name}, print the model and add [events].")
    if not isinstance(transfers, list | tuple) or len(transfers) != 2:
        raise InputError(f"transfers takes the time of the first and the time between them, not {transfers!r}.")
    if "share" in states:
        raise InputError("The model has a parameter named share. Rename that column.")
    at, every = number(transfers[0], "the first transfer"), number(transfers[1], "the time between transfers", above=0)
    kept = ", ".join(f'{state} = "share * {state}"' for state in states)
    text += "\n[parameters]\n" * ("[parameters]" not in text)
    text += "share = { lower = 0, upper = 1 }  # of the culture, that is carried over\n"
    return f"{text}\n[events]\ntransfer = {{ at = {at:.10g}, every = {every:.10g}, {kept} }}\n"


def _differing(name: str, text: str, settings: Mapping[str, Any]) -> str:
    """With these settings on each curve and each parameter that is not fixed."""
    if not isinstance(settings.get("along", ""), str):
        raise InputError(f'along names one column, as in along="dose", not {settings["along"]!r}.')
    # Wells that a dose has stopped show no ceiling. To give them their strain's would part rates that are alike.
    ceiling = ("varies",) if "along" in settings else ("varies", "by")
    if name == "growth-curve" and "along" in settings:
        text = text.replace("K = { lower = 0 }", f'K = {{ lower = 0, spread = "{_SPREAD_OF_CEILINGS}" }}')
    only = {"K": ceiling, "background": ("varies",), "inoculum": ()} if name == "growth-curve" else {}
    only |= {"share": ()}  # the same pipette serves every culture
    lines, table = text.split("\n"), ""
    for k, line in enumerate(lines if settings else ()):
        table = line if line.startswith("[") else table
        entry = re.fullmatch(r"(\w+) = (?:\{ ?(.*?) ?\}|(\[.*?\]))(  #.*)?", line)
        if not entry or table not in ("[parameters]", "[curves]"):
            continue
        taken = ("varies", "by") if entry[3] else only.get(entry[1], settings)
        own = {key: value for key, value in settings.items() if key in taken} or {"varies": True}
        parts = [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in own.items() if taken]
        parts = [*filter(None, [f"shape = {entry[3]}" if entry[3] else entry[2], *parts])]
        lines[k] = f"{entry[1]} = {{ {', '.join(parts)} }}{(entry[4] or '').partition('; add per_group')[0]}"
    text = "\n".join(lines)
    if "along" in settings and "along = " not in text:
        raise InputError(f"The model {name} has no free parameter to follow {settings['along']}. Use by= (--by).")
    return re.sub(r" Groups share [^.]*\.", "", text) if settings else text
