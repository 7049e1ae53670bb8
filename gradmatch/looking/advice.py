"""The commands that suit a table, each with its reason. Those for several series together are in `communities`."""

from collections.abc import Iterator, Sequence

import numpy as np

from gradmatch.data.detection import detection_limit
from gradmatch.data.text.names import words
from gradmatch.likelihood.ricker.steps import usual_step
from gradmatch.likelihood.time_grid import duration
from gradmatch.looking import censuses, schemes
from gradmatch.looking import suitability as can
from gradmatch.looking.commands import FEW_ORIGINS, SEED, Suggestion, column_of, only, which
from gradmatch.looking.communities import drivers, interactions, system, transferred, trends
from gradmatch.looking.features import Features
from gradmatch.looking.survey import Survey

_CLASS_WORDS = {"class", "clas", "bin", "rank", "category", "score"}  # `words` drops a last s
# In one cycle that comes from delayed births. A wider search can take the delay plus most of a cycle for the delay.
_LEAST_DELAYS, _MOST_DELAYS = 2, 8
_MANY_UNSEEN = 50  # steps with no count above zero: with more, the usual 499 refits take many minutes
_MOST_COMMANDS = 4  # a longer list is no advice
_MOST_REFINED = 6  # series, each of which takes several seconds
_MOST_CLASSES = 10  # no scale of abundance in the field has more


def advise(survey: Survey, series: Sequence[Features], delay: float | None) -> list[Suggestion]:
    """The most useful first."""
    if any(map(_in_classes, series)):
        found = [] if survey.joined else _plain(survey, series, delay)
    elif (survey.sites or survey.each) and (pooled := [*schemes.monitoring(survey, series)]):
        alone = [] if survey.joined or survey.each else _plain(survey, series, delay)
        found = [*pooled, *[each for each in alone if "trend" not in each.options][:1]]
    else:
        treated = survey.optical or survey.joined or survey.treatments.by or survey.treatments.along
        found = [*schemes.experiment(survey, series)] if treated else []
        if not (found or survey.joined):
            pooled = [*schemes.perhaps_sites(survey)]
            found = [*_plain(survey, series, delay)[: _MOST_COMMANDS - len(pooled)], *pooled]
    return found[:_MOST_COMMANDS]


def _plain(survey: Survey, series: Sequence[Features], delay: float | None) -> list[Suggestion]:
    """For series that are no sample of sites, and have no treatments."""
    usable = [each for each in series if can.usable(each) and not _in_classes(each)]
    if staged := [*censuses.stages(survey, series)]:
        return staged
    if survey.replicated or not usable:  # only a system takes these
        counted = sum(int((counts.count > 0).sum()) for counts in survey.populations.values())
        enough = can.enough_together(series) or (survey.replicated and counted >= can.LEAST_COUNTS)
        if not enough or survey.logged or survey.by_species or any(map(_in_classes, series)):
            return []
        return [*system(survey, series)] or [*schemes.experiment(survey, series)]
    main = max(usable, key=lambda each: (not can.mostly_zeros(each), each.above_zero, not can.untraced(each)))
    pair, links = [*system(survey, series)], [*drivers(survey, main, series), *interactions(survey, main, series)]
    trend = [*trends(survey, main, series)]
    if survey.logged:
        return [*trend, *links]
    if pair:  # what moves one population is then the other, so it is not fitted alone
        return [pair[0], *pair[1:-1], *links, *pair[1:][-1:]]
    if len(survey.populations) == 1 and (diluted := [*transferred(survey, series)]):
        return diluted
    yearly = can.stepwise(main.counts) and not delay
    curves = [*_curves(survey, main, usable, delay)]
    if not curves and (census := [*censuses.census(survey, main, None if yearly else _no_gradient(main))]):
        # A model that knows nothing of a catch would take it for a decline.
        others = [*trend * (yearly or not can.founded(main)), *links] if len(series) > 1 else []
        others = others or [*censuses.free_map(survey, main)]
        others = [*censuses.production(survey, main)] if "--catch" in census[0].options else others
        if links and not yearly:  # several species were most likely counted so often to learn how they interact
            return [*links, *census, *censuses.rivals(survey, main)]
        every = [*censuses.each_census(survey, series)] if yearly and not survey.sites else []
        return [*every, *census, *others, *censuses.rivals(survey, main)]
    delayed = bool(curves) and _lag(main, delay) != "0"
    single = [*curves, *([] if delayed else _ricker(survey, main, bool(curves)))]
    single += _forecast(survey, main, _lag(main, delay) if curves else None)
    if yearly:  # a yearly census is most often made to learn the trend
        return [*trend, *single, *links]
    if links:
        return [*single, *links] if delayed else [*links, *single]
    return [*single, *trend * (not delayed and not can.founded(main))]


