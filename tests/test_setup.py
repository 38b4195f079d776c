"""The pins, and how scripts/with-env chooses. Nothing here downloads anything."""

import importlib
import os
import re
import shutil
import subprocess
import sys
import tomllib
import venv
import zipfile

import pytest
from support import ROOT

NEEDED = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
NAMES = [re.split("[>=]", requirement)[0] for requirement in NEEDED]


def test_environment_yml_has_the_packages_requirements():
    listed = (ROOT / "environment.yml").read_text().replace("matplotlib-base", "matplotlib").split()
    assert {requirement.lower() for requirement in NEEDED} <= set(listed)


@pytest.mark.parametrize("mpi", ["mpich", "openmpi"])
def test_a_lock_pins_all_by_name_version_build_and_hash(mpi):
    lines = (ROOT / "locks" / f"{mpi}.lock").read_text().splitlines()
    assert all(re.fullmatch(r"[\w.-]+ [\w.!+]+ [\w.]+ [0-9a-f]{64}", line) for line in lines)
    pins = {name: (version, build) for name, version, build, _ in map(str.split, lines)}
    assert {name.lower().replace("matplotlib", "matplotlib-base") for name in NAMES} | {"gcc"} <= pins.keys()
    assert pins["fenics-dolfinx"][0].startswith("0.11.") and pins["petsc"][1].startswith("real_")
    assert pins["mpi"][1] == mpi and "_x86_64-microarch-level" not in pins


@pytest.fixture
def checkout(tmp_path):
    """The scripts and their inputs, and a package that only prints its arguments."""
    root = tmp_path / "checkout"
    for folder in ("scripts", "locks"):
        shutil.copytree(ROOT / folder, root / folder)
    for file in ("pyproject.toml", "requirements.lock", "environment.yml"):
        shutil.copy(ROOT / file, root)
    (root / "fracpde").mkdir()
    (root / "fracpde/__main__.py").write_text("import sys; print(sys.prefix, *sys.argv[1:])")
    (root / "fracpde/backend.py").touch()
    return root


def metadata(name, version, *requires):
    lines = [f"Name: {name}", f"Version: {version}", *(f"Requires-Dist: {each}" for each in requires)]
    return f"{name.replace('-', '_')}-{version}.dist-info", "\n".join(["Metadata-Version: 2.1", *lines, ""])


def write_wheel(folder, *facts):
    info, text = metadata(*facts)
    with zipfile.ZipFile(folder / info.replace(".dist-info", "-py3-none-any.whl"), "w") as wheel:
        wheel.writestr(f"{info}/METADATA", text)
        wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
        wheel.writestr(f"{info}/RECORD", "")


class Users:
    """A user's own environment, with a stand-in for DOLFINx and for each of `names`."""

    def __init__(self, checkout, names, with_pip=False):
        self.checkout, self.prefix = checkout, checkout / ".venv"
        venv.create(self.prefix, with_pip=with_pip, symlinks=True)
        (self.site,) = self.prefix.glob("lib/python3.??/site-packages")
        (self.site / "dolfinx.py").touch()
        for info, text in (metadata(name, "99") for name in [*names, "fenics-dolfinx"]):
            (self.site / info).mkdir()
            (self.site / info / "METADATA").write_text(text)

    def packages(self):
        return {path.stem for path in self.site.glob("*.dist-info")}

    def with_env(self, *command, **variables):
        env = {"PATH": f"{self.prefix}/bin:/usr/bin:/bin", "PIP_NO_INDEX": "1", "PIP_CONFIG_FILE": os.devnull}
        env |= {"PIP_FIND_LINKS": str(self.checkout), "HOME": str(self.checkout)} | variables
        script = self.checkout / "scripts/with-env"
        return subprocess.run([script, *command], env=env, cwd="/", capture_output=True, text=True, timeout=120)


