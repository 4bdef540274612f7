PYTHON ?= python3
LOWEST ?= .venv-lowest
PYTEST_ARGS ?= -n auto --maxprocesses 4
BIN := .venv/bin

.PHONY: demo test test-lowest lint docs benchmarks

demo: .venv/.installed
	$(BIN)/kkt-auction solve problems/heat_limit.py
	$(BIN)/kkt-auction duals problems/heat_limit.py

test: .venv/.installed-dev
	$(BIN)/python -m pytest -q $(PYTEST_ARGS)

test-lowest: $(LOWEST)/.installed-lowest
	$(LOWEST)/bin/python -m pytest -q $(PYTEST_ARGS)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy --strict
	$(BIN)/python docs/check_docstrings.py

docs: .venv/.installed-docs
	$(BIN)/sphinx-build -W --keep-going -q docs build/site

benchmarks: .venv/.installed
	$(BIN)/python -m pip install -q -e ".[benchmarks]"
	$(BIN)/python -m benchmarks $(if $(DATA),--data $(DATA))

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@ .venv/.installed

.venv/.installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[docs]"
	touch $@ .venv/.installed

$(LOWEST)/.installed-lowest: pyproject.toml tests/lowest_versions.py
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python tests/lowest_versions.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/python -m pip install -q -c $(LOWEST)/constraints.txt -e ".[dev]"
	touch $@
