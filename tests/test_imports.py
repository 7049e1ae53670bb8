"""No module comes back to itself through its imports, wherever in a file they stand."""

import ast
import graphlib
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).resolve().parents[1] / "gradmatch"
IMPORTERS = {"import_module", "__import__"}
ON_FIRST_USE = {"gradmatch.report.drawing", "gradmatch.report.methods"}


def imports(package):
    """The modules of a package that each of its modules imports. A stub counts, since lazy_loader runs it."""
    files = {path: path.relative_to(package.parent).with_suffix("").parts for path in package.rglob("*.py*")}
    files = {path: parts for path, parts in files.items() if path.suffix in (".py", ".pyi")}
    graph = {".".join(parts).removesuffix(".__init__"): set() for parts in files.values()}
    for path, parts in files.items():
        found = graph[".".join(parts).removesuffix(".__init__")]
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                found |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                source = resolve_name("." * node.level + (node.module or ""), ".".join(parts[:-1]))
                found |= {name if (name := f"{source}.{alias.name}") in graph else source for alias in node.names}
            elif isinstance(node, ast.Call) and getattr(node.func, "attr", getattr(node.func, "id", "")) in IMPORTERS:
                found |= {arg.value for arg in node.args if isinstance(arg, ast.Constant)}
    return {module: found & graph.keys() for module, found in graph.items()}


def circle(graph):
    """The modules of one circle; none if there is no circle."""
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1][::-1]
    return []


def folders(graph):
    """The same imports, between the files and folders that lie side by side in each folder."""
    between = {}
    for module, found in graph.items():
        for other in found:
            a, b = module.split("."), other.split(".")
            if depth := next((k + 1 for k, pair in enumerate(zip(a, b, strict=False)) if pair[0] != pair[1]), None):
                between.setdefault(".".join(a[:depth]), set()).add(".".join(b[:depth]))
    return between


def test_the_package_has_no_import_circle():
    graph = imports(PACKAGE)
    graph["gradmatch.core.result"] -= ON_FIRST_USE
    assert not circle(graph), " -> ".join(circle(graph))
    assert not circle(folders(graph)), " -> ".join(circle(folders(graph)))


def written(folder, files):
    for name, text in files.items():
        (folder / "pack" / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / "pack" / name).write_text(text)
    return imports(folder / "pack")


@pytest.mark.parametrize(
    "back",
    [
        "import pack.a",
        "from pack import a",
        "from ..a import thing",
        "from .. import a",
        "def late():\n    from pack.a import thing",
        "from typing import TYPE_CHECKING\nif TYPE_CHECKING:\n    from pack.a import Thing",
        "class Late:\n    def method(self):\n        return importlib.import_module('pack.a')",
    ],
)
def test_a_circle_is_caught_however_it_is_written(tmp_path, back):
    files = {
        "__init__.py": "",
        "a.py": "import pack.b",
        "b.py": "from pack.inner.c import x",
        "inner/c.py": "import os",
    }
    assert not circle(written(tmp_path, files))
    assert set(circle(written(tmp_path, {"inner/c.py": back}))) == {"pack.a", "pack.b", "pack.inner.c"}


def test_a_circle_is_caught_through_the_list_of_public_names(tmp_path):
    files = {"__init__.py": "", "__init__.pyi": "from .a import fit", "a.py": "def fit():\n    import pack"}
    assert set(circle(written(tmp_path, files))) == {"pack", "pack.a"}


def test_a_circle_is_caught_between_folders(tmp_path):
    graph = written(tmp_path, {"x/a.py": "import pack.y.a", "x/b.py": "", "y/a.py": "", "y/b.py": "import pack.x.b"})
    assert not circle(graph)
    assert set(circle(folders(graph))) == {"pack.x", "pack.y"}
