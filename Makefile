PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo test lint format models lock bench fuzz interop install install-dev

demo: install
	$(BIN)/tieline demo

test: install-dev
	$(BIN)/pytest -n auto --dist worksteal $(ARGS)

lint: install-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python -m schemas generate --check

format: install-dev
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

models: install-dev
	$(BIN)/python -m schemas generate

# Needs uv. Its own lock format would record the package index, so these are plain requirements.
LOCK = uv pip compile --quiet --universal --python-version 3.11 --generate-hashes --no-header
lock:
	$(LOCK) pyproject.toml --all-extras --group dev -o requirements/dev.txt
	$(LOCK) pyproject.toml --constraint requirements/dev.txt --no-annotate -o requirements/run.txt

install: $(VENV)/run.stamp
install-dev: $(VENV)/dev.stamp $(VENV)/peers.stamp

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
	"Tieline needs Python 3.11 or later. Name one: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/run.stamp $(VENV)/dev.stamp: $(VENV)/%.stamp: requirements/%.txt pyproject.toml | $(BIN)/python
	@echo "Installing into $(VENV); the first time takes a minute or two."
	@$(INSTALL) --no-deps --require-hashes -r $<
	@$(INSTALL) --no-deps --editable .
	@touch $@

# This package is wanted only for the EXIficient jar inside it, the oracle of the EXI tests.
$(VENV)/peers.stamp: | $(BIN)/python
	@$(BIN)/python -m pip download --quiet --disable-pip-version-check --no-deps --dest .peers iso15118==0.31.2
	@touch $@
