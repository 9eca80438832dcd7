PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
# Most installed modules are never imported, so Python compiles those that are, and keeps them.
unexport PYTHONDONTWRITEBYTECODE
# These make glibc keep freed memory, and not ask the system for it again at every step of a fit.
KEEP_MEMORY := MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=268435456

.PHONY: demo quick test compiled pytest lint docs benchmark-tools

$(INSTALLED): setup.cfg requirements-dev.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile -r requirements-dev.txt
	touch $@

demo: $(INSTALLED)
	MPLBACKEND=Agg $(BIN)/python docs/examples/images_and_series/demo_digits.py

quick: $(INSTALLED)
	$(MAKE) -j2 lint pytest SELECTION='-m "not slow"'

test: $(INSTALLED)
	$(MAKE) -j3 lint docs pytest

# This fills numba's cache once. Otherwise each process of the tests would compile for itself.
compiled: $(INSTALLED)
	OMP_NUM_THREADS=1 $(BIN)/python -m tests.warm_up

# Two single-threaded workers beat one with two threads on problems this small.
# SCIPY_ARRAY_API keeps scikit-learn from skipping one of its estimator checks.
pytest: compiled
	$(KEEP_MEMORY) OMP_NUM_THREADS=1 SCIPY_ARRAY_API=1 $(BIN)/pytest -q -n 2 --dist worksteal $(SELECTION)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Pages that were generated for a renamed example or object would fail the build.
docs: compiled
	rm -rf docs/gallery docs/generated
	$(KEEP_MEMORY) OMP_NUM_THREADS=1 CUDA_VISIBLE_DEVICES= $(BIN)/sphinx-build -q -W --keep-going docs docs/_build

# aeon's own requirements would downgrade numba.
benchmark-tools: $(INSTALLED)
	$(BIN)/pip install --quiet -e ".[benchmarks]"
	$(BIN)/pip install --quiet --no-deps aeon deprecated wrapt
