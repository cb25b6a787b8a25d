# Every target sets up what it needs. docs/development/README.md says more.
PYTHON ?= python3
JOBS ?= 3
BIN := .venv/bin
PYTEST := $(BIN)/pytest

.PHONY: help demo test lint format faults interop bench programs interop-programs constraints

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z]+:.*## / { printf "make %-12s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

demo: .venv/.demo ## Run the gateway in front of a sample WebDAV server
	@exec $(BIN)/davgate demo $(ARGS)

test: lint programs ## Run the linters and all tests but those of faults and interop
	$(PYTEST) -m "not slow and not interop" -n $(JOBS) --dist loadfile $(ARGS)

lint: .venv/.test ## Check style, types and layers
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy --strict gateway
	$(BIN)/lint-imports --no-logo

format: .venv/.test ## Mend what the linter can
	$(BIN)/ruff check --fix-only
	$(BIN)/ruff format

faults: .venv/.test .venv/.fuzz programs ## Run the slow tests: faults, soak, fuzzing and full installs
	$(PYTEST) -m "slow and not interop" $(ARGS)

interop: .venv/.test .venv/.interop interop-programs ## Run the tests with heavy servers and desktop clients
	$(PYTEST) -m interop -n 2 --dist loadfile $(ARGS)

bench: .venv/.test programs ## Measure speed beside other proxies
	$(BIN)/python -m tests.benchmarks $(ARGS)

programs: ## Install the Debian servers and clients that tests run
	@scripts/install-programs

interop-programs: programs | $(BIN)/pip
	@scripts/install-programs interop
	@scripts/install-npm-packages

constraints: ## Pin the newest releases that pyproject.toml allows
	scripts/update-constraints $(PYTHON)

# One stamp for each extra of pyproject.toml.
.venv/.demo .venv/.fuzz .venv/.interop .venv/.test: .venv/.%: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing davgate[$*] into .venv, which may take a minute"
	@$(BIN)/pip install -qq --disable-pip-version-check -c constraints.txt -e ".[$*]"
	@touch $@

$(BIN)/pip:
	@scripts/create-venv $(PYTHON)
