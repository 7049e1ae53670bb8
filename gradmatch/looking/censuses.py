"""The commands that suit counts made a whole step apart: a census, and its comparison with simpler models."""

from collections.abc import Iterator, Sequence

import numpy as np

from gradmatch.comparison.census_table import WITHOUT_DELAY, is_dense
from gradmatch.data.counts import Counts
from gradmatch.data.text.names import names_driver, names_removal, words
from gradmatch.looking import suitability as can
from gradmatch.looking.commands import FEW_ORIGINS, SEED, Suggestion, column_of, only, rows_of, which
from gradmatch.looking.features import Features
from gradmatch.looking.survey import Survey

_NAMED = ["--models", ",".join(WITHOUT_DELAY)]
_INDICES = {"index", "indice", "cpue", "lpue", "survey"}
_ERRORS = {"se", "sem", "stderr"}
_COUNTS_PER_COVARIATE = 10  # the usual ten rows for each coefficient of a regression
_MOST_COVARIATES = 3  # each one more makes many more models to weigh
_MOST_STEPS = 300  # from the first count to the last. A longer census takes more than a few seconds
_OFF_YEAR = 0.25  # of a year, by which a dated count may miss its usual season


def suits(series: Features) -> bool:
    """Whether the counts lie on a map's steps, with no season to drive them."""
    counts = series.counts
    if can.mostly_zeros(series) or can.seasonal(series) or can.sparse(counts) or counts._stray_time():
        return False
    if np.ptp(counts.time) > _MOST_STEPS * counts.interval:
        return False
    if not can.stepwise(counts) and np.diff(counts.time[counts.observed]).max() > can.LONG_GAP * counts.interval:
        return False
    if counts.start_date is not None and can.stepwise(counts):
        years = (counts.time - counts.time[0]) / 365.25
        return bool(np.ptp(years - np.round(years)) < _OFF_YEAR)
    steps = (counts.time - counts.time[0]) / (1 if counts.time_unit == "years" else counts.interval)
    on_steps = np.abs(steps - np.round(steps)).max() < 0.05
    return bool(on_steps or (counts.start_date is not None and counts.interval >= 28 and can.regular(counts)))


def census(survey: Survey, main: Features, cause: str | None = None) -> Iterator[Suggestion]:
    """`cause` is why counts that are closer than yearly give no gradient."""
    if not suits(main):
        return
    options, said = columns(survey, main)
    reason = (
        f"{cause} to give rates as curves, so they need a model that moves in whole steps."
        if cause
        else "Counts a year or a generation apart suit a model that moves in whole steps."
    )
    reason += (
        " This allows for errors of counting, and gives the trend, the risk of a fall, and whether the population "
    )
    reason += f"is regulated.{said}"
    yield Suggestion("census", [*only(survey, main), *options, *SEED], reason + which(survey, main))


def each_census(survey: Survey, series: Sequence[Features]) -> Iterator[Suggestion]:
    """For several yearly series, none of which has a better claim than the others."""
    names, (options, said) = [*survey.populations], columns(survey, series[0])
    if len(series) < 2 or not all(can.usable(each) and suits(each) for each in series) or "," in "".join(names):
        return
    if (survey.group and len(names) > 1) or any(columns(survey, each)[0] != options for each in series):
        return
    if "--catch" in options and not survey.group:  # one catch is not taken from several populations
        return
    apart = (
        [*column_of(survey, series[0]), "--each", survey.group] if survey.group else ["--each-column", ",".join(names)]
    )
    reason = f"Counts a year or a generation apart suit a census. This gives each of the {len(series)} series its own, "
    reason += f"with its trend and whether it is regulated.{said}"
    yield Suggestion("census", [*apart, *options, *SEED], reason)


def production(survey: Survey, main: Features) -> Iterator[Suggestion]:
    """The textbook model of a fishery, for one index and its catch."""
    options = columns(survey, main)[0]
    if "--catch" in options and words(main.counts.name) & _INDICES and "," not in main.counts.name:
        names = f"{main.counts.name},{options[options.index('--catch') + 1]}"
        reason = "This fits Schaefer's surplus-production model, as stock assessments do. It takes the stock to have "
        reason += "been unfished in the first row."
        options = ["--model", "surplus-production", "--columns", names, *rows_of(survey, main)]
        yield Suggestion("system", [*options, "--profile", "r*K/4", *SEED], f"{reason} Its yield is r*K/4.")


