PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
export PATH := $(CURDIR)/$(BIN):$(PATH)
export MLFLOW_DISABLE_TELEMETRY := true
# The development tools are installed without bytecode, which saves a minute if it can be cached later.
unexport PYTHONDONTWRITEBYTECODE
PIP := $(BIN)/python -m pip
# Olympe needs an old protobuf, so the extra `bebop` has a lock of its own.
BEBOP_LOCK := $(if $(filter Linux-x86_64,$(shell uname -s)-$(shell uname -m)),requirements-bebop.lock,requirements.lock)
PINS := pyproject.toml requirements.lock requirements-bebop.lock

.PHONY: demo install install-bebop test test-slow lint benchmark lock

demo: install
	$(BIN)/mlflow run . --entry-point demo --env-manager local --experiment-name lipflight

install: $(VENV)/.installed

install-bebop: $(VENV)/.installed-bebop

# Flights in real time mostly sleep, so the other tests run beside them at the lowest priority. If the
# computer stalls, a flight rightly aborts, so one that fails is flown again; the summary lists it.
test: $(VENV)/.installed-dev
	@# Compile the kernels once, and not in four processes.
	$(BIN)/python -c 'import tests.support as s; s.flown(task="pendulum-hover", duration=1); s.flown(adapt="hybrid", duration=1)'
	$(BIN)/pytest -n 2 -m "emulator and not slow" --reruns 2 -raR --basetemp=$(VENV)/flights > $(VENV)/flights.txt & \
	nice -n 19 $(BIN)/pytest -n 2 --dist loadfile -m "not emulator and not slow"; status=$$?; \
	wait $$! || status=1; cat $(VENV)/flights.txt; exit $$status

test-slow: $(VENV)/.installed-dev
	$(BIN)/pytest --numprocesses 2 -m "slow and not emulator"
	$(BIN)/pytest --numprocesses 2 -m "slow and emulator" --reruns 2

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: $(VENV)/.installed-dev
	$(BIN)/python benchmarks/controller.py

# Pins what is installed. A local build's suffix, such as +cpu, would not be found elsewhere.
lock: $(VENV)/.installed-dev
	$(PIP) freeze --exclude-editable | sed 's/+.*//' > $(BEBOP_LOCK)

$(VENV)/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("lipflight needs Python 3.11 or newer; run make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: $(PINS) | $(VENV)/pyvenv.cfg
	@echo "Installing into $(VENV); the first time takes a few minutes."
	$(PIP) install --quiet --editable . --constraint \
		$(if $(wildcard $(VENV)/.installed-bebop),$(BEBOP_LOCK),requirements.lock)
	@touch $@

$(VENV)/.installed-bebop: $(PINS) | $(VENV)/pyvenv.cfg
	@echo "Installing into $(VENV), with Olympe; the first time takes a few minutes."
	$(PIP) install --quiet --editable '.[bebop]' --constraint $(BEBOP_LOCK)
	@touch $@ $(VENV)/.installed

$(VENV)/.installed-dev: $(PINS) | $(VENV)/pyvenv.cfg
	@echo "Installing into $(VENV), with the development tools; the first time takes a few minutes."
	$(PIP) install --quiet --no-compile --editable '.[dev,bebop]' --constraint $(BEBOP_LOCK)
	@touch $@ $(VENV)/.installed-bebop $(VENV)/.installed
