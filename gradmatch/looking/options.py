"""The options that are worth adding to the first command, each with the question that it answers."""

from collections.abc import Iterator, Sequence

import numpy as np

from gradmatch.looking import suitability as can
from gradmatch.looking.commands import Suggestion
from gradmatch.looking.features import Features
from gradmatch.looking.survey import Survey

Option = tuple[str, str]

_CHECK = "--check", "Does the model fit, and if not, what does it lack?"
_STRENGTHS = "--strengths proportional", "How does each effect change over time?"
_TIPPING = {"predator-prey": "mortality", "host-parasitoid": "brood", "larvae-pupae-adults": "mua"}
_HORIZON = 50  # years, as is usual for a risk of extinction
_LOW = 0.5  # of the least count: a size to show how the option is written


def further_options(survey: Survey, first: Suggestion, series: Sequence[Features]) -> list[Option]:
    found = {"census": _of_census, "system": _of_system, "fit": _of_rates, "marss": _of_marss}.get(first.command)
    offered = found(survey, first.options, series) if found else ()
    return [(words, question) for words, question in offered if words.split()[0] not in first.options]


def _value(given: Sequence[str], flag: str) -> str:
    return given[given.index(flag) + 1] if flag in given else ""


def _of_census(survey: Survey, given: Sequence[str], series: Sequence[Features]) -> Iterator[Option]:
    if {"--trend-only", "--each", "--each-column"} & {*given}:
        return
    yield _CHECK
    if "--group" in given:
        return
    name, group = _value(given, "--count") or survey.usual_count, _value(given, "--where").partition("=")[2] or None
    for main in [each for each in series if (each.counts.name, each.group) == (name, group)]:
        low = float(f"{_LOW * np.nanmin(main.counts.count[main.counts.count > 0]):.1g}")
        yield f"--below {low:.10g} --forecast {_HORIZON}", "What is the risk of falling below a size that you choose?"
    if "--se" not in given:
        yield "--error-sd 0.1", "If you know that the counts are good to about 10%, are the answers surer?"


def _of_system(survey: Survey, given: Sequence[str], series: Sequence[Features]) -> Iterator[Option]:
    model, several = _value(given, "--model"), "," in _value(given, "--columns")
    alike = not {"--varies", "--by", "--along"} & {*given}
    yield _CHECK
    if model == "predator-prey" and alike:
        yield "--test attack=linear", "Does the predator become sated?"
    if several:
        yield _STRENGTHS
    if model in _TIPPING and alike and "--transfers" not in given:
        yield f"--stability {_TIPPING[model]}", "Where are the tipping points along this parameter?"
    if alike and not survey.replicated:
        yield "--forecast 5", "What will the next 5 counts be?"
    if alike:
        yield "--posterior", "Does a Bayesian analysis agree? It can take a minute."
    if model == "predator-prey" and alike and not {"--check", "--transfers"} & {*given} and not survey.replicated:
        yield "--simex --sampling lognormal --sd 0.2", "Does another method agree, if this is the counts' error?"
    yield "--print-model", "How do I edit the model, or add an event or a total?"


def _of_rates(survey: Survey, given: Sequence[str], series: Sequence[Features]) -> Iterator[Option]:
    yield from [_CHECK] * ("--each" not in given)


def _of_marss(survey: Survey, given: Sequence[str], series: Sequence[Features]) -> Iterator[Option]:
    if "--search" in given:
        yield "--criterion aicc", "Are there weaker links? This finds more, and more that are false."
    elif "--covariates" not in given and all(can.regular(each.counts) for each in series):
        yield "--forecast 5", "What will the next 5 values be?"
