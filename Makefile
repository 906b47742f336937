PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# The lower bound in pyproject.toml.
OLDEST_JAX = 0.7.2

# The test files to run; all of them by default.
TESTS ?=
# Which of their tests: "not slow", "slow", or "" for both.
MARKS ?= not slow
EXECUTE = PATH="$(abspath $(BIN)):$$PATH" jupyter-execute --timeout 1200

.PHONY: demo test test-slow test-oldest lint stress docs notebooks store-notebooks bench bench-quick wheel bench-device test-device tables

demo: $(VENV)/has-examples
	$(BIN)/python examples/demo.py

test: $(VENV)/has-dev
	$(BIN)/pytest -q -n 2 --dist loadfile -m "$(MARKS)" $(TESTS)

test-slow:
	$(MAKE) test MARKS=slow

test-oldest:
	$(MAKE) test VENV=.venv-oldest PINS="jax==$(OLDEST_JAX) jaxlib==$(OLDEST_JAX)"

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

stress: $(VENV)/has-dev
	$(BIN)/python tests/stress.py

docs: $(VENV)/has-docs
	PATH="$(abspath $(BIN)):$$PATH" NO_MKDOCS_2_WARNING=1 mkdocs build --strict

notebooks: $(VENV)/has-dev
	$(EXECUTE) notebooks/*.ipynb

store-notebooks: $(VENV)/has-dev
	$(EXECUTE) --inplace notebooks/*.ipynb

bench: $(VENV)/has-bench
	$(BIN)/python -m bench
	$(BIN)/python examples/picture.py docs/fit.png

bench-quick: $(VENV)/has-bench
	$(BIN)/python -m bench --quick

bench-device: $(VENV)/has-dev
	$(BIN)/python -m bench.device --minutes 8 --out bench/out/device.json

test-device: $(VENV)/has-dev
	$(BIN)/python tests/on_device.py

tables: $(VENV)/has-dev
	$(BIN)/python tests/tables.py

# Installs the built wheel with no extras in a new environment, and solves from outside the tree.
wheel: $(VENV)/has-dev
	rm -rf build dist
	$(BIN)/python -m build
	$(PYTHON) -m venv build/venv
	build/venv/bin/pip install -q dist/*.whl
	cd build && venv/bin/python -c "import pathlib, fastquartic_jax as fq; \
		assert pathlib.Path(fq.__file__).with_name('py.typed').exists(); \
		assert fq.l4_regression([[1], [2]], [1, 1]).converged"

$(VENV)/has-%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e ".[$*]" $(PINS)
	touch $@
