PYTHON ?= python3
VENV ?= .venv
# Options for installing torch, such as "--index-url https://download.pytorch.org/whl/cpu".
TORCH ?=
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
# The pinned torch has wheels for these versions of Python.
SUITABLE := -c "import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 15))"

QUICK := $(addprefix tests/, cli equations formulas geometry io measures models problems walks test_api.py) \
	$(addprefix tests/training/test_, folder.py honesty.py ladder.py own_trainer.py signals.py)

.PHONY: demo quick test lint docs lowest paper bench

demo: $(VENV)/.run
	$(BIN)/fktorch train experiments/problems/plate.yaml --out runs/demo --overwrite

quick: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist worksteal $(QUICK)

test: lint docs
	$(BIN)/python -m compileall -q fktorch
	$(BIN)/pytest -n 2 --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

# The tests, with every dependency at its lower bound. On Linux that torch comes with CUDA.
lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) tests/lowest.py > .venv-lowest/constraints.txt
	.venv-lowest/bin/pip install --quiet --constraint .venv-lowest/constraints.txt --editable ".[test]"
	.venv-lowest/bin/python -m compileall -q fktorch
	.venv-lowest/bin/pytest -n 2 --dist worksteal

# torch goes in first and alone, so that no other package picks its version.
$(VENV)/.run: pyproject.toml constraints.txt
	@if ! $(BIN)/python $(SUITABLE) 2>/dev/null; then \
		$(PYTHON) $(SUITABLE) || { \
			echo "error: this needs Python 3.11 to 3.14, but $(PYTHON) is $$($(PYTHON) --version 2>&1)." \
				"Name another, as in: make demo PYTHON=python3.12" >&2; exit 1; }; \
		if test -f $(VENV)/pyvenv.cfg; then \
			echo "$(VENV) has an unsuitable Python, so it is moved aside."; mv $(VENV) $(VENV).old-$$$$; \
		fi; \
		$(PYTHON) -m venv $(VENV); \
	fi
	@$(BIN)/python -m pip --version >/dev/null 2>&1 || $(BIN)/python -m ensurepip
	@echo "Installing torch into $(VENV). On Linux it comes with about 3 GB of CUDA, unless TORCH says otherwise."
	$(INSTALL) $(TORCH) torch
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
