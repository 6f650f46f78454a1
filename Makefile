PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo quick test test-lowest lint benchmark

demo: .venv/has-core
	test -f out/demo/config.toml || $(BIN)/jaxport init out/demo
	$(BIN)/jaxport sweep out/demo/config.toml --out out/demo/run

# The tests of a file share their fixtures and kernels, so each file stays in one process.
IN_PARALLEL := -n 2 --dist loadfile --no-loadscope-reorder

test: .venv/has-test
	$(BIN)/python -m compileall -q jaxport tests/run/sweeps.py
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q $(IN_PARALLEL)

# Without Ray, a browser, a compiler or long searches.
QUICK := tests/analysis tests/checks tests/estimation tests/model tests/reading tests/release tests/store \
	tests/solver/test_known_answers.py

quick: .venv/has-test
	$(BIN)/python -m pytest -q $(IN_PARALLEL) $(QUICK)

# JAX and Ray are held to narrow ranges, so the slow tests of the solver and the workers would show nothing new.
test-lowest: .venv-lowest/ready
	.venv-lowest/bin/python -m pytest -q $(IN_PARALLEL) $(QUICK) tests/cli tests/report

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: .venv/has-benchmark
	$(BIN)/python -m experiments.benchmark $(if $(DATA),--data $(DATA))

# Each lower bound in pyproject.toml, taken as an exact version.
.venv-lowest/ready: pyproject.toml
	$(PYTHON) -m venv --clear $(@D)
	grep -oE '[a-z0-9-]+>=[0-9.]+' $< | sed 's/>=/==/' > $(@D)/lowest.txt
	$(@D)/bin/python -m pip install -q --no-compile -c $(@D)/lowest.txt -e '.[test]'
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[$*]'
	touch $@
