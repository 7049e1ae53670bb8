"""Sample paths of a population's future, and what can be read from them."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from gradmatch.core.arrays import Floats
from gradmatch.core.charts import BLACK, BLUE, SKY, Chart, Charts, Layer, each_group
from gradmatch.core.checks import checked_level, number, one_of
from gradmatch.core.errors import InputError
from gradmatch.core.result import Result
from gradmatch.core.storage.records import from_record, structure
from gradmatch.core.summary import FAILED_CHECK, Summary, failed_checks, share
from gradmatch.core.version import __version__
from gradmatch.data.calendars import time_index, times_at
from gradmatch.data.counts import Counts

_ROWS_SHOWN = 30  # of the table, in a summary


@dataclass(frozen=True)
class Track:
    """One series of one population: its past, the times ahead, and a row of each array for each of those."""

    group: str | None
    series: str
    past: Counts
    time: Floats
    sizes: Floats
    counts: Floats

    def limits(self, of: str, level: float) -> Floats:
        """The median, and the lower and upper limits. They are values that some path takes, so counts stay whole."""
        shares = [0.5, (1 - level) / 2, (1 + level) / 2]
        return np.quantile(getattr(self, one_of(of, "quantity", ("counts", "sizes"))), shares, 1, method="nearest")

    @classmethod
    def _from_record(cls, record: Mapping[str, Any]) -> Self:
        return from_record(cls, record, past=signed_series(record["past"]))


def signed_series(record: Mapping[str, Any]) -> Counts:
    """From its saved form. A system's series may be negative, which `Counts` would refuse."""
    clock = Counts._from_record({**record, "count": np.zeros(len(record["time"]))})
    return clock._with(count=structure(record["count"], Floats))


