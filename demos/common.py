"""What the demos share: a command line, and printing and saving from rank 0."""

import argparse
import csv
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import fracpde as fp
from fracpde.launcher import world_rank

ROOT = world_rank() == 0


def options(description: str | None, **defaults: Any) -> argparse.Namespace:
    """An option for each default, and --output. PETSc's options, such as -ksp_monitor, are passed over."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, value in (defaults | {"output": Path("results", Path(sys.argv[0]).stem)}).items():
        parser.add_argument(f"--{name}", type=type(value), default=value, help="default: %(default)s")
    petsc = next((i for i, word in enumerate(sys.argv) if word[:1] == "-" != word[1:2] and "_" in word), None)
    arguments = parser.parse_args(sys.argv[1:petsc])
    arguments.output.mkdir(parents=True, exist_ok=True)
    return arguments


def say(text: str) -> None:
    if ROOT:
        print(text, flush=True)


def panels(count: int = 1) -> Any:
    """Axes side by side."""
    return Figure(figsize=(1.2 + 5.2 * count, 4.4), layout="constrained").subplots(1, count)


def save_figure(ax: Any, path: Path) -> None:
    if ROOT:
        ax.figure.savefig(path, dpi=110)
    say(f"Wrote {path}")


def save_table(path: Path, header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    if ROOT:
        with path.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([header, *rows])
    say(f"Wrote {path}")


def save_runs(results: dict[str, fp.Result], folder: Path, title: str) -> None:
    """The L² norms of some runs, as norms.csv and as a log-log plot with the predicted slopes."""
    ax = panels()
    for label, result in results.items():
        result.plot(ax=ax, label=label)
    ax.set(title=title, ylabel="$L^2$ norm")
    rows = [(label, t, norm) for label, r in results.items() for t, norm in zip(r.times, r.norms[2], strict=True)]
    save_table(folder / "norms.csv", ["run", "t", "L2"], rows)
    save_figure(ax, folder / "decay.png")
