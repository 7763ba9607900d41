# Each target first creates the environment. For another interpreter or folder:
#   make test PYTHON=python3.12 VENV=.venv-3.12
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-all test-bounds test-lowest lint docs benchmarks

demo: $(VENV)/with-river
	$(BIN)/python examples/green_river.py

PYTEST = $(BIN)/python -m pytest -n auto --dist worksteal
test: $(VENV)/with-test
	$(PYTEST) -m "not long" $(PYTEST_ARGS)

test-all: test
	$(PYTEST) -m long $(PYTEST_ARGS)

# Between them, these tests reach every compiled loop. One process, so that it compiles once.
test-bounds: $(VENV)/with-test
	PYMC_INVERSE_CHECK_BOUNDS=1 $(BIN)/python -m pytest tests/compiled/test_numerics.py \
		tests/compiled/test_sizes.py $(PYTEST_ARGS)

# The oldest releases that pyproject.toml allows. PYTHON must be 3.11, which they have wheels for.
LOWEST = .venv-lowest/bin
test-lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	$(LOWEST)/python -m pip install --quiet uv
	$(LOWEST)/uv pip install --python $(LOWEST)/python --resolution lowest-direct --editable .
	$(LOWEST)/uv pip install --python $(LOWEST)/python hypothesis polars pyarrow pytest
	$(LOWEST)/python -m pytest tests/test_dependencies.py tests/test_release_0_1.py tests/tables \
		tests/problem/test_tables.py tests/problem/test_problem.py $(PYTEST_ARGS)

lint: $(VENV)/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/with-docs
	$(BIN)/python docs/run_code.py
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m sphinx -W --keep-going docs docs/_build/html

BENCHMARKS = sampler waits ablation costs impala calibration misfit findings studies screen \
	amplitudes designs fewer_runs first_tries wide_boxes campaigns queues tails fleet
benchmarks: $(VENV)/with-benchmarks
	for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name || exit 1; done

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[$*]'
	touch $@
