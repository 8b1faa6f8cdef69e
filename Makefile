PYTHON ?= python3
CORES ?= 2
BIN := .venv/bin

.PHONY: install demo test test-slow lint

install: .venv/.installed

.venv/.installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(None if sys.version_info >= (3, 11) else "standmap needs Python 3.11 or later: make PYTHON=python3.12")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --prefer-binary --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/standmap run configs/demo.yaml --cores $(CORES)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test: lint
	$(BIN)/pytest -n $(CORES)

test-slow: install
	$(BIN)/pytest -n $(CORES) -m slow --dist worksteal
