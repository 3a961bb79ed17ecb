# Each target runs in $(VENV)-EXTRA, an environment that holds one extra of pyproject.toml and
# nothing else. JAX='jax[cuda13]' or JAX='jax==0.11.2' installs that JAX there.
PYTHON ?= python3
VENV ?= .venv
WORKERS ?= 2
BIN = $(abspath $(<D))/bin
PYTEST = $(BIN)/python -m pytest -q -n $(WORKERS) --dist loadfile --no-loadscope-reorder \
	$(if $(CASES),--cases $(CASES)) $(if $(DEVICE),--device)

# The TPU and GPU compilers need Python 3.12 or later. libtpu would look for a cloud's metadata
# service without these variables, so it also runs without a network where that is allowed.
# TPU= leaves that compiler out, for where libtpu cannot be installed.
NEW_PYTHON ?= python3.13
TPU ?= yes
OFFLINE = JAX_PLATFORMS=cpu TPU_SKIP_MDS_QUERY=1 TPU_ACCELERATOR_TYPE=v5litepod-4 \
	TPU_WORKER_HOSTNAMES=localhost TPU_WORKER_ID=0 \
	$(shell unshare -n true 2>/dev/null && echo unshare -n) $(BIN)/python

# CI runs the first targets. The others take too long, so `make imports` checks their imports.
RUN := demo device test test-slow test-compilers lint site
LONG := pictures benchmark tables estimates paper notebooks
.PHONY: $(RUN) $(LONG) imports $(LONG:%=imports-%) always
.DEFAULT_GOAL := demo

demo device paper imports-paper: $(VENV)-demo/.installed
test test-slow: $(VENV)-test/.installed
pictures imports-pictures notebooks imports-notebooks: $(VENV)-test/.installed
benchmark imports-benchmark tables imports-tables: $(VENV)-benchmark/.installed
test-compilers estimates: $(VENV)-compilers/$(if $(TPU),.with-tpu,.installed)
imports-estimates: $(VENV)-compilers/.installed
benchmark: $(VENV)-adelie/.installed
lint: $(VENV)-lint/.installed
site: $(VENV)-docs/.installed

demo:
	$(BIN)/python examples/demo.py

device:
	$(BIN)/python -m benchmarks.device $(ARGS)

test:
	$(PYTEST) -m "not slow"

test-slow:
	$(PYTEST) -m slow

test-compilers:
	$(OFFLINE) -m pytest -q --noconftest tests/compilers $(if $(TPU),,-k "not TPU")

lint:
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

site:
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

pictures:
	for page in docs/tutorial.md docs/jobs/*.md; do \
		sed -n '/^```python/,/^```$$/{/^```/!p;}' $$page \
		| (cd docs/pictures && $(BIN)/python) || exit; \
	done
	cd docs/pictures && $(BIN)/python ../../examples/tune_variation.py

benchmark:
	ADELIE_PYTHON=$(abspath $(VENV)-adelie)/bin/python \
		$(BIN)/python -m benchmarks $(if $(DATA),--data $(DATA))

tables:
	$(BIN)/python -m benchmarks.report

estimates:
	$(OFFLINE) -m benchmarks.accelerators $(if $(TPU),,--devices H100) $(ARGS)

paper:
	$(BIN)/python -m benchmarks.paper

notebooks:
	$(BIN)/jupyter execute --inplace notebooks/*.ipynb

imports: $(LONG:%=imports-%)

imports-pictures:
	$(BIN)/python .ci/imports.py docs/tutorial.md docs/jobs/*.md examples/tune_variation.py

imports-benchmark:
	$(BIN)/python .ci/imports.py $(filter-out %/compatibility.py,$(wildcard benchmarks/*.py))

imports-tables:
	$(BIN)/python .ci/imports.py benchmarks/report.py

imports-estimates:
	$(OFFLINE) .ci/imports.py benchmarks/accelerators/*.py benchmarks/lasso_problems.py

imports-paper:
	$(BIN)/python .ci/imports.py benchmarks/paper/*.py

imports-notebooks:
	$(BIN)/python .ci/imports.py notebooks/*.ipynb
	$(BIN)/jupyter execute --version

# Python compiles the few modules that are imported, which is quicker than pip compiling all.
unexport PYTHONDONTWRITEBYTECODE
$(VENV)-compilers/.installed: override PYTHON = $(NEW_PYTHON)
$(VENV)-%/.installed: pyproject.toml $(if $(JAX),always)
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --no-compile --editable ".[$*]" $(if $(JAX),"$(JAX)")
	touch $@

# adelie needs NumPy 1, which JAX does not take.
$(VENV)-adelie/.installed:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --no-compile adelie
	touch $@

$(VENV)-compilers/.with-tpu: $(VENV)-compilers/.installed
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[tpu-compiler]"
	touch $@
