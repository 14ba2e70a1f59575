# Every target makes the environment that it needs. PYTHON and VENV choose another one,
# and PINS, such as jax==0.10.2, the versions in it.
PYTHON ?= python3
VENV ?= .venv
WHEEL_PYTHON ?= $(PYTHON)
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip --quiet --disable-pip-version-check
PYTEST := $(BIN)/python -m pytest -q -n 2 --dist worksteal

.PHONY: demo test test-all test-xla test-cuda gpu lint docs notebooks wheel released bench bench-quick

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

# XLA's compiler for GPUs and ptxas, which need no GPU. JAX would look for one if they were in $(VENV).
test-cuda: $(VENV)/cuda/.installed
	PYTHONPATH=$(VENV)/cuda $(BIN)/python -m pytest -q .ci/test_cuda.py

$(VENV)/cuda/.installed: $(VENV)/.has-test
	version=$$($(BIN)/python -c "import jaxlib; print(jaxlib.__version__)") && \
	$(PIP) install --no-deps --upgrade --target $(VENV)/cuda \
		jax-cuda13-pjrt==$$version jax-cuda13-plugin==$$version nvidia-cuda-nvcc nvidia-nvvm
	touch $@

# The one target that makes no environment: PYTHON needs the extras `cuda` and `test`, and numba-cuda.
gpu: export XLA_PYTHON_CLIENT_PREALLOCATE := false
gpu: export PYTHONPATH := $(CURDIR):$(PYTHONPATH)
gpu:
	$(PYTHON) -m pytest -q -n 8 --dist worksteal --gpu tests/gpu; tests=$$?; \
	$(PYTHON) benchmarks/gpu.py && exit $$tests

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

BENCHMARKS := drop parts chain hopper first_calls work_precision orbits large contacts inputs scaling close_roots switches

bench: $(VENV)/.has-bench
	for name in $(BENCHMARKS); do $(MAKE) --no-print-directory bench-$$name || exit; echo; done

# Each at a tiny size, to see that it runs. The times mean nothing, so `make -j` may be used.
bench-quick: OPTIONS := --quick
bench-quick: $(addprefix bench-,$(BENCHMARKS) gpu)

bench-%: $(VENV)/.has-bench
	$(BIN)/python benchmarks/$*.py $(OPTIONS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# heyoka's newest release may have no wheel for this Python, and does not build without its C++ library.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(PIP) install --only-binary heyoka --editable ".[$*]" $(PINS)
	touch $@