def obstacle(series: Sequence[Features]) -> str:
    """Why there is no advice, and what to do about it."""
    if any(each.counts._stray_time() for each in series):
        return "Correct the stray time, or remove its row."
    if classes := next(filter(_in_classes, series), None):
        return (
            f"{classes.counts.name!r} seems to hold classes of abundance, which must not be fitted as counts. They "
            "suit gradmatch binned, which needs the largest count in each class and a covariate. See its --help."
        )
    if not any(each.varies for each in series):
        return "The counts take only one or two values, which is too few for a model of abundance."
    if not (usable := [*filter(can.usable, series)]):
        most = max(each.above_zero for each in series if each.varies)
        said = f"A model needs about {can.LEAST_COUNTS} counts above zero, and the fullest series has {most}."
        if can.enough_together(series):
            lone = len({each.group for each in series if each.made < 2})
            said += " Series of one species have enough together for a model that they share, in gradmatch system."
            said += f" First remove the {lone:,} that were counted fewer than two times." * bool(lone)
        return said
    if all(map(can.mostly_zeros, usable)):
        return "Most counts are zeros. Add them up over longer intervals, or over sites, and look again."
    if all(can.sparse(each.counts) for each in usable):
        return "The gaps are far longer than the stretches that were counted. Look at one stretch at a time."
    return "Logarithms suit only gradmatch marss, which needs evenly spaced times. Give the counts themselves."


def _in_classes(series: Features) -> bool:
    values = series.counts.count[series.counts.observed]
    return bool(words(series.counts.name) & _CLASS_WORDS) and set(values.tolist()) <= set(range(_MOST_CLASSES + 1))


def _lag(main: Features, delay: float | None) -> str:
    """The value of --delay: a number, or the range to search."""
    if delay is not None or not main.cycles:
        return f"{delay or 0:.10g}"
    shortest = max(main.cycle / _MOST_DELAYS, main.counts.interval)
    return ",".join(f"{float(f'{end:.2g}'):.10g}" for end in (shortest, main.cycle / _LEAST_DELAYS))


def _curves(survey: Survey, main: Features, usable: Sequence[Features], delay: float | None) -> Iterator[Suggestion]:
    lag = _lag(main, delay)
    least = can.LEAST_FOR_DELAY if "," in lag else can.LEAST_FOR_CURVE + (delay or 0) / main.counts.interval
    if can.untraced(main) or can.gradients(main) < least:
        return
    if delay is None and (
        can.seasonal(main) or (can.stepwise(main.counts) and (censuses.suits(main) or not main.cycles))
    ):
        return
    if delay is None and lag == "0" and not can.travels(main):
        return
    traced = f"Successive counts are alike (correlation {main.persistence:.2f}), so they trace each rise and fall."
    reason = {
        "search": "They cycle, as delayed births would make them. Such a cycle lasts at least two delays, so this "
        "searches up to half of it for the delay, and estimates births and deaths as curves of density. If you know "
        "the time from birth to being counted, give that as --delay instead.",
        "0": "This estimates net growth as a curve of density. To tell births from deaths, give the time from birth to "
        "being counted as --delay.",
    }.get(
        "search" if "," in lag else lag,
        "This estimates births and deaths as curves of density, allowing for errors of counting.",
    )
    options = [*only(survey, main), "--delay", lag]
    groups = [each for each in usable if each.counts.name == main.counts.name and not can.untraced(each)]
    alike = bool(survey.group) and not survey.by_species and len(groups) == len(survey.clock._parts()) > 1
    every = [*column_of(survey, main), "--delay", lag]
    if alike and len(groups) <= _MOST_REFINED and min(map(can.gradients, groups)) >= least:
        apart = f" Each of the {len(groups)} series is fitted separately, so that you can compare them."
        yield Suggestion("fit", [*every, "--refine", "--each", str(survey.group)], f"{traced} {reason}{apart}")
        yield Suggestion("fit", [*options, "--refine"], f"This draws one series' curves.{which(survey, main)}")
    else:
        yield Suggestion("fit", [*options, "--refine"], f"{traced} {reason}{which(survey, main)}")
    if alike:
        yield Suggestion(
            "fit",
            [*column_of(survey, main), "--group", str(survey.group), "--delay", lag],
            f"If the {len(groups)} series are replicates, kept in the same conditions, they can share their curves.",
        )
    if lag != "0" and can.regular(main.counts):
        yield Suggestion(
            "compare",
            [*options, *SEED],
            "This asks whether the curves explain the counts better than textbook models do. It can take minutes.",
        )


