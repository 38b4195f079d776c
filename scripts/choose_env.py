"""Chooses the environment for `with-env`, has it built if need be, and prints the shell commands that enter it.

This, `build_env.py` and `conda_forge.py` run before anything is installed, on Python 3.8 or newer.
"""

from __future__ import annotations

import fcntl
import hashlib
import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import build_env
from build_env import KINDS, ROOT, SetupError, Unavailable, say

STAMP = "stamp"  # a file in each environment of ours, which says what it was built from
_FROM_ANOTHER_DOLFINX = ("PYTHONPATH", "PYTHONHOME", "PETSC_DIR", "PETSC_ARCH")  # as set by Spack, modules and images
_DESCRIBE = """
import importlib.util, json, sys
print(json.dumps([sys.prefix, sys.version_info >= (3, 12), importlib.util.find_spec("dolfinx") is not None]))
"""


class Active(NamedTuple):
    """The `python3` on the path."""

    prefix: Path
    is_new_enough: bool
    has_dolfinx: bool


def describe_active() -> Active:
    try:
        printed = subprocess.run(["python3", "-c", _DESCRIBE], capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return Active(Path(), False, False)
    prefix, *facts = json.loads(printed.splitlines()[-1])
    return Active(Path(prefix).resolve(), *facts)


def home() -> Path:
    """Where the environments go. conda's compiler cannot work from a path with spaces, or other shell syntax."""
    if shlex.quote(str(ROOT)) == str(ROOT):
        return (ROOT / ".envs").resolve()
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return (cache / "fracpde" / hashlib.sha256(os.fsencode(ROOT)).hexdigest()[:12]).resolve()


def up_to_date(kind: str) -> Path:
    """The environment of this kind, built again if the checkout has moved or its pins have changed."""
    prefix = home() / kind
    inputs = [os.fsencode(ROOT), *(path.read_bytes() for path in build_env.inputs(kind))]
    stamp = hashlib.sha256(b"\0".join(inputs)).hexdigest()

    def is_current() -> bool:
        return (prefix / STAMP).exists() and (prefix / STAMP).read_text() == stamp and (prefix / "bin/python3").exists()

    if not is_current():
        home().mkdir(parents=True, exist_ok=True)
        with (home() / "lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not is_current():  # else another command has built it meanwhile
                shutil.rmtree(prefix, ignore_errors=True)
                build_env.build(kind, prefix)
                build_env.install_checkout(prefix)
                (prefix / STAMP).write_text(stamp)
    return prefix


def default() -> Path:
    """conda-forge's build, or else the wheel. Another try at conda-forge can take long, so it waits to be asked."""
    fallback = home() / "fallback"
    if not fallback.exists() or (home() / "mpich" / STAMP).exists():
        try:
            return up_to_date("mpich")
        except Unavailable as error:
            say(f"{error}\nfracpde: falling back on a third party's wheel of DOLFINx")
    prefix = up_to_date("wheel")
    fallback.touch()
    say(f"using a third party's wheel of DOLFINx, since conda-forge could not be had; to try again, delete {fallback}")
    return prefix


def link_as_venv(prefix: Path) -> None:
    """Let `. .venv/bin/activate` and editors find the default environment. A .venv of the user's own stays."""
    link = ROOT / ".venv"
    if link.resolve() == prefix:
        return
    if link.is_symlink() and ((link / STAMP).exists() or not link.exists()):
        link.unlink()
    elif (link / STAMP).exists():
        shutil.rmtree(link)
    if not link.exists():
        link.symlink_to(prefix)


def enter_active() -> list[str]:
    command = ["python3", str(ROOT / "scripts/complete_active.py"), *os.environ.get("EXTRA", "").split()]
    if subprocess.run(command, stdout=sys.stderr).returncode:
        raise SetupError("the active environment is not ready; mend it, or set FRACPDE_ENV=mpich for a separate one")
    return [_prepend("PYTHONPATH", ROOT), _prepend("PATH", ROOT / "scripts/bin")]


def choose() -> list[str]:
    kind, active = os.environ.get("FRACPDE_ENV"), describe_active()
    if kind and kind not in KINDS:
        raise SetupError(f"FRACPDE_ENV must be one of {', '.join(KINDS)}, not {kind!r}")
    is_ours = active.prefix.parent in (home(), ROOT) and (active.prefix / STAMP).exists()
    is_users = active.has_dolfinx and not is_ours
    if is_users and not kind:
        if active.is_new_enough:
            return enter_active()
        say("the active DOLFINx is on a Python before 3.12, so a separate environment is used")
    unset = _FROM_ANOTHER_DOLFINX if is_users else ()
    for name in unset:
        os.environ.pop(name, None)
    if not kind and is_ours and active.prefix.name in KINDS:
        kind = active.prefix.name
    prefix = up_to_date(kind) if kind else default()
    if not kind or kind == "mpich":
        link_as_venv(prefix)
    return [*(f"unset {name}" for name in unset), "export PYTHONNOUSERSITE=1", _prepend("PATH", prefix / "bin")]


def _prepend(variable: str, folder: Path) -> str:
    return f'export {variable}={shlex.quote(str(folder))}"${{{variable}:+:${variable}}}"'


if __name__ == "__main__":
    try:
        print("\n".join(choose()))
    except (SetupError, OSError) as error:
        sys.exit(f"fracpde: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
