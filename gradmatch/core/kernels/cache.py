"""Keeping compiled kernels for later runs, and never using one that is stale or damaged.

numba checks only the file that defines a kernel, and runs whatever bytes it finds in its cache. So each kernel is kept
under a name that holds its fingerprint. For each set of types that it was compiled for, a file lists the fields of any
named tuple among them, whose order is built in too. A checksum of all these files is their seal.
"""

import hashlib
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from pkgutil import resolve_name
from types import FunctionType
from typing import Any

from numba import njit, types

from gradmatch.core.kernels.fingerprints import fingerprint

# numba names its files MODULE.QUALNAME-..., in a folder that serves one folder of source.
_KEPT = re.compile(r"(\w+)\.(?:\w+\.)*(\w+)-.*\.(?:nbi|nbc|fields|sha256)")


def cached_dispatcher(function: Any, options: dict[str, Any], version: str) -> Any:
    """numba's dispatcher for a function. It uses the cache if anywhere is writable, and finds only sealed files."""
    named = FunctionType(function.__code__, function.__globals__, None, function.__defaults__, function.__closure__)
    named.__qualname__ = f"{function.__name__}-{version}"
    try:
        dispatcher = njit(cache=True, **options)(named)
    except (RuntimeError, OSError):
        return njit(**options)(named)
    if not _is_intact(stem := _stem(dispatcher)):
        _remove(_files(stem, "*"))
    return dispatcher


def seal(dispatcher: Any, signature: Any) -> None:
    """Vouch for what was just compiled, and remove what is out of date beside it."""
    if dispatcher.stats.cache_path and signature in dispatcher.signatures:
        stem = _stem(dispatcher)
        with suppress(OSError):
            Path(f"{stem}-{fingerprint(signature)}.fields").write_text(json.dumps(dict(_named_tuples(signature))))
            Path(f"{stem}-all.sha256").write_bytes(_checksum(stem))
            _remove(_outdated(stem, Path(dispatcher.py_func.__code__.co_filename).parent))


def _stem(dispatcher: Any) -> Path:
    """How the paths of a kernel's files begin."""
    function = dispatcher.py_func
    return Path(dispatcher.stats.cache_path, f"{Path(function.__code__.co_filename).stem}.{function.__qualname__}")


def _files(stem: Path, ending: str) -> list[Path]:
    return sorted(stem.parent.glob(f"{stem.name}-*.{ending}"))


def _checksum(stem: Path) -> bytes:
    files = _files(stem, "nb[ic]") + _files(stem, "fields")
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest().encode()


def _named_tuples(kinds: Any) -> Iterator[tuple[str, tuple[str, ...]]]:
    """The full name and the fields of each, however deep among numba's types."""
    for kind in kinds:
        if isinstance(kind, types.BaseNamedTuple):
            yield f"{kind.instance_class.__module__}:{kind.instance_class.__qualname__}", kind.fields
        if isinstance(kind, types.BaseTuple):
            yield from _named_tuples(kind)


def _is_intact(stem: Path) -> bool:
    lists = _files(stem, "fields")
    try:
        return (
            Path(f"{stem}-all.sha256").read_bytes() == _checksum(stem)
            and len(lists) <= len(_files(stem, "nbc"))  # or two processes gave one file to different types
            and all(
                list(resolve_name(name)._fields) == fields
                for path in lists
                for name, fields in json.loads(path.read_bytes()).items()
            )
        )
    except (OSError, ImportError, AttributeError, ValueError):
        return False


def _outdated(stem: Path, sources: Path) -> list[Path]:
    """The files of this kernel's other versions, and of kernels that the source does not define."""
    kernel = stem.name.rpartition("-")[0]
    defined = {
        (source.stem, name.decode())
        for source in sources.glob("*.py")
        for name in re.findall(rb"def (\w+)", source.read_bytes())
    }
    return [
        path
        for path in stem.parent.iterdir()
        if (kept := _KEPT.fullmatch(path.name))
        and not path.name.startswith(f"{stem.name}-")
        and (path.name.startswith(f"{kernel}-") or kept.groups() not in defined)
    ]


def _remove(paths: list[Path]) -> None:
    for path in paths:
        with suppress(OSError):  # another process may be at the same work
            path.unlink()
