PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet
PYTEST := -m pytest --numprocesses=auto --maxprocesses=4 --dist=loadfile $(PYTEST_ARGS)
BENCHMARKS := $(filter-out __init__ against,$(basename $(notdir $(wildcard simulations/benchmarks/*.py))))

.PHONY: demo test test-lowest lint benchmarks docs examples

$(BIN)/python:
	$(PYTHON) -m venv .venv

# Python compiles the modules that it imports, and keeps them. Compiling all the others too would double the wait.
# uv installs several times faster than pip, but does not read pip's settings, so pip takes over if it fails.
unexport PYTHONDONTWRITEBYTECODE
.venv/runnable: pyproject.toml | $(BIN)/python
	$(INSTALL) uv && $(BIN)/uv pip install --quiet --python .venv --editable . || $(INSTALL) --no-compile --editable .
	touch $@

.venv/installed: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable ".[dev]"
	touch .venv/runnable $@

# pip cannot choose the lowest versions, so this uses uv.
.venv-lowest/installed: pyproject.toml
	$(PYTHON) -m venv --clear .venv-lowest
	.venv-lowest/bin/python -m pip install --quiet uv
	.venv-lowest/bin/uv pip install --python .venv-lowest --resolution lowest-direct --editable ".[test]"
	touch $@

demo: .venv/runnable
	$(BIN)/gradmatch demo --out demo

test: .venv/installed
	$(BIN)/python $(PYTEST)

test-lowest: .venv-lowest/installed
	.venv-lowest/bin/python $(PYTEST)

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmarks: .venv/installed
	$(INSTALL) --editable ".[benchmarks]"
	for name in $(BENCHMARKS); do $(BIN)/python -m simulations.benchmarks.$$name || exit 1; done

docs: | $(BIN)/python
	$(INSTALL) --editable ".[docs]"
	$(BIN)/mkdocs build

examples: .venv/installed
	$(BIN)/python $(PYTEST) --dist=load tests/manual_examples.py
