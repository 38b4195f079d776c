"""Work that cannot fit is refused at once, with its size."""

import numpy as np
import pytest
from support import run

import fracpde as fp
from fracpde import memory

GB = 10**9


def heat(cells):
    return fp.Problem(fp.unit_interval(cells), fp.Laplace(), alpha=0.5, initial=1)


@pytest.fixture(params=["v1", "v2"])
def one_gigabyte_left(request, tmp_path, monkeypatch):
    """The job's group, above this process's own, may take 4 GB. It holds 3.5, of which 0.5 are cached files."""
    listed, job, files, prefix = {
        "v1": ("3:cpu:/\n2:memory:/job/step\n0::/\n", "memory/job", ["limit_in_bytes", "usage_in_bytes"], "total_"),
        "v2": ("0::/job/step\n", "job", ["max", "current"], ""),
    }[request.param]
    (tmp_path / job / "step").mkdir(parents=True)
    (tmp_path / "own").write_text(listed)
    (tmp_path / job / "step" / f"memory.{files[0]}").write_text("max" if request.param == "v2" else str(2**63))
    for name, text in zip([*files, "stat"], [4 * GB, 7 * GB // 2, f"{prefix}inactive_file {GB // 2}"], strict=True):
        (tmp_path / job / f"memory.{name}").write_text(f"{text}\n")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda: fp.unit_cube(100), "6,000,000 cells needs"),
        (lambda: fp.box_mesh(np.arange(2001), np.arange(2001)), "8,000,000 cells needs"),
        (lambda: fp.uniform(1, 5e-9), "steps needs at least 1.6 GB"),
        (lambda: fp.solve(heat(999), fp.uniform(1, 5e-6), fp.L1(), keep=True), "200,001 states needs at least 1.6 GB"),
        (lambda: fp.solve(heat(999), fp.uniform(1, 5e-6), fp.L1("full")), "history needs at least 1.6 GB"),
        (lambda: fp.solve(fp.ODEProblem(lambda t, y: -y, alpha=0.5, initial=np.ones(12_000)), 1), "12,000 equations"),
    ],
)
def test_the_limit_of_a_cgroup(one_gigabyte_left, work, message):
    with pytest.raises(fp.InputError, match=f"{message}.* and 1 GB are free"):
        work()


def test_a_mesh_that_only_just_fails_to_fit(monkeypatch):
    def create(*arguments, **options):
        raise MemoryError("std::bad_alloc")

    monkeypatch.setattr("dolfinx.mesh.create_unit_square", create)
    with pytest.raises(fp.InputError, match="2,000,000 cells needs over"):
        fp.unit_square(1000)


@pytest.mark.mpi
@pytest.mark.parametrize("limit", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_a_limit_on_one_rank_is_an_error_on_all(limit):
    program = f"""
import resource, psutil, pytest, fracpde as fp
if fp.unit_interval(4).comm.rank == 1:
    resource.setrlimit(resource.{limit}, (psutil.Process().memory_info().vms + 10**8,) * 2)
with pytest.raises(fp.InputError, match="under ulimit"):
    fp.unit_square(3000)
print("refused")
"""
    assert run("-c", program, ranks=2, limit=60).count("refused") == 2
