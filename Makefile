PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SCENE := sample_scenes/prisma_simulated

.PHONY: demo test test-oldest lint benchmarks

demo: $(VENV)/with-core
	$(BIN)/lvraster fit $(SCENE).he5 --reference $(SCENE)_plots.geojson --target lma --unit g/m2 \
		-o demo/lma.lvm --report demo/report.html --overwrite
	$(BIN)/lvraster predict $(SCENE).he5 -m demo/lma.lvm -o demo/lma.tif --quicklook --overwrite
	@echo "The scene is simulated. Look at demo/lma_quicklook.png and demo/report.html, or drop demo/lma.qlr into QGIS."

# One BLAS thread for each test process; more only get in each other's way.
test: $(VENV)/with-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4

# The tests with every dependency at its lower bound, in an environment of their own.
test-oldest:
	mkdir -p $(VENV)-oldest
	sed -n '/^dependencies/,/^]/s/^ *"\([a-z0-9-]*\).*>=\(.*\)",/\1==\2/p' pyproject.toml > $(VENV)-oldest/bounds.txt
	$(MAKE) test VENV=$(VENV)-oldest PIP_OPTIONS="--constraint $(VENV)-oldest/bounds.txt"

lint: $(VENV)/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform win32
	$(BIN)/mypy --platform darwin

benchmarks: $(VENV)/with-benchmark
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.intervals
	$(BIN)/python -m benchmarks.sites
	$(BIN)/python -m benchmarks.maps
	$(BIN)/python -m benchmarks.strangers
	$(BIN)/python -m benchmarks.zones
	$(BIN)/python -m benchmarks.chances
	$(BIN)/python -m benchmarks.paper
	$(BIN)/python -m benchmarks.fitting

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/with-%: pyproject.toml $(wildcard lvraster/loops/*.[ch]) | $(BIN)/pip
	$(BIN)/pip install --quiet $(PIP_OPTIONS) --editable ".$(if $(filter-out core,$*),[$*])"
	@touch $@
