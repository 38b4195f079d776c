"""Locked folders, and jobs that end as they should: on an exception, on a closed pipe, and under Slurm."""

import errno
import os
import re
import signal
import subprocess

import pytest
from support import ROOT, run, started

import fracpde as fp

DECAY = fp.PowerDecay(alpha=0.5, gamma=1, rate=1, initial=1)
HOLDER = """
import os, time, fracpde as fp
def hold(state):
    if not os.fork():
        print(flush=True)  # by the child, which shares the locks until the system first lets it run
        time.sleep(30)
        os._exit(0)
    time.sleep(30)
fp.solve(fp.PowerDecay(alpha=0.5, gamma=1, rate=1, initial=1), 1, output="out", checkpoint="saved", stop=hold)
"""


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_folder_is_locked_for_as_long_as_its_run_lives(tmp_path):
    with started("-c", HOLDER, cwd=tmp_path, start_new_session=True) as process:
        try:
            assert process.stdout.readline() == "\n"
            before = contents(tmp_path)
            (tmp_path / "link").symlink_to("out")
            for key, name in [("output", "out"), ("output", "link"), ("checkpoint", "saved"), ("output", "saved")]:
                with pytest.raises(fp.InputError, match=f"in use by another run .process {process.pid} "):
                    fp.solve(DECAY, 1, overwrite=True, **{key: tmp_path / name})
            assert contents(tmp_path) == before
            process.kill()  # its child lives on
            process.wait()
            result = fp.solve(DECAY, 1, output=tmp_path / "out", checkpoint=tmp_path / "saved", resume=True)
        finally:
            os.killpg(process.pid, signal.SIGKILL)
    assert result.times[-1] == 1 and not list(tmp_path.rglob(".lock"))


def test_a_run_in_the_same_process_is_another_run(tmp_path):
    with pytest.raises(fp.InputError, match="in use"):
        inner = lambda state: fp.solve(DECAY, 1, output=tmp_path, overwrite=True)
        fp.solve(DECAY, 1, output=tmp_path, checkpoint=tmp_path, stop=inner)
    assert fp.solve(DECAY, 1, output=tmp_path, checkpoint=tmp_path, resume=True).times[-1] == 1


def test_a_file_system_with_no_locks(tmp_path, monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.ENOSYS, "not implemented")

    monkeypatch.setattr("fcntl.flock", refuse)
    with pytest.warns(UserWarning, match="cannot be locked"):
        fp.solve(DECAY, 1, output=tmp_path)


@pytest.mark.mpi
@pytest.mark.parametrize("before", ["pass", "from mpi4py import MPI", "fp.unit_interval(4)"])
def test_an_early_exception_on_one_rank_ends_the_job(before):
    program = f"import fracpde as fp; {before}; assert not fp.launcher.world_rank(), 'early'; fp.unit_square(4)"
    assert "early" in run("-c", program, ranks=2, status=None, limit=60)


@pytest.mark.mpi
def test_a_rank_that_works_alone_lets_the_others_finish():
    program = (
        "import time, fracpde as fp; from mpi4py import MPI; fp.unit_interval(4, MPI.COMM_SELF); "
        "assert not MPI.COMM_WORLD.rank; time.sleep(2); print('fini' + 'shed', flush=True)"
    )
    assert "finished" in run("-c", program, ranks=2, status=None, limit=60)


@pytest.mark.mpi
@pytest.mark.parametrize("words", [["run", "case.toml"], ["run", "--no-such-flag"]])
def test_an_error_is_printed_once(tmp_path, words):
    (tmp_path / "case.toml").write_text("[mesh]\ncels = 4\n")
    assert run("-m", "fracpde", *words, cwd=tmp_path, ranks=2, status=2, limit=60).count("error:") == 1


@pytest.mark.slow
def test_a_fit_whose_reader_has_gone_writes_its_files(tmp_path):
    run("-m", "fracpde", "init", "--fit", cwd=tmp_path)
    with started("-m", "fracpde", "fit", "case.toml", cwd=tmp_path) as process:
        process.stdout.close()
        assert process.wait(120) == 0 and "Error" not in process.stderr.read()
    assert (tmp_path / "results/fit.png").exists()


@pytest.mark.parametrize("status", [0, 1, 2, 143])
@pytest.mark.parametrize("launcher", ["srun", "mpirun"])
def test_the_manuals_job_is_queued_again_only_after_it_has_saved(tmp_path, launcher, status):
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/cluster.md").read_text(), re.DOTALL)
    (script,) = (block for block in blocks if f"{launcher} " in block and "scontrol" in block)
    warned = f"trap 'exit {status}' USR1; sleep 0.2; kill -USR1 $PPID; while :; do sleep 0.05; done"
    for name, body in {"srun": f"exit {status}", "mpirun": warned, "scontrol": 'echo "$@"'}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "results").mkdir()
    (tmp_path / "results/summary.json").write_text('{"status": "terminated"}')  # of the job before
    env = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_JOB_ID": "7"}
    job = subprocess.run(["sh", "-c", script], cwd=tmp_path, env=env, capture_output=True, text=True, timeout=30)
    assert (job.returncode, job.stdout) == (status, "requeue 7\n" * (status == 143))