def free_map(survey: Survey, main: Features) -> Iterator[Suggestion]:
    if main.above_zero >= can.LEAST_FOR_CURVE and can.regular(main.counts) and "," not in main.counts.name:
        reason = "This draws growth as a free curve of the size, in place of the census's formulas."
        reason += " It leaves out the other columns." * bool(survey.covariates)
        if main.counts.time_unit == "years" and not main.zeros:  # that model's step is a year, and it takes logs
            options = ["--model", "census", "--columns", main.counts.name, *rows_of(survey, main), *SEED]
            yield Suggestion("system", options, reason)


def rivals(survey: Survey, main: Features) -> Iterator[Suggestion]:
    if main.above_zero < can.LEAST_FOR_FORECAST or not can.regular(main.counts):
        return
    options = [*only(survey, main), *columns(survey, main)[0]]
    reason = "This asks whether the census explains the counts better than the Ricker, Gompertz and log-ARMA models do."
    yield Suggestion("compare", [*options, *_NAMED * is_dense(main.counts), *SEED], reason)
    reason = "This tries those four models on past counts that they were not shown, so that you can see whether they "
    reason += "beat a forecast of no change. It then forecasts the next 5 counts with them all."
    yield Suggestion("forecast", [*options, *_NAMED * is_dense(main.counts), *FEW_ORIGINS, *SEED], reason)


def columns(survey: Survey, main: Features) -> tuple[list[str], str]:
    """The options that name a census's other columns, and what they are taken to mean."""
    own = {name: _rows_of(counts, main) for name, counts in survey.covariates.items() if "," not in name}
    counted, acting = main.counts.observed, main.counts.time < main.counts.time[main.counts.observed][-1]
    errors = [name for name in own if words(name) & _ERRORS or {"standard", "error"} <= words(name)]
    catches = [name for name in own if names_removal(name) and name not in errors]
    # Effort, an observer or a limit is no cause of growth.
    drivers = [name for name in own if names_driver(name) and name not in catches + errors]
    drivers = [name for name in drivers if len(np.unique(own[name][acting & ~np.isnan(own[name])])) > 1]
    drivers = drivers[: np.clip(main.made // _COUNTS_PER_COVARIATE, 1, _MOST_COVARIATES)]
    options, said = [], ""
    if drivers:
        options += ["--covariates", ",".join(drivers)]
        said += (
            f" It weighs {' and '.join(map(repr, drivers))}, whose values are taken to act after the count in their "
        )
        said += "own row; shift any that describe the time before it."
    if len(catches) == 1 and (own[catches[0]][acting] > 0).any() and not (own[catches[0]] < 0).any():
        options += ["--catch", catches[0]]
        said += f" It takes {catches[0]!r} from the population after each count, and gives the yield that could last."
    if len(errors) == 1 == len(survey.populations) and (own[errors[0]][counted] > 0).all():
        options += ["--se", errors[0]]
        said += f" It reads {errors[0]!r} as each count's standard error."
    if unused := [name for name in own if name not in [*drivers, *options]]:
        said += f" To weigh another column, such as {unused[0]!r}, name it in --covariates."
    return options, said


def _rows_of(counts: Counts, main: Features) -> np.ndarray:
    return counts.count if counts.group is None else counts.count[counts.group == main.group]


def stages(survey: Survey, series: Sequence[Features]) -> Iterator[Suggestion]:
    """The ready-made map of three stages."""
    roles = ({"larva", "larvae", "larval"}, {"pupa", "pupae", "pupal"}, {"adult"})
    found = [[name for name in survey.populations if words(name) & role and "," not in name] for role in roles]
    names = [own[0] for own in found if len(own) == 1]
    if len(set(names)) < len(roles) or survey.logged or survey.by_species or not can.fits_system(series):
        return
    if not all(can.regular(each.counts) for each in series):
        return
    reason = (
        "The names suggest three stages of an insect. This fits the map that was made for flour beetles, in which each "
        "young stage lasts from one count to the next, and larvae and adults eat the eggs. If your species lives "
        "otherwise, save the model with --print-model and edit it."
    )
    options = ["--model", "larvae-pupae-adults", "--columns", ",".join(names)]
    yield Suggestion("system", [*options, *["--group", str(survey.group)] * bool(survey.group), *SEED], reason)