@dataclass(frozen=True, eq=False, repr=False)
class Projection(Result):
    """From a fit's ``project``: many possible futures, each with its own parameters, present state and noise.

    Its tables have a `time` column, and `series` and `group` where there are several.

    Attributes
    ----------
    settings : dict
        The steps and paths. Under `assumed`, each group's covariates, harvest and stocking, with their times. The last
        group's also stand under their own names, with a value for each step.
    seed : int
    warnings : tuple of str
    version : str
    """

    _kind, _saved_name = "Projection", "projection.json"

    _tracks: tuple[Track, ...]
    settings: dict[str, Any]
    seed: int
    warnings: tuple[str, ...] = ()
    version: str = __version__

    def _labels(self) -> pd.DataFrame:
        """A row for each time of each track."""
        parts = [
            pd.DataFrame({"time": time_index(each.past, each.time), "series": each.series, "group": each.group})
            for each in self._tracks
        ]
        labels = pd.concat(parts, ignore_index=True)
        return labels[["time", *(name for name in ("series", "group") if labels[name].nunique() > 1)]]

    def _paths(self, of: str) -> pd.DataFrame:
        values = np.vstack([getattr(track, of) for track in self._tracks])
        labels = self._labels()
        return pd.DataFrame(values, labels.set_index(list(labels)).index).rename_axis(columns="path")

    @property
    def sizes(self) -> pd.DataFrame:
        """The true sizes, indexed by time, with a column for each path."""
        return self._paths("sizes")

    @property
    def counts(self) -> pd.DataFrame:
        """The counts that would be made of those sizes, with their sampling error."""
        return self._paths("counts")

    def table(self, level: float = 0.95, *, of: str = "counts") -> pd.DataFrame:
        """The median (`forecast`) and the limits (`lower`, `upper`) at each time, of the "counts" or the "sizes"."""
        level = checked_level(level)
        median, lower, upper = np.hstack([track.limits(of, level) for track in self._tracks])
        return self._labels().assign(forecast=median, lower=lower, upper=upper)

    def chance_below(
        self, threshold: float, *, by: Any = None, series: str | None = None, group: str | None = None
    ) -> float:
        """The chance that the true size is below a threshold at one or more of the forecast's times.

        Parameters
        ----------
        threshold : float
            In the unit of the counts.
        by : date or float, optional
            The last time that counts; by default the end of the forecast.
        series, group : str, optional
            Which one, where there are several.
        """
        tracks = list(self._tracks)
        for name, wanted in (("series", series), ("group", group)):
            present = list(dict.fromkeys(str(getattr(track, name)) for track in tracks))
            if wanted is None and len(present) > 1:
                raise InputError(f"Say which {name}, as in {name}={present[0]!r}.")
            chosen = present[0] if wanted is None else one_of(str(wanted), name, present)
            tracks = [track for track in tracks if str(getattr(track, name)) == chosen]
        (track,) = tracks
        rows = len(track.time) if by is None else _rows_until(track, by)
        if failed_checks(self.warnings):
            warnings.warn(f"{FAILED_CHECK}, so this chance may be far from the true risk.", stacklevel=2)
        return float(np.mean(track.sizes[:rows].min(axis=0) < number(threshold, "threshold")))

    def _assumed(self) -> dict[str, Floats]:
        """All the values of any harvest or stocking, and of each covariate."""
        groups = self.settings.get("assumed", [self.settings])
        rates = {name: np.concatenate([each[name] for each in groups]) for name in ("harvest", "stocking")}
        found = {name: values for name, values in rates.items() if values.any()} | self.settings["covariates"]
        for name in self.settings["covariates"] if "assumed" in self.settings else ():
            found[name] = np.concatenate([each["covariates"][name]["values"] for each in groups])
        return found

    def summary(self) -> Summary:
        """The forecast of the counts, and what it assumes."""
        table, settings = self.table(), self.settings
        facts = [("Paths", f"{settings['paths']:,}, of {settings['steps']:,} steps, seed {self.seed}")]
        if "new" in settings:
            facts.append(("New group", ", ".join(map(" ".join, settings["new"].items())) or "like those of the data"))
        for name, values in self._assumed().items():
            low, high = np.min(values), np.max(values)
            facts.append((f"Assumed {name}", f"{low:.4g}" + f" to {high:.4g}" * bool(high > low)))
        # The same steps of every series, and always the first and the last.
        steps, each = settings["steps"], max(_ROWS_SHOWN * settings["steps"] // len(table), 2)
        shown = table[np.isin(np.arange(len(table)) % steps, np.linspace(0, steps - 1, each).round())]
        note = "The forecast is the median count. Its limits are 95%, and hold only if the model does."
        shown = shown.assign(time=shown["time"].astype(str))
        risks = []
        if "below" in settings:
            track = self._tracks[0]
            end = track.past._when(track.time[-1])
            event = f"the true size is below {settings['below']:.6g} at some time up to {end}"
            risks.append(("Below", f"The chance that {event} is {share(self._risk())}."))
        return Summary.build("Forecast", facts, answers=risks, table=shown, warnings=self.warnings, notes=[note])

    def _risk(self) -> float:
        """That one population falls below the size that the command was given."""
        return float(np.mean(self._tracks[0].sizes.min(axis=0) < self.settings["below"]))

    def to_dict(self) -> dict[str, Any]:
        """The main figures as plain data."""
        table = self.table()
        rows = table.astype({"time": str} if self._tracks[0].past.start_date else {}).to_dict("records")
        risk = {"chance_below": self._risk()} if "below" in self.settings else {}
        return self._plain("settings", "seed", "warnings", "version", forecast=rows, **risk)

    def _charts(self) -> Charts:
        usual: Charts = {f"forecast_{k + 1}": partial(_fan_chart, track) for k, track in enumerate(self._tracks)}
        labels = [track.group or track.series for track in self._tracks]
        return each_group("forecast", labels, lambda k: _fan_chart(self._tracks[k]), usual)

    def _tables(self) -> dict[str, Any]:
        return {"forecast": self.table(), "forecast_sizes": self.table(of="sizes")}


def _rows_until(track: Track, by: Any) -> int:
    past = track.past
    try:
        end = number(by, "by") if past.start_date is None else float(times_at(past, pd.DatetimeIndex([str(by)]))[0])
    except ValueError as error:
        raise InputError(f"by must be a {'date' if past.start_date else 'number'}, like the counts' times.") from error
    interval = track.time[-1] - np.append(past.time[-1], track.time)[-2]
    slack = 1e-6 * interval
    if not track.time[0] - slack <= end < track.time[-1] + interval - slack:
        first, last = past._when(track.time[0]), past._when(track.time[-1])
        raise InputError(f"The forecast runs from {first} to {last}. Choose a time in it, or forecast more steps.")
    return int(np.searchsorted(track.time, end + slack))


def _fan_chart(track: Track) -> Chart:
    axis, label = track.past._with(time=np.append(track.past.time, track.time))._axis()
    before, ahead = np.split(axis, [len(track.past)])
    fan = fan_layers(ahead, partial(track.limits, "counts"))
    layers = [*fan, Layer("points", before, track.past.count, label="counts", colour=BLACK)]
    return Chart("Forecast" + (f" of {track.group}" if track.group else ""), label, track.series, layers, wide=True)


def fan_layers(time: Floats, limits: Callable[[float], Floats], labelled: bool = True) -> Iterator[Layer]:
    """Two bands and a line. `limits` gives the median and the lower and upper limits at a level."""
    for level, colour in ((0.95, SKY), (0.8, BLUE)):
        median, lower, upper = limits(level)
        yield Layer("band", time, lower=lower, upper=upper, label=f"{level:.0%} limits" * labelled, colour=colour)
    yield Layer("line", time, median, label="median" * labelled, colour=BLUE)
