# Each target sets up its own environment, in .venv, from Python 3.11 or later.
PYTHON ?= python3
STUDY ?= budget
BIN := .venv/bin

.PHONY: run test

run: .venv/installed-cma
	$(BIN)/rpvm run $(STUDY)

test: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist loadfile

$(BIN)/python:
	$(PYTHON) -m venv .venv

# uv installs several times faster, but only pip reads pip.conf, which some networks need.
.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv \
		&& $(BIN)/uv pip install --quiet --python $(BIN)/python --compile-bytecode -e '.[$*]' \
		|| $(BIN)/python -m pip install --quiet -e '.[$*]'
	touch $@
