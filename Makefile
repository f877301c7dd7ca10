# Every target sets up .venv by itself. It needs Python 3.11 or later and a C++17 compiler.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --prefer-binary --constraint constraints.txt
SOURCES := pyproject.toml constraints.txt CMakeLists.txt $(wildcard kernels/*)

.PHONY: quick test lint cubins sanitize peak

quick: $(VENV)/installed
	$(BIN)/gpu-traj run europa-titan --quick

test: $(VENV)/installed-test
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal --quiet

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

cubins: $(VENV)/installed-dev
	$(BIN)/python scripts/compile_cuda.py

# The sanitizers' runtimes must be loaded before Python is.
sanitize: $(VENV)/installed-test
	cmake -S . -B build/sanitize -DGPU_TRAJ_SANITIZE=ON
	cmake --build build/sanitize --parallel 2
	GPU_TRAJ_NATIVE=build/sanitize ASAN_OPTIONS=detect_leaks=0 \
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
	$(BIN)/python -m pytest --numprocesses 2 --quiet tests/engine/test_contract.py tests/engine/test_fused.py -k "not torch"

peak:
	mkdir -p build
	$(CXX) -std=c++17 -O2 -march=native -fno-math-errno -fschedule-insns -fsched-pressure -Ikernels scripts/peak.cpp -o build/peak
	build/peak $$(objdump -dC build/peak | awk '/^[0-9a-f]+ </ { on = /Dop853.*::take/ } \
	  on && /\tv(fn?m(add|sub)|add|sub|mul|div|sqrt|rsqrt)[0-9]*pd/ { n++ } END { print n }')

$(VENV)/installed: $(SOURCES) | $(BIN)/python
	@echo "Installing, and compiling the kernel: a few minutes the first time."
	$(INSTALL) --editable .
	touch $@

$(VENV)/installed-test: $(SOURCES) | $(BIN)/python
	$(INSTALL) --editable ".[test]"
	touch $(VENV)/installed $@

$(VENV)/installed-dev: $(SOURCES) | $(BIN)/python
	$(INSTALL) --editable ".[test,cuda,lint]"
	touch $(VENV)/installed $(VENV)/installed-test $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
