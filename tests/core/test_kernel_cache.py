"""A kernel that was kept is used again only while it is what its source would compile to."""

import errno
import importlib
import os
import subprocess
import sys

import pytest

from gradmatch.core.kernels.cache import seal

SOURCES = {
    "settings": "import numpy, typing\nSCALE = 3.0\nTABLE = numpy.array([10.0])\n"
    "Pair = typing.NamedTuple('Pair', [('a', float), ('b', float)])\n",
    "unrelated": "def title():\n    return 'old'\n",
    "inner": """
from numba.extending import overload
from gradmatch.core.kernels.compiling import compiler
from pond.settings import SCALE

def offset(x):
    raise NotImplementedError

@overload(offset)
def compiled_offset(x):
    return lambda x: x + 100

@compiler()
def scaled(x):
    return offset(SCALE * x)
""",
    "outer": """
import pond.settings
from gradmatch.core.kernels.compiling import compiler
from pond.unrelated import title
from pond.inner import scaled

@compiler()
def total(pair):
    return defined_later(pair.a) + pond.settings.TABLE[0]

@compiler()
def defined_later(x):
    return scaled(x)
""",
}


@pytest.fixture(params=["beside the source", "NUMBA_CACHE_DIR"])
def pond(request, tmp_path, monkeypatch):
    """A small package whose kernels call each other across files."""
    (tmp_path / "pond").mkdir()
    for name, source in SOURCES.items():
        (tmp_path / f"pond/{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("sys.dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "kept") * (request.param == "NUMBA_CACHE_DIR"))
    yield tmp_path
    forget()


def forget():
    for name in [name for name in sys.modules if name.partition(".")[0] == "pond"]:
        del sys.modules[name]


def run():
    """The result after a fresh import, and whether it had to be compiled."""
    forget()
    total = importlib.import_module("pond.outer").total
    return total(sys.modules["pond.settings"].Pair(1.0, 2.0)), bool(total.dispatcher.stats.cache_misses)


def edit(folder, name, old, new):
    path = folder / f"pond/{name}.py"
    path.write_text(path.read_text().replace(old, new))


def test_an_edit_to_anything_that_a_kernel_holds_reaches_it(pond):
    assert run() == (113, True)
    edit(pond, "unrelated", "old", "new")
    assert run() == (113, False)
    for name, old, new, expected in [
        ("inner", "SCALE * x", "SCALE + x", 114),
        ("inner", "x + 100", "x + 200", 214),
        ("settings", "3.0", "5.0", 216),
        ("settings", "10.0", "20.0", 226),
        ("settings", "('a', float), ('b', float)", "('b', float), ('a', float)", 227),
    ]:
        edit(pond, name, old, new)
        assert run() == (expected, True)
    assert run() == (227, False)


def test_the_files_of_other_versions_are_removed(pond):
    run()
    files = list(pond.rglob("*.nb[ic]"))
    (files[0].parent / "outer.total-7.py311.nbi").touch()
    (files[0].parent / "gone.kernel-7.py311.1.nbc").touch()
    edit(pond, "outer", "defined_later", "renamed")
    edit(pond, "settings", "3.0", "5.0")
    assert run() == (115, True)
    assert len(list(pond.rglob("*.nb[ic]"))) == len(files) == 6


@pytest.mark.parametrize(
    ("pattern", "damage"),
    [
        ("*.nbi", lambda content: b""),
        ("*.nbc", lambda content: content[: len(content) // 2]),
        ("*.nbc", lambda content: content.replace(b"ELF", b"FLE").replace(b"scaled", b"scalde")),  # still a pickle
        ("*.sha256", lambda content: b"\xff" * 9),
    ],
)
def test_a_damaged_cache_is_rebuilt(pond, pattern, damage):
    run()
    for path in pond.rglob(pattern):
        path.write_bytes(damage(path.read_bytes()))
    assert [run(), run()] == [(113, True), (113, False)]


def test_each_type_of_argument_is_kept(pond):
    def misses(*values):
        forget()
        scaled = importlib.import_module("pond.inner").scaled
        assert [scaled(x) for x in values] == [3 * x + 100 for x in values]
        return len(scaled.dispatcher.stats.cache_misses)

    assert [misses(1), misses(1, 0.5), misses(0.5, 1)] == [1, 1, 0]


def test_a_file_that_two_processes_wrote_for_different_types_is_not_used(pond):
    run()
    # Each has listed its own types, and the later has sealed all that it found.
    total = sys.modules["pond.outer"].total.dispatcher
    (listed,) = pond.rglob("outer.total-*.fields")
    listed.with_name(f"{listed.stem}0.fields").write_text("{}")
    seal(total, total.signatures[0])
    assert [run(), run()] == [(113, True), (113, False)]


def test_a_kernel_runs_when_the_disk_has_no_room_for_it(pond, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("os.replace", full)
        assert run() == (113, True)
    assert [run(), run()] == [(113, True), (113, False)]


def test_every_kernel_of_the_package_has_the_same_fingerprint_in_each_process():
    code = """
import importlib, pathlib, gradmatch
from gradmatch.core.kernels.compiling import Kernel
from gradmatch.core.kernels.fingerprints import fingerprint
root = pathlib.Path(gradmatch.__file__).parent
for path in sorted(root.rglob("*.py")):
    if "kernel" in (text := path.read_text(encoding="utf-8")) or "compiler" in text:
        module = importlib.import_module(".".join(path.relative_to(root.parent).with_suffix("").parts))
        print(*[fingerprint(each) for each in vars(module).values() if isinstance(each, Kernel)])
"""
    first, second = (
        subprocess.check_output([sys.executable, "-c", code], env=os.environ | {"PYTHONHASHSEED": seed}).split()
        for seed in "12"
    )
    assert first == second
    assert len(set(first)) > 50