def test_an_active_dolfinx_is_used_as_it_is(checkout):
    users = Users(checkout, NAMES)
    before, outcome = users.packages(), users.with_env("fracpde", "two words", "$HOME")
    assert (outcome.stdout, outcome.stderr) == (f"{users.prefix} two words $HOME\n", "")
    assert users.packages() == before and not (checkout / ".envs").exists()
    assert users.with_env("sh", "-c", "exit 7").returncode == 7
    assert "EXTRA must be test or dev" in users.with_env("true", EXTRA="binary").stderr
    assert "FRACPDE_ENV must be one of" in users.with_env("true", FRACPDE_ENV="intel").stderr


def test_nothing_is_added_beside_a_dolfinx_that_will_not_do(checkout):
    (checkout / "fracpde/backend.py").write_text("raise ImportError('found DOLFINx 0.10')")
    outcome = Users(checkout, []).with_env("true")
    assert outcome.returncode == 1 and outcome.stderr.startswith("fracpde: nothing was installed, since found DOLFINx")


@pytest.mark.slow
def test_what_an_active_environment_lacks_is_added_with_a_notice_and_replaces_nothing(checkout):
    users = Users(checkout, set(NAMES) - {"meshio"}, with_pip=True)
    before = users.packages()
    write_wheel(checkout, "fenics-dolfinx", "100")
    write_wheel(checkout, "meshio", "7", "fenics-dolfinx>=100")
    outcome = users.with_env("true")
    assert outcome.returncode == 1 and "FRACPDE_ENV=mpich" in outcome.stderr and users.packages() == before
    write_wheel(checkout, "meshio", "6", "fenics-dolfinx")
    outcome = users.with_env("true")
    assert outcome.returncode == 0 and users.packages() == before | {"meshio-6"}
    assert f"installing meshio>=5.3.5 into the active environment, {users.prefix}" in outcome.stderr


@pytest.fixture
def chooser(checkout, monkeypatch):
    """choose_env.py on a machine with no DOLFINx. Its builds make an empty folder, and `built` lists them."""
    monkeypatch.syspath_prepend(checkout / "scripts")
    monkeypatch.delenv("FRACPDE_ENV", raising=False)
    module = importlib.import_module("choose_env")
    module.built, module.reachable = [], True

    def build(kind, prefix):
        module.built.append(kind)
        if kind != "wheel" and not module.reachable:
            raise module.Unavailable("no route")
        (prefix / "bin").mkdir(parents=True)
        (prefix / "bin/python3").touch()

    module.build_env.build, module.build_env.install_checkout = build, lambda prefix: None
    module.describe_active = lambda: module.Active(checkout.parent, True, False)
    yield module
    del sys.modules["choose_env"], sys.modules["build_env"]


def test_an_environment_is_built_once_and_again_when_its_pins_change(chooser, checkout):
    assert chooser.choose() == chooser.choose() and chooser.built == ["mpich"]
    assert (checkout / ".venv").resolve() == checkout / ".envs/mpich"
    for path in chooser.build_env.inputs("mpich"):
        path.write_text("changed")
        chooser.choose()
    assert chooser.built == ["mpich"] * 3


def test_the_wheel_is_the_fallback_with_a_notice_unless_a_build_is_named(chooser, checkout, monkeypatch, capsys):
    chooser.reachable = False
    for _ in range(2):
        assert ".envs/wheel/bin" in chooser.choose()[-1] and "using a third party's wheel" in capsys.readouterr().err
    assert chooser.built == ["mpich", "wheel"] and (checkout / ".venv").resolve().name == "wheel"
    with monkeypatch.context() as named, pytest.raises(chooser.Unavailable):
        named.setenv("FRACPDE_ENV", "mpich")
        chooser.choose()
    chooser.reachable = True
    (checkout / ".envs/fallback").unlink()
    assert ".envs/mpich/bin" in chooser.choose()[-1] and (checkout / ".venv").resolve().name == "mpich"


@pytest.mark.parametrize("is_ours", [False, True])
def test_only_a_venv_that_we_built_is_replaced(chooser, checkout, is_ours):
    (checkout / ".venv").mkdir()
    (checkout / ".venv" / ("stamp" if is_ours else "pyvenv.cfg")).touch()
    chooser.choose()
    assert (checkout / ".venv").is_symlink() == is_ours != (checkout / ".venv/pyvenv.cfg").exists()
