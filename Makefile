PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test accuracy lint docs

install: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --disable-pip-version-check --editable ".[dev]"
	touch $@

demo: install
	$(BIN)/ebia demo out=runs/demo

test: install
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: install
	PATH="$(abspath $(BIN)):$$PATH" mkdocs build --strict
