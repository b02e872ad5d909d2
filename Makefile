PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
export PATH := $(CURDIR)/$(BIN):$(PATH)
export MLFLOW_DISABLE_TELEMETRY := true
# The development tools are installed without bytecode, which saves a minute if it can be cached later.
unexport PYTHONDONTWRITEBYTECODE
PIP := $(BIN)/python -m pip
PYTEST := $(BIN)/pytest --numprocesses 2
# Olympe needs an old protobuf, so the extra `bebop` has a lock of its own.
BEBOP_LOCK := $(if $(filter Linux-x86_64,$(shell uname -s)-$(shell uname -m)),requirements-bebop.lock,requirements.lock)
LOCK = $(if $(wildcard $(VENV)/.installed-bebop),$(BEBOP_LOCK),requirements.lock)
PINS := pyproject.toml requirements.lock requirements-bebop.lock

.PHONY: demo install install-bebop compiled test test-integration test-realtime test-firmware test-slow lint docs flight-data benchmark lock

demo: install
	$(BIN)/mlflow run . --entry-point demo --env-manager local --experiment-name lipflight

install: $(VENV)/.installed

install-bebop: $(VENV)/.installed-bebop

# The kernels and the bytecode are compiled once here, and not by each of the tests' processes.
compiled: $(VENV)/.installed-dev
	@$(BIN)/pytest --collect-only > /dev/null & \
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -c 'import lipflight; \
		lipflight.fly(task="pendulum-hover", duration=1); \
		lipflight.analyze(lipflight.fly(adapt="hybrid", duration=8))'; status=$$?; \
	wait; exit $$status

# The tests of a file share flights, so they stay in one process.
test: compiled
	$(PYTEST) --dist loadfile --no-loadscope-reorder -m "not (emulator or integration or slow)"

test-integration: compiled
	$(PYTEST) --dist loadfile -m "integration and not slow"

# tests/realtime.py decides which of them run again, and the summary lists those.
test-realtime: compiled
	$(PYTEST) --dist worksteal -raR -m "emulator and not slow"

# The firmware listens on every interface, so it gets a network of its own.
test-firmware: compiled
	unshare --map-root-user --net sh -c 'ip link set lo up && $(BIN)/pytest -raR \
		tests/mavlink/test_firmware.py --junitxml=$(VENV)/firmware.xml -o junit_family=xunit1'

test-slow: compiled
	$(PYTEST) -m "slow and not emulator"
	$(PYTEST) -raR -m "slow and emulator" --ignore tests/mavlink/test_firmware.py

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Every build starts afresh, since Sphinx does not know that the pages depend on the code.
docs: $(VENV)/.installed-docs
	@rm -rf build/site
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs/site . build/site
	@echo "Open build/site/index.html"

flight-data: | $(VENV)/pyvenv.cfg
	$(BIN)/python -m tests.fetch_logs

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
	$(PIP) install --quiet --editable . --constraint $(LOCK)
	@touch $@

$(VENV)/.installed-bebop: $(PINS) | $(VENV)/pyvenv.cfg
	@echo "Installing into $(VENV), with Olympe; the first time takes a few minutes."
	$(PIP) install --quiet --editable '.[bebop]' --constraint $(BEBOP_LOCK)
	@touch $@ $(VENV)/.installed

$(VENV)/.installed-docs: $(PINS) | $(VENV)/pyvenv.cfg
	@echo "Installing into $(VENV), with Sphinx; the first time takes a few minutes."
	$(PIP) install --quiet --editable '.[docs]' --constraint $(LOCK)
	@touch $@ $(VENV)/.installed

$(VENV)/.installed-dev: $(PINS) | $(VENV)/pyvenv.cfg
	@echo "Installing into $(VENV), with the development tools; the first time takes a few minutes."
	$(PIP) install --quiet --no-compile --editable '.[dev,bebop]' --constraint $(BEBOP_LOCK)
	@touch $@ $(VENV)/.installed-bebop $(VENV)/.installed-docs $(VENV)/.installed
