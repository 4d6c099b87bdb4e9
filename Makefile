PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: test test-oldest lint demo

test: $(VENV)/.test
	$(BIN)/pytest -n 2

# The same, with each dependency at its lower bound. Python 3.11 has wheels of them all.
test-oldest:
	mkdir -p $(VENV)/oldest
	sed -nE '/^test =/q; s/.*"([a-z0-9-]+)(\[.*\])?>=([0-9.]+).*/\1==\3/p' pyproject.toml \
	    > $(VENV)/oldest/bounds.txt
	$(MAKE) test VENV=$(VENV)/oldest BOUNDS="--constraint $(VENV)/oldest/bounds.txt"

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

demo: $(VENV)/.run
	$(BIN)/hmtree demo

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.test: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet $(BOUNDS) --editable ".[test]"
	for v in 1.4 1.5 2.0; do \
	    $(BIN)/pip install --quiet --no-deps --upgrade --target $(VENV)/duckdb-$$v "duckdb==$$v.*" || exit; \
	done
	touch $@

$(VENV)/.run: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@
