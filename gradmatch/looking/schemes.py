"""The commands that suit many series of one kind: the sites of a monitoring scheme, and the jars of an experiment."""

from collections.abc import Iterator, Sequence

import numpy as np

from gradmatch.looking import censuses
from gradmatch.looking import suitability as can
from gradmatch.looking.commands import SEED, Suggestion, column_of
from gradmatch.looking.communities import shared, system, transferred
from gradmatch.looking.features import Features
from gradmatch.looking.labels import LEAST_SITES
from gradmatch.looking.survey import Survey

_LEAST_YEARS = 5  # with fewer, a scheme has an index but says nothing of regulation
_MANY_SERIES = 300  # whose census takes minutes, so that the index alone comes first


def monitoring(survey: Survey, series: Sequence[Features]) -> Iterator[Suggestion]:
    main = max(series, key=lambda each: each.above_zero)
    if survey.logged or survey.replicated or not main.above_zero:
        return
    own = [each for each in series if each.counts.name == main.counts.name]
    each = ["--each", survey.each] if survey.each else []
    if survey.sites is None:
        if each and any(map(can.usable, own)):
            reason = "The series are of different species, so this gives each a census of its own, in one table."
            yield Suggestion("census", [*column_of(survey, main), *each, *SEED], reason)
        return
    options = [*column_of(survey, main), "--group", survey.sites, *each]
    apart = f" Each {survey.each} is fitted separately, and has a row in one table." * bool(each)
    apart += " Change --count for another population." * (len(survey.populations) > 1)
    index = "the yearly index and the overall trend, allowing for the sites that were missed"
    found = [Suggestion("census", [*options, "--trend-only"], f"This gives only {index}. It is quick.{apart}")]
    if len(np.unique(survey.clock.time)) >= _LEAST_YEARS and can.enough_together(own):
        reason = f"Sites that are counted yearly say more together than alone. This gives {index}. It also says "
        reason += f"whether each site returns to a level of its own, and what comes next.{apart}"
        found.insert(len(own) > _MANY_SERIES, Suggestion("census", [*options, *SEED], reason))
    yield from found
    for kind in survey.kinds[: int(not each)]:
        reason = f"This gives each {kind} an index and a trend of its own."
        yield Suggestion("census", [*options, "--trend-only", "--each", kind], reason)


def perhaps_sites(survey: Survey) -> Iterator[Suggestion]:
    """For columns whose names do not say whether they are species or places."""
    if survey.perhaps_sites and not survey.logged:
        reason = "If these series are sites of one species, this pools them, and gives the yearly index and the trend."
        yield Suggestion("census", ["--group", survey.perhaps_sites, *SEED], reason)


def experiment(survey: Survey, series: Sequence[Features]) -> Iterator[Suggestion]:
    """A ready-made system whose parts vary among the jars, and differ by treatment."""
    given, groups = survey.treatments, len({each.group for each in series})
    if survey.logged or (survey.by_species and not survey.optical):
        return
    if survey.optical:
        found = [*_growth_curve(survey, series)]
    else:
        found = [*censuses.stages(survey, series)] or [*system(survey, series)][:1]
        found = found or [*transferred(survey, series)] * (len(survey.populations) == 1) or [*shared(survey, series)]
    for command, options, reason in found:
        along = None if "competition" in options else given.along  # which has only curves
        by = ",".join(given.by or filter(None, [given.along] * (not along)))
        differing = ["--by", by] * bool(by) + ["--along", along or ""] * bool(along)
        what = "rate" if survey.optical else "model"
        parts = [f"differs by {' and '.join(by.split(','))}"] * bool(by) + [f"changes smoothly with {along}"] * bool(
            along
        )
        if parts:
            reason += f" The {what} {' and '.join(parts)}, and the {groups} series vary about that, so that they and "
            reason += "not the samples count as the replicates."
        elif groups >= LEAST_SITES:
            differing, reason = ["--varies"], f"{reason} The {groups} series vary about a common {what}."
        elif groups > 1:
            reason += f" The {groups} series are taken to be alike."
        if given.others:
            reason += f" It makes no use of {' or '.join(given.others)}."
        if survey.optical and not parts and groups > 1:
            reason += " If the wells had different treatments, give look the map of the plate with --design."
        kept = [word for k, word in enumerate(options) if "--seed" not in (word, options[k - 1])]
        yield Suggestion(command, [*kept, *differing, *SEED], reason)


def _growth_curve(survey: Survey, series: Sequence[Features]) -> Iterator[Suggestion]:
    name = next(iter(survey.populations))
    if "," not in name and can.fits_system([each for each in series if each.counts.name == name]):
        options = ["--columns", name] * (name != "od") + ["--group", survey.group or ""] * bool(survey.group)
        reason = "These seem to be cultures in a plate reader. This estimates their rate of growth, allowing for a "
        reason += "ceiling and a background."
        if (survey.clock.count <= 0).any():
            reason += " It does best on the readings as they were, before any blanks were taken away."
        yield Suggestion("system", ["--model", "growth-curve", *options], reason)
