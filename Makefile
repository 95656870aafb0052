PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: install demo test slow thorough lowest lint docs bench studies dist

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

demo: install
	$(BIN)/bayesbandit demo

# Two processes have a core each, which idle BLAS threads would spin on.
test: install
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal $(TESTS)

slow:
	$(MAKE) test TESTS=--slow

thorough:
	$(MAKE) test TESTS=--thorough

# A short test on the lowest version that pyproject.toml allows of each dependency.
lowest: install
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(VENV)/lowest
	$(BIN)/uv pip install --quiet --python $(VENV)/lowest --resolution lowest-direct -r pyproject.toml
	$(BIN)/uv pip install --quiet --python $(VENV)/lowest hypothesis openpyxl polars pytest
	OPENBLAS_NUM_THREADS=1 $(VENV)/lowest/bin/python -m pytest -q -W ignore \
		tests/tables/test_tables.py tests/tables/test_shipped_files.py tests/tables/test_typed_files.py \
		tests/results/test_wording.py \
		tests/live/test_people.py::test_without_a_table_next_decides_for_the_log_s_people \
		tests/evaluation/test_evaluation.py::test_regret_by_hand \
		tests/restless/test_learners_posteriors.py::test_the_independent_prior_is_conjugate

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: install
	$(BIN)/mkdocs build

bench: install
	$(BIN)/python -m pip install --quiet --editable ".[bench]"
	$(BIN)/python -m benchmarks $(ONLY)

studies: install
	$(BIN)/python -m studies $(if $(ONLY),--only $(ONLY))

dist: install
	$(BIN)/python -m build --outdir dist . > /dev/null
