PYTHON ?= python3
VENV ?= .venv
CASES ?= 10000
BIN = $(VENV)/bin

.PHONY: demo test lint campaign benchmark paper

demo: $(VENV)/.base
	$(BIN)/pymor-flcure demo

test: $(VENV)/.extra-test
	$(BIN)/python -m pytest -n auto

lint: $(VENV)/.extra-test
	$(BIN)/ruff check .
	$(BIN)/mypy

campaign: $(VENV)/.extra-test
	$(BIN)/python tests/campaign.py $(CASES)

benchmark: $(VENV)/.extra-benchmark
	$(BIN)/python -m benchmarks $(SECTIONS)

paper: $(VENV)/.base
	$(BIN)/python -m benchmarks.paper

$(VENV)/.base: setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/.extra-%: $(VENV)/.base
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@
