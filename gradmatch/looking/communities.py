"""The commands that suit several series together: a system, shared trends, and a search for interactions."""

from collections.abc import Iterator, Sequence

import numpy as np

from gradmatch.data.panel import as_panel
from gradmatch.data.text.names import names_driver, names_effort, words
from gradmatch.looking import suitability as can
from gradmatch.looking.commands import FEW_ORIGINS, SEED, Suggestion, column_of, rows_of
from gradmatch.looking.features import Features
from gradmatch.looking.survey import YOUNG, Survey, names_chemical

_MOST_SERIES, _MOST_SEARCHED = 8, 4  # more take minutes to fit, which is too long for a first command
_MOST_UNLINKED = 15  # series with no links between them, which take about half a minute
_MOST_CAUSES, _MOST_SPARE, _ROWS_PER_CAUSE = 3, 2, 20  # covariates of a community, each of which acts on every series
_LEAST_KNOWN = 0.9  # a covariate's values for each count: with fewer, too much of it would be made up
_LEAST_BESIDE = 6  # counts of a series that is fitted beside fuller ones: two for each of its own parameters
_NEARLY = 0.95  # of the fullest series' counts: a count or two more is no reason to upset the order of the columns
_ROWS_PER_LINK = 10  # the usual ten rows for each coefficient of a regression
_CLEAR = 3  # standard errors, and not two, because successive turns are correlated
_IN_STEP = 0.5  # a correlation above which two series look like one population, or like two that share a driver
# Columns so named are places or parts of one species, which neither eat nor compete with each other.
_PARTS = {"site", "plot", "station", "region", "area", "colony", "transect", "trap", "pond", "replicate", "rep"}
_PARTS |= {"north", "south", "east", "west", "upper", "lower", "male", "female", "total"}


def system(survey: Survey, series: Sequence[Features]) -> Iterator[Suggestion]:
    """The fit of a ready-made model, then any comparison, and the test of its forecasts."""
    names = list(survey.populations)
    if survey.logged or len(names) != 2 or "," in "".join(names) or not _different_species(names):
        return
    traced = [each for each in series if can.usable(each) and can.traced_in_pair(each)]
    if not any(map(can.usable, series)) and can.fits_system(series):  # too short for their persistence to be known
        traced = [each for each in series if each.varies]
    if {each.counts.name for each in traced if not can.mostly_zeros(each)} != set(names):
        return
    young = [name for name in names if words(name) & YOUNG]
    if len(young) == 1 and any("adult" in words(name) for name in names):
        model, names = "two-stages", sorted(names, key=lambda name: name not in young)
        reason = "The names suggest two stages of one species. This estimates its births, maturation and deaths."
    elif {each.counts.name for each in series if each.zeros == each.made > 0} == set(names):
        model, reason = "competition", "Each population also lives without the other, as in a test of competition."
        reason += " This estimates each one's growth, the harm that its rival does it, and whether they can coexist."
    elif found := _prey_first(survey):
        model, ((prey, predator), clue) = "predator-prey", found
        names = [prey, predator]
        reason = (
            f"{clue} This takes {prey!r} for the prey and {predator!r} for the predator; if that is wrong, swap the "
            "columns. It estimates the prey's growth and the predator's attack as curves, and says whether the two "
            "can coexist and make a cycle."
        )
        if can.stepwise(series[0].counts) and "parasitoid" in words(predator):
            model, reason = "host-parasitoid", "The names suggest a host and its parasitoid, counted once a generation."
            reason += " This estimates the host's growth and the parasitoid's attack as curves, in whole steps."
    else:
        return
    options = [model, "--columns", ",".join(names), *(["--group", survey.group] if survey.group else [])]
    if unused := [name for name in survey.covariates if not names_effort(name)]:
        reason += f" Its check says what the model lacks, which may be {' or '.join(map(repr, unused))}."
    yield Suggestion("system", ["--model", *options, *["--check"] * bool(unused), *SEED], reason)
    if model == "predator-prey" and not survey.replicated:
        reason = "This asks whether predation explains the counts better than competition, or than no biology at all. "
        reason += "Any model file can be a further --model."
        yield Suggestion("system", ["--model", model, "--model", "competition", *options[1:], *SEED], reason)
    if max(each.above_zero for each in traced) >= can.LEAST_FOR_FORECAST and not survey.replicated:
        reason = "This shows how far to trust that system's forecasts, by trying it and a simpler model on past counts "
        reason += "that they were not shown. It is the slowest."
        yield Suggestion("forecast", ["--system", *options, *FEW_ORIGINS, *SEED], reason)


