# Every target sets up what it needs. docs/development.md says more.
PYTHON ?= python3
JOBS ?= 3
BIN := .venv/bin
PYTEST := $(BIN)/pytest

.PHONY: help demo test lint format faults bench programs constraints

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z]+:.*## / { printf "make %-12s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

demo: .venv/.demo ## Run the gateway in front of a sample WebDAV server
	@exec $(BIN)/davgate demo $(ARGS)

test: lint programs ## Run the linters and all tests but the slow ones
	$(PYTEST) -m "not slow" -n $(JOBS) --dist loadfile $(ARGS)

lint: .venv/.test ## Check style, types and layers
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy --strict gateway
	$(BIN)/lint-imports --no-logo

format: .venv/.test ## Mend what the linter can
	$(BIN)/ruff check --fix-only
	$(BIN)/ruff format

faults: .venv/.test .venv/.fuzz programs ## Run the slow tests: faults, soak, fuzzing and full installs
	$(PYTEST) -m slow $(ARGS)

bench: .venv/.test programs ## Measure speed beside other proxies
	$(BIN)/python -m tests.benchmarks $(ARGS)

programs: ## Install the Debian servers and clients that tests run
	@scripts/install-programs

constraints: ## Pin the newest releases that pyproject.toml allows
	scripts/update-constraints $(PYTHON)

# One stamp for each extra of pyproject.toml.
.venv/.demo .venv/.fuzz .venv/.test: .venv/.%: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing davgate[$*] into .venv, which may take a minute"
	@$(BIN)/pip install -qq --disable-pip-version-check -c constraints.txt -e ".[$*]"
	@touch $@

$(BIN)/pip:
	@scripts/create-venv $(PYTHON)
