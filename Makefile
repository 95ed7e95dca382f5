PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The pure core, and one user's path through it.
QUICK := tests/priors tests/kernels tests/model tests/problems \
	$(addprefix tests/cli/test_,commands.py layouts.py screening.py tables.py) \
	$(addprefix tests/emulator/test_,integration.py prediction.py selection.py sensitivity.py \
		summary.py validation.py) \
	tests/design/test_space_filling.py tests/inference/test_descent.py tests/inputs/test_region.py \
	tests/study/test_ledger.py tests/test_layout.py tests/test_public_names.py
PYTEST := $(BIN)/python -m pytest -n 2 --dist loadfile -q

.PHONY: demo test test-rest test-slow lint docs scorecard benchmarks

demo: $(VENV)/.installed
	$(BIN)/jgp fit jgp/problems/tables/methane.csv --output y

test: $(VENV)/.installed-dev
	$(PYTEST) -m "not slow" $(or $(TESTS),$(QUICK))

test-rest: $(VENV)/.installed-dev
	$(PYTEST) -m "not slow" $(addprefix --ignore=,$(QUICK))

# Some run a GPU's batches, which can hang JAX 0.10 on two threads. See "Cores" in docs/jax.md.
test-slow: $(VENV)/.installed-dev
	PJRT_NPROC=8 $(PYTEST) -m slow $(TESTS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-docs
	$(BIN)/mkdocs build --strict

# The default beside scikit-learn and the last release. DATA is a folder of real runs, and SEED draws
# the fresh functions. It wants an idle machine.
scorecard: $(VENV)/.installed-dev
	$(BIN)/python benchmarks/scorecard.py $(if $(DATA),--data "$(DATA)") $(if $(SEED),--seed $(SEED))

# Every other timed benchmark, with its peers. It wants an idle machine.
benchmarks: $(VENV)/.installed-bench
	for name in likelihood mode sampling cold growth many_runs design study "integration speed" prediction; do \
		set -- $$name; $(BIN)/python benchmarks/$$1.py $$2 || exit; \
	done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
