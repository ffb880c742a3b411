PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SOURCES := pyproject.toml CMakeLists.txt $(wildcard kernels/cpu/* kernels/math/*)
# The tests compile the CUDA kernels with the real NVRTC, which needs no GPU.
# The emulator stands in for private parts of CuPy, which change between its minor releases.
CUDA_TOOLS ?= 'cupy-cuda13x<14.4' nvidia-cuda-nvrtc nvidia-cuda-runtime nvidia-cuda-nvdisasm
# Python compiles the few modules that it imports much sooner than pip compiles them all.
INSTALL := $(BIN)/python -m pip install --quiet --no-compile
# The build folder is kept, so an edit rebuilds only the parts that it touches.
BUILD = $(INSTALL) --editable . --config-settings=build-dir=build/$(notdir $(VENV)) \
	--config-settings=cmake.define.TVDEN_INSTRUCTION_SETS="$(1)"
# Each core has a test of its own, so threads in BLAS would only compete.
# Many tests start a Python, which needs the bytecode that the installation left out.
PYTEST := PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto

.PHONY: demo docs test test-slow test-release test-cupy13 lint bench papers parameters notebooks install-test sanitize

demo: $(VENV)/.package
	$(BIN)/python benchmarks/demo.py build

docs: $(VENV)/.tools
	$(BIN)/sphinx-build -q -W --keep-going -c docs -d build/doctrees . build/site

test: $(VENV)/.tools
	$(PYTEST) -m "not slow and not release"

test-slow: $(VENV)/.tools $(VENV)/.every-set
	$(PYTEST) -m slow

# Too long for every change. CONTRIBUTING.md lists what it runs.
test-release: $(VENV)/.tools
	$(PYTEST) -m release

# The cuda tests again, with the oldest supported series of CuPy ahead of the installed one.
test-cupy13: $(VENV)/.tools
	$(INSTALL) --no-deps --upgrade --target build/cupy13 "cupy-cuda13x<14" fastrlock
	PYTHONPATH=$(abspath build/cupy13) $(PYTEST) -m "not slow and not release" -k "cuda or emulator"

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.package
	$(BIN)/python benchmarks/speed.py

# Writes the tables of docs/papers.md again.
papers: $(VENV)/.package
	$(BIN)/python benchmarks/papers.py

# Trains the noise network again, which takes over an hour.
parameters: $(VENV)/.tools
	$(BIN)/python -m training

# Runs the notebooks and stores their outputs.
notebooks: $(VENV)/.tools
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter execute --inplace notebooks/*.ipynb

install-test: $(VENV)/.tools
	$(BIN)/python tests/installation.py
	$(BIN)/python tests/installation_on_gpu.py

# The cpu back end's tests under AddressSanitizer and UndefinedBehaviorSanitizer. Needs GCC.
# A browser, or a process with a cap on its memory, cannot start under them.
sanitize:
	CMAKE_ARGS=-DTVDEN_SANITIZE=ON $(MAKE) .venv-sanitize/.tools .venv-sanitize/.every-set \
	VENV=.venv-sanitize
	LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" \
	ASAN_OPTIONS=detect_leaks=0 .venv-sanitize/bin/pytest -q -n auto \
	-m "not release" -k "not cuda and not [numpy and not -numpy and not emulator and not docs and not portable \
	and not in_a_browser and not under_a_cap and not damaged_files_fail_quickly"

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Only this machine's instruction set.
$(VENV)/.package: $(SOURCES) | $(BIN)/python
	$(call BUILD,native) matplotlib scikit-image
	touch $@

# The slow suite also runs the modules for older processors.
$(VENV)/.every-set: $(VENV)/.package
	$(call BUILD,all)
	touch $@

$(VENV)/.tools: $(VENV)/.package
	$(INSTALL) $(CUDA_TOOLS) $$($(BIN)/python -c "import tomllib; \
	extras = tomllib.load(open('pyproject.toml', 'rb'))['project']['optional-dependencies']; \
	print(*extras['dask'], *extras['docs'], *extras['formats'], *extras['microscope'], \
	*extras['notebooks'], *extras['xarray'], \
	*extras['dev'][1:])")
	touch $@
