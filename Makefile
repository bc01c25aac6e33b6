# Everything runs in .venv, which is made on first use and refreshed when pyproject.toml changes.
PYTHON ?= $(shell for python in python3 python3.14 python3.13 python3.12 python3.11 python; do \
	$$python -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$python && break; done)
PYTEST_ARGS ?=
BIN := .venv/bin
READY := .venv/.ready

.PHONY: demo test lint setup clean

demo: $(READY)
	@mkdir -p out
	$(BIN)/jaxprune solve examples/vineyard.POMDP -o out/vineyard --report out/vineyard.html
	$(BIN)/jaxprune simulate examples/vineyard.POMDP out/vineyard.alpha

test: $(READY) .venv/.storm
	$(BIN)/python -m pytest --numprocesses=auto --maxprocesses=4 --dist=worksteal $(PYTEST_ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy jaxprune

setup: $(READY)

clean:
	rm -rf .venv out build dist *.egg-info

$(BIN)/pip:
	@test -n "$(PYTHON)" || { echo "jaxprune needs Python 3.11 or newer. Name one with: make PYTHON=/path/to/python" >&2; exit 1; }
	$(PYTHON) -m venv .venv

$(READY): pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	$(BIN)/python -m compileall -q jaxprune
	@touch $@

# Not every platform has a build of Storm. The tests that need it are skipped without one.
.venv/.storm: $(READY)
	-$(BIN)/python -m pip install --quiet --only-binary stormpy "stormpy>=2"
	@touch $@
