PYTHON ?= python3
BIN := .venv/bin
PYTEST := -m pytest -q -n auto $(ARGS)

NEWEST_PYTHON := 3.14
LOWEST_PYTHON := $(shell sed -n 's/^requires-python = ">=\(.*\)"/\1/p' pyproject.toml)
# Where test-newest and test-lowest keep their environments. Several clones may share one folder.
ENVS ?= .venvs
UV := $(ENVS)/uv/bin/uv

.PHONY: demo test test-newest test-lowest lint docs clean

demo: .venv/.run
	$(BIN)/loopwright study two-reactor --out results/two-reactor

test: .venv/.dev
	$(BIN)/python $(PYTEST)

test-newest: $(UV)
	$(call test-with,newest,$(NEWEST_PYTHON),highest)

test-lowest: $(UV)
	$(call test-with,lowest,$(LOWEST_PYTHON),lowest-direct)

# Takes the environment's name, the version of Python, and which versions of the dependencies to choose.
define test-with
	python=$$(.ci/find-python $(2) $(ENVS)/python$(2)) && $(UV) venv -q --allow-existing --python "$$python" $(ENVS)/$(1)
	$(UV) pip install -q --python $(ENVS)/$(1) --upgrade --resolution $(3) \
		--only-binary :all: --no-binary loopwright --editable ".[test]"
	$(ENVS)/$(1)/bin/python $(PYTEST)
endef

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.dev
	$(BIN)/mkdocs build --strict

clean:
	rm -rf .venv .venvs results site

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@

$(UV):
	$(PYTHON) -m venv $(ENVS)/uv
	$(ENVS)/uv/bin/python -m pip install -q uv
