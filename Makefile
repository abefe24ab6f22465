PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
NATIVE := CMakeLists.txt pyproject.toml $(wildcard src/native/*)

.PHONY: demo test lint bench clean

demo: $(VENV)/installed
	$(BIN)/python -m benchmarks.demo

test: $(VENV)/test-tools
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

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

$(VENV)/test-tools: $(VENV)/installed
	$(BIN)/python -m pip install -q -e ".[hdf5,dask]" --group test --group lint
	@touch $@

.PHONY: compiler
compiler:
	@command -v $(firstword $(CXX)) >/dev/null || command -v c++ >/dev/null || \
	  command -v clang++ >/dev/null || { \
	  echo "kmlsh needs a C++ compiler, and none was found. Install GCC or Clang:" >&2; \
	  echo "  apt install g++  |  dnf install gcc-c++  |  xcode-select --install" >&2; exit 1; }
