import os

from mpi4py import MPI  # noqa: F401  (the binary wheel needs it before DOLFINx)

import pytest
from hypothesis import settings

# The tests run two at a time, so a second BLAS thread would only get in the way.
os.environ.setdefault("OMP_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def share_the_cores(request, tmp_path_factory):
    from support import Cores  # after the threads are set, since it loads NumPy

    Cores.is_marked_mpi = request.node.get_closest_marker("mpi") is not None
    with (tmp_path_factory.getbasetemp().parent / "cores.lock").open("w") as Cores.lock:
        Cores.claim(alone=False)
        yield
    Cores.lock = None


@pytest.fixture(params=["closed form", "steps"])
def either_path(request, monkeypatch):
    """A linear ODE is solved in closed form, which would leave the steps untested."""
    if request.param == "steps":
        monkeypatch.setattr("fracpde.run.loop.fast_path", lambda *arguments: None)
