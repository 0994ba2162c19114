PYTHON ?= python3
BIN := .venv/bin
EXTRAS := $(filter-out requirements-gpu.txt,$(wildcard requirements-*.txt))

.PHONY: demo test lint

demo: .venv/installed
	$(BIN)/blr-keras demo

test: .venv/installed-dev
	$(BIN)/python -m pytest -n 2 --dist worksteal

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-logo
	$(BIN)/mypy

.venv/installed: requirements.txt setup.py
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-dev: .venv/installed $(EXTRAS)
	$(BIN)/pip install --quiet $(addprefix --requirement ,$(EXTRAS))
	$(BIN)/pip install --quiet --no-deps vos-benchmark==0.1.0
	touch $@