def shared(survey: Survey, series: Sequence[Features]) -> Iterator[Suggestion]:
    """A small model of one population, for replicate counts or for many short series."""
    name = max(series, key=lambda each: each.above_zero * each.varies).counts.name
    own = [each for each in series if each.counts.name == name]
    if "," in name or not can.fits_system(own):
        return
    if 2 * sum(each.above_zero > 0 and can.founded(each) for each in own) > len(own):
        model, reason = "logistic", "The counts rise from a few founders. This estimates their growth and its ceiling."
    else:
        model, reason = "trend", "This estimates the long-run rate of growth or decline."
    reason += " Counts made at one time are taken for replicates of one population." * survey.replicated
    reason += " To change the model, save it with --print-model and edit it."
    group = ["--group", survey.group] if survey.group else []
    yield Suggestion("system", ["--model", model, "--columns", name, *group, *SEED], reason)


def transferred(survey: Survey, series: Sequence[Features]) -> Iterator[Suggestion]:
    """For cultures that are all diluted at the same regular times."""
    times, name = {can.transfers(each) for each in series}, series[0].counts.name
    if len(times) == 1 and (found := times.pop()) and "," not in name:
        first, every = (f"{each:.10g}" for each in found)
        reason = f"The counts crash just after time {first} and then every {every}, as those of a culture do that is "
        reason += "moved to fresh medium. This estimates its growth, its ceiling and the share that is carried over."
        options = ["--model", "logistic", "--columns", name, "--transfers", f"{first},{every}"]
        yield Suggestion("system", [*options, *["--group", str(survey.group)] * bool(survey.group), *SEED], reason)


def _different_species(names: Sequence[str]) -> bool:
    return not all(words(name) & _PARTS for name in names)


def _prey_first(survey: Survey) -> tuple[list[str], str] | None:
    """The two populations with the likelier prey first, and the clue to it. None if they only move in step."""
    names = sorted(survey.populations, key=lambda name: -np.nanmean(survey.populations[name].count))
    roles = {
        name: bool(words(name) & {"predator", "parasitoid"}) - bool(words(name) & {"prey", "host"}) for name in names
    }
    if len(set(roles.values())) > 1:
        return sorted(names, key=roles.__getitem__), "The names tell which eats which."
    # A predator peaks after its prey, so the pair turns anticlockwise about its centre.
    x, y = (np.sqrt(survey.populations[name].count) for name in names)
    x, y = x - np.nanmean(x), y - np.nanmean(y)
    turns = (x[:-1] * y[1:] - y[:-1] * x[1:])[np.diff(survey.clock.time) > 0]
    if len(turns := turns[np.isfinite(turns)]) < can.LEAST_COUNTS - 1:
        return None
    if abs(turns.mean()) > _CLEAR * turns.std() / np.sqrt(len(turns)):
        names = names if turns.mean() > 0 else names[::-1]
        return names, f"{names[1]!r} rises and falls after {names[0]!r}, as a predator does."
    if np.nanmean(x * y) > _IN_STEP * np.nanstd(x) * np.nanstd(y):
        return None
    return names, f"The counts do not show whether one population eats the other, but {names[0]!r} is the larger."


def _panel(survey: Survey, main: Features, series: Sequence[Features]) -> list[Features]:
    """The series that MARSS could fit beside `main`, the fullest first: other columns, or else other groups."""
    full = [each for each in series if each.varies and each.above_zero >= _LEAST_BESIDE and not can.mostly_zeros(each)]
    stacked = survey.group and len(survey.populations) == 1 and not survey.logged
    if stacked and len(full) == len(series) <= _MOST_SERIES and can.regular(as_panel(survey.clock, "", "").clock):
        return full
    beside = [each for each in full if each.group == main.group and "," not in each.counts.name]
    nearly_full = _NEARLY * main.above_zero
    return sorted(beside, key=lambda each: -min(each.above_zero, nearly_full)) if can.regular(main.counts) else []


def _marss_options(survey: Survey, main: Features, chosen: Sequence[Features]) -> list[str]:
    names = [name for name in survey.populations if name in {each.counts.name for each in chosen}]
    if len(chosen) > len(names):
        options = ["--series", *names] * bool(column_of(survey, main)) + ["--group", str(survey.group)]
    else:
        left_out = any(note.startswith("Left out") for note in survey.notes)
        others = len(names) < len(survey.populations) or survey.covariates or survey.time or left_out
        options = ["--series", ",".join(names)] * bool(others) + rows_of(survey, main)
    zeros = ["--zeros", "half-minimum"] * any(each.zeros for each in chosen)
    return options + ([] if survey.logged else ["--log", *zeros])


