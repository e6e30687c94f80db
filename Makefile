# Every target installs what it needs into .venv. To choose the interpreter: make PYTHON=python3.13 test
PYTHON ?= $(shell for python in python3 python3.13 python3.12 python3.11 python; do \
	$$python -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$python && break; done)
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: run install paper test properties lint guard bench

run: .venv/has-fsm
	$(BIN)/fsm run configs/burgers.yaml

install: .venv/has-fsm

# The counterpart of every figure of the paper, under outputs/. For print: make paper FORMAT=pdf
FORMAT ?= png
paper: .venv/has-fsm
	for name in decay quadratic_decay burgers advection_diffusion; do \
		$(BIN)/fsm run configs/$$name.yaml --format $(FORMAT) || exit; done
	for name in burgers_study advection_diffusion_study; do \
		$(BIN)/fsm study configs/$$name.yaml --format $(FORMAT) || exit; done

test: .venv/with-test
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal

# The property tests at length, with new seeds: make properties SEEDS=1000
SEEDS ?= 100
properties: .venv/with-test
	FSM_SEEDS=$$(date +%s):$(SEEDS) $(BIN)/python -m pytest tests/properties --numprocesses 2 --dist worksteal

lint: .venv/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Whether the working tree gives what a commit gave, to the last bit: make guard COMMIT=main
COMMIT ?= HEAD
guard: .venv/with-test
	$(BIN)/python -m tools.guard $(COMMIT)

bench: .venv/with-peers .venv/with-kinetic-peers
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python -m benchmarks

$(BIN)/pip:
	$(or $(PYTHON),$(error fsm needs Python 3.11 or later, and none is on the PATH)) -m venv .venv

.venv/has-fsm: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable .
	$(BIN)/python -m compileall -q fsmcli
	@touch $@

# An extra of pyproject.toml.
.venv/with-%: .venv/has-fsm
	$(INSTALL) --editable '.[$*]'
	@touch $@
