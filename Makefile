# Each target sets up its own environment, in .venv, from Python 3.11 or later.
PYTHON ?= python3
STUDY ?= budget
BIN := .venv/bin

.PHONY: run test test-long test-hosts test-windows test-clusters test-lowest

run: .venv/installed-cma
	$(BIN)/rpvm run $(STUDY)

test: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist loadfile

# Many seeds, kills and outages. Several of them mostly wait.
test-long: .venv/installed-dev
	$(BIN)/pytest -q -n 3 --dist loadfile -m 'long and not hosts and not slow'

# Several nodes, SLURM and network calls, in namespaces: as root.
test-hosts: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist loadfile -m hosts

# Python for Windows, under Wine: as root.
test-windows: .venv/installed-dev
	tests/windows/rig.sh -P -m pytest -q -p no:cacheprovider tests/windows

# Launches over SSH, an autoscaler and a soak of faults: half an hour, as root.
test-clusters: .venv/installed-dev
	$(BIN)/python -m pip download --quiet --dest .venv/wheels '.[cluster,cma]' hatchling boto3
	RPVM_WHEELS=$(CURDIR)/.venv/wheels RPVM_SKIP_NOTHING=1 $(BIN)/pytest -q -m slow

# The lowest version of each library that pyproject.toml allows.
test-lowest: .venv/installed-dev
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv/lowest
	$(BIN)/uv pip install --quiet --python .venv/lowest --compile-bytecode \
		--resolution lowest-direct -e '.[test]'
	.venv/lowest/bin/pytest -q -n 2 --dist loadfile -m 'not hosts and not slow'

$(BIN)/python:
	$(PYTHON) -m venv .venv

# uv installs several times faster, but only pip reads pip.conf, which some networks need.
.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv \
		&& $(BIN)/uv pip install --quiet --python $(BIN)/python --compile-bytecode -e '.[$*]' \
		|| $(BIN)/python -m pip install --quiet -e '.[$*]'
	touch $@
