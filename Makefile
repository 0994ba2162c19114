PYTHON ?= python3
BIN := .venv/bin
EXTRAS := $(filter-out requirements-gpu.txt,$(wildcard requirements-*.txt))
LOWEST_VENV ?= .venv-lowest
# PyTorch, which the teacher needs, would fetch gigabytes of CUDA libraries.
LOWEST_REQUIREMENTS := requirements.txt $(filter-out requirements-teacher.txt,$(EXTRAS))
TORCH ?= torch==2.13.0
TESTS ?= tests

.PHONY: demo test test-lowest test-gpu test-gpu-stand-in lint check-plugin

demo: .venv/installed
	$(BIN)/blr-keras demo

test: .venv/installed-dev
	$(BIN)/python -m pytest -n 2 --dist worksteal

# Tests at the lowest versions that the requirements allow. TESTS holds pytest's arguments.
test-lowest: $(LOWEST_VENV)/installed
	$(LOWEST_VENV)/bin/python -m pytest $(TESTS)

# The CUDA libraries take gigabytes, so they are installed only beside a driver.
test-gpu: .venv/installed-dev $(if $(shell command -v nvidia-smi),.venv/installed-gpu)
	$(BIN)/python -m tests.gpu

# XLA is slow on a CPU, so of the conformance suite this takes only the whole model.
# A GPU has no oneDNN, whose stock 3D convolutions give NaN in bfloat16 with AVX-512. The memory check
# needs its allocator, and other tests before it: a fresh one gives the step a whole block of 8 MiB.
STAND_IN := $(BIN)/python -m tests.gpu --stand_in
test-gpu-stand-in: .venv/installed-dev
	$(STAND_IN) -k "(Segmenter and not two_devices and not bfloat16) or (checks and memory)"
	TF_ENABLE_ONEDNN_OPTS=0 $(STAND_IN) -k "Segmenter and bfloat16"
	$(STAND_IN) -k "checks and not memory"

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
	$(BIN)/pip install --quiet $(TORCH)
	$(BIN)/pip install --quiet $(addprefix --requirement ,$(EXTRAS))
	$(BIN)/pip install --quiet --no-deps vos-benchmark==0.1.0
	touch $@

.venv/installed-gpu: .venv/installed requirements-gpu.txt
	$(BIN)/pip install --quiet --editable ".[gpu]"
	touch $@

# It starts afresh, since uv keeps any installed version that the requirements allow.
$(LOWEST_VENV)/installed: $(LOWEST_REQUIREMENTS) setup.py
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/pip install --quiet uv
	$(@D)/bin/uv pip install --quiet --python $(@D) --resolution lowest-direct \
		$(addprefix --requirement ,$(LOWEST_REQUIREMENTS))
	$(@D)/bin/pip install --quiet --no-deps --editable . vos-benchmark==0.1.0
	touch $@
