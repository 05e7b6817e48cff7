PYTHON ?= python3
BIN := .venv/bin
# ArviZ 1 needs Python 3.12 or later: the first one on the path, or else among pyenv's.
NEWER_PYTHON ?= $(shell for python in $(PYTHON) python3.12 python3.13 python3.14 \
	"$$(pyenv root 2>/dev/null)"/versions/3.*/bin/python; do \
	"$$python" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null && echo "$$python" && break; done)

.PHONY: demo test test-manual test-arviz1 test-lowest lint docs

demo: .venv/installed
	$(BIN)/pyro-daoden demo

test: .venv/installed
	$(BIN)/pytest -n 2 --dist worksteal -q

test-manual: .venv/installed
	$(BIN)/pytest -n 2 --dist worksteal -q -m in_full tests/test_manual_results.py

test-arviz1: .venv-arviz1/installed
	.venv-arviz1/bin/python -c "import arviz; print('ArviZ', arviz.__version__)"
	.venv-arviz1/bin/pytest -q -k "arviz or test_export or 3_predictive_checks"

# A short tour of what leans most on the dependencies. One test compares dates in microseconds with the same
# in nanoseconds, which pandas before 3 calls unequal.
test-lowest: .venv-lowest/installed
	.venv-lowest/bin/pytest -q tests/io tests/data/test_labelled.py tests/results/test_export.py \
		tests/test_compat.py tests/test_saved_store.py \
		tests/api/test_fit.py::test_a_rate_and_its_prior_get_the_least_squares_answer \
		tests/discovery/test_discover.py::test_it_finds_the_terms_and_says_how_sure_they_are \
		tests/discovery/test_discover.py::test_a_saved_result_is_whole \
		--deselect tests/results/test_export.py::test_it_is_summarised_and_saved

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/installed
	$(BIN)/mkdocs build --strict

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev]" "arviz<1"
	touch $@

.venv-arviz1/installed: pyproject.toml
	$(if $(NEWER_PYTHON),,$(error ArviZ 1 is untested: found no Python 3.12 or later. Set NEWER_PYTHON to one))
	"$(NEWER_PYTHON)" -m venv .venv-arviz1
	.venv-arviz1/bin/pip install --quiet --editable ".[dev]" "arviz>=1"
	touch $@

.venv-lowest/installed: pyproject.toml .ci/lowest.py
	$(PYTHON) -m venv .venv-lowest
	echo '*' > .venv-lowest/.gitignore
	.venv-lowest/bin/python .ci/lowest.py > .venv-lowest/constraints.txt
	.venv-lowest/bin/pip install --quiet --constraint .venv-lowest/constraints.txt --editable ".[arviz]" pytest hypothesis
	touch $@
