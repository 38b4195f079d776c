"""This checkout against the first release, on defaults, and against an expert's script. About eight minutes."""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from functools import partial
from pathlib import Path

from timing import in_turns, report, timed

import krylov
import numpy as np
import work

ROOT = Path(__file__).resolve().parent.parent
RELEASE = "e8c91ed"
TARGETS = {"linear-2d": 10, "linear-3d": 10, "linear-1d": 10, "p=3-2d": 2, "p=3-3d": 2, "ode": 3}


def measure(name: str, source: Path | str, repeats: int) -> tuple[float, dict]:
    command = [sys.executable, work.__file__, name, str(repeats)]
    environment = os.environ | {"PYTHONPATH": str(source)}
    run = json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True, timeout=1800).stdout)
    return run["seconds"], run


def compare(name: str, release: str, repeats: int) -> None:
    (_, old), (_, new) = in_turns(*(partial(measure, name, source, repeats) for source in (release, ROOT)))
    difference = np.abs(np.divide(new["answer"], old["answer"]) - 1).max()
    assert difference < 1e-5, difference
    detail = f"{old['seconds']:.3g} s against {new['seconds']:.3g} s; answers within {difference:.0e}"
    report(
        name, old["seconds"] / new["seconds"], TARGETS[name], f"{detail}; memory × {new['bytes'] / old['bytes']:.2f}"
    )
    if name in ("linear-2d", "linear-3d"):
        dim = int(name[-2])
        mesh = work.MESHES[dim]()
        seconds, norms = timed(lambda: krylov.norms(mesh, lambda x: work.rough(x, dim), 0.7, work.TIMES), repeats)
        print(f"  the expert's script: {seconds:.3g} s; answers within {np.abs(norms / new['answer'] - 1).max():.0e}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--repeats", type=int, default=3, help="in each of the three turns; the first one compiles")
    arguments = parser.parse_args()
    archive = subprocess.run(["git", "-C", ROOT, "archive", RELEASE, "fracpde"], stdout=subprocess.PIPE, check=True)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        for case in arguments.cases:
            compare(case, folder, arguments.repeats)