def _no_gradient(main: Features) -> str:
    return can.untraced(main) or "The counts are too short or too rough"


def _ricker(survey: Survey, main: Features, curves: bool) -> Iterator[Suggestion]:
    if can.mostly_zeros(main) or can.sparse(main.counts):
        return
    if can.seasonal(main):
        reason = "The cycle is a year long, so the seasons probably drive it. This allows for them, and tests"
    elif can.stepwise(main.counts):
        reason = "Counts a year or a generation apart suit a model that moves in whole steps. This fits one, and tests"
    elif curves:
        reason = "A curve of growth can slope downwards by chance. This tests"
    elif cause := can.untraced(main):
        reason = f"{cause} to give rates as curves. A simpler model tests"
    elif not main.cycles and not can.travels(main):
        reason = "The counts neither cycle nor follow a smooth course, so a curve of growth would be mostly noise. "
        reason += "A simpler model tests"
    else:
        reason = "The series is too short to show a delay, or for the one given (look takes --delay). This tests"
    unseen, said = _unseen(main)
    reason += f" whether growth slows as the population rises.{said}"
    options = ["--period", "year"] * can.seasonal(main) + unseen
    yield Suggestion("ricker", [*only(survey, main), *options, *SEED], reason + which(survey, main))


def _unseen(main: Features) -> tuple[list[str], str]:
    """The options for a Ricker model's gaps and zeros, and what they mean."""
    counts = main.counts
    step = duration(usual_step(counts), "step", counts.time_unit)
    options, said = [], " It bridges the gaps." * bool(len(main.gaps))
    if np.diff(counts.time[counts.count > 0]).max() > can.LONG_GAP * step:
        options, said = ["--gaps", "single"], " It starts afresh after each gap of two steps or more, as some are long."
    elif np.ptp(counts.time) / step - main.above_zero > _MANY_UNSEEN:
        options = ["--bootstrap", "99"]
    if main.zeros:
        said += " Zeros are left out, which hides the lowest sizes."
        if "--gaps" not in options:
            limit = repr(detection_limit(counts.count)).removesuffix(".0")
            said += f" --zeros below --detection-limit {limit} keeps them, but its test can take minutes."
        options += ["--zeros", "missed"]
    return options, said


def _forecast(survey: Survey, main: Features, lag: str | None) -> Iterator[Suggestion]:
    """`lag` is the delay of the rate curves, if they suit the series."""
    if main.above_zero < can.LEAST_FOR_FORECAST or main.counts._stray_time() or not (lag or can.regular(main.counts)):
        return
    if lag is None:
        options, models = ["--models", "arma,gompertz"], "two simple models"
    elif can.regular(main.counts):
        options, models = ["--delay", lag], "the curves and two simple models"
    else:
        options, models = ["--delay", lag, "--models", "rates"], "the curves"
    options += FEW_ORIGINS * ("," in (lag or ""))
    reason = f"This forecasts the next 5 counts with {models}. It also tries them on past counts that they were not "
    reason += "shown, so that you can see whether they beat a forecast of no change."
    reason += " None of them knows of the seasons." * can.seasonal(main)
    yield Suggestion("forecast", [*only(survey, main), *options, *SEED], reason)
