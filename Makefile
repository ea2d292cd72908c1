PYTHON ?= python3
BIN := .venv/bin
LAYERS := chains config conformance core emulator formats gadgets node toolbox

.PHONY: demo test lint bench docs clean

demo: .venv/ready
	$(BIN)/mrdnode demo -o build/demo

test: .venv/ready
	$(BIN)/pytest --numprocesses=2 -m "not slow"

lint: .venv/ready build/types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	MYPYPATH=build/types $(BIN)/mypy --strict -p mrdnode
	MYPYPATH=build/types:benchmarks $(BIN)/mypy --strict benchmarks docs
	PYTHONPATH=build/types $(BIN)/lint-imports --no-cache

bench: .venv/ready
	$(BIN)/pip install --quiet --editable '.[bench]'
	status=0; for benchmark in benchmarks/bench_*.py; do $(BIN)/python $$benchmark || status=1; done; exit $$status

docs: .venv/ready
	$(BIN)/python docs/generate.py

clean:
	rm -rf .venv build *.egg-info

.venv/ready: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "mrdnode needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

# Type checkers cannot follow pyproject.toml's mapping of folders to packages, so links spell it out.
build/types: Makefile
	rm -rf $@ && mkdir -p $@/mrdnode
	for file in api/*.py api/py.typed; do ln -s ../../../$$file $@/mrdnode/; done
	for layer in $(LAYERS); do ln -s ../../../$$layer $@/mrdnode/$$layer; done
