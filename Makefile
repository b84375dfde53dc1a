PYTHON ?= python3
BIN := .venv/bin

# Radios, designs and the window each run in a process of their own, which would otherwise compile
# the source anew every time.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run setup test quick lint pytest

run: setup
	$(BIN)/luneburg live

setup: .venv/installed
	@sh scripts/system-packages.sh run

test: setup .venv/installed-test
	@sh scripts/system-packages.sh test
	@$(MAKE) --no-print-directory --jobs 2 lint pytest

# The unit tests alone: none runs a command, the window or a driver.
quick: .venv/installed-test
	$(BIN)/pytest --numprocesses 2 --dist worksteal --quiet -m 'not slow'

lint:
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Three workers fill two cores, since many tests wait for radios that stream in real time.
pytest:
	$(BIN)/pytest --numprocesses 3 --dist worksteal

.venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed. Name one: make PYTHON=python3.12")'
	@$(PYTHON) -c 'import ensurepip' 2>/dev/null || sh scripts/system-packages.sh venv
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

.venv/installed-test: .venv/installed
	$(BIN)/python -m pip install --quiet --editable '.[test]'
	@touch $@
