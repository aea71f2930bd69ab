# Every target sets up its environment first. PYTHON names the interpreter that creates it (3.11 or later).
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo docs test test-slow test-lowest generated bench

demo: .venv/plot.installed
	$(BIN)/python -m examples.demo

test: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy codegen
	$(BIN)/pytest -n 2 -m "not slow"

docs: .venv/docs.installed
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs

test-slow: .venv/dev.installed
	$(BIN)/pytest -n 2 -m slow

# Each "name>=version" of pyproject.toml, installed as name==version. Those releases need
# PYTHON to be 3.11 or 3.12. Matplotlib 3.8 calls names that pyparsing 3.3 warns about.
LOWEST := build/lowest
FLOORS = $(shell sed -n 's/.*"\([a-z][a-z0-9-]*\)>=\([0-9.]*\)".*/\1==\2/p' pyproject.toml)

test-lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/pip install --quiet --disable-pip-version-check --only-binary :all: \
		--editable '.[dev]' 'pyparsing<3.3' $(filter-out setuptools==%,$(FLOORS))
	$(LOWEST)/bin/pytest -n 2

generated: .venv/dev.installed
	$(BIN)/python -m examples.refresh

bench: .venv/bench.installed
	$(BIN)/python -m benchmarks.peers

# pip comes last in a new environment, so an interrupted one is created again.
$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/plot.installed .venv/dev.installed .venv/docs.installed .venv/bench.installed: .venv/%.installed: pyproject.toml | $(BIN)/pip
	$(PIP) --editable '.[$*]'
	@touch $@
