PYTHON ?= python3
BIN := .venv/bin
PACKAGES := protocol node_service coordinator onehop
# The Beijing job when its data lies beside the checkout; otherwise the demo makes its own.
JOB ?= $(wildcard ../shared/jobs/beijing-batch.toml)
STREAM ?= $(wildcard ../shared/jobs/beijing-stream.toml)
ABILENE ?= $(wildcard ../shared/data/abilene)

.PHONY: demo test test-slow lint bench

demo: .venv/has-core
	$(BIN)/onehop $(if $(JOB),run "$(JOB)",demo)

# Many tests mostly wait, so there is a worker more than two cores would need.
# They start hundreds of processes, and each would compile the source if Python may not cache it.
test: .venv/has-test
	$(BIN)/python -m compileall -q $(PACKAGES)
	$(BIN)/pytest -n 3 -m "not slow"

# `loadgroup` deals the tests out one by one, so that the longest do not queue at one worker.
# All containers together get about one process's share of the processor, so other tests starve them.
test-slow: .venv/has-test
	$(BIN)/pytest -n 3 --dist loadgroup -m "slow and not containers"
	$(BIN)/pytest -m "containers"

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/has-test .venv/peers
	$(BIN)/python -m compileall -q $(PACKAGES)
	$(if $(JOB),$(BIN)/python benchmarks/commands.py .venv/peers "$(JOB)")
	$(BIN)/python benchmarks/speed.py .venv/peers
	$(BIN)/python benchmarks/streams.py
	$(if $(STREAM),$(BIN)/python benchmarks/worth_joining.py "$(STREAM)")
	$(BIN)/python benchmarks/sensor_faults.py
	$(BIN)/python benchmarks/reading.py
	$(BIN)/python benchmarks/awkward_fits.py
	$(BIN)/python benchmarks/churn.py
	$(BIN)/python benchmarks/fault_schedules.py
	$(BIN)/python benchmarks/decoding.py
	$(BIN)/python benchmarks/tracking.py
	$(BIN)/python benchmarks/power_grid.py
	$(if $(JOB),$(BIN)/python benchmarks/methods.py "$(JOB)" $(wildcard ../shared/jobs/heart-*.toml))
	$(if $(JOB),$(BIN)/python benchmarks/batch.py "$(JOB)")
	$(if $(JOB),$(BIN)/python benchmarks/baselines.py "$(JOB)" $(wildcard ../shared/jobs/heart-*.toml))
	$(if $(ABILENE),$(BIN)/python benchmarks/anomalies.py "$(ABILENE)")

# The peers bring an MPI, so they get an environment of their own.
.venv/peers: | $(BIN)/python
	$(PYTHON) -m venv $@
	$@/bin/python -m pip install --quiet disropt mpich tvopt flwr pandas scikit-learn || { rm -r $@; exit 1; }

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter core,$*),,[$*])"
	touch $@
