PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet
# uv takes a third of the time, but does not read pip's settings for a mirror.
INSTALL = $(BIN)/uv pip install --quiet --python $(VENV) $(1) || $(PIP) --no-compile $(1)
DEV := .[test,lint,docs,bench]
OLDEST := .venv-oldest
PYTEST := python -m pytest --dist loadfile --no-loadscope-reorder
TYPES := types-linux types-darwin types-win32
TESTS := test test-slow test-oldest test-s3

.DEFAULT_GOAL := demo
.PHONY: demo $(TESTS) $(TYPES) s3-server lint docs bench compare

$(TESTS): export OPENBLAS_NUM_THREADS := 1
# The tests start hundreds of processes, which should not each compile the package again.
$(TESTS): export PYTHONDONTWRITEBYTECODE :=

demo: $(VENV)/.base
	$(BIN)/rebk demo

test: $(VENV)/.dev
	$(BIN)/$(PYTEST) -n 2 -m "not slow" $(ARGS)

# These spend much of their time waiting for other processes.
test-slow: $(VENV)/.dev
	$(BIN)/$(PYTEST) -n 3 -m slow $(ARGS)

test-oldest: $(OLDEST)/.pinned
	$(OLDEST)/bin/$(PYTEST) -n 3 $(ARGS)

# Both need SeaweedFS's `weed` on PATH: conda install -c conda-forge seaweedfs
s3-server: $(VENV)/.dev
	$(BIN)/python -m tests.remote.seaweed

test-s3: $(VENV)/.dev
	$(BIN)/python -m pytest -m s3 --s3=seaweed $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(MAKE) --no-print-directory -j3 $(TYPES)
	$(BIN)/lint-imports

# Between systems only the standard library differs, and the other libraries take most of the time.
types-darwin types-win32: MYPY := --no-site-packages --no-warn-unused-ignores
$(TYPES): types-%:
	$(BIN)/mypy --platform $* --cache-dir .mypy_cache/$* $(MYPY)

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks $(ARGS)

# make compare COMMIT=9a8d25d ARGS="speed hard"
compare: $(VENV)/.dev
	$(BIN)/python -m benchmarks --against $(COMMIT) --no-peers $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
	$(PIP) --upgrade pip

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(PIP) --editable .
	touch $@

# s3fs pins botocore. Told the boto3 that matches it, the resolver need not try each newer one.
$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(PIP) uv
	$(call INSTALL,--editable ".[s3]")
	$(call INSTALL,--editable "$(DEV)" \
		"boto3==$$($(BIN)/python -c 'import botocore; print(botocore.__version__)')")
	touch $@

# Pins, so that bounds which do not go together fail. uv finds test tools that suit them in seconds.
$(OLDEST)/.pinned: pyproject.toml .ci/oldest.py
	$(PYTHON) -m venv --clear $(OLDEST)
	$(OLDEST)/bin/python .ci/oldest.py > $(OLDEST)/pins.txt
	$(OLDEST)/bin/python -m pip install --quiet uv
	$(OLDEST)/bin/uv pip install --quiet --python $(OLDEST) --constraint $(OLDEST)/pins.txt \
		--editable ".[test]"
	touch $@
