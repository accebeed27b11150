PYTHON ?= python3
BIN := .venv/bin
LOWEST ?= build/lowest

.PHONY: demo test lint bench bench-quick docs mpi-env test-lowest test-mpi test-slurm bench-mpi

demo: .venv/.installed
	$(BIN)/qlbig demo

# Two workers with two threads each would fight for two cores. Compiling first spares every subprocess that work.
test: .venv/.installed-test
	$(BIN)/python -m compileall -q qlbig
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist worksteal

# Each lower bound from `dependencies` to the extra `slurm` becomes a pin. The oldest Python has wheels for them all.
test-lowest:
	$(PYTHON) -m venv $(LOWEST)
	sed -n '/^dependencies/,/^slurm/p' pyproject.toml | grep -oE '[a-z0-9_-]+>=[0-9.]+' | sed 's/>=/==/' >$(LOWEST)/pins
	$(LOWEST)/bin/python -m pip install --quiet --no-compile --constraint $(LOWEST)/pins --editable ".[test]"
	$(LOWEST)/bin/python -m pytest $(ARGS)

lint: .venv/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy qlbig
	$(BIN)/lint-imports --no-cache --no-logo

bench: .venv/.installed-bench
	$(BIN)/python -m bench $(ARGS)

bench-quick: .venv/.installed-bench
	$(BIN)/python -m bench --quick
	for name in paper estimators nonlinear batch control control_models riccati readers implicit variances descriptor; do $(BIN)/python -m bench.$$name --quick || exit; done

docs: .venv/.installed-docs
	$(BIN)/mkdocs build --strict

mpi-env:
	@PYTHON=$(PYTHON) scripts/mpi-env.sh

test-mpi:
	environment=$$(PYTHON=$(PYTHON) scripts/mpi-env.sh) && \
		QLBIG_REQUIRE_MPI=1 "$$environment/bin/python" -m pytest tests/distributed

test-slurm: .venv/.installed-test
	scripts/slurm-run.sh $(BIN)/python -m pytest tests/sweep/test_slurm.py

bench-mpi: .venv/.installed
	environment=$$(PYTHON=$(PYTHON) scripts/mpi-env.sh) && "$$environment/bin/python" -m bench.mpi $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

.venv/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@
