PYTHON ?= python3
DEVICE ?= cpu
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
CORE := tests/released tests/full/test_solve.py tests/reduced tests/reduction tests/files

.PHONY: demo test test-long test-lowest lint paper bench

demo: .venv/.base
	$(BIN)/torchpod run brusselator --device $(DEVICE) --logdir logs

test: .venv/.test
	$(BIN)/pytest --quiet --numprocesses 2 --dist loadgroup

test-long: .venv/.test
	$(BIN)/pytest --quiet --numprocesses 2 --dist loadgroup -m long

# In an environment of its own. uv chooses the versions, which pip cannot.
test-lowest: | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv/lowest
	$(BIN)/uv pip install --quiet --python .venv/lowest --resolution lowest-direct --requirements pyproject.toml --extra dask
	$(BIN)/uv pip install --quiet --python .venv/lowest hypothesis pytest pytest-xdist vtk
	.venv/lowest/bin/python -m pytest --quiet --numprocesses 2 --dist loadgroup $(CORE)

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

paper: .venv/.base
	$(BIN)/python scripts/reproduce_paper.py --device $(DEVICE)

# The peers get the BLAS kernels that suit this processor, whatever the environment pins.
bench: .venv/.bench
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m scripts.bench --device $(DEVICE) $(PARTS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/.test: .venv/.base
	$(INSTALL) '.[test,dask]'
	touch $@

.venv/.bench: .venv/.base
	$(INSTALL) '.[bench,dask]'
	$(BIN)/python -m pip install --quiet --constraint constraints.txt numbalsoda \
		|| echo 'numbalsoda did not build, and is left out. It needs cmake and gfortran.'
	touch $@
