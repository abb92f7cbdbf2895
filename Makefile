PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-all test-slow test-exact lint notebooks wheel lowest docs

# Simulate the paper's set-up and draw its figure in results/.
demo: $(VENV)/.base
	$(BIN)/otfs-jax ber

test: $(VENV)/.test
	$(BIN)/pytest -q -n 2 --dist loadfile -m 'not slow' $(TESTS)

test-all: test test-slow test-exact

# Several processes, gradients of whole receivers, and the like.
test-slow: $(VENV)/.test
	$(BIN)/pytest -q -n 2 -m slow --timeout 600

# The tests of exactness again, compiled with the flags that users have.
test-exact: $(VENV)/.test
	$(BIN)/pytest -q -n 2 -m 'exact and not slow' --default-xla-flags

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

# Run the notebooks. With SAVE=--save, store their new outputs too.
notebooks: $(VENV)/.dev
	$(BIN)/python .ci/notebooks.py $(SAVE)

# Build the wheel, and run the command from it in a clean environment.
wheel: $(VENV)/.dev
	bash .ci/wheel $(BIN)/python

# Install the lowest versions that pyproject.toml allows, and run the command with them.
lowest: $(BIN)/python
	bash .ci/lowest $(BIN)/python

# Build the manual in site/. A broken link or anchor fails. `.venv/bin/mkdocs serve` shows it.
docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.test $(VENV)/.docs $(VENV)/.dev: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[$*]'
	touch $@
