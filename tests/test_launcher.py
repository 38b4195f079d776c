"""Launchers that do not belong to the MPI library. Each is played by the variables that it sets."""

from mpi4py import MPI

import pytest
from support import ROOT, run

from fracpde import InputError, launcher

SOLVE = """
import sys, fracpde as fp
problem = fp.Problem(fp.unit_interval(4), fp.Laplace(), alpha=0.5, initial=1)
fp.solve(problem, [1], fp.L1(), checkpoint=sys.argv[1], overwrite=True)
print("solved")
"""
OPEN_MPI = {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "1"}
HYDRA = {"PMI_SIZE": "2", "PMI_RANK": "1"}
FOREIGN = HYDRA if MPI.get_vendor()[0] == "Open MPI" else OPEN_MPI
BATCH = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "2", "SLURM_PROCID": "0"}
SRUN = BATCH | {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "2"}


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        (["-m", "fracpde", "run", ROOT / "demos/slab.toml"], 2),
        (["-m", "fracpde", "fit", ROOT / "fracpde/cli/template-fit.toml"], 2),
        (["-c", SOLVE, "out"], 1),
        (["-c", "from mpi4py import MPI" + SOLVE, "out"], 1),
    ],
    ids=["run", "fit", "script", "MPI first"],
)
def test_another_mpis_launcher_is_refused_before_anything_is_written(tmp_path, arguments, status):
    printed = run(*arguments, env=FOREIGN, cwd=tmp_path, status=status)
    assert f"Start it with the mpirun that came with {MPI.get_vendor()[0]}" in printed
    assert not list(tmp_path.iterdir()) and ".toml" not in printed


@pytest.mark.parametrize(
    ("variables", "size", "is_refused"),
    [
        (OPEN_MPI, 1, True),
        (HYDRA, 1, True),
        (SRUN | HYDRA, 1, True),
        (OPEN_MPI, 2, False),
        (HYDRA, 2, False),
        (BATCH, 1, False),
        (SRUN | {"PMI_SIZE": "1", "PMI_RANK": "0"}, 1, False),
        (SRUN | {"SLURM_PTY_PORT": "1"}, 1, False),
    ],
)
@pytest.mark.filterwarnings("error")
def test_only_a_mismatch_is_refused(monkeypatch, variables, size, is_refused):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    if is_refused:
        with pytest.raises(InputError, match="2 processes would each solve the whole problem"):
            launcher.check_world(size, "some MPI")
    else:
        launcher.check_world(size, "some MPI")
        assert launcher.step_of_separate_tasks() is None


def test_separate_tasks_of_srun_may_not_share_a_folder(tmp_path):
    second = f"""
import os, subprocess
others = {{name: value for name, value in os.environ.items() if "MPI" not in name and "PMI" not in name}}
for folder in ("mine", "other"):
    subprocess.run([sys.executable, "-c", {SOLVE!r}, folder], env=others | {{"SLURM_PROCID": "1"}}, timeout=60)
"""
    printed = run("-c", SOLVE + second, "mine", env=SRUN, cwd=tmp_path)
    assert printed.count("solved") == 2 and printed.count("srun started 2 tasks that") == 1
    assert f"srun's task 0 writes to {tmp_path / 'mine'} too" in printed
    assert not list(tmp_path.glob("*/.step*"))
