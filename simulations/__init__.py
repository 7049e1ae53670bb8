"""The scripts that make every measured figure and picture in the manual."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
