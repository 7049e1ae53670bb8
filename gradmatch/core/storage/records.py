"""Records as the data of a saved file, and back, by the types of their fields.

A dataclass or a NamedTuple is saved as a table of its fields, each under its name without a leading underscore. One
that is only ever nested in another needs no code. `Record`, which every `Result` inherits, gives the others
`_to_record` and `_from_record`. On loading, each value is checked against its field's type. Arrays come back read-only,
and null comes back as NaN where a float is due, so a class that needs a finite number checks that itself.

Two class attributes state the exceptions, and a subclass adds to those of its bases::

    _saved_as: ClassVar = {"start_logliks": "heights", "_cache": None}  # another key, or none
    _added_later = ("_span",)  # older files lack these, and take their defaults; any other missing key is damage

A class whose saved form is not just its fields overrides the two methods, which are honoured wherever it is nested::

    def _to_record(self):
        return to_record(self, "_spline") | {"knots": self._spline.knots}

    @classmethod
    def _from_record(cls, record):
        return from_record(cls, record, _spline=Spline(structure(record["knots"], Floats)))
"""

import dataclasses
import math
import sys
from collections.abc import Mapping
from functools import cache
from inspect import get_annotations
from types import NoneType, SimpleNamespace, UnionType
from typing import Any, ClassVar, Self, TypeVar, get_args, get_type_hints

import numpy as np

from gradmatch.core.arrays import Floats, Indices, Mask, freeze_fields, frozen

T = TypeVar("T")
_DTYPES: dict[Any, Any] = {Floats: float, Indices: np.intp, Mask: bool, np.ndarray: None}
_NUMBER = int | float | np.number | np.bool_
_SCALARS: dict[type, Any] = {str: str, bool: _NUMBER, int: _NUMBER, float: _NUMBER}  # with what may stand for each


class Record:
    """A dataclass that is saved as its fields."""

    _saved_as: ClassVar[Mapping[str, str | None]] = {}
    _added_later: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self: Any) -> None:
        """Replace each field that is an array of a stated kind, or may be one, by a read-only copy."""
        for field in dataclasses.fields(self):
            for kind in (Floats, Indices, Mask):
                if field.type in (kind, kind | None) and getattr(self, field.name) is not None:
                    freeze_fields(self, field.name, dtype=_DTYPES[kind])

    def _to_record(self) -> dict[str, Any]:
        return to_record(self)

    @classmethod
    def _from_record(cls, record: Mapping[str, Any]) -> Self:
        return from_record(cls, record)


def to_record(instance: Any, *left_out: str) -> dict[str, Any]:
    """The fields of `instance` by their saved keys, apart from those named."""
    keys = _keys(type(instance))
    return {key: unstructure(getattr(instance, name)) for name, key in keys.items() if name not in left_out}


def from_record(cls: type[T], record: Mapping[str, Any], /, **given: Any) -> T:
    """An instance with the fields `given`, and the rest from `record`. Keys that name no field are ignored."""
    optional = {name for base in cls.__mro__ for name in vars(base).get("_added_later", ())}
    for name, key in _keys(cls).items():
        if name not in given and (key in record or name not in optional):
            given[name] = structure(record[key], _field_type(cls, name))
    return cls(**given)


def unstructure(value: Any) -> Any:
    """`value` with each record in it replaced by its saved form. Arrays and NaN are left for `saving.plain`."""
    if hasattr(value, "_to_record"):
        return value._to_record()
    if _has_fields(type(value)):
        return to_record(value)
    if isinstance(value, Mapping):
        return {key: unstructure(item) for key, item in value.items()}
    return [unstructure(item) for item in value] if isinstance(value, list | tuple) else value


def structure(saved: Any, kind: Any) -> Any:
    """A saved value as the type `kind`, such as ``tuple[Counts, ...] | None``."""
    value = _converter().structure(saved, kind)
    if isinstance(saved, str) and isinstance(value, list | tuple):
        raise TypeError(f"{saved!r:.40} is not a list")
    return value


def _has_fields(kind: Any) -> bool:
    return isinstance(kind, type) and (dataclasses.is_dataclass(kind) or hasattr(kind, "_fields"))


def _keys(cls: Any) -> dict[str, str]:
    """The key of each field that is saved."""
    names = cls._fields if issubclass(cls, tuple) else [field.name for field in dataclasses.fields(cls) if field.init]
    keys: dict[str, Any] = {name: name.lstrip("_") for name in names}
    for base in reversed(cls.__mro__):
        keys.update(vars(base).get("_saved_as", {}))
    return {name: keys[name] for name in names if keys[name] is not None}


def _field_type(cls: type, name: str) -> Any:
    """One field at a time, so that a field that is not loaded may name a type imported under TYPE_CHECKING."""
    owner = next(base for base in cls.__mro__ if name in get_annotations(base))
    alone = SimpleNamespace(__annotations__={name: get_annotations(owner)[name]})
    return get_type_hints(alone, vars(sys.modules[owner.__module__]))[name]


def _nested(saved: Any, cls: Any) -> Any:
    if hasattr(cls, "_from_record"):
        return cls._from_record(saved)
    if issubclass(cls, tuple) and isinstance(saved, list):
        saved = dict(zip(_keys(cls).values(), saved, strict=True))
    return from_record(cls, saved)


def _array(saved: Any, kind: Any) -> Any:
    if saved is None or isinstance(saved, str):
        raise TypeError(f"{saved!r:.40} is not an array")
    return frozen(saved, _DTYPES[kind])


def _is_scalar(kind: Any) -> bool:
    """Whether it is a union of numbers, text and None."""
    return isinstance(kind, UnionType) and set(get_args(kind)) <= {*_SCALARS, NoneType}


def _scalar(saved: Any, kind: Any) -> Any:
    """It is checked and not converted, so a number that was given whole stays so, and is saved again as it was."""
    if saved is None and kind is float:
        return math.nan
    if not any(isinstance(saved, _SCALARS.get(each, each)) for each in get_args(kind) or [kind]):
        raise TypeError(f"{saved!r:.40} is not of type {getattr(kind, '__name__', kind)}")
    return saved


@cache
def _converter() -> Any:
    """cattrs takes apart the containers and unions. It is imported here, since only loading needs it."""
    from cattrs import BaseConverter

    converter = BaseConverter(detailed_validation=False)
    converter.register_structure_hook_func(_is_scalar, _scalar)
    converter.register_structure_hook_func(lambda kind: _has_fields(kind) or hasattr(kind, "_from_record"), _nested)
    converter.register_structure_hook_func(lambda kind: kind in _DTYPES, _array)
    for scalar in _SCALARS:  # cattrs looks up these classes before it tries any test
        converter.register_structure_hook(scalar, _scalar)
    return converter
