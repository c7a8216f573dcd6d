PYTHON ?= python3
BIN := .venv/bin
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4

.PHONY: install demo test test-slow lint docs

install: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --disable-pip-version-check --editable ".[dev]"
	touch $@

demo: install
	$(BIN)/ebia demo out=runs/demo

test: install
	$(PYTEST) --dist loadfile

test-slow: install
	$(PYTEST) --dist worksteal -m slow

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: install
	PATH="$(abspath $(BIN)):$$PATH" mkdocs build --strict
