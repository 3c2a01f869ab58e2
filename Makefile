# make demo     set up, and compare the models on the Boston data; needs no R
# make test     set up, and run the linters and the quick tests; installs R where it can
# make test-long   run the slow tests: the whole catalogue in R, and the sweeps
# make docs     build the manual as a site in build/site; a warning is an error
# make newest   run the tests on conda-forge's newest mgcv and R; needs micromamba or conda
# make lowest   run the tests on the lowest versions that pyproject.toml declares

PYTHON ?= python3
VENV ?= .venv
LOWEST ?= .venv-lowest
NEWEST ?= .venv-newest
CONDA ?= $(firstword $(foreach name,micromamba mamba conda,$(shell command -v $(name))))
IN_NEWEST = env -u R_HOME -u R_LIBS -u R_LIBS_USER PATH="$(abspath $(NEWEST))/bin:$$PATH"
PYTEST_ARGS ?= -n auto --dist worksteal
BIN := $(VENV)/bin

.PHONY: demo docs test test-long lint newest newest-environment lowest lowest-environment r test-environment

demo: $(VENV)/.installed
	$(BIN)/spplus compare boston "log(CMEDV) ~ NOX + RM + LSTAT + s(x, y, k=100)"

test: lint
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest $(PYTEST_ARGS) -m "not slow"
	@bash .ci/with-r check

test-long: test-environment
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest $(PYTEST_ARGS) -m slow

docs: $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile -e ".[docs]"
	rm -rf build/site
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs build/site
	@echo "Open build/site/index.html"

lint: test-environment
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# With CI set, so that a test which needs R cannot be skipped.
newest: newest-environment
	$(IN_NEWEST) CI=true OPENBLAS_NUM_THREADS=1 python -m pytest $(PYTEST_ARGS)

newest-environment: $(NEWEST)/.created
	$(IN_NEWEST) python -m pip install --quiet --no-compile -e ".[test,r]"
	$(IN_NEWEST) bash .ci/with-r mgcv '>= "1.9.4"'

$(NEWEST)/.created: environment.yml
	@test -n "$(CONDA)" || { echo "This needs micromamba or conda on PATH." >&2; exit 1; }
	rm -rf $(NEWEST)
	$(CONDA) env create --yes --quiet --prefix $(abspath $(NEWEST)) --file environment.yml
	@touch $@

lowest: lowest-environment
	OPENBLAS_NUM_THREADS=1 $(LOWEST)/bin/pytest $(PYTEST_ARGS)

lowest-environment: r $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv venv --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip install --python $(LOWEST) --resolution lowest-direct \
		-e ".[test]" $$(bash .ci/with-r requirement)

# Not a stamp file, because R may have been installed since the last run.
test-environment: r $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile \
		-e ".[test,lint]" $$(bash .ci/with-r requirement)

r:
	@bash .ci/with-r install

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	@touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
