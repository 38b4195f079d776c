"""Our own C code, with compilers that are not in order."""

import os
import shutil
import sysconfig
import warnings

from mpi4py import MPI

import pytest
from support import run

import fracpde as fp
from fracpde.backend import libraries
from fracpde.backend.cache import cached

SOURCE = "int answer(void) { return 42; }"
COMPILER = os.environ.get("CC") or sysconfig.get_config_var("CC")


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr("dolfinx.jit.get_options", lambda: {"cache_dir": tmp_path})
    monkeypatch.setattr(libraries, "_failures", {})
    return tmp_path / "fracpde"


def compiler_that_adds(folder, code):
    """It adds `code` to our C files, and leaves FFCx's alone."""
    (folder / "cc").write_text(f"#!/bin/sh\n[ ! -f library.c ] || echo '{code}' >>library.c\nexec {COMPILER} \"$@\"\n")
    (folder / "cc").chmod(0o755)
    return str(folder / "cc")


UNLOADABLE = "extern int absent(void); int use(void) { return absent(); }"


@pytest.mark.parametrize(("code", "cause"), [(UNLOADABLE, "absent"), ("#error no good", "no good"), (None, "not run")])
def test_a_failure_is_said_once_and_is_gone_when_the_compiler_is_mended(cache, tmp_path, monkeypatch, code, cause):
    monkeypatch.setenv("CC", compiler_that_adds(tmp_path, code) if code else "no-such-compiler")
    with pytest.warns(UserWarning, match=f"(?s)slower.*{cause}") as caught:
        assert [libraries.compiled_library(SOURCE, MPI.COMM_SELF) for _ in range(2)] == [None, None]
    assert len(caught) == 1 and not list(cache.iterdir())
    monkeypatch.setenv("CC", COMPILER)
    assert libraries.compiled_library(SOURCE, MPI.COMM_SELF).answer() == 42


def test_a_bad_file_in_the_cache_is_built_again(cache, tmp_path, monkeypatch):
    libraries.compiled_library(SOURCE, MPI.COMM_SELF)
    copy = shutil.copytree(cache, tmp_path / "other/fracpde")  # a path that this process has not loaded
    monkeypatch.setattr("dolfinx.jit.get_options", lambda: {"cache_dir": copy.parent})
    next(copy.glob("*/*.so")).write_bytes(b"no library")
    with warnings.catch_warnings(action="error"):
        assert libraries.compiled_library(SOURCE, MPI.COMM_SELF).answer() == 42


KERNEL = """
import logging, sys, fracpde as fp
logging.getLogger("fracpde").addHandler(logging.StreamHandler(sys.stdout))
logging.getLogger("fracpde").setLevel("INFO")
fp.solve(fp.Problem(fp.unit_interval(4), fp.PLaplace(2.5), alpha=0.5, initial=1), [1], fp.L1())
"""


def test_the_kernel_loads_when_the_linker_has_no_vector_math(tmp_path):
    """As with conda's sysroot 2.17, whose libm does not bring libmvec along."""
    (tmp_path / "libm.a").write_text("!<arch>\n")
    env = {"CC": f"{COMPILER} -L{tmp_path}", "XDG_CACHE_HOME": str(tmp_path)}
    assert "comes from compiled fluxes" in run("-c", KERNEL, env=env)


@pytest.mark.mpi
def test_all_ranks_do_without_and_one_says_so(tmp_path):
    env = {"CC": compiler_that_adds(tmp_path, UNLOADABLE), "XDG_CACHE_HOME": str(tmp_path)}
    printed = run("-c", KERNEL, env=env, ranks=2)
    assert printed.count("comes from its UFL form") == 2 and printed.count("runs are slower") == 1


def test_a_cache_that_cannot_be_written_to_is_named(tmp_path, monkeypatch):
    (tmp_path / "fracpde").touch()
    monkeypatch.setattr("dolfinx.jit.get_options", lambda: {"cache_dir": tmp_path})
    with pytest.raises(fp.FracPDEError, match="cannot keep compiled forms .* XDG_CACHE_HOME"):
        cached("entry", print)
