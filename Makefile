# Every target sets up what it needs; see scripts/with-env.
.PHONY: demo test quick test-openmpi test-wheel tables lint sweep sweep-paths benchmarks locks
.NOTPARALLEL:

RUN = scripts/with-env
# The tests start Python hundreds of times, and each start takes twice as long if no bytecode is kept.
TEST = PYTHONDONTWRITEBYTECODE= EXTRA=test $(RUN)
DEV = EXTRA=dev $(RUN)
PYTEST = python3 -m pytest -q -n 2 --dist worksteal

demo:
	$(RUN) mpirun -n 2 python3 demos/p_laplace.py

test:
	$(TEST) $(PYTEST)

quick:
	$(TEST) $(PYTEST) -m "not slow and not mpi"

test-openmpi:
	FRACPDE_ENV=openmpi $(TEST) scripts/not-root $(PYTEST) -m mpi -p no:cacheprovider

test-wheel:
	FRACPDE_ENV=wheel $(MAKE) demo
	FRACPDE_ENV=wheel $(TEST) $(PYTEST) tests/backend/test_hdf5.py tests/io/test_preload.py

tables:
	$(RUN) mpirun -n 2 python3 demos/tables.py

lint:
	$(DEV) python3 -m ruff check .
	$(DEV) python3 -m ruff format --check .
	$(DEV) python3 -m mypy
	$(DEV) lint-imports

# In two halves: a compiled form is never unloaded, and Linux allows a process only 65,530 memory maps.
sweep:
	$(TEST) mpirun -n 2 python3 tests/judged.py --count 1000
	$(TEST) mpirun -n 2 python3 tests/judged.py --count 1000 --first 1000

sweep-paths:
	$(TEST) mpirun -n 2 python3 tests/judged.py --shared
	$(RUN) mpirun -n 2 python3 tests/hard_data.py
	$(TEST) mpirun -n 2 python3 tests/draws.py --count 500
	$(TEST) mpirun -n 2 python3 tests/draws.py --shared
	$(TEST) python3 tests/exact_problems.py

benchmarks:
	$(DEV) python3 benchmarks/release.py
	$(DEV) python3 benchmarks/models.py
	$(DEV) python3 benchmarks/fit.py
	$(DEV) python3 benchmarks/pde.py
	$(DEV) python3 benchmarks/ode.py
	$(DEV) python3 benchmarks/scaling.py
	$(DEV) python3 benchmarks/multigrid.py

locks:
	python3 -B scripts/build_env.py lock
