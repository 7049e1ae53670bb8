"""The methods of comparisons, checks, forecasts, studies and batches."""

from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from gradmatch.core.errors import InputError
from gradmatch.core.summary import listed
from gradmatch.report.methods.systems import equations, parts
from gradmatch.report.methods.words import LAPLACE, Sentences, counted, the_data

if TYPE_CHECKING:
    from gradmatch.batches.result import EachFit
    from gradmatch.comparison.backtesting.result import Backtest
    from gradmatch.comparison.result import Comparison
    from gradmatch.comparison.systems.result import SystemComparison
    from gradmatch.forecasting.projection import Projection
    from gradmatch.inference.checking.result import Check
    from gradmatch.looking.result import Look
    from gradmatch.studies.result import StudyResult


def comparison(found: "Comparison") -> Sentences:
    settings, fits = found.settings, found.fits
    yield the_data(found.counts)
    yield (
        f"Following Ionides (2011), we compared models by the likelihood of the same {found._scored.sum():,} counts, "
        f"each given the earlier ones, and by AIC. The models were: {'; '.join(row.label for row in found._rows)}."
    )
    if failed := [row.label for row in found._rows if not row.fit]:
        yield f"These could not be fitted: {'; '.join(failed)}."
    if settings["delay"]:
        yield f"The delay was {settings['delay']:.4g}."
    if found.rates is not None:
        yield "Rate curves were first estimated by gradient matching (Ellner et al. 2002)."
    if filtered := [name for name, fit in fits.items() if fit._kind == "ParticleFit"]:
        yield f"A particle filter estimated the likelihood of these: {'; '.join(filtered)}."
    if any(fits[name].settings.get("schedule") for name in filtered):
        yield "Their free parameters were estimated by iterated filtering (Ionides et al. 2015) and Newton steps."
    if any(type(getattr(fit, "_model", None)).__name__ == "Blowfly" for fit in fits.values()):
        yield "The blowfly model is that of Wood (2010)."
    if any(fit._kind == "XiaTongFit" for fit in fits.values()):
        yield "The Xia-Tong map is that of Xia and Tong (2011)."
    if (split := settings["holdout_after"]) is not None:
        yield f"Models were also fitted without the counts after {found.counts._when(split)}, and scored on those."


def system_comparison(found: "SystemComparison") -> Sentences:
    sample, settings = found._sample, found.settings
    yield (
        f"We compared {counted(len(found._rows), 'model')} ({'; '.join(row.name for row in found._rows)}) by AIC, from "
        f"the likelihood of the same {sample.scored.sum():,} values of {listed(sample.columns)}. The first values of "
        "each series served only to start the models."
    )
    for name, fit in found.fits.items():
        yield f'Model "{name}" was {equations(fit._estimate)}.'
        yield from (f"In it, {each[0].lower()}{each[1:]}" for each in parts(fit._estimate))
    if failed := [row.name for row in found._rows if row.failure]:
        yield f"These could not be fitted: {'; '.join(failed)}."
    yield (
        "For this, each system of equations was fitted by maximum likelihood without its priors, with the smoothness "
        f"of any curves held, and with any latent states and random effects integrated out by {LAPLACE}."
    )
    if any(np.isfinite(test.p_value) for test in found._tests):
        mixture = ", and a mixture of chi-squared distributions where a parameter lay on a bound"
        yield (
            "Nested models were compared by likelihood-ratio tests with Bartlett's correction"
            f"{mixture * any(test.at_bounds for test in found._tests)}."
        )
    if settings["folds"] and settings["held_out"] == "groups":
        yield f"Each of {settings['folds']} sets of groups was also predicted by models fitted without it."
    elif settings["folds"]:
        yield (
            f"The last {found._held.sum():,} values were also predicted one step ahead, in {settings['folds']} "
            "stretches, by models fitted only to the data before each stretch."
        )


def backtest(found: "Backtest") -> Sentences:
    trials, settings = found._trials, found.settings
    origins, when = trials.origins[:-1], trials.tracks[0]._when
    yield (
        f"We compared the forecasts of these models: {'; '.join(trials.models)}. At each of "
        f"{counted(len(origins), 'origin')}, from {when(origins[0])} to {when(origins[-1])}, each model was fitted to "
        f"the data up to that time and forecast up to {counted(settings['horizon'], 'sampling interval')} ahead. "
        "Forecasts were scored by the continuous ranked probability score (CRPS; Gneiting and Raftery 2007) on the "
        f"{settings['scale']} scale."
    )
    yield "Where a model could not be fitted, it was scored as a forecast of no change." * bool(trials.failed.any())
    if known := settings["known_covariates"]:
        yield f"The system of equations alone was given the coming values of {listed(known)}."
    if known := settings.get("census_covariates"):
        yield f"The census alone was given {listed(known)}, up to each origin."
    yield "The forecast of the future mixed the models, with the weights that gave the least CRPS on the past counts."


def projection(found: "Projection") -> Sentences:
    settings = found.settings
    yield (
        f"Forecasts were the medians and quantiles of {counted(settings['paths'], 'path')}, simulated from the fitted "
        f"model for {counted(settings['steps'], 'step')}{' in a new group' * ('new' in settings)}. They include the "
        "model's noise, and whatever uncertainty the fit has estimated in its parameters and its present state."
    )
    ranges = {name: dict.fromkeys([np.min(each), np.max(each)]) for name, each in found._assumed().items()}
    if assumed := [f"{name} of {' to '.join(f'{end:.4g}' for end in ends)}" for name, ends in ranges.items()]:
        yield f"We assumed future {listed(assumed)}."


def check(found: "Check") -> Sentences:
    errors = sum(len(each.errors) for each in found._checked.columns)
    yield (
        f"The model was checked by {counted(len(found._checked.tests), 'test')} for patterns in the errors with which "
        f"it predicted {errors:,} values from the earlier ones."
    )
    if found._simulated:
        features = listed(dict.fromkeys(each.name for each in found._simulated))
        yield f"The data were also compared with {found._runs:,} simulations of it, in these features: {features}."
    yield f"With p-values adjusted for all these tests, it {'passed' if found.passed else 'failed'} at the 5% level."


def study(found: "StudyResult") -> Sentences:
    cells = found._cells
    yield f"We simulated populations with known dynamics: {found._truth}."
    for part in ("design", "estimator"):
        kinds = dict.fromkeys(", ".join(f"{k} {v}" for k, v in getattr(cell, part).items()) for cell in cells)
        said = "; ".join(each.removeprefix("estimator ") or "the default" for each in kinds)
        yield f"The {part}{'s were' if len(kinds) > 1 else ' was'}: {said}."
    yield (
        f"Each design was simulated {cells[0].succeeded + cells[0].failed:,} times. The bias and root mean squared "
        "error of each curve were averaged over the 5th to 95th percentiles of the true population, relative to the "
        "true curve, and their Monte Carlo errors came from a jackknife over the replicates."
    )
    if failed := sum(cell.failed for cell in cells):
        yield f"We left out {counted(failed, 'failed fit')}."


def each(found: "EachFit") -> Sentences:
    failed = sum(bool(row.failure) for row in found._rows)
    yield (
        f"The same analysis was made separately for each {listed(found._names)} ({len(found._rows):,} in all"
        f"{f', of which {failed:,} could not be finished' * bool(failed)}), with no adjustment for multiple tests."
    )
    if row := next((row for row in found._rows if row.files and not row.failure), None):
        with suppress(InputError):  # its files are no longer beside the table
            parts = [found.fit(*row.labels, part=name) for name in row.files]
            yield f"That of {row.name} follows. Its numbers, and whatever was chosen from its data, are its own."
            yield from parts


def look(found: "Look") -> Sentences:
    yield "The counts were plotted and described, as a guide to the choice of a method. No population model was fitted."
