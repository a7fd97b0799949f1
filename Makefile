# Each target sets up what it needs in $(VENV). PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-queues lint docs installed everything benchmarks

demo: $(VENV)/.base
	@$(BIN)/tfspde paper --table 4 --out out/paper
	@echo
	@$(BIN)/tfspde report out/paper/table4.zarr --out out/table4.html

PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest

test: $(VENV)/.with-test
	$(PYTEST) -n 2 --dist loadfile -m "not slow and not queue"

# More processes than cores: many of these tests wait for servers and for other processes.
test-slow: $(VENV)/.with-test
	$(PYTEST) -n 3 --dist worksteal -m "slow and not queue"

test-queues: $(VENV)/.with-test
	$(PYTEST) -n 2 --dist worksteal -m queue

# mypy and the site must see the package as it is installed, with the three folders inside tfspde.
# These are copies: hatch would leave a folder out of the sdist after meeting a link to it.
installed:
	rm -rf build/typed && mkdir -p build/typed/tfspde
	cp -Rp tfspde/*.py spde pipeline cluster build/typed/tfspde

docs: $(VENV)/.with-docs installed
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

lint: $(VENV)/.with-lint installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	cd build/typed && "$(abspath $(BIN))/mypy" --config-file ../../pyproject.toml \
		--cache-dir ../../.mypy_cache tfspde ../../run.py

# The samplers of whittlehurst would need an older numba, and only its estimator is used.
benchmarks: $(VENV)/.with-benchmark
	$(BIN)/python -m pip install --quiet --no-deps whittlehurst==1.4
	for name in sizes kernels noise cores peers navier_stokes equations operators sde watching \
			cycles domains time_order paper starting checks scaling multilevel drift_grid \
			schemes sheet_orders fitting calibration; do \
		$(BIN)/python benchmarks/$$name.py || exit; \
	done

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

# All that CI needs, in one call of pip.
everything:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[lint,docs,test]'
	@touch $(VENV)/.base $(VENV)/.with-lint $(VENV)/.with-docs $(VENV)/.with-test

$(VENV)/.with-%: $(VENV)/.base
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	@touch $@
