# Every target makes the environment that it needs. PYTHON and VENV choose another one,
# and PINS, such as jax==0.10.2, the versions in it.
PYTHON ?= python3
VENV ?= .venv
WHEEL_PYTHON ?= $(PYTHON)
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n 2 --dist worksteal

.PHONY: demo test test-all test-xla lint docs notebooks wheel released bench bench-quick

demo: $(VENV)/.has-plot
	$(BIN)/python examples/hopper.py

test: $(VENV)/.has-test
	$(PYTEST) --quick

# ONLY=--slow leaves out what `make test` has run.
test-all: $(VENV)/.has-test
	$(PYTEST) $(ONLY)

test-xla: $(VENV)/.has-test
	$(PYTEST) --xla --quick tests/engine/test_events.py tests/engine/test_derivatives.py \
		tests/mechanics/test_one_contact.py

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python hybjax

docs: $(VENV)/.has-dev
	$(BIN)/jupyter-nbconvert --log-level WARN --to markdown --output-dir docs/notebooks notebooks/*.ipynb
	$(BIN)/zensical build --clean --strict
	$(PYTEST) .ci/test_manual.py

notebooks: $(VENV)/.has-dev
	$(BIN)/python .ci/notebooks.py

wheel:
	PYTHON=$(WHEEL_PYTHON) .ci/wheel

released: $(VENV)/.has-dev
	PYTHON=$(abspath $(BIN))/python .ci/released

# RELEASE, a checkout of an earlier version, adds the rows that compare with it.
COMPARING := first_calls robots large
BENCHMARKS := $(COMPARING) hopper orbits scaling work_precision inputs close_roots contacts switches

bench: $(VENV)/.has-bench
	for name in $(BENCHMARKS); do $(MAKE) --no-print-directory bench-$$name || exit; echo; done

# Each at a tiny size, to see that it runs. The times mean nothing, so `make -j` may be used.
bench-quick: OPTIONS := --quick
bench-quick: $(addprefix bench-,$(BENCHMARKS))

bench-%: $(VENV)/.has-bench
	$(BIN)/python benchmarks/$*.py $(OPTIONS) \
		$(if $(and $(RELEASE),$(filter $*,$(COMPARING))),--release $(RELEASE))

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# heyoka's newest release may have no wheel for this Python, and does not build without its C++ library.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --only-binary heyoka --editable ".[$*]" $(PINS)
	touch $@
