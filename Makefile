PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint notebooks wheel docs

# Simulate the paper's set-up and draw its figure in results/.
demo: $(VENV)/.base
	$(BIN)/otfs-jax ber

test: $(VENV)/.test
	$(BIN)/pytest -q -n 2 --dist loadfile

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

# Write docs/api.md from the docstrings.
docs: $(VENV)/.base
	$(BIN)/python docs/make_api.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.test $(VENV)/.dev: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[$*]'
	touch $@
