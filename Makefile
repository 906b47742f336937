PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# The lower bound in pyproject.toml.
OLDEST_JAX = 0.7.2

# The test files to run; all of them by default.
TESTS ?=
# Which of their tests: "not slow", "slow", or "" for both.
MARKS ?= not slow
# The families of `stress-plain`; all of them by default.
FAMILIES ?=
EXECUTE = PATH="$(abspath $(BIN)):$$PATH" jupyter-execute --timeout 1200
NATIVE = $(wildcard fastquartic_jax/_passes/native/*)
WARNINGS = -Wall -Wextra -Wshadow -Werror
# Builds the package into build/$(1), and fails if that has no native library.
BUILD = rm -rf build/$(1) && $(BIN)/python setup.py -q build -b build/$(1)/temp --build-lib build/$(1) \
	&& ls build/$(1)/fastquartic_jax/_passes/*.so
# Solves with what is installed in build/venv, from outside the tree, on the passes named.
SOLVE = cd build && venv/bin/python -c "import pathlib, fastquartic_jax as fq; \
	from fastquartic_jax._passes.library import describe; print(describe()); \
	assert describe().startswith('$(1)'); \
	assert pathlib.Path(fq.__file__).with_name('py.typed').exists(); \
	assert fq.l4_regression([[1], [2]], [1, 1]).converged"
REINSTALL = build/venv/bin/pip install -q --force-reinstall --no-deps

.PHONY: test-optimised test-plain stress-plain sanitisers compilers
.PHONY: demo test test-slow test-oldest lint stress docs notebooks store-notebooks bench bench-quick wheel bench-device test-device tables

demo: $(VENV)/has-examples
	$(BIN)/python examples/demo.py

test: $(VENV)/has-dev
	$(BIN)/pytest -q -n 2 --dist loadfile -m "$(MARKS)" $(TESTS)

test-slow:
	$(MAKE) test MARKS=slow

test-plain:
	FASTQUARTIC_NATIVE=0 $(MAKE) test MARKS= TESTS="tests/test_known_answers.py tests/test_check.py"

# At XLA's default optimisation, as users compile.
test-optimised:
	$(MAKE) test TESTS="--optimised tests/test_check.py tests/test_known_answers.py"

test-oldest:
	$(MAKE) test VENV=.venv-oldest

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run -Werror $(NATIVE)

stress: $(VENV)/has-dev
	$(BIN)/python tests/stress.py

stress-plain: $(VENV)/has-dev
	FASTQUARTIC_NATIVE=0 $(BIN)/python tests/stress.py $(FAMILIES)

sanitisers: $(VENV)/has-dev
	export CC=gcc CXX=g++ CXXFLAGS="$(WARNINGS) -O0 -fsanitize=address,undefined -fno-sanitize-recover=all" \
		&& $(call BUILD,sanitised)
	LD_PRELOAD="$$(g++ -print-file-name=libasan.so) $$(g++ -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0 $(BIN)/pytest -q -s -o pythonpath="build/sanitised ." tests/test_passes.py

# It needs clang++ and aarch64-linux-gnu-g++.
compilers: $(VENV)/has-dev
	export CC=clang CXX=clang++ CXXFLAGS="$(WARNINGS)" && $(call BUILD,clang)
	export CC=aarch64-linux-gnu-gcc CXX=aarch64-linux-gnu-g++ CXXFLAGS="$(WARNINGS)" \
		_PYTHON_HOST_PLATFORM=linux-aarch64 && $(call BUILD,arm)

docs: $(VENV)/has-docs
	PATH="$(abspath $(BIN)):$$PATH" NO_MKDOCS_2_WARNING=1 mkdocs build --strict

notebooks: $(VENV)/has-dev
	$(EXECUTE) notebooks/*.ipynb

store-notebooks: $(VENV)/has-dev
	$(EXECUTE) --inplace notebooks/*.ipynb

bench: $(VENV)/has-bench
	$(BIN)/python -m bench
	$(BIN)/python examples/picture.py docs/fit.png
	$(BIN)/python examples/lasso_path.py docs/path.png

bench-quick: $(VENV)/has-bench
	$(BIN)/python -m bench --quick

bench-device: $(VENV)/has-dev
	$(BIN)/python -m bench.device --minutes 8 --out bench/out/device.json

test-device: $(VENV)/has-dev
	$(BIN)/python tests/on_device.py

tables: $(VENV)/has-dev
	$(BIN)/python tests/tables.py

# Installs with no extras: the wheel built from the sdist, the last commit by its git URL, and the
# sdist with no compiler.
wheel: $(VENV)/has-dev
	rm -rf build/venv dist
	$(BIN)/python -m build
	$(PYTHON) -m venv build/venv
	build/venv/bin/pip install -q dist/*.whl
	$(call SOLVE,Native)
	$(REINSTALL) "git+file://$(CURDIR)"
	$(call SOLVE,Native)
	CC=no-compiler CXX=no-compiler $(REINSTALL) dist/*.tar.gz
	$(call SOLVE,Plain)

PINS = $(if $(filter .venv-oldest,$(VENV)),jax==$(OLDEST_JAX) jaxlib==$(OLDEST_JAX))

# Each install compiles the native passes, so note what else it has brought.
INCLUDED_dev = bench examples
INCLUDED_bench = examples
$(VENV)/has-%: pyproject.toml setup.py $(NATIVE)
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e ".[$*]" $(PINS)
	touch $@ $(INCLUDED_$*:%=$(VENV)/has-%)
