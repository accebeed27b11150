PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench bench-quick docs mpi-env test-mpi test-slurm bench-mpi

demo: .venv/.installed
	$(BIN)/qlbig demo

test: .venv/.installed-test
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal

lint: .venv/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy qlbig
	$(BIN)/lint-imports --no-cache --no-logo

bench: .venv/.installed-bench
	$(BIN)/python -m bench $(ARGS)

bench-quick: .venv/.installed-bench
	$(BIN)/python -m bench --quick
	for name in paper estimators nonlinear batch control; do $(BIN)/python -m bench.$$name --quick || exit; done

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
