import os

from mpi4py import MPI  # noqa: F401  (the binary wheel needs it before DOLFINx)

from hypothesis import settings

# The tests run two at a time, so a second BLAS thread would only get in the way.
os.environ.setdefault("OMP_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
