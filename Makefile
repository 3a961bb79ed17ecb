# Each target sets up the environment that it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n 2 --dist loadfile --no-loadscope-reorder $(if $(CASES),--cases $(CASES))

# The TPU and GPU compilers need Python 3.12 or later. libtpu would look for a cloud's metadata
# service without these variables, so it also runs without a network where that is allowed.
NEW_PYTHON ?= python3.13
COMPILERS := .venv-compilers
OFFLINE = JAX_PLATFORMS=cpu TPU_SKIP_MDS_QUERY=1 TPU_ACCELERATOR_TYPE=v5litepod-4 \
	TPU_WORKER_HOSTNAMES=localhost TPU_WORKER_ID=0 \
	$(shell unshare -n true 2>/dev/null && echo unshare -n) $(COMPILERS)/bin/python

.PHONY: demo test test-slow test-compilers lint site pictures benchmark tables estimates paper notebooks

demo: $(VENV)/.with-sklearn
	$(BIN)/python examples/demo.py

test: $(VENV)/.with-test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.with-test
	$(PYTEST) -m slow

test-compilers: $(COMPILERS)/.installed
	$(OFFLINE) -m pytest -q --noconftest tests/compilers

lint: $(VENV)/.with-lint $(VENV)/.with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

site: $(VENV)/.with-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

pictures: $(VENV)/.with-test
	for page in docs/tutorial.md docs/jobs/*.md; do \
		sed -n '/^```python/,/^```$$/{/^```/!p;}' $$page \
		| (cd docs/pictures && $(abspath $(BIN))/python) || exit; \
	done
	cd docs/pictures && $(abspath $(BIN))/python ../../examples/tune_variation.py

benchmark: $(VENV)/.with-benchmark
	$(BIN)/python -m benchmarks $(if $(DATA),--data $(DATA))

tables: $(VENV)/.with-test
	$(BIN)/python -m benchmarks.report

estimates: $(COMPILERS)/.installed
	$(OFFLINE) -m benchmarks.accelerators $(ARGS)

paper: $(VENV)/.with-sklearn
	$(BIN)/python -m benchmarks.paper

notebooks: $(VENV)/.with-test $(VENV)/.with-benchmark
	$(BIN)/jupyter execute --inplace notebooks/*.ipynb

$(COMPILERS)/.installed: pyproject.toml
	$(NEW_PYTHON) -m venv $(COMPILERS)
	$(COMPILERS)/bin/python -m pip install --quiet --editable ".[compilers]"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
