# Needs only Python 3.11+ and make. Everything is installed into .venv.
PYTHON ?= $(firstword $(foreach p,python3 python3.15 python3.14 python3.13 python3.12 python3.11,\
	$(shell $(p) -c 'import sys; assert sys.version_info >= (3, 11); print("$(p)")' 2>/dev/null)))
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
# The markers of tests that need more than Python. Each has a target below.
NEEDS := root or browser or docker or release or wheels
# Else each of the test workers compiles pytest's plugins and all the tests again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo install test test-slow test-fuzz test-system test-releases test-wheels test-docker lint clean

demo: .venv/.installed
	@$(BIN)/sppda demo $(ARGS)

install: | $(BIN)/pip
	$(INSTALL) -e '.[plot]'

test: .venv/.developing
	$(BIN)/pytest -m 'not (slow or fuzz or $(NEEDS))' -n 3 --dist loadgroup $(ARGS)

test-slow: .venv/.developing
	$(BIN)/pytest -m 'slow and not (fuzz or $(NEEDS))' -n 3 --dist loadgroup $(ARGS)

# FUZZ_SEED=N tries other inputs, and FUZZ_TIMES=N so many times more.
test-fuzz: .venv/.developing
	$(BIN)/pytest -m fuzz -n 2 tests/parsers $(ARGS)

test-system: .venv/.developing
	$(BIN)/pytest -m '(root or browser) and not release' -n 2 --dist loadgroup $(ARGS)

test-releases: .venv/.developing
	$(BIN)/pytest -m release -n 3 $(ARGS)

test-wheels: .venv/.developing
	$(BIN)/pytest -m wheels -n 3 $(ARGS)

# Apart from the rest: they are slow, and Chromium drops requests when Docker makes a network.
test-docker: .venv/.developing
	$(BIN)/pytest -m docker $(ARGS)

lint: .venv/.developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

clean:
	rm -rf .venv build dist .hypothesis .mypy_cache .pytest_cache .ruff_cache

$(BIN)/pip:
	@test -n "$(PYTHON)" || { echo "sppda needs Python 3.11 or newer; name it with PYTHON=..."; exit 1; }
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing sppda into .venv ..."
	@$(INSTALL) -e .
	@touch $@

.venv/.developing: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing sppda and its test tools into .venv ..."
	@$(INSTALL) -e '.[dev]'
	@touch $@ .venv/.installed
