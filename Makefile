# Each target sets up what it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

# The tests that compare kernels with plain references, or with each other.
KERNEL_TESTS = $(addprefix tests/test_, \
	compiler.py kernels.py spins.py thermal.py spins_prior.py soft.py soft_kernels.py)
PROPERTY_TESTS = tests/test_agreement.py tests/test_promises.py

.PHONY: demo test test-bounds test-portable test-stock lint docs bench

demo: $(VENV)/.base
	$(BIN)/xspin demo

test: $(VENV)/.test
	$(PYTEST)

# Every load and store of every kernel checks its index.
test-bounds: $(VENV)/.test
	XSPIN_CHECK_BOUNDS=1 $(PYTEST) $(KERNEL_TESTS) $(PROPERTY_TESTS)

# Code for the architecture's oldest processors: on x86, no AVX2 and no SSSE3.
test-portable: $(VENV)/.test
	NUMBA_CPU_NAME=generic $(PYTEST) $(KERNEL_TESTS)

# The fallback for versions of Numba that xspin has not been tested with.
test-stock: $(VENV)/.test
	XSPIN_STOCK_NUMBA=1 $(PYTEST) $(KERNEL_TESTS) tests/test_precompile.py

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	$(BIN)/sphinx-build -W -b html docs docs/_build/html

bench: $(VENV)/.bench
	for name in stacks calibration values clouds paper ensemble refine screening series speed; do \
		$(BIN)/python benchmarks/$$name.py || exit; \
	done

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(addprefix $(VENV)/., test lint docs bench): $(VENV)/.%: $(VENV)/.base
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
