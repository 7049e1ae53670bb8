"""Ready-made models, as the text of model files that a user can print and edit."""

import json
import re
from collections.abc import Mapping, Sequence
from string import Template

from gradmatch.core.checks import number, one_of
from gradmatch.core.errors import InputError
from gradmatch.systems.language.expressions import NAME

# The states that a user may rename, in order, and the text in which they stand.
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
    "trend": (
        ("population",),
        """# One population that grows or declines at a steady rate. Groups share the rate, and each has its own size.
[equations]
$population = "r * $population"

[parameters]
r = {}  # the change in the log of its size in a unit of time
""",
    ),
}


def system_model(name: str, columns: Sequence[str] | None = None, *, fixed: Mapping[str, float] | None = None) -> str:
    """A ready-made model, as the text of a model file. Pass it to `fit_system`, or save it and edit it.

    Parameters
    ----------
    name : {"predator-prey", "competition", "chemostat", "two-stages", "logistic", "trend"}
    columns : list of str, optional
        Those of the two populations: prey and predator, a and b, algae and grazers, or juveniles and adults.
        The last two models take one.
    fixed : dict, optional
        Known values of parameters, such as ``{"dilution": 0.3}``.
    """
    roles, text = MODELS[one_of(name, "ready-made model", MODELS)]
    given = list(roles if columns is None else columns) if isinstance(columns, list | tuple | None) else []
    named = all(isinstance(each, str) and each.isprintable() and each for each in given)
    if not (named and len({*given}) == len(given) == len(roles)):
        wanted = "two different columns" if roles[1:] else "one column"
        raise InputError(f"The model {name} takes {wanted}, for {' and '.join(roles)}, not {columns!r}.")
    # A column that cannot be a state's name is tied to its state as an observation.
    taken = {"t", *re.findall(r"^(\w+) =", text, re.MULTILINE)}
    usable = [bool(re.fullmatch(NAME, each)) and each.isascii() and each not in taken for each in given]
    states = [each if ok else role + "_" * (role in given) for each, role, ok in zip(given, roles, usable, strict=True)]
    text = Template(text).substitute(dict(zip(roles, states, strict=True)))
    if not isinstance(fixed, Mapping | None):
        raise InputError(f"fixed must give a number for each parameter by name, not {fixed!r}.")
    parameters = re.findall(r"^(\w+) = \{", text, re.MULTILINE)
    for key, value in (fixed or {}).items():
        if not parameters:
            raise InputError(f"The model {name} has only curves, and no parameter to fix.")
        least = 0 if f"\n{key} = {{ lower = 0 }}" in text else None
        known = number(value, one_of(key, "parameter", parameters), at_least=least)
        text = re.sub(rf"(?m)^{key} = {{.*?}}", f"{key} = {known!r}", text)
    text += '\n[observations]  # the data choose the errors, unless you write one, as in { error = "poisson" }\n'
    for column, state in zip(given, states, strict=True):
        tied = f'{json.dumps(column, ensure_ascii=False)} = {{ of = "{state}" }}\n'
        text += f"{state} = {{}}\n" if column == state else tied
    return text
