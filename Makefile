PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SOURCES := pyproject.toml CMakeLists.txt $(wildcard kernels/cpu/* kernels/math/*)
# The tests compile the CUDA kernels with the real NVRTC, which needs no GPU.
CUDA_TOOLS ?= cupy-cuda13x nvidia-cuda-nvrtc nvidia-cuda-runtime
INSTALL := $(BIN)/python -m pip install --quiet

.PHONY: demo test lint bench notebooks install-test sanitize

demo: $(VENV)/.package
	$(BIN)/python benchmarks/demo.py demo.png

test: $(VENV)/.tools
	$(BIN)/pytest -q -n auto

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.package
	$(BIN)/python benchmarks/speed.py

# Runs the notebooks and stores their outputs.
notebooks: $(VENV)/.tools
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter execute --inplace notebooks/*.ipynb

install-test: $(VENV)/.tools
	$(BIN)/python tests/installation.py

# The cpu back end's tests under AddressSanitizer and UndefinedBehaviorSanitizer. Needs GCC.
sanitize:
	$(MAKE) .venv-sanitize/.tools VENV=.venv-sanitize SKBUILD_CMAKE_DEFINE=TVDEN_SANITIZE=ON
	LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" \
	ASAN_OPTIONS=detect_leaks=0 .venv-sanitize/bin/pytest -q -n auto \
	-k "not cuda and not [numpy and not -numpy and not emulator and not docs and not portable"

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.package: $(SOURCES) | $(BIN)/python
	$(INSTALL) --editable . matplotlib scikit-image
	touch $@

$(VENV)/.tools: $(VENV)/.package
	$(INSTALL) $(CUDA_TOOLS) $$($(BIN)/python -c "import tomllib; \
	extras = tomllib.load(open('pyproject.toml', 'rb'))['project']['optional-dependencies']; \
	print(*extras['dask'], *extras['notebooks'], *extras['dev'][1:])")
	touch $@
