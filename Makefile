# Every target uses the DOLFINx that $(PYTHON) can already import, or else builds .conda or .venv.
# docs/installing.md describes the targets and the variables.
RANKS ?= 2
ONE_THREAD = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
PYTEST = $(ONE_THREAD) .ci/with-env test python -m pytest -q
# The tests whose outcome most depends on whether the AMG is BoomerAMG or GAMG.
AMG_TESTS = tests/test_problem.py tests/support/test_environment.py tests/studies/test_effective.py \
	tests/methods/dlm/test_auto.py tests/methods/dlm/test_paper_preconditioners.py \
	tests/methods/sharp/test_sharp_accuracy.py

.PHONY: setup demo test test-more test-hypre test-amg lint
.NOTPARALLEL:

setup:
	@.ci/with-env test

demo:
	.ci/with-env run mpirun -n $(RANKS) python demos/ball2d.py --output results/ball2d $(ARGS)

# The serial tests share two cores; the reruns on several ranks then have both to themselves.
test:
ifeq ($(strip $(ARGS)),)
	$(PYTEST) -n 2 --dist loadfile --ignore tests/test_mpi.py
	$(PYTEST) tests/test_mpi.py -k "not 4-many_ranks"
else
	$(PYTEST) $(ARGS)
endif

# What would take `test` over ten minutes.
test-more:
	$(PYTEST) tests/test_mpi.py -k 4-many_ranks
	FDAL_SEEDS=0:1 $(PYTEST) -n 2 --dist loadfile tests/physics/heat

test-hypre: export FDAL_CONDA = 1
test-hypre: export FDAL_VENV =
test-hypre: test

test-amg:
	$(PYTEST) -n 2 --dist loadfile $(AMG_TESTS)
	$(ONE_THREAD) .ci/with-env test mpirun -n 2 python -m pytest -q -x -m parallel $(AMG_TESTS)

lint:
	.ci/with-env lint python -m ruff check .
	.ci/with-env lint python -m ruff format --check .
	.ci/with-env lint python -m mypy
