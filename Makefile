PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
NATIVE := CMakeLists.txt pyproject.toml $(wildcard src/native/*/*)

NATIVE_TESTS := tests/native tests/tables tests/rows tests/joins/test_self_joins.py tests/index/test_links.py
# Idle threads of OpenMP and BLAS would spin on the other worker's core. Child processes start
# far sooner from cached bytecode.
THRIFTY := PYTHONDONTWRITEBYTECODE= OMP_WAIT_POLICY=PASSIVE OPENBLAS_THREAD_TIMEOUT=4
PYTEST := $(THRIFTY) $(BIN)/python -m pytest -q -n 2 --dist worksteal
ARM_PYTEST := $(THRIFTY) KMLSH_X86_PYTHON=$(CURDIR)/$(BIN)/python $(CURDIR)/build/arm/bin/python -m pytest -q
SHORT_ARM_TESTS := tests/arm tests/native/test_kernels.py::test_extreme_bytes_neither_saturate_nor_overflow

.PHONY: demo test test-clang test-sanitized test-heavy test-arm test-arm-short wheel test-wheel lint bench clean

demo: $(VENV)/installed
	$(BIN)/python -m benchmarks.demo

test: $(VENV)/test-tools
	$(PYTEST)

# UMAP and scanpy, which are slow to install and to compile, and every metric for the slow cases.
test-heavy: $(VENV)/test-tools
	$(BIN)/python -m pip install -q --group handoffs
	$(PYTEST) -m heavy

# Each builds another extension under build/, which tests/conftest.py loads in place of the usual one.
test-clang: build/clang/kmlsh
	KMLSH_BUILD=build/clang $(PYTEST) $(NATIVE_TESTS)

test-sanitized: build/sanitized/kmlsh
	KMLSH_BUILD=build/sanitized ASAN_OPTIONS=detect_leaks=0 \
	  LD_PRELOAD="$$(g++ -print-file-name=libasan.so) $$(g++ -print-file-name=libstdc++.so)" \
	  $(PYTEST) --capture=sys $(NATIVE_TESTS)

build/clang/kmlsh: COMPILER := clang++
build/sanitized/kmlsh: COMPILER := g++
build/sanitized/kmlsh: OPTIONS := -C cmake.define.KMLSH_SANITIZE=ON -C install.strip=false
build/%/kmlsh: $(VENV)/test-tools
	CXX=$(COMPILER) $(BIN)/python -m pip install -q --no-deps --upgrade --target $(@D) \
	  -C build-dir=$(@D)-objects $(OPTIONS) .
	@touch $@

test-arm: test-arm-short
	$(ARM_PYTEST) -n 2 --dist worksteal tests/arm $(NATIVE_TESTS) tests/joins/test_bits.py \
	  tests/index/test_products.py::test_exact_search_at_any_scale \
	  tests/index/test_storage.py::test_files_from_earlier_releases_still_open

# Each NEON kernel on an emulated processor for which it is the best.
test-arm-short: $(VENV)/installed
	tests/arm/build $(BIN)/python
	QEMU_CPU=cortex-a72 $(ARM_PYTEST) $(SHORT_ARM_TESTS) -k neon & \
	  $(ARM_PYTEST) $(SHORT_ARM_TESTS) -k neondot; status=$$?; wait $$! && exit $$status

# For $(PYTHON), and by way of an sdist. auditwheel may patch nothing, so it refuses a wheel that needs other libraries.
wheel: | compiler
	rm -rf dist
	$(PYTHON) -m venv --clear build/wheel
	build/wheel/bin/python -m pip install -q build "auditwheel>=6.8"
	build/wheel/bin/python -m build --outdir build/wheel/dist
	build/wheel/bin/auditwheel repair --patcher none --wheel-dir dist build/wheel/dist/*.whl

test-wheel: wheel
	$(PYTHON) tests/try_wheel.py dist/*.whl

lint: $(VENV)/test-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/installed
	$(BIN)/python -m pip install -q -r benchmarks/requirements.txt -r datasets/requirements.txt
	$(BIN)/python -m benchmarks.compare $(ARGS)

clean:
	rm -rf $(VENV) build dist

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null || { \
	  echo "kmlsh needs Python 3.11 or later. Name one with: make PYTHON=python3.12" >&2; exit 1; }
	$(PYTHON) -m venv $(VENV) && $(BIN)/python -m pip install -q "pip>=25.1" || { rm -rf $(VENV); exit 1; }

$(VENV)/installed: $(NATIVE) | compiler $(BIN)/python
	@echo "Installing kmlsh and its dependencies into $(VENV); this takes a minute or two."
	$(BIN)/python -m pip install -q -e .
	@touch $@

# In one go, since each install compiles the extension anew.
$(VENV)/test-tools: $(NATIVE) | compiler $(BIN)/python
	@echo "Installing kmlsh and the tools for its tests into $(VENV); this takes a minute or two."
	$(BIN)/python -m pip install -q --no-compile -e ".[hdf5,dask]" --group test --group lint
	@touch $@ $(VENV)/installed

.PHONY: compiler
compiler:
	@command -v $(firstword $(CXX)) >/dev/null || command -v c++ >/dev/null || \
	  command -v clang++ >/dev/null || { \
	  echo "kmlsh needs a C++ compiler, and none was found. Install GCC or Clang:" >&2; \
	  echo "  apt install g++  |  dnf install gcc-c++  |  xcode-select --install" >&2; exit 1; }
