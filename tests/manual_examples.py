"""The manual's examples run as written. They take minutes, so ``make examples`` runs them and ``make test`` does not.

Each page's blocks run in order, in a folder that holds docs/data. A TOML block whose first line is ``# NAME.toml`` is
saved under that name. Of a shell block, the lines that start with ``gradmatch`` run. A text block that directly follows
a Python block shows what that prints, and must have the same numbers.
"""

import re
import shlex
import shutil
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(python|sh|toml)\n(.*?)^```(?:\n\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
# Fewer simulations take the same path through the code.
QUICK = {"compare": ["--effort", "0.02"], "fit": ["--bootstrap", "9"], "ricker": ["--bootstrap", "19"]}


def pages():
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]:
        blocks = BLOCK.findall(page.read_text(encoding="utf-8"))
        uncommented = re.sub("#.*", "", "".join(code for _, code, _ in blocks))
        named = set(re.findall(r"(?<![\w/-])[\w-]+\.csv", uncommented))
        named -= set(re.findall(r'to_csv\("(.*?)"', uncommented))
        real = [name for name in named if not (ROOT / "docs/data" / name).exists()]
        if blocks:
            yield pytest.param(blocks, real, id=page.stem, marks=[pytest.mark.reference] if real else [])


def numbers(text):
    return [float(each) for each in re.findall(r"-?\d+(?:\.\d+)?", text)]


def run_line(line, command):
    _, *words = shlex.split(line, comments=True)
    words, target = (words[:-2], words[-1]) if ">" in words else (words, None)
    code, printed, errors = command(*words, *QUICK.get(words[0], []))
    assert code == 0, f"{line}\n{errors}"
    if target:
        Path(target).write_text(printed, encoding="utf-8")


@pytest.mark.filterwarnings("ignore::gradmatch.ExtrapolationWarning")
@pytest.mark.parametrize(("blocks", "real"), list(pages()))
def test_a_pages_examples_run(blocks, real, command, shared, tmp_path, capsys):
    shutil.copytree(ROOT / "docs/data", tmp_path, dirs_exist_ok=True)
    for name in real:
        if (shared / "data" / name).exists():
            shutil.copy(shared / "data" / name, tmp_path)
    names = {}
    for language, code, shown in blocks:
        if language == "python":
            exec(code, names)
            if shown:  # another machine may round the last digit differently
                assert numbers(capsys.readouterr().out) == pytest.approx(numbers(shown), rel=0.02, abs=0.002)
        elif language == "sh":
            for line in re.findall(r"^gradmatch .*", code.replace("\\\n", ""), re.MULTILINE):
                run_line(line, command)
        else:
            tomllib.loads(code)
            if name := re.match(r"# (\S+\.toml)\n", code):
                Path(name[1]).write_text(code, encoding="utf-8")
        plt.close("all")
        capsys.readouterr()  # or the next command would seem to have printed it
