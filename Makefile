PYTHON ?= python3
COLAB_PYTHON ?= python3.13
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-src test-slow test-all lint docs notebooks wheel benchmarks reproduce accelerator

demo: $(VENV)/.cli
	$(BIN)/optax-vr compare $(if $(DATA),"$(DATA)")

PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

test: $(VENV)/.test
	$(PYTEST) -m "not slow"

test-src: $(VENV)/.test
	$(PYTEST) tests/src

test-slow: $(VENV)/.test
	$(PYTEST) -m slow

test-all: test test-slow

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.cli
	$(BIN)/python docs/make_api.py

notebooks:
	$(COLAB_PYTHON) notebooks/remake.py

wheel: $(BIN)/python
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir dist .

benchmarks: $(VENV)/.benchmark
	for name in distance_rule many_rows against_scipy first_calls overhead against_nemos nemos_glm constraints derivatives \
			default_method ablations raw_problems truthful_stopping linear_peers cross_validation \
			scaling loading networks; do \
		$(BIN)/python benchmarks/$$name.py || exit 1; done
	$(BIN)/python benchmarks/truthful_stopping.py --call auto_svrg
	$(BIN)/python benchmarks/truthful_stopping.py --call auto_svrg --blocks
	$(BIN)/python benchmarks/truthful_stopping.py --jit
	for jit in "" --jit; do \
		$(BIN)/python benchmarks/truthful_stopping.py $$jit --kind other --problems 900 && \
		$(BIN)/python benchmarks/truthful_stopping.py $$jit --kind wide --problems 24 || exit 1; done

# It installs nothing, because JAX's build for your accelerator must be the one that runs.
accelerator:
	PYTHONPATH=. $(PYTHON) benchmarks/accelerator.py

reproduce: $(VENV)/.cli
	$(BIN)/python benchmarks/reproduce.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Installs the project with one extra.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
