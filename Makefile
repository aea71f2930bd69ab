# Every target sets up .venv first. PYTHON names the interpreter that creates it (3.11 or later).
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo test generated bench

demo: .venv/plot.installed
	$(BIN)/python -m examples.demo

test: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy codegen
	$(BIN)/pytest -n 2

generated: .venv/dev.installed
	$(BIN)/python -m examples.refresh

bench: .venv/bench.installed
	$(BIN)/python -m benchmarks.peers

# pip comes last in a new environment, so an interrupted one is created again.
$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/plot.installed .venv/dev.installed .venv/bench.installed: .venv/%.installed: pyproject.toml | $(BIN)/pip
	$(PIP) --editable '.[$*]'
	@touch $@
