"""The result of a backtest."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from gradmatch.comparison.backtesting import scores
from gradmatch.comparison.backtesting.charts import backtest_charts
from gradmatch.comparison.backtesting.record import NO_CHANGE, NOTABLE_WEIGHT, STACKED, Trials
from gradmatch.core.arrays import Floats
from gradmatch.core.charts import Charts
from gradmatch.core.checks import number, one_of
from gradmatch.core.errors import InputError
from gradmatch.core.result import Result
from gradmatch.core.storage.records import from_record, to_record
from gradmatch.core.storage.saving import plain
from gradmatch.core.summary import Summary, figure
from gradmatch.core.version import __version__
from gradmatch.data.calendars import time_index
from gradmatch.forecasting.projection import signed_series

_FEW_ORIGINS = 8  # with fewer, a standard error is itself uncertain by over a quarter
_ROWS_SHOWN = 12  # of the forecast, in a summary


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Result):
    """From `backtest`: how well each model forecast counts that it had not seen, and what each expects next.

    Beside the models stand "no change", and "stacked": a mixture of them all, weighted by their earlier scores.

    Attributes
    ----------
    settings : dict
    seed : int
    warnings : tuple of str
    version : str
    """

    _kind, _saved_name = "Backtest", "backtest.json"

    _trials: Trials
    settings: dict[str, Any]
    seed: int
    warnings: tuple[str, ...] = ()
    version: str = __version__

    def table(self, level: float = 0.8, *, against: str = NO_CHANGE, by_horizon: bool = True) -> pd.DataFrame:
        """A row for each `model` and `horizon`.

        `crps` is the mean score, and lower is better. `coverage` is the share of the `n` counts that fell inside the
        interval of this `level`. `difference` is the score less that of the model `against`, with its standard error
        `difference_se`, and `skill` is the share of that model's score that is saved.
        """
        trials, horizon = self._trials, self.settings["horizon"]
        inside, other = trials.covered(_level(level)), trials.crps[self._place(against)]
        spans = {h + 1: slice(h, h + 1) for h in range(horizon)} if by_horizon else {horizon: slice(None)}
        rows = []
        for name, crps, hits in zip(trials.names, trials.crps, inside, strict=True):
            for h, span in spans.items():
                own, base = _mean(crps[:, span]), _mean(other[:, span])
                differences = (crps - other)[:, span].reshape(len(crps), -1)
                se, n = scores.standard_error(differences, trials.overlap(h)), np.sum(~np.isnan(differences))
                rows.append((name, h, own, _mean(hits[:, span]), own - base, se, 1 - own / (base or np.nan), int(n)))
        columns = ["model", "horizon", "crps", "coverage", "difference", "difference_se", "skill", "n"]
        return pd.DataFrame(rows, columns=columns).drop(columns=[] if by_horizon else ["horizon"])

    def forecast(self, model: str = STACKED, *, level: float = 0.95) -> pd.DataFrame:
        """The future, from a model fitted to all the counts: `time`, `forecast` (the median), `lower` and `upper`."""
        place = self._place(model)
        if model != STACKED and self._trials.failed[place, -1]:
            raise InputError(f"{model} has no forecast from the end of the counts; the warnings say why.")
        rows = self._rows(place, slice(-1, None), level)
        return rows.drop(columns=["model", "origin", "horizon", "count", "crps"])

    def forecasts(self, level: float = 0.8) -> pd.DataFrame:
        """Every forecast that was tried: a row for each model, origin and horizon, with the `count` and its `crps`."""
        parts = [self._rows(place, slice(-1), level) for place in range(len(self._trials.names))]
        return pd.concat(parts, ignore_index=True)

    @property
    def weights(self) -> pd.DataFrame:
        """Of each model in the stacked forecast, by origin. The last row is for the future."""
        trials = self._trials
        origins = time_index(trials.tracks[0], trials.origins).rename("origin")
        return pd.DataFrame(trials.weights.copy(), origins, list(trials.models))

    def _place(self, model: str) -> int:
        return self._trials.names.index(one_of(model, "model", self._trials.names))

    def _rows(self, place: int, origins: slice, level: float) -> pd.DataFrame:
        trials, level = self._trials, _level(level)
        wanted = np.zeros(trials.time.shape, bool)
        wanted[origins] = ~np.isnan(trials.time[origins])
        origin, track, step = np.nonzero(wanted.transpose(0, 2, 1))
        at, clock = (origin, step, track), trials.tracks[0]
        labels = {"series": [each.name for each in trials.tracks], "group": trials.groups}
        median, lower, upper = scores.limits(trials.with_stack[place][at], level)
        return pd.DataFrame(
            {"model": trials.names[place], "origin": time_index(clock, trials.origins[origin]), "horizon": step + 1}
            | {"time": time_index(clock, trials.time[at])}
            | {name: np.array(own)[track] for name, own in labels.items() if len(set(own)) > 1}
            | {"forecast": median, "lower": lower, "upper": upper}
            | {"count": trials.outcomes[at], "crps": trials.crps[place][at]}
        )

    def summary(self) -> Summary:
        """Each model's score over all horizons, and the stacked forecast of the future."""
        trials, horizon = self._trials, self.settings["horizon"]
        table = self.table(by_horizon=False).sort_values("crps", kind="stable")
        tried, when = trials.origins[:-1], trials.tracks[0]._when
        facts = [
            ("Origins", f"{len(tried)}, from {when(tried[0])} to {when(tried[-1])}; seed {self.seed}"),
            ("Scored", f"{table['n'].max():,} counts, up to {horizon} ahead, on the {self.settings['scale']} scale"),
            ("Best", self._verdict([name for name in table["model"] if name != STACKED])),
            ("Stack", "; ".join(f"{w:.0%} {name}" for name, w in self.weights.iloc[-1].items() if w >= NOTABLE_WEIGHT)),
            *self._future_facts(),
        ]
        shown = pd.DataFrame(
            {
                "model": table["model"],
                "CRPS": table["crps"],
                "less no change": table["difference"],
                "standard error": table["difference_se"],
                "inside 80%": table["coverage"].map("{:.0%}".format),
            }
        )
        notes = [
            "CRPS is a forecast's error, allowing for its spread; lower is better. The lines that begin with At are "
            "the stacked forecast of the future: the median count and its 95% limits."
        ]
        if known := self.settings["known_covariates"]:
            notes.append(f"The system was told the coming values of {', '.join(known)}, and the other models were not.")
        if known := self.settings.get("census_covariates"):
            notes.append(
                f"The census was told {', '.join(known)} up to each origin's own row, whose values act before the next "
                "count, and nothing later. The other models were not."
            )
        few = [f"With only {len(tried)} origins, the ranking and the standard errors are rough."]
        warnings = [*self.warnings, *few * (len(tried) < _FEW_ORIGINS)]
        return Summary.build("Forecasts of unseen counts", facts, table=shown, warnings=warnings, notes=notes)

    def _verdict(self, ranked: list[str]) -> str:
        best, second = ranked[:2]
        row = self.table(against=best, by_horizon=False).set_index("model").loc[second]
        lead, se = row["difference"], row["difference_se"]
        doubt = "" if lead > stdtrit(len(self._trials.origins) - 2, 0.975) * se else ", which could be chance"
        return f"{best}, ahead of {second} by {lead:.2g}" + f" (standard error {se:.2g})" * bool(se >= 0) + doubt

    def _future_facts(self) -> list[tuple[str, str]]:
        future, facts = self.forecast(), []
        future["time"] = future["time"].map(figure) if future["time"].dtype.kind == "f" else future["time"].astype(str)
        for row in future.head(_ROWS_SHOWN).to_dict("records"):
            whose = "".join(f", {row[name]}" for name in ("series", "group") if name in row)
            limits = f"{figure(row['forecast'])} ({figure(row['lower'])} to {figure(row['upper'])})"
            facts.append((f"At {row['time']}{whose}", limits))
        return facts + [("", f"and {len(future) - _ROWS_SHOWN} more in forecast.csv")] * (len(future) > _ROWS_SHOWN)

    def to_dict(self) -> dict[str, Any]:
        """The main figures as plain data: what ``gradmatch forecast --json`` prints."""
        dated = {"time": str} if self._trials.tracks[0].start_date else {}
        tables = {"table": self.table(), "overall": self.table(by_horizon=False)}
        tables["forecast"] = self.forecast().astype(dated)
        own = {name: table.to_dict("records") for name, table in tables.items()}
        own |= {"weights": self.weights.iloc[-1].to_dict(), "warnings": self.summary().warnings}
        return plain({name: getattr(self, name) for name in ("settings", "seed", "warnings", "version")} | own)

    def _charts(self) -> Charts:
        return backtest_charts(self._trials)

    def _tables(self) -> dict[str, Any]:
        tables = {"forecast": self.forecast(), "scores": self.table(), "past_forecasts": self.forecasts()}
        return tables | {"weights": self.weights.reset_index()}

    def _to_record(self) -> dict[str, Any]:
        return to_record(self._trials) | to_record(self, "_trials")

    @classmethod
    def _from_record(cls, record: Mapping[str, Any]) -> Self:
        trials = from_record(Trials, record, tracks=tuple(map(signed_series, record["tracks"])))
        return from_record(cls, record, _trials=trials)


def _level(level: float) -> float:
    return number(level, "level", above=0, at_most=scores.MOST_LEVEL)


def _mean(values: Floats) -> float:
    return np.nan if np.isnan(values).all() else float(np.nanmean(values))
