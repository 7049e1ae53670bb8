"""The result of filtering or fitting a state-space model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gradmatch.core.arrays import Floats, Indices, Mask, as_floats
from gradmatch.core.charts import BLACK, BLUE, Chart, Layer, series_colour
from gradmatch.core.checks import checked_level, one_of
from gradmatch.core.errors import InputError
from gradmatch.core.parallel import worker_count
from gradmatch.core.result import Charts
from gradmatch.core.seeds import child_seed, resolve_seed
from gradmatch.core.storage.records import to_record
from gradmatch.data.counts import Counts
from gradmatch.forecasting.forecaster import Forecaster, Origin
from gradmatch.forecasting.future import Future, SamplePaths
from gradmatch.likelihood.particle.filtering import evaluate, when
from gradmatch.likelihood.particle.if2 import Parametrisation, Schedule
from gradmatch.likelihood.particle.models.built_in import Gompertz, Ricker
from gradmatch.likelihood.particle.models.markov import StateModel
from gradmatch.likelihood.particle.models.recruitment import Blowfly, CurveModel, RecruitmentModel, SplineModel
from gradmatch.likelihood.particle.paths import draw_models, sample_paths
from gradmatch.likelihood.particle.profile import trace_profile
from gradmatch.likelihood.particle.profile_result import Profile
from gradmatch.likelihood.particle.search import Search
from gradmatch.likelihood.result import LikelihoodFit

_BUILT_IN: dict[str, Any] = {model.__name__: model for model in (Blowfly, CurveModel, Gompertz, Ricker, SplineModel)}


def row_index(counts: Counts, rows: Indices | Mask) -> pd.Index:
    """The times of some rows, under their groups if there are any."""
    if counts.group is None:
        return pd.Index(counts.time[rows], name="time")
    return pd.MultiIndex.from_arrays([counts.group[rows], counts.time[rows]], names=["group", "time"])


def series_apart(chart: Chart) -> Chart:
    """A chart through time, with its lines broken where one replicate series ends and the next begins."""

    def broken(layer: Layer) -> Layer:
        ends = np.flatnonzero(np.diff(layer.x) <= 0) + 1
        arrays = {name: np.asarray(getattr(layer, name), float) for name in ("x", "y", "lower", "upper")}
        changed: Any = {name: np.insert(each, ends, np.nan) for name, each in arrays.items() if each.size}
        return replace(layer, **changed)

    return replace(chart, layers=[broken(layer) for layer in chart.layers])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ParticleFit(LikelihoodFit, Forecaster):
    """From `particle_filter` or `iterated_filtering`. Its likelihood comes from unperturbed filters."""

    _kind = "ParticleFit"
    _band = "filtered population"

    _model: StateModel | None
    _ess: Floats
    # The filtered mean and standard deviation, by row and state.
    _states: Floats
    # By start and iteration: the perturbed filter's log-likelihood, then the parameters.
    _traces: Floats | None = None

    @property
    def model(self) -> Any:
        """The model at these parameters."""
        if self._model is None:
            raise InputError("A saved file holds no code. Rebuild your model with model.with_params(**fit.params).")
        return self._model

    @property
    def conditional_loglik(self) -> pd.Series:
        """For each scored count, by any group and by time, its log-likelihood given the counts before it."""
        return super().conditional_loglik.set_axis(row_index(self.counts, self._rows))

    def table(self) -> pd.DataFrame:
        """For each scored count: its conditional log-likelihood, the effective sample size, and the filtered state."""
        table = super().table().assign(ess=self._ess, state=self._states[0, :, 0], state_sd=self._states[1, :, 0])
        for k in range(1, self._states.shape[2]):
            table[f"state_{k + 1}"], table[f"state_{k + 1}_sd"] = self._states[:, :, k]
        return table.drop(columns=["fitted", "lower", "upper"])

    def traces(self) -> pd.DataFrame:
        """The course of iterated filtering. Its log-likelihoods are of perturbed filters, and run low."""
        if self._traces is None:
            raise InputError("This model was filtered, not fitted, so it has no traces. Use iterated_filtering.")
        starts, iterations, _ = self._traces.shape
        index = pd.MultiIndex.from_product(
            [range(1, starts + 1), range(1, iterations + 1)], names=["start", "iteration"]
        )
        return pd.DataFrame(np.vstack(list(self._traces)), index, ["loglik", *self._params]).reset_index()

    @property
    def _free(self) -> list[str]:
        if self._traces is None:
            raise InputError("This model was filtered, not fitted, so it has no intervals. Use iterated_filtering.")
        return [name for name in self._params if name not in self.settings["fixed"]]

    def profile(
        self,
        parameter: str,
        values: ArrayLike | None = None,
        *,
        level: float = 0.95,
        seed: int | None = None,
        workers: int | None = None,
    ) -> Profile:
        """Profile one parameter, fitting the others again at each value. It costs a few whole fits.

        Parameters
        ----------
        parameter : str
        values : array_like, optional
            At least six. By default about a dozen are chosen to cover the interval.
        level : float
        seed : int, optional
            By default one that follows from the fit's.
        workers : int, optional
        """
        one_of(parameter, "fitted parameter", self._free)
        level = checked_level(level)
        points = None if values is None else np.unique(as_floats(values, "values"))
        if points is not None and len(points) < 6:
            raise InputError(f"A profile needs at least 6 different values, not {len(points)}.")
        scale, schedule = Parametrisation(self.model, self.settings["fixed"]), Schedule(**self.settings["schedule"])
        for value in () if points is None else points:
            scale.point(self.model.with_params(**{parameter: value}))
        seed = child_seed(self.seed or 0, 4, self._free.index(parameter)) if seed is None else resolve_seed(seed)
        search = Search(scale, self.counts, schedule, 0, self.settings["particles"], worker_count(workers))
        traced, loglik, error, span = trace_profile(search, parameter, points, level, seed)
        own = self.loglik if self.settings["after"] is None else float(loglik.max())
        transform = self.model._transforms[parameter]
        return Profile(parameter, level, traced, loglik, seed, transform, own, _largest_error=error, _span=span)

    def conf_int(self, level: float = 0.95, parameters: Sequence[str] | None = None) -> pd.DataFrame:
        """Profile-likelihood intervals that allow for Monte Carlo error. Each costs a few whole fits."""
        rows = {}
        for name in self._free if parameters is None else [parameters] if isinstance(parameters, str) else parameters:
            profile = self.profile(name, level=level)
            rows[name] = [self._params[name], *profile.interval, " ".join(profile.warnings)]
        return pd.DataFrame.from_dict(rows, "index", columns=["estimate", "lower", "upper", "warning"])

    @cached_property
    def _drawn_models(self) -> list[StateModel]:
        if self._traces is None:
            return [self.model]
        seed = child_seed(self.seed or 0, 9)
        return draw_models(self.model, self.counts, self.settings["fixed"], seed, worker_count(None))

    def _forecast_origin(self) -> Origin:
        curves = "The curves" if isinstance(self._model, CurveModel) else ""
        given = "The parameters" if self._traces is None else curves
        known = [f"{given} were given, not fitted, so the limits leave out their uncertainty."] if given else []
        return Origin({self.counts.name: self.counts}, warnings=(*self.warnings, *known))

    def _sample_paths(self, future: Future, paths: int, random: np.random.Generator) -> SamplePaths:
        past = self.counts if future.group is None else self.counts.split()[future.group]
        return sample_paths(self._drawn_models, past, self.settings["particles"], future, paths, random)

    def _score(self, counts: Counts, after: float) -> tuple[float, float]:
        self.model._check_counts(counts)
        options = {name: self.settings[name] for name in ("particles", "replicates")}
        seed = child_seed(self.seed or 0, 5)
        filtered = evaluate(self.model, counts, seed=seed, after=after, workers=worker_count(None), **options)
        return filtered.loglik, filtered.error

    def _facts(self) -> list[tuple[str, str]]:
        settings, facts = self.settings, super()._facts()
        worst = when(self.counts, self._rows[self._ess.argmin()])
        facts.append(("Filter", f"{settings['replicates']} x {settings['particles']:,} particles, seed {self.seed}"))
        facts.append(
            ("Sample size", f"effectively {np.median(self._ess):,.0f}; {self._ess.min():,.0f} at time {worst}")
        )
        if isinstance(self._model, RecruitmentModel):
            timing = "" if self._model.midpoint else ", which adds half a step to the delay"
            facts.append(("Model", f"delay {self._model.delay:g}, step {self._model.step:g}{timing}"))
        if isinstance(self._model, SplineModel):
            for name, knots in (("Birth", self._model.birth_knots), ("Death", self._model.death_knots)):
                facts.append((f"{name} values", "log per-capita rates at " + ", ".join(f"{x:.4g}" for x in knots)))
        if self._traces is not None:
            held = f"; {', '.join(settings['fixed'])} held" if settings["fixed"] else ""
            facts.append(
                ("Search", f"{settings['starts']} starts of {settings['schedule']['iterations']} iterations{held}")
            )
        return facts

    def _main_charts(self) -> list[str]:
        return ["fit", "conditional_loglik", "ess"]

    def _charts(self) -> Charts:
        charts = super()._charts() | {"ess": self._ess_chart}
        if isinstance(self._model, RecruitmentModel):
            charts["skeleton"] = self._skeleton_chart
        charts = {name: partial(lambda make: series_apart(make()), make) for name, make in charts.items()}
        if self._traces is not None:
            # A parameter's name may hold anything, and a chart's name becomes a file's.
            for k, name in enumerate(["loglik", *self._free]):
                charts[f"trace_{name if name.isidentifier() else k}"] = partial(self._trace_chart, name)
        return charts

    def _ess_chart(self) -> Chart:
        caption = "Where it falls to a handful, few particles came near the count."
        return self._row_chart("Effective sample size", "Particles", self._ess, caption, log_y=True)

    def _skeleton_chart(self) -> Chart:
        counts, skeleton, (axis, label) = self.counts, self.model.skeleton(self.counts), self.counts._axis()
        layers = [
            Layer("points", axis, counts.count, label="counts", colour=BLACK),
            Layer("line", axis, skeleton.count, label="skeleton", colour=BLUE),
        ]
        return Chart("The model without noise", label, counts.name, layers, wide=True)

    def _trace_chart(self, name: str) -> Chart:
        traces = self.traces()
        layers = [
            Layer("line", trace["iteration"], trace[name], colour=series_colour(k))
            for k, (_, trace) in enumerate(traces.groupby("start"))
        ]
        label = "Perturbed log-likelihood" if name == "loglik" else name
        return Chart(f"Trace of {name}", "Iteration", label, layers, caption="A line for each start. They should meet.")

    def _tables(self) -> dict[str, Any]:
        return super()._tables() | ({} if self._traces is None else {"traces": self.traces()})

    def _to_record(self) -> dict[str, Any]:
        """A user's model is code, which a file does not hold."""
        kind = type(self._model)
        saved = {"class": kind.__name__, **to_record(self._model)} if kind in _BUILT_IN.values() else None
        return super()._to_record() | {"model": saved}

    @classmethod
    def _from_record(cls, record: Mapping[str, Any]) -> Self:
        saved, fit = dict(record["model"] or {}), super()._from_record({**record, "model": None})
        return replace(fit, _model=_BUILT_IN[saved.pop("class")](**saved)) if saved else fit
