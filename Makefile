PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
TIER ?= quick
OLDEST ?= .venv-oldest
OPENMPI ?= .venv-openmpi
PYTEST_FLAGS ?= -n 2

.PHONY: bench demo test test-oldest test-openmpi lint stress

demo: $(VENV)/.installed
	$(BIN)/python examples/demo.py

test: $(VENV)/.installed-dev
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m pytest -q $(PYTEST_FLAGS)

# With every package that has a floor in pyproject.toml at that floor.
test-oldest: $(OLDEST)/.installed
	PATH="$(abspath $(OLDEST))/bin:$$PATH" $(OLDEST)/bin/python -m pytest -q $(PYTEST_FLAGS)

# `make test` has MPICH. OPENMPI may name an installation; else micromamba makes one.
test-openmpi: $(VENV)/.installed-dev $(OPENMPI)/bin/mpirun
	MPIRUN=$(abspath $(OPENMPI))/bin/mpirun MPI4PY_LIBMPI=$(abspath $(OPENMPI))/lib \
		OMPI_MCA_pml=ob1 OMPI_MCA_btl=self,sm $(BIN)/python -m pytest -q tests/distributed

stress: $(VENV)/.installed-dev
	$(BIN)/python -m pip install -q -e ".[stress]"
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m pytest -q tests/stress

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

# The site is built even if a benchmark fails, to show which one did.
bench: $(VENV)/.installed-dev
	$(BIN)/asv machine --yes > /dev/null
	BENCH_TIER=$(TIER) $(BIN)/asv run --show-stderr --environment existing:$(abspath $(BIN))/python \
		--set-commit-hash $$(git rev-parse HEAD) $(ASV_FLAGS); \
		status=$$?; $(BIN)/asv publish && exit $$status
	@echo "To see the site: $(BIN)/asv preview"

$(OPENMPI)/bin/mpirun:
	micromamba create -q -y -p $(abspath $(OPENMPI)) -c conda-forge openmpi

$(OLDEST)/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(OLDEST)
	grep -o '"[a-z][[:alnum:]_-]*>=[0-9.]*"' pyproject.toml | tr -d '"' | sed 's/>=/==/' > $(OLDEST)/floors
	$(OLDEST)/bin/python -m pip install -q --no-compile -c $(OLDEST)/floors -e ".[dev]"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@
