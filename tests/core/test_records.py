import json
import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import pytest

from gradmatch import InputError
from gradmatch.core.arrays import Floats, Indices, Mask
from gradmatch.core.storage.records import Record, from_record, structure, to_record
from gradmatch.core.storage.saving import plain, rebuild

if TYPE_CHECKING:
    import pandas as pd


class Trap(NamedTuple):
    name: str
    effort: float


@dataclass(frozen=True)
class Season:
    """Its saved form is not its fields."""

    first: int
    last: int

    def _to_record(self):
        return to_record(self, "last") | {"length": self.last - self.first}

    @classmethod
    def _from_record(cls, record):
        return from_record(cls, record, last=record["first"] + structure(record["length"], int))


@dataclass(frozen=True)
class Site(Record):
    _saved_as: ClassVar = {"counts": "count", "_table": None}
    counts: Floats
    _rows: Indices
    seen: Mask | None
    traps: dict[str, tuple[Trap, ...]]
    season: "Season | None"
    span: tuple[float, float]
    delay: float | str | None
    settings: dict[str, Any]
    notes: tuple[str, ...] = ()
    _table: "pd.DataFrame | None" = None

    def _check(self):
        pass


@dataclass(frozen=True)
class LaterSite(Site):
    _added_later = ("_sizes",)
    _sizes: list[float] = field(default_factory=list)


SAVED = {
    "count": [1.5, None],
    "rows": [0, 2],
    "seen": [True, False],
    "traps": {"north": [{"name": "a", "effort": None}]},
    "season": {"first": 3, "length": 4},
    "span": [0, 2.5],
    "delay": "search",
    "settings": {"lags": [1, None]},
    "notes": ["dry"],
    "sizes": [1.0],
}


def test_each_field_comes_back_as_its_type():
    site = LaterSite._from_record(SAVED)
    np.testing.assert_array_equal(site.counts, [1.5, np.nan])
    assert [each.dtype for each in (site.counts, site._rows, site.seen)] == [float, np.intp, bool]
    assert not any(each.flags.writeable for each in (site.counts, site._rows, site.seen))
    assert math.isnan(site.traps["north"][0].effort)
    assert (site.season, site.span, site.notes, site.delay) == (Season(3, 7), (0, 2.5), ("dry",), "search")


def test_what_was_loaded_is_saved_as_the_same_text():
    assert json.dumps(plain(LaterSite._from_record(SAVED)._to_record())) == json.dumps(SAVED)


def test_null_is_none_where_the_type_allows_it():
    site = Site._from_record(SAVED | dict.fromkeys(("seen", "season", "delay")))
    assert (site.seen, site.season, site.delay) == (None, None, None)


def test_a_named_tuple_may_be_saved_as_a_list():
    assert structure(["a", 2.0], Trap) == Trap("a", 2.0)


@pytest.mark.parametrize("key", SAVED)
def test_only_a_key_that_was_added_later_may_be_missing(key):
    record = {name: value for name, value in SAVED.items() if name != key}
    if key == "sizes":
        assert rebuild("site.json", LaterSite, record)._sizes == []
    else:
        with pytest.raises(InputError, match=f"damaged .'{key}' is missing"):
            rebuild("site.json", LaterSite, record)


@pytest.mark.parametrize(
    "damage",
    [
        {"count": None},
        {"count": [[1], [1, 2]]},
        {"rows": [None]},
        {"traps": {"north": [{"name": None, "effort": 1}]}},
        {"traps": "lost"},
        {"season": "lost"},
        {"span": [1]},
        {"span": [1, "2"]},
        {"delay": []},
        {"notes": "lost"},
    ],
)
def test_a_value_of_the_wrong_type_is_damage(damage):
    with pytest.raises(InputError, match="damaged"):
        rebuild("site.json", LaterSite, SAVED | damage)


def test_a_record_holds_read_only_copies_of_its_arrays():
    @dataclass(frozen=True)
    class Survey(Record):
        sizes: Floats
        rows: Indices
        seen: Mask | None
        weights: Floats | None = None

    given = np.array([1.0, 0.0])
    survey = Survey(given, [0, 1], given)
    given[0] = 5
    arrays = survey.sizes, survey.rows, survey.seen
    assert [each.tolist() for each in arrays] == [[1, 0], [0, 1], [True, False]]
    assert [each.dtype for each in arrays] == [float, np.intp, bool]
    assert not any(each.flags.writeable for each in arrays)
    assert survey.weights is None
