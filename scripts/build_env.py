"""Builds an environment with DOLFINx and all that fracpde and its tests need, from the pinned versions.

python3 scripts/build_env.py KIND FOLDER    one without fracpde itself, as in the image
python3 scripts/build_env.py lock           renew the pins in locks/ from environment.yml
"""

from __future__ import annotations

import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
KINDS = ("mpich", "openmpi", "wheel")
_RATTLER = "py-rattler==0.25.0"  # the last release for Python 3.8
_REQUIREMENTS = ROOT / "requirements.lock"
_ONLY_FOR_THE_WHEEL = ("dolfinx-solver-real", "mpich")
_ISOLATED = {"PYTHONNOUSERSITE": "1", "PIP_USER": "0", "PIP_REQUIRE_VIRTUALENV": "0", "PIP_ROOT_USER_ACTION": "ignore"}
_LIST_INSTALLED = "import importlib.metadata as m; print(*(d.name for d in m.distributions()))"
_SUITS_THE_WHEEL = """
import ensurepip, os, sys, sysconfig
sys.exit(sys.version_info < (3, 12) or not os.path.exists(sysconfig.get_path("include") + "/Python.h"))
"""
_ACTIVATE = """# . {file}
_fracpde_path=${{_fracpde_path:-$PATH}}
deactivate() {{
    PATH=$_fracpde_path
    unset PYTHONNOUSERSITE _fracpde_path
    unset -f deactivate
}}
export PYTHONNOUSERSITE=1 PATH={folder}:"$_fracpde_path"
"""


class SetupError(Exception):
    """The message names the cause and the fix."""


class Unavailable(SetupError):
    """conda-forge's packages could not be had."""


def say(text: str) -> None:
    print(f"fracpde: {text}", file=sys.stderr, flush=True)


def is_pinned_platform() -> bool:
    return (platform.system(), platform.machine()) == ("Linux", "x86_64")


def inputs(kind: str) -> list[Path]:
    """The files that decide what an environment holds."""
    conda = ROOT / "locks" / f"{kind}.lock" if is_pinned_platform() else ROOT / "environment.yml"
    return [_REQUIREMENTS] if kind == "wheel" else [_REQUIREMENTS, conda]


def build(kind: str, prefix: Path) -> None:
    if kind == "wheel":
        _build_wheel(prefix)
    else:
        _build_conda(kind, prefix)


def install_checkout(prefix: Path) -> None:
    _pip(prefix / "bin/python3", "--no-build-isolation", "--editable", ROOT)


def _build_conda(mpi: str, prefix: Path) -> None:
    say(f"installing DOLFINx with {mpi} from conda-forge in {prefix}: about 2 GB, once")
    if not is_pinned_platform():
        say("the pins are for Linux x86_64, so this takes the newest versions that environment.yml allows")
    try:
        _conda_forge("install" if is_pinned_platform() else "solve", mpi, prefix)
    except Unavailable:
        shutil.rmtree(prefix, ignore_errors=True)
        raise
    python = prefix / "bin/python3"
    listed = subprocess.run([python, "-I", "-c", _LIST_INSTALLED], capture_output=True, text=True)
    if listed.returncode:
        raise SetupError(f"conda-forge's Python does not run on this machine: {listed.stderr}")
    present = {name.lower().replace("_", "-") for name in listed.stdout.split()}.union(_ONLY_FOR_THE_WHEEL)
    _pip(python, *(pin for pin in _REQUIREMENTS.read_text().split() if pin.split("==")[0] not in present))
    activate = prefix / "bin/activate"
    activate.write_text(_ACTIVATE.format(file=activate, folder=shlex.quote(str(activate.parent))))


def _conda_forge(*arguments: object) -> None:
    """Run conda_forge.py, with py-rattler in a folder that is then thrown away."""
    with tempfile.TemporaryDirectory() as folder:
        python, library = Path(sys.executable), Path(folder, "library")
        if not importlib.util.find_spec("pip"):
            if not importlib.util.find_spec("ensurepip"):
                raise SetupError(f"{python} has neither pip nor ensurepip; on Debian or Ubuntu, install python3-venv")
            _run([python, "-m", "venv", Path(folder, "venv")], "a virtual environment for pip could not be made")
            python = Path(folder, "venv/bin/python3")
        try:
            _pip(python, "--only-binary", ":all:", "--target", library, _RATTLER)
        except SetupError as error:
            raise Unavailable(f"{_RATTLER}, which installs conda-forge's packages, is not to be had: {error}") from None
        command = [python, "-B", ROOT / "scripts/conda_forge.py", *arguments]
        environment = {**os.environ, "PYTHONPATH": str(library)}
        if subprocess.run(list(map(str, command)), env=environment, stdout=sys.stderr).returncode:
            raise Unavailable("conda-forge's packages could not be installed, for the reason above")


def _build_wheel(prefix: Path) -> None:
    if not is_pinned_platform():
        raise SetupError("the wheel is for Linux x86_64 only; activate an environment that has DOLFINx, or use docker/")
    if not any(map(shutil.which, [*shlex.split(os.environ.get("CC", ""))[:1], "cc", "gcc"])):
        raise SetupError("the wheel needs a C compiler, since forms are compiled at run time; on Debian, install gcc")
    python = _python_for_the_wheel()
    say(f"installing the wheel of DOLFINx in {prefix}, with {python}")
    _run([python, "-m", "venv", prefix], "the virtual environment could not be made")
    _pip(prefix / "bin/python3", "--requirement", _REQUIREMENTS)


def _python_for_the_wheel() -> str:
    managed = [
        *sorted(Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv")).glob("versions/3.*/bin/python3")),
        *sorted(Path.home().glob(".local/share/uv/python/*/bin/python3")),
    ]
    for python in (sys.executable, "python3.12", "python3.13", "python3.14", *map(str, managed)):
        if (
            shutil.which(python)
            and not subprocess.run([python, "-c", _SUITS_THE_WHEEL], capture_output=True).returncode
        ):
            return python
    raise SetupError(
        "the wheel needs Python 3.12 or newer with venv and its C headers (on Debian, python3-venv and python3-dev); "
        "install one, or name it: make PYTHON=/path/to/python3"
    )


def _pip(python: Path, *arguments: object) -> None:
    options = ["--quiet", "--no-deps", "--no-compile", "--no-warn-script-location", "--disable-pip-version-check"]
    _run([python, "-m", "pip", "install", *options, *arguments], "pip failed")


def _run(command: list[object], failure: str) -> None:
    outcome = subprocess.run(list(map(str, command)), env={**os.environ, **_ISOLATED}, capture_output=True, text=True)
    if outcome.returncode:
        raise SetupError(f"{failure}:\n{outcome.stdout}{outcome.stderr}".rstrip())


if __name__ == "__main__":
    try:
        if sys.argv[1:] == ["lock"]:
            _conda_forge("lock", "mpich")
            _conda_forge("lock", "openmpi")
        elif len(sys.argv) == 3 and sys.argv[1] in KINDS:
            build(sys.argv[1], Path(sys.argv[2]).resolve())
        else:
            sys.exit(__doc__)
    except SetupError as error:
        sys.exit(f"fracpde: {error}")
