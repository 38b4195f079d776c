# Every target sets up what it needs; see scripts/with-env.
.PHONY: demo test tables lint sweep benchmarks
.NOTPARALLEL:

RUN = scripts/with-env
# The tests start Python hundreds of times, and each start takes twice as long if no bytecode is kept.
TEST = PYTHONDONTWRITEBYTECODE= EXTRA=test NEEDS="hatchling hypothesis meshio mpmath pymittagleffler pytest xdist" $(RUN)
DEV = EXTRA=dev NEEDS="importlinter mypy pycaputo pymittagleffler ruff" $(RUN)

demo:
	$(RUN) mpirun -n 2 python3 demos/p_laplace.py

test:
	$(TEST) python3 -m pytest -q -n 2 --dist worksteal

tables:
	$(RUN) mpirun -n 2 python3 demos/tables.py

lint:
	$(DEV) python3 -m ruff check .
	$(DEV) python3 -m ruff format --check .
	$(DEV) python3 -m mypy
	$(DEV) lint-imports

sweep:
	$(RUN) mpirun -n 2 python3 tests/hard_data.py
	$(TEST) mpirun -n 2 python3 tests/draws.py --count 2000
	$(TEST) mpirun -n 2 python3 tests/draws.py --shared
	$(TEST) python3 tests/exact_problems.py

benchmarks:
	$(DEV) python3 benchmarks/release.py
	$(DEV) python3 benchmarks/models.py
	$(DEV) python3 benchmarks/fit.py
	$(DEV) python3 benchmarks/pde.py
	$(DEV) python3 benchmarks/ode.py
	$(DEV) python3 benchmarks/scaling.py
