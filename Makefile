PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt

.PHONY: demo test lowest paper bench

demo: $(VENV)/.run
	$(BIN)/fktorch train disk-dirichlet --out runs/demo --overwrite

test: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python -m compileall -q fktorch
	$(BIN)/pytest -n 2 --dist worksteal

# The tests, with every dependency at its lower bound. On Linux that torch comes with CUDA, of 5 GB.
lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) tests/lowest.py > .venv-lowest/constraints.txt
	.venv-lowest/bin/pip install --quiet --constraint .venv-lowest/constraints.txt --editable ".[test]"
	.venv-lowest/bin/python -m compileall -q fktorch
	.venv-lowest/bin/pytest -n 2 --dist worksteal

# torch goes in first and alone, so that no other package picks its version.
$(VENV)/.run: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(INSTALL) torch
	$(INSTALL) --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.run
	$(INSTALL) --editable ".[dev]"
	touch $@

paper: $(VENV)/.run
	$(BIN)/python -m experiments.paper

bench: $(VENV)/.run
	$(INSTALL) --editable ".[bench]"
	$(BIN)/python -m experiments.benchmarks.accuracy
