"""Quick checks of the manual. Its examples are run by manual_examples.py."""

import re
from pathlib import Path

import gradmatch as gm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_manual_lists_every_public_name_and_command(command):
    page = (ROOT / "docs/reference.md").read_text()
    commands = re.findall(r"^  (\w+)  ", command("--help")[1], re.MULTILINE)
    assert len(commands) >= 10
    assert [name for name in [*gm.__all__, *commands] if f"`{name}" not in page] == []


def test_every_flag_in_the_manual_exists(command):
    commands = re.findall(r"^  (\w+)  ", command("--help")[1], re.MULTILINE)
    known = {flag for name in commands for flag in re.findall(r"--[\w-]+", command(name, "--help")[1])}
    pages = [page for page in PAGES if "performance" not in page.parts]  # those also give the flags of scripts
    assert {flag for page in pages for flag in re.findall(r"(?<=[` ])--[a-z][\w-]*", prose(page))} - known == set()


def test_which_method_leads_to_every_page_about_a_method():
    menu = (ROOT / "mkdocs.yml").read_text().partition("- One dense series:")[2].partition("- Look it up:")[0]
    pages, choosing = re.findall(r"[\w-]+\.md", menu), prose(ROOT / "docs/choosing.md")
    assert len(pages) >= 30
    assert [page for page in pages if f"]({page}" not in choosing] == []


def test_every_public_name_has_a_docstring():
    assert [name for name in gm.__all__ if name != "__version__" and not getattr(gm, name).__doc__] == []


def test_links_lead_somewhere():
    broken = []
    for page in PAGES:
        outside_code = re.sub(r"`[^`]*`", "", prose(page))
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", outside_code):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []
