"""The methods of a result, in sentences for a paper: what was fitted and how, what to cite, and how to make it again.

A sentence must be true of the result in hand, so it is made from what the result holds. Words in square brackets mark
what only the user knows. A paper is cited by writing its key in `papers.PAPERS`.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from gradmatch.core.result import Result
from gradmatch.core.storage.origins import origin_of
from gradmatch.core.summary import listed
from gradmatch.report.methods import likelihoods, others, rates, systems
from gradmatch.report.methods.again import Again, again
from gradmatch.report.methods.papers import cited
from gradmatch.report.methods.words import Sentences

METHODS_FILE = "methods.txt"
HEADING = "Methods, as written by gradmatch"  # by which an earlier report's file is told from the user's own

WRITERS: dict[str, Callable[[Any], Sentences]] = {
    "Backtest": others.backtest,
    "BinnedFit": likelihoods.binned,
    "CensusFit": systems.census,
    "Check": others.check,
    "Comparison": others.comparison,
    "DensityTest": likelihoods.density_test,
    "EachFit": others.each,
    "FormTest": systems.form_test,
    "InteractionSearch": likelihoods.search,
    "InteractionStrengths": systems.strengths,
    "LikelihoodFit": likelihoods.external,
    "LogLinearFit": likelihoods.log_linear,
    "Look": others.look,
    "MarssBootstrap": likelihoods.marss_bootstrap,
    "MarssFit": likelihoods.marss,
    "MarssPosterior": likelihoods.marss_posterior,
    "ParticleFit": likelihoods.particle,
    "Profile": likelihoods.particle_profile,
    "Projection": others.projection,
    "RateFit": rates.rate_fit,
    "RateTest": rates.rate_test,
    "RickerFit": likelihoods.ricker,
    "SamplingEstimate": rates.sampling_estimate,
    "SimexSensitivity": rates.sensitivity,
    "Stability": systems.stability,
    "StudyResult": others.study,
    "SystemComparison": others.system_comparison,
    "SystemFit": systems.system_fit,
    "SystemPosterior": systems.posterior,
    "SystemProfile": systems.profile,
    "TrendFit": systems.trend,
    "XiaTongFit": likelihoods.xia_tong,
}


class Methods(NamedTuple):
    paragraphs: list[str]
    references: list[str]
    again: Again

    @property
    def text(self) -> str:
        """With each paragraph on one line, to be pasted into a manuscript."""
        references = ["References", *self.references] * bool(self.references)
        parts = [HEADING, *self.paragraphs, *references, "To make it again", *filter(None, self.again)]
        return "\n\n".join(parts) + "\n"


def methods_of(results: Sequence[Result]) -> Methods:
    """Of a result and any that were made with it. A fit on which several rest is described once."""
    paragraphs = list(dict.fromkeys(text for result in results for text in _paragraphs(result) if text))
    if versions := sorted({version for result in results if (version := _version(result))}):
        paragraphs[-1] += f" The analysis used the Python package gradmatch, version {listed(versions)}."
    else:
        paragraphs[-1] += " The analysis used the Python package gradmatch [its version was not recorded]."
    return Methods(paragraphs, cited(" ".join(paragraphs)), again(results[0]))


def _paragraphs(result: Result) -> Iterator[str]:
    sentences: list[str] = []
    for each in WRITERS[result._kind](result):
        if isinstance(each, str):
            sentences += [each] * bool(each)
        else:
            yield " ".join(sentences)
            yield from _paragraphs(each)
            sentences = []
    yield " ".join(sentences)


def _version(result: Any) -> str | None:
    """That which made it, and not that which reads it."""
    if result._kind in ("FormTest", "SimexSensitivity"):
        result = result.fit if result._kind == "FormTest" else result.fits[0]
    return getattr(result, "version", None) or getattr(origin_of(result), "version", None)
