# Every target uses the DOLFINx that $(PYTHON) can already import, or else builds .venv.
# docs/installing.md describes the targets and the variables.
RANKS ?= 2
ONE_THREAD = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
PYTEST = $(ONE_THREAD) .ci/with-env test python -m pytest -q

.PHONY: setup demo test test-hypre lint
.NOTPARALLEL:

setup:
	@.ci/with-env test

demo:
	.ci/with-env run mpirun -n $(RANKS) python demos/ball2d.py --output results/ball2d $(ARGS)

# The serial tests share two cores; the reruns on several ranks then have both to themselves.
test:
ifeq ($(strip $(ARGS)),)
	$(PYTEST) -n 2 --dist loadfile --ignore tests/test_mpi.py
	$(PYTEST) tests/test_mpi.py
else
	$(PYTEST) $(ARGS)
endif

test-hypre: export ARGS := $(ARGS)
test-hypre:
	.ci/debian-root build
	.ci/debian-root run make test ARGS="$$ARGS"

lint:
	.ci/with-env lint python -m ruff check .
	.ci/with-env lint python -m ruff format --check .
	.ci/with-env lint python -m mypy
