"""Exact solutions, published tables, and a way to start programs under mpirun with a time limit."""

import csv
import fcntl
import os
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import mpmath
import numpy as np
import psutil
from pymittagleffler import mittag_leffler
from scipy.special import binom

ROOT = Path(__file__).parent.parent
MESHES = ROOT / "tests" / "meshes"
# Open MPI refuses root, and more ranks than cores, unless it is told otherwise.
OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_btl": "^tcp",  # all ranks are on this machine, and it complains where there is no network
}


def relaxation(alpha, rate, t):
    """The solution of D^α y = −rate · y with y(0) = 1."""
    return mittag_leffler(-rate * np.asarray(t, float) ** alpha, alpha, 1.0).real


def inverted(transform, times):
    """The function with this Laplace transform, by mpmath's arbitrary-precision method."""
    with mpmath.workdps(30):
        return np.array([float(mpmath.invertlaplace(transform, t, method="talbot")) for t in np.atleast_1d(times)])


def orders(errors):
    """Of convergence, from errors on meshes or grids that are halved."""
    return np.log2(np.divide(errors[:-1], errors[1:]))


def sine(x, dim=2):
    return np.prod(np.sin(np.pi * x[:dim]), axis=0)


def sine_eigenvalue(cells):
    """sin(πx) is an eigenvector of −Δ in linear elements on a uniform mesh of [0, 1]. This is its eigenvalue."""
    return 6 * cells**2 * (1 - np.cos(np.pi / cells)) / (2 + np.cos(np.pi / cells))


def binomial_weights(alpha, n):
    """The first n coefficients of (1 − z)^α."""
    return (-1.0) ** np.arange(n) * binom(alpha, np.arange(n))


def paper_table(name):
    with (ROOT / "demos" / "paper" / name).open() as file:
        return [
            {k: v if k == "operator" else float(v or "nan") for k, v in row.items()} for row in csv.DictReader(file)
        ]


def at(result, times):
    """The rows of a result at times that it must have hit exactly."""
    rows = np.searchsorted(result.times, times)
    assert (result.times[rows] == times).all()
    return rows


def communicators_left():
    """How many more the MPI library will give, up to 5,000. Collective."""
    from mpi4py import MPI

    taken = []
    with suppress(MPI.Exception):
        while len(taken) < 5000:
            taken.append(MPI.COMM_WORLD.Dup())
    for comm in taken:
        comm.Free()
    return len(taken)


def family(process):
    with suppress(psutil.Error):
        return [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
    return []


def kill(process):
    for member in reversed(family(process)):
        with suppress(psutil.Error):
            member.send_signal(signal.SIGKILL)
    process.wait()


class Cores:
    """Tests share the machine, but one that starts several ranks waits for all of it: MPI spins, and would crawl."""

    lock = None
    is_marked_mpi = True

    @classmethod
    def claim(cls, alone):
        if cls.lock:
            fcntl.flock(cls.lock, fcntl.LOCK_EX if alone else fcntl.LOCK_SH)


@contextmanager
def started(*arguments, ranks=None, cwd=None, env=None, **options):
    """Python with these arguments, alone or under mpirun. Nothing of it outlives the block."""
    assert Cores.is_marked_mpi or not ranks, "a test that starts mpirun needs the mark `mpi`"
    if ranks and ranks > 1:
        Cores.claim(alone=True)
    command = (["mpirun", "-n", str(ranks)] if ranks else []) + [sys.executable, *map(str, arguments)]
    paths = os.pathsep.join([str(ROOT), str(ROOT / "tests"), *filter(None, [os.environ.get("PYTHONPATH")])])
    environment = {**os.environ, **OPEN_MPI, "PYTHONPATH": paths, "MPLBACKEND": "agg", **(env or {})}
    environment = {name: value for name, value in environment.items() if value is not None}
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL} | options
    with subprocess.Popen(command, cwd=cwd, env=environment, text=True, **options) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                kill(process)


def run(*arguments, status=0, limit=180, **options):
    """Run to the end within a time limit, and return what it printed. `status=None` expects any failure."""
    with started(*arguments, **options) as process:
        out, err = process.communicate(timeout=limit)
    assert process.returncode != 0 if status is None else process.returncode == status, out + err
    return out + err
