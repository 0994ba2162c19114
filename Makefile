PYTHON ?= python3
BIN := .venv/bin
EXTRAS := $(filter-out requirements-gpu.txt,$(wildcard requirements-*.txt))

.PHONY: demo test test-gpu test-gpu-stand-in lint check-plugin

demo: .venv/installed
	$(BIN)/blr-keras demo

test: .venv/installed-dev
	$(BIN)/python -m pytest -n 2 --dist worksteal

# The CUDA libraries take gigabytes, so they are installed only beside a driver.
test-gpu: .venv/installed-dev $(if $(shell command -v nvidia-smi),.venv/installed-gpu)
	$(BIN)/python -m tests.gpu

# XLA is slow on a CPU, so of the conformance suite this takes only the whole model.
test-gpu-stand-in: .venv/installed-dev
	$(BIN)/python -m tests.gpu --stand_in -k "(Segmenter and not two_devices) or checks"

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-logo
	$(BIN)/mypy

# napari's own check of the plugin, as a wheel installs it.
check-plugin: .venv/installed-dev
	rm -rf build
	$(BIN)/pip wheel --quiet --no-deps --wheel-dir build/wheel .
	$(BIN)/pip install --quiet --no-deps --no-compile --target build/installed build/wheel/*.whl
	cd build/installed && PYTHONPATH=. $(abspath $(BIN))/npe2 validate --imports --debug blr-keras
	rm -rf build

.venv/installed: requirements.txt setup.py
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-dev: .venv/installed $(EXTRAS)
	$(BIN)/pip install --quiet $(addprefix --requirement ,$(EXTRAS))
	$(BIN)/pip install --quiet --no-deps vos-benchmark==0.1.0
	touch $@

.venv/installed-gpu: .venv/installed requirements-gpu.txt
	$(BIN)/pip install --quiet --editable ".[gpu]"
	touch $@
