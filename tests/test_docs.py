"""The manual's examples run as written, on the demonstration's counts."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import gradmatch as gm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.filterwarnings("ignore::gradmatch.ExtrapolationWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_examples_run(page, counts_file, monkeypatch):
    monkeypatch.chdir(counts_file.parent)
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    plt.close("all")
    assert "gm" in names


def test_the_example_study_file_is_valid(tmp_path):
    (text,) = blocks(ROOT / "docs/studies.md", "toml")
    (tmp_path / "traps.toml").write_text(text)
    assert "4 designs, 3 estimators" in repr(gm.read_study(tmp_path / "traps.toml"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []
