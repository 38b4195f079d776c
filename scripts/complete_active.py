"""Adds to the running Python the packages that fracpde, or the extras that are named, need and do not find there.

It says so first. Every package that is there already is held at its version, so pip can replace none.
"""

import importlib.metadata
import re
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

_ROOT = Path(__file__).resolve().parent.parent
_PROJECT = tomllib.loads((_ROOT / "pyproject.toml").read_text("utf-8"))["project"]


def requirements(extra: str) -> list[str]:
    found: list[str] = []
    for requirement in _PROJECT["optional-dependencies"][extra]:
        inner = re.fullmatch(r"fracpde\[(\w+)\]", requirement)
        found += requirements(inner[1]) if inner else [requirement]
    return found


def name_of(requirement: str) -> str:
    return re.sub(r"[-_.]+", "-", re.split(r"[^\w.-]", requirement)[0]).lower()


def _last_message(traceback: str) -> str:
    return traceback.strip().rpartition("Error: ")[2] or "DOLFINx does not load"


def main(extras: list[str]) -> int:
    if unknown := set(extras) - {"test", "dev"}:  # "binary" would overwrite DOLFINx and MPI
        sys.exit(f"fracpde: EXTRA must be test or dev, not {min(unknown)}")
    wanted = [*_PROJECT["dependencies"], *(each for extra in extras for each in requirements(extra))]
    # Reversed, so that the one that comes first on the path has the last word.
    present = {name_of(each.name): each for each in reversed(list(importlib.metadata.distributions())) if each.name}
    missing = [requirement for requirement in wanted if name_of(requirement) not in present]
    if not missing:
        return 0
    check = subprocess.run([sys.executable, "-c", "import fracpde.backend"], cwd=_ROOT, capture_output=True, text=True)
    if check.returncode:  # this DOLFINx will not do, so its environment is left as it is
        sys.exit(f"fracpde: nothing was installed, since {_last_message(check.stderr)}")
    print(f"fracpde: installing {', '.join(missing)} into the active environment, {sys.prefix}", flush=True)
    with tempfile.NamedTemporaryFile("w", suffix=".txt") as held:
        held.writelines(f"{name}==={each.version}\n" for name, each in present.items())
        held.flush()
        command = [sys.executable, "-m", "pip", "install", "--quiet", "--constraint", held.name, *missing]
        return subprocess.run(command).returncode


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
