PYTHON ?= python3
BIN := .venv/bin

.PHONY: train test lint lowest gpu benchmark figures

train: .venv/runtime
	$(BIN)/python scripts/train_mnist.py --constraint gap --delta 2.5

test: .venv/installed
	$(BIN)/python -m pytest -n 2

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The tests at the lowest version of each dependency that pyproject.toml allows.
lowest:
	$(PYTHON) -m venv .venv-lowest
	.venv-lowest/bin/pip install -e ".[dev]" $$($(PYTHON) scripts/lowest_versions.py)
	.venv-lowest/bin/python -m pytest -n 2

gpu: .venv/runtime
	$(BIN)/python scripts/check_gpu.py
	$(BIN)/python scripts/benchmark.py --device cuda

benchmark: .venv/installed
	$(BIN)/pip install --quiet -e ".[benchmark]"
	$(BIN)/python scripts/benchmark.py

figures: .venv/runtime
	$(BIN)/python scripts/reproduce_paper.py

.venv/runtime: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -e .
	touch $@

.venv/installed: .venv/runtime
	$(BIN)/pip install -e ".[dev]"
	touch $@
