"""The wheel, and life without DOLFINx."""

import os
import pty
import select
import zipfile

import pytest
from support import ROOT, run, started

WITHOUT_DOLFINX = """
import sys
sys.modules.update(dict.fromkeys(["dolfinx", "ufl", "basix", "mpi4py", "petsc4py"]))
import fracpde as fp
from fracpde import *
assert fp.__file__.startswith(sys.argv[1])
print(round(fp.solve(fp.PowerDecay(alpha=0.5, gamma=2, rate=1, initial=1), 1e12, output="out").decay_rate(), 3))
try:
    fp.unit_square(4)
except ImportError as error:
    print(error)
"""


def test_the_wheel_is_whole_and_its_ode_half_needs_no_dolfinx(tmp_path):
    run("-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
        assert {"fracpde/py.typed", "fracpde/cli/template.toml"} <= set(archive.namelist())
    (metadata,) = tmp_path.glob("site/*.dist-info/METADATA")
    required = [line for line in metadata.read_text("utf-8").splitlines() if line.startswith("Requires-Dist")]
    assert not [line for line in required if "extra" not in line and ("dolfinx" in line or "4py" in line)]
    printed = run("-c", WITHOUT_DOLFINX, tmp_path, cwd=tmp_path, env={"PYTHONPATH": str(tmp_path / "site")})
    assert printed.startswith("0.25\n") and "[binary]" in printed


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [None, pytest.param(2, marks=pytest.mark.mpi)])
def test_progress_shows_on_a_terminal_only(ranks):
    program = """
import time, fracpde as fp
fp.solve(fp.PowerDecay(alpha=1, gamma=1, rate=1, initial=1), [1, 2, 3], fp.L1(), stop=lambda state: time.sleep(0.15))
"""
    assert run("-c", program, ranks=ranks) == ""
    screen, terminal = pty.openpty()
    with started("-c", program, ranks=ranks, stderr=terminal) as process:
        process.wait(60)
    assert select.select([screen], [], [], 5)[0] and b" of 3, norm" in os.read(screen, 4096)
    os.close(screen)
    os.close(terminal)
