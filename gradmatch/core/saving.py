"""The envelope of a saved result: JSON with a format version."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gradmatch.core.errors import InputError
from gradmatch.core.files import PathLike, read_bytes, write_atomically

FORMAT_VERSION = 1


def plain(value: Any) -> Any:
    """`value` in the types of strict JSON. A number that is not finite becomes null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def saved_text(kind: str, record: Mapping[str, Any]) -> str:
    envelope = {
        "format": "gradmatch",
        "format_version": FORMAT_VERSION,
        "kind": kind,
        "result": plain(record),
    }
    return json.dumps(envelope, allow_nan=False) + "\n"


def write_saved(path: PathLike, kind: str, record: Mapping[str, Any]) -> Path:
    return write_atomically(path, saved_text(kind, record))


def read_saved(path: PathLike) -> tuple[str, dict[str, Any]]:
    """Return the kind of result in a file and its record."""
    content = read_bytes(path)
    try:
        envelope = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged, or is not JSON ({error}). Save the result again.") from error
    if not isinstance(envelope, dict) or envelope.get("format") != "gradmatch":
        raise InputError(f"{path} is not a saved gradmatch result. Give a file written by save() or --out.")
    version, kind, record = (envelope.get(key) for key in ("format_version", "kind", "result"))
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this gradmatch reads up to {FORMAT_VERSION}. "
            "Upgrade gradmatch to open it."
        )
    if version != FORMAT_VERSION or not isinstance(kind, str) or not isinstance(record, dict):
        raise InputError(f"{path} is damaged: its version, kind or result is missing. Save the result again.")
    return kind, record


def rebuild(path: PathLike, result_class: Any, record: Mapping[str, Any]) -> Any:
    """The result that the record from `path` describes."""
    try:
        return result_class._from_record(record)
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(f"{path} is damaged ({cause}). Save the result again.") from error


def load_kind(path: PathLike, result_class: Any) -> Any:
    """Open a saved result that must be of one class."""
    kind, record = read_saved(path)
    if kind != result_class._kind:
        raise InputError(f"{path} holds a {kind}, and a {result_class._kind} is needed.")
    return rebuild(path, result_class, record)
