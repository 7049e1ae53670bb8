"""Priors, as in ``prior = "lognormal(log(0.2), 0.5)"``.

A prior enters a fit as one more observation: the parameter's *normal score*, the standard normal deviate that has the
same rank in the prior, is seen to be zero. A score is the same for a parameter and for its log or its inverse, so a
fit does not depend on which of those the model names.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri_exp

from gradmatch.core.checks import one_of
from gradmatch.core.errors import InputError
from gradmatch.core.typography import plain_formula
from gradmatch.systems.language.evaluation import Formula
from gradmatch.systems.language.expressions import parse_arguments

_FARTHEST = 7.0  # a score: the prior rules out what lies beyond, and its tails can still be computed there

# The names of each family's two arguments, and its distribution in `scipy.stats`.
_FAMILIES: dict[str, tuple[str, Callable[..., Any]]] = {
    "normal": ("mean, sd", lambda stats, a, b: stats.norm(a, b)),
    "lognormal": ("mean of the log, sd of the log", lambda stats, a, b: stats.lognorm(b, scale=np.exp(a))),
    "uniform": ("lower, upper", lambda stats, a, b: stats.uniform(a, b - a)),
    "gamma": ("shape, rate", lambda stats, a, b: stats.gamma(a, scale=np.divide(1, b))),
    "inverse_gamma": ("shape, scale", lambda stats, a, b: stats.invgamma(a, scale=b)),
    "beta": ("a, b", lambda stats, a, b: stats.beta(a, b)),
}


@dataclass(frozen=True)
class Prior:
    text: str
    family: str
    arguments: tuple[float, ...]

    @cached_property
    def distribution(self) -> Any:
        from scipy import stats  # slow to import, and most models have no prior

        return _FAMILIES[self.family][1](stats, *self.arguments)

    @cached_property
    def median(self) -> float:
        return float(self.distribution.median())

    @cached_property
    def limits(self) -> tuple[float, float]:
        """Between which a search stays. Those of a normal prior are infinite, since its score is never undefined."""
        if self.family == "normal":
            return -np.inf, np.inf
        return float(self.distribution.ppf(ndtr(-_FARTHEST))), float(self.distribution.isf(ndtr(-_FARTHEST)))

    def score(self, value: Any) -> tuple[Any, Any]:
        """The normal score of each value, and its slope. The first two families need no tail to be computed."""
        (a, b), own, value = self.arguments, self.distribution, np.clip(value, *self.limits)
        if self.family == "normal":
            return (value - a) / b, 1 / b + 0 * value
        if self.family == "lognormal":
            return (np.log(value) - a) / b, 1 / (b * value)
        score = np.where(value < self.median, ndtri_exp(own.logcdf(value)), -ndtri_exp(own.logsf(value)))
        return score, np.exp(own.logpdf(value) + (score**2 + np.log(2 * np.pi)) / 2)


def read_prior(text: object, where: str) -> Prior:
    """`where` names what it is the prior of."""
    if not (found := isinstance(text, str) and re.fullmatch(r"\s*([\w -]+?)\s*(\(.*\))\s*", plain_formula(text, ()))):
        raise InputError(f'The prior of {where} must be written as in "lognormal(log(0.2), 0.5)", not {text!r}.')
    spelt = re.sub(r"[-_ ]+", "_", found[1].lower()).replace("log_normal", "lognormal")
    family = one_of(spelt, f"prior of {where}:", _FAMILIES)
    trees = parse_arguments(found[2], f"The prior of {where}")
    prior = Prior(str(text), family, tuple(float(Formula.of(tree)(lambda node: np.nan, {})) for tree in trees))
    with np.errstate(all="ignore"):
        if len(trees) != 2 or not np.isfinite([*prior.arguments, prior.median]).all():
            raise InputError(
                f"The prior of {where} is {text!r}, which is no distribution. Write {family}({_FAMILIES[family][0]}), "
                "with a spread above zero."
            )
    return prior
