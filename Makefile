PYTHON ?= python3
VENV ?= .venv
OUT ?= out
BIN = $(VENV)/bin

.PHONY: demo paper test lint fast bench

demo: $(VENV)/has-core
	$(BIN)/rlwsweep run sweeps/maxwellian.toml --store $(OUT)/maxwellian.zarr
	$(BIN)/rlwsweep report $(OUT)/maxwellian.zarr -o $(OUT)/maxwellian.html

paper: $(VENV)/has-core
	$(BIN)/rlwsweep paper $(OUT)/paper

test: $(VENV)/has-test
	@$(BIN)/python -m compileall -q rlwsweep  # else, where bytecode is not cached, each test process does it
	$(BIN)/pytest -n 3 --dist loadgroup $(PYTEST_ARGS)

lint: $(VENV)/has-lint $(VENV)/has-fast
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

fast: $(VENV)/has-fast

bench: $(VENV)/has-bench $(VENV)/has-fast $(VENV)/has-test
	$(BIN)/python -m benchmarks $(BENCH)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	@touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[$*]"
	@touch $@ $(VENV)/has-core
