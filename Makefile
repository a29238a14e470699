# Everything is installed inside the checkout: uv in .tools, the project in .venv.
PYTHON ?= python3
UV := .tools/bin/uv
BIN := .venv/bin
FLOORS := .tools/floors
export UV_CACHE_DIR ?= $(CURDIR)/.tools/cache
# Without stored bytecode, each process that a test starts would compile the product anew.
unexport PYTHONDONTWRITEBYTECODE
# Has glibc keep freed memory, which NumPy would otherwise take from the kernel again and again.
PYTEST := GLIBC_TUNABLES=glibc.malloc.hugetlb=1:glibc.malloc.trim_threshold=268435456:glibc.malloc.mmap_threshold=33554432 $(BIN)/pytest
# Every reader of exports, and a short file from each of the other layers.
QUICK := tests/ingest tests/validate/test_rules.py tests/core/test_poisson_gamma.py tests/core/test_rate_tests.py \
	tests/forecast/test_contract.py tests/reports/test_words.py tests/store/test_snapshots.py tests/flows/test_mishaps.py

.PHONY: install demo test quick lint floors wheel-check constraints

install: .venv/installed

demo: install
	$(BIN)/trialpace demo

# One worker more than two cores, because the tests of processes often wait.
test: install
	$(PYTEST) -n 3 --dist loadfile --no-loadscope-reorder

quick: install
	$(PYTEST) -n 2 --dist loadfile $(QUICK)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Reads every format with the lowest version of each dependency that pyproject.toml allows.
floors: $(UV)
	$(UV) venv --quiet --clear --python .tools/bin/python $(FLOORS)
	$(UV) pip install --quiet --python $(FLOORS) --resolution lowest-direct -e .
	$(UV) pip install --quiet --python $(FLOORS) hypothesis openpyxl pytest xlwt
	$(FLOORS)/bin/pytest tests/ingest/test_samples.py tests/ingest/test_round_trips.py tests/ingest/test_damage.py

wheel-check: install
	$(BIN)/python .ci/check_wheel.py $(UV)

constraints: $(UV)
	$(UV) pip compile --quiet --universal --python-version 3.11 --extra dev --no-header --no-annotate \
		pyproject.toml -o constraints.txt

$(UV):
	$(PYTHON) -m venv .tools
	.tools/bin/python -m pip install --quiet uv

.venv/installed: pyproject.toml constraints.txt | $(UV)
	$(UV) venv --quiet --allow-existing --python .tools/bin/python .venv
	$(UV) pip install --quiet --compile-bytecode --python $(BIN)/python -c constraints.txt -e ".[dev]"
	touch $@
