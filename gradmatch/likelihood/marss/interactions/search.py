"""Which species interact: a search for the zeros of B, and a bootstrap that keeps the strong links."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from gradmatch.core.arrays import Floats, Indices
from gradmatch.core.checks import checked_level, one_of, whole_number
from gradmatch.core.errors import FitError, InputError
from gradmatch.core.parallel import in_threads, worker_count
from gradmatch.core.progress import stage
from gradmatch.core.result import Charts, Result
from gradmatch.core.seeds import child_seed, generator, resolve_seed
from gradmatch.core.storage.origins import recorded
from gradmatch.core.summary import Summary
from gradmatch.core.threads import single_threaded
from gradmatch.core.version import __version__
from gradmatch.likelihood.marss.fit import maximised
from gradmatch.likelihood.marss.interactions.stepwise import LinkSet, Stepwise
from gradmatch.likelihood.marss.model.inputs import as_mapping, prepare
from gradmatch.likelihood.marss.model.problem import MarssProblem
from gradmatch.likelihood.marss.model.structure import MarssModel
from gradmatch.likelihood.marss.presentation import charts
from gradmatch.likelihood.marss.presentation.summary import describe_data
from gradmatch.likelihood.marss.result import MarssBootstrap, MarssFit
from gradmatch.likelihood.marss.uncertainty.bootstrap import check_replicates

_CRITERIA = {"bic": "BIC", "aicc": "AICc", "aic": "AIC"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class InteractionSearch(Result):
    """The result of `search_interactions`.

    Attributes
    ----------
    fit : MarssFit
        The model with only the strong links.
    selected : MarssFit
        The model that the criterion chose.
    bootstrap : MarssBootstrap or None
        Of `selected`.
    settings : dict
    seed : int
    version : str
    """

    _kind, _saved_name = "InteractionSearch", "search.json"
    _saved_as: ClassVar = {"_warnings": "doubts"}

    fit: MarssFit
    selected: MarssFit
    bootstrap: MarssBootstrap | None
    settings: dict[str, Any]
    seed: int
    version: str = __version__
    _links: list[tuple[str, str, str]]  # each candidate's parameter, the state that acts and the one acted on
    _scores: list[float]  # where each start ended, then the best with swaps
    _fitted: int
    _warnings: list[str]

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*self._warnings, *(self.bootstrap._replicate_warnings if self.bootstrap else ()), *self.fit.warnings)

    def table(self) -> pd.DataFrame:
        """A row for each possible link: its estimate and interval in `selected`, and its value in `fit`."""
        table = pd.DataFrame(self._links, columns=["parameter", "effect_of", "effect_on"]).set_index("parameter")
        intervals = (self.bootstrap or self.selected).conf_int(self.settings["level"])
        table = table.join(intervals[["estimate", "lower", "upper"]]).join(self.fit.params.rename("final"))
        table = table.assign(selected=table["estimate"].notna(), strong=table["final"].notna())
        return table.fillna({"estimate": 0.0, "final": 0.0}).reset_index(drop=True)

    def summary(self) -> Summary:
        """The links that were found, with a warning for anything doubtful."""
        table, name = self.table(), _CRITERIA[self.settings["criterion"]]
        facts = [
            ("Data", describe_data(self.fit._estimate)),
            ("Search", f"{self._fitted:,} fits from {self.settings['starts']} starts, seed {self.seed}"),
            ("Selected", f"{table['selected'].sum()} of {len(table)} links, with {name} {min(self._scores):.2f}"),
        ]
        level = f"{self.settings['level']:.0%}"
        source = "bootstrap" if self.bootstrap else self.selected._estimate.interval_method.replace("hess", "Hess")
        if self.bootstrap:
            facts.append(("Strong", f"{table['strong'].sum()}, whose {level} bootstrap intervals exclude zero"))
        facts.append(("Final model", f"log-likelihood {self.fit.loglik:.2f}, {self.fit.n_params} parameters"))
        shown = table.assign(strong=table["strong"].map({True: "yes", False: "no"}))
        shown = shown[table["selected"]].drop(columns="selected")
        kept = f"The search kept {table['strong' if self.bootstrap else 'selected'].sum()} of {len(table)}, by {name}. "
        kept += "A link that it left out may be real, but too weak for these counts to show."
        note = f"The {level} {source} intervals take the selected model as given, so they overstate the evidence."
        return Summary.build(
            "Search for interactions", facts, answers=[("Links kept", kept)], table=shown if len(shown) else None,
            warnings=self.warnings, notes=[*self.fit._estimate.problem.data.notes, note],
        )  # fmt: skip

    def to_dict(self) -> dict[str, Any]:
        """The main figures as plain data."""
        links = self.table().to_dict("records")
        return self._plain("settings", "seed", "warnings", "version", links=links, score=min(self._scores))

    def _charts(self) -> Charts:
        first = f"Interactions selected by {_CRITERIA[self.settings['criterion']]}"
        drawn = {"strong_links": (self.fit, "Strong interactions")} if self.bootstrap else {}
        return {
            name: lambda fit=fit, title=title: charts.interactions(fit.matrices["B"], title, "Blank cells are zero.")  # type: ignore[misc]
            for name, (fit, title) in (drawn | {"selected_links": (self.selected, first)}).items()
        }

    def _tables(self) -> dict[str, Any]:
        return {"links": self.table()}


@recorded
@single_threaded
def search_interactions(
    y: Any,
    model: Any = None,
    *,
    covariates: Any = None,
    log: bool = False,
    zeros: str = "missing",
    standardise: bool = False,
    criterion: str = "bic",
    starts: int = 12,
    replicates: int = 500,
    level: float = 0.95,
    seed: int | None = None,
    workers: int | None = None,
) -> InteractionSearch:
    """Find which entries off the diagonal of B are not zero, with observation error in the model.

    Parameters
    ----------
    y, covariates, log, zeros, standardise
        As for `fit_marss`.
    model : mapping or path, optional
        The largest model to consider; by default the form "community". Fix an entry of B to keep it
        out of the search. ``{"R": "zero"}`` searches as if there were no observation error.
    criterion : {"bic", "aicc", "aic"}
    starts : int
        Stepwise searches: from no links, from all, and from random sets.
    replicates : int
        Of the bootstrap. With 0, every selected link is kept.
    level : float
        A link is strong if its interval of this level excludes zero.
    seed : int, optional
    workers : int, optional
        Threads; one for each core by default. The result does not depend on it.
    """
    settings: dict[str, Any] = {
        "criterion": one_of(criterion, "criterion", _CRITERIA),
        "starts": whole_number(starts, "starts", at_least=1, at_most=10_000),
        "replicates": replicates and check_replicates(replicates),
        "level": checked_level(level),
    }
    seed, threads, given = resolve_seed(seed), worker_count(workers), as_mapping(model)
    is_own = "form" in given or not {"Z", "x0", "V0", "tinitx"}.isdisjoint(given)
    base = {} if "form" in given else {"B": "unconstrained"} if is_own else {"form": "community"}
    with stage("Searching for interactions", starts + 1) as advance:
        problem, source = prepare(y, {**base, **given}, covariates, log, zeros, standardise)
        links, described = _links(problem.model)
        ends, fitted = _search(
            problem, links, _cost(criterion, int(problem.observed.sum())), starts, seed, threads, advance
        )
    names, best = problem.model.names, ends[-1]
    fit_settings = {"log": log, "zeros": zeros, "standardise": standardise}
    fit_settings |= {"method": "both", "starts": None, "max_iterations": 5000}

    def fit_with(params: Mapping[str, float]) -> MarssFit:
        smaller = problem.model.holding({name: 0.0 for name in names if name not in params})
        reduced = MarssProblem(smaller, problem.data, problem.covariates)
        first = reduced.coordinates.point(np.array([params[name] for name in smaller.names]), 1e-3 * reduced.units)
        return MarssFit(maximised(reduced, source, fit_settings, first, seed, threads))

    with stage("Fitting the selected model"):
        fit = selected = fit_with(pd.Series(problem.coordinates.params(best.point), names)[best.free].to_dict())
    warnings, resampled = [], None
    if starts > 1 and sum(np.array_equal(end.free, best.free) for end in ends[:-1]) < 2:
        warnings.append(
            "No two starts of the search ended with these links, so other sets may do as well. Use more starts."
        )
    if replicates:
        try:
            resampled = selected.bootstrap(replicates, seed=child_seed(seed, 1), workers=threads)
        except (FitError, InputError) as error:
            warnings.append(f"The bootstrap failed, so weak links were not removed. {error}")
        else:
            intervals = resampled.conf_int(level)
            weak = intervals.index[
                (intervals["lower"] * intervals["upper"] <= 0) & intervals.index.isin(np.array(names)[links])
            ]
            with stage("Fitting the final model"):
                fit = fit_with(selected.params.drop(weak).to_dict()) if len(weak) else selected
    scores = [end.score for end in ends if end.score < np.inf]
    scores[-1] = _cost(criterion, selected.n_observed)(selected.n_params) - 2 * selected.loglik
    return InteractionSearch(
        fit=fit, selected=selected, bootstrap=resampled, settings=settings, seed=seed, _links=described,
        _scores=scores, _fitted=fitted, _warnings=warnings,
    )  # fmt: skip


def _cost(criterion: str, n: int) -> Callable[[int], float]:
    if criterion == "aicc":
        return lambda k: 2 * k * n / max(n - k - 1, 1e-9)
    return lambda k: k * (np.log(n) if criterion == "bic" else 2.0)


def _links(model: MarssModel) -> tuple[Indices, list[tuple[str, str, str]]]:
    """The parameters that are, alone, entries off the diagonal of B and nothing else."""
    states, found, barred = model.labels["state"], dict[tuple[str, str, str], str](), set[str]()
    for i, row in enumerate(model.matrices["B"]):
        for j, entry in enumerate(row):
            if i == j or len(entry) > 1:
                barred.update(entry)
            else:
                found |= {(name, states[j], states[i]): name for name in entry if model.homes.get(name) == ["B"]}
    described = [link for link, name in found.items() if name not in barred]
    if not described:
        raise InputError(
            'B has no free entries off its diagonal, so there is nothing to search. Use B = "unconstrained".'
        )
    return np.unique([model.names.index(name) for name, _, _ in described]), described


def _search(
    problem: MarssProblem,
    links: Indices,
    cost: Callable[[int], float],
    starts: int,
    seed: int,
    workers: int,
    advance: Callable[[int], None],
) -> tuple[list[LinkSet], int]:
    """Where each start ended, then the best of them improved by swaps; and the number of fits."""

    def run(k: int) -> tuple[LinkSet, int]:
        random, search = generator(seed, 0, k), Stepwise(problem, links, cost)
        free: Any = np.ones(len(problem.units), bool)
        free[links] = random.uniform(size=len(links)) < (k if k < 2 else 0.3)
        point: Floats = problem.centred(problem.guess(random, 0.3 * (k > 1)) * free)
        end = search.descend(search.settle(free, point))
        advance(1)
        return end, search.fitted

    ends, counts = zip(*in_threads(run, range(starts), workers), strict=True)
    search = Stepwise(problem, links, cost)
    best = search.descend(min(ends, key=lambda end: end.score), swaps=True)
    if best.score == np.inf:
        raise FitError("No model in the search has a proper maximum. Fix R, or give V0 a variance.")
    return [*ends, best], sum(counts) + search.fitted