def _fullest(most: int, panel: Sequence[Features]) -> str:
    return f" These are the first {most} of the fullest series; name others with --series." * (len(panel) > most)


def trends(survey: Survey, main: Features, series: Sequence[Features]) -> Iterator[Suggestion]:
    panel = _panel(survey, main, series)
    chosen = panel[:_MOST_SERIES]
    if not chosen or (main.cycles and not survey.logged):
        return
    reason = "This estimates the long-run rate of growth or decline" + " of each series" * (len(chosen) > 1)
    reason += ", and splits the scatter into real change and error of counting."
    reason += " Each zero is replaced by half the least count." * any(each.zeros for each in chosen)
    reason = "No cycle stands out. " * (not any(each.cycles for each in chosen)) + reason
    yield Suggestion("marss", [*_marss_options(survey, main, chosen), *SEED], reason + _fullest(_MOST_SERIES, panel))


def interactions(survey: Survey, main: Features, series: Sequence[Features]) -> Iterator[Suggestion]:
    panel = _panel(survey, main, series)
    by_group = len({each.group for each in panel}) > 1
    if not (survey.by_species if by_group else _different_species([each.counts.name for each in panel])):
        return
    chosen = panel if by_group else panel[:_MOST_SEARCHED]
    if not 1 < len(chosen) <= _MOST_SEARCHED or min(each.made for each in chosen) < _ROWS_PER_LINK * len(chosen):
        return
    reason = (
        "If these are species that live together, this searches for those that affect each other from one count to "
        f"the next, with no equations to write.{_fullest(_MOST_SEARCHED, panel)}"
    )
    # A series or two that the search has no room for may still act on the others.
    spare = [each.counts.name for each in panel[len(chosen) :]]
    causes, said = ([], "") if by_group else _causes(survey, main, spare * (len(spare) <= _MOST_SPARE))
    season = ["--period", "year"] * any(map(can.seasonal, chosen))
    reason += said + " It allows for the seasons, which could otherwise pass for an interaction." * bool(season)
    reason += " Add --covariates for a driver that they share." * bool(survey.covariates and not causes)
    options = [*_marss_options(survey, main, chosen), *causes, *season, "--standardise", "--search", *SEED]
    yield Suggestion("marss", options, reason)


def drivers(survey: Survey, main: Features, series: Sequence[Features]) -> Iterator[Suggestion]:
    """For so many species that a search for their links would leave most of them out."""
    chosen, (causes, said) = _panel(survey, main, series)[:_MOST_UNLINKED], _causes(survey, main, [])
    if causes and len(chosen) > 2 * _MOST_SEARCHED and len({each.group for each in chosen}) == 1:
        season = ["--period", "year"] * any(map(can.seasonal, chosen))
        reason = f"With so many series, this first asks what drives each of the {len(chosen)} fullest, with no links "
        reason += f"between them.{said}" + " It allows for the seasons." * bool(season)
        reason += " It can take a minute."
        options = [*_marss_options(survey, main, chosen), *causes, *season, "--standardise", "--no-links"]
        yield Suggestion("marss", [*options, "--starts", "2", *SEED], reason)  # series apart have few false maxima


def _causes(survey: Survey, main: Features, spare: Sequence[str]) -> tuple[list[str], str]:
    """The options that give MARSS the weather, the nutrients and any `spare` populations; and what they mean."""
    named = [name for name in survey.covariates if (names_driver(name) or names_chemical(name)) and "," not in name]
    rows = slice(None) if main.group is None else survey.clock.group == main.group
    values = {name: (survey.covariates | survey.populations)[name].count[rows] for name in [*named, *spare]}
    known = {name: own[~np.isnan(own)] for name, own in values.items()}
    names = [name for name, own in known.items() if len(own) >= _LEAST_KNOWN * main.made and np.ptp(own)]
    if survey.replicated or not (names := names[: min(main.made // _ROWS_PER_CAUSE, _MOST_CAUSES)]):
        return [], ""
    gaps = any(np.isnan(values[name]).any() for name in names) or len(main.gaps) > 0
    said = f" It weighs {' and '.join(map(repr, names))} as drivers" + ", with any gaps in them filled" * gaps + "."
    return ["--covariates", ",".join(names), *["--fill-covariates"] * gaps], said
