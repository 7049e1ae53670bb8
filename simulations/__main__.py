"""Remake the figures of a page: ``python -m simulations PAGE``, where PAGE is its path in docs/ without the ending.

A page's pictures are drawn again from its own examples. Its measured figures are printed, by running each command that
it quotes, which can take hours. A command with a placeholder in capitals, such as FOLDER, is left for you to run.
"""

import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

from simulations import DOCS, ROOT

COMMAND = re.compile(r"`(python -m simulations\.[^`]+|gradmatch study simulations/[^`]+)`")


def commands(page: Path) -> list[str]:
    quoted = dict.fromkeys(" ".join(each.split()) for each in COMMAND.findall(page.read_text(encoding="utf-8")))
    return [each for each in quoted if not re.search(r"\b[A-Z]{2,}\b", each)]


def has_pictures(page: Path) -> bool:
    return "](images/" in page.read_text(encoding="utf-8")


def pages() -> dict[str, Path]:
    found = [page for page in sorted(DOCS.rglob("*.md")) if commands(page) or has_pictures(page)]
    return {page.relative_to(DOCS).with_suffix("").as_posix(): page for page in found}


def run(command: str) -> bool:
    """Whether it succeeded. A study starts afresh, in a folder that is then removed."""
    print(f"\n$ {command}", flush=True)
    program, *words = shlex.split(command)
    with tempfile.TemporaryDirectory() as folder:
        if program == "gradmatch":
            words = ["-m", program, *words, "--out", folder]
        return subprocess.run([sys.executable, *words], cwd=ROOT).returncode == 0


def main(names: list[str]) -> None:
    known = pages()
    if not names:
        print(__doc__)
        for name, page in known.items():
            print(name, *["its pictures"] * has_pictures(page), *commands(page), sep="\n    ")
    if unknown := [name for name in names if name not in known]:
        raise SystemExit(f"No page named {unknown[0]} has figures. Choose from {', '.join(known)}.")
    wanted = [f"python -m simulations.pictures {name}" for name in names if has_pictures(known[name])]
    wanted += [command for name in names for command in commands(known[name])]
    if failed := [command for command in wanted if not run(command)]:
        raise SystemExit("\n".join(["These failed:", *failed]))


if __name__ == "__main__":
    main(sys.argv[1:])
