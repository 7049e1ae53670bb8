"""Keeping compiled kernels for later runs, and never using one that is stale or damaged.

numba checks only the file that defines a kernel, and runs whatever bytes it finds in its cache. So each kernel is kept
under a name that holds its fingerprint, beside a checksum of its files.
"""

import hashlib
import re
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

from gradmatch.core.kernels.fingerprints import fingerprint

_ONE_AT_A_TIME = threading.RLock()  # compiling a kernel compiles those that it calls
# numba names its files MODULE.FUNCTION-..., in a folder that serves one folder of source.
_KEPT = re.compile(r"(\w+)\.(?:\w+\.)*(\w+)-.*\.(?:nbi|nbc|sha256)")


def keep_compiled(kernel: Any) -> None:
    """Have a kernel use the cache. That waits for its first call, when all that it calls has been defined."""
    compile_ = kernel.compile

    def load_or_compile(signature: Any) -> Any:
        with _ONE_AT_A_TIME:
            if signature in kernel.signatures or (stem := _open_cache(kernel, signature)) is None:
                return compile_(signature)
            seal = stem.with_name(f"{stem.name}.sha256")
            if not _is_intact(stem, seal):
                _remove(_files(stem))
            try:
                compiled = compile_(signature)
            except OSError:  # it was compiled, and the disk had no room for it
                return compile_(signature)
            if kernel.stats.cache_misses[signature]:
                with suppress(OSError):
                    seal.write_bytes(_checksum(stem))
                    _remove(_outdated(stem, Path(kernel.py_func.__code__.co_filename).parent))
            return compiled

    kernel.compile = load_or_compile


def _open_cache(kernel: Any, signature: Any) -> Path | None:
    """How the paths of the kernel's files begin, for these types of arguments; None if nowhere is writable."""
    function, name = kernel.py_func, kernel.py_func.__qualname__
    label = f"{function.__name__}-{fingerprint((kernel, function.__code__.co_firstlineno))}-{fingerprint(signature)}"
    function.__qualname__ = label
    try:
        kernel.enable_caching()
    except (RuntimeError, OSError):
        return None
    finally:
        function.__qualname__ = name
    return Path(kernel.stats.cache_path, f"{Path(function.__code__.co_filename).stem}.{label}")


def _files(stem: Path) -> list[Path]:
    return sorted(stem.parent.glob(f"{stem.name}-*.nb[ic]"))


def _checksum(stem: Path) -> bytes:
    return hashlib.sha256(b"".join(path.read_bytes() for path in _files(stem))).hexdigest().encode()


def _is_intact(stem: Path, seal: Path) -> bool:
    try:
        return seal.read_bytes() == _checksum(stem)
    except OSError:
        return False


def _outdated(stem: Path, sources: Path) -> list[Path]:
    """The files of this kernel's other versions, and of kernels that the source does not define."""
    kernel, version, _ = stem.name.rsplit("-", 2)
    defined = {
        (source.stem, name.decode())
        for source in sources.glob("*.py")
        for name in re.findall(rb"def (\w+)", source.read_bytes())
    }
    return [
        path
        for path in stem.parent.iterdir()
        if (kept := _KEPT.fullmatch(path.name))
        and not path.name.startswith(f"{kernel}-{version}-")
        and (path.name.startswith(f"{kernel}-") or kept.groups() not in defined)
    ]


def _remove(paths: list[Path]) -> None:
    for path in paths:
        with suppress(OSError):  # another process may be at the same work
            path.unlink()
