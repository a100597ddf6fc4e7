PYTHON ?= python3
# The development pin. pyproject.toml holds the range that users may install.
TORCH ?= torch==2.13.0
BIN := .venv/bin

# Packages are installed without bytecode, so that only the modules in use are compiled, and once.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test static-checks all-tests quick docs benchmark check-gpu check-install

demo: .venv/.recipes
	$(BIN)/torchrisk run portfolio
	$(BIN)/torchrisk run betting

test: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(MAKE) -j 2 static-checks all-tests

static-checks: .venv/.dev
	$(BIN)/mypy
	$(BIN)/mkdocs build --strict --quiet

all-tests: .venv/.dev
	$(BIN)/pytest -q -n 2 --dist loadgroup

quick: .venv/.dev
	$(BIN)/pytest -q -n 2 --dist loadgroup -m "not slow"

docs: .venv/.dev
	$(BIN)/mkdocs build --strict

# pfhedge caps NumPy below 2 but runs on it, so it is installed without its requirements.
benchmark: .venv/.dev
	$(BIN)/pip install -q cma gymnax==0.0.9 imageio mujoco noisyopt or-gymnasium rejax==0.1.3 stable-baselines3
	$(BIN)/pip install -q --no-deps pfhedge
	for name in losses memory tetris compiled optimizers shortcut constraints estimators intervals coverage replications \
		decisions ppo_suite ppo_ablation ppo_speed stable_baselines adapter pathwise forecasts scale; do \
		$(BIN)/python -m tests.benchmarks.$$name || exit 1; done
	STRICT_DEVICE=gpu $(BIN)/python -m tests.benchmarks.launches

check-gpu: .venv/.dev
	@$(BIN)/python -m tests.benchmarks.gpu

check-install:
	tests/install.sh "$(TORCH)"

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q --no-compile "$(TORCH)" -e ".[$*]"
	touch $@
