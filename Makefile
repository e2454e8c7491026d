PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
TIER ?= quick

.PHONY: bench demo test lint stress

demo: $(VENV)/.installed
	$(BIN)/python examples/demo.py

test: $(VENV)/.installed-dev
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m pytest -q -n 2

stress: $(VENV)/.installed-dev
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

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@
