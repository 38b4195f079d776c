"""The `fracpde` command."""

import argparse
import math
import sys
import warnings
from importlib import resources
from pathlib import Path

from ..errors import FracPDEError, InputError, MissingDOLFINxError
from ..machine import split_arguments, versions
from ..parallel import world_rank
from ..run.solve import TERMINATED, solve
from .case import read_case


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fracpde",
        description="Solve a nonlinear time-fractional PDE from a case file, alone or under mpirun.",
        epilog=f"Exit status: 0 done, 1 the solver failed, 2 bad input, {TERMINATED} saved after SIGTERM.",
    )
    parser.add_argument("--version", action="store_true", help="show the versions of fracpde, DOLFINx, PETSc and MPI")
    commands = parser.add_subparsers(dest="command")
    run = commands.add_parser("run", help="run a case", epilog="PETSc's options, such as -ksp_monitor, may follow.")
    run.add_argument("case", type=Path, help="the case file, in TOML")
    run.add_argument("--output", type=Path, metavar="DIR", default="results", help="where results go (%(default)s)")
    run.add_argument("--checkpoint", type=Path, metavar="DIR", help="where the run is saved (OUTPUT/checkpoint)")
    earlier = run.add_mutually_exclusive_group()
    earlier.add_argument("--resume", action="store_true", help="go on from the checkpoint, if there is one")
    earlier.add_argument("--overwrite", action="store_true", help="replace the results of an earlier run")
    init = commands.add_parser("init", help="write a commented case to start from")
    init.add_argument("case", type=Path, nargs="?", default="case.toml", help="the file to write (%(default)s)")
    return parser


def main(argv: list[str] | None = None) -> int:
    """Carry out a command line, and return its exit status."""
    parser = _parser()
    arguments = parser.parse_args(split_arguments(sys.argv[1:] if argv is None else argv)[0])
    warnings.formatwarning = lambda message, *details: f"fracpde: warning: {message}\n"
    try:
        if arguments.version:
            _version()
        elif arguments.command == "init":
            _init(arguments.case)
        elif arguments.command == "run":
            _run(arguments)
        else:
            parser.error("give a command: run or init")
    except FracPDEError as error:
        kept = f" The results so far are in {arguments.output}." if error.result else ""
        sys.stderr.write(f"fracpde: error: {error}{kept}\n")
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        sys.stderr.write("fracpde: interrupted; --resume goes on from the last checkpoint\n")
        return 130
    return 0


def _say(text: str) -> None:
    if world_rank() == 0:
        print(text, flush=True)


def _version() -> None:
    try:
        from ..backend import library_versions

        found = versions() | library_versions()
    except MissingDOLFINxError as error:
        found = versions() | {"DOLFINx": f"is missing: {error}"}
    _say("\n".join(f"{name} {version}" for name, version in found.items()))


def _init(path: Path) -> None:
    if world_rank():
        return
    path = path / "case.toml" if path.is_dir() else path
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            file.write(resources.files(__package__).joinpath("template.toml").read_bytes())
    except OSError as error:
        raise InputError(f"cannot write {path} ({error.strerror}); give another name") from None
    _say(f"Wrote {path}. Run it with: fracpde run {path} --output results")


def _run(arguments: argparse.Namespace) -> None:
    try:
        case = read_case(arguments.case)
    except InputError as error:
        raise InputError(f"{arguments.case}: {error}") from None
    checkpoint = arguments.checkpoint or arguments.output / "checkpoint"
    try:
        result = solve(
            **case,
            output=arguments.output,
            checkpoint=checkpoint,
            resume=arguments.resume,
            overwrite=arguments.overwrite,
        )
    except SystemExit:
        _say(f"Saved in {checkpoint} after SIGTERM. Go on with --resume.")
        raise
    s, norms = next(iter(result.norms.items()))
    _say(f"Reached t = {result.times[-1]:.6g} in {result.stats.steps} steps. L{s:g} norm: {norms[-1]:.6e}.")
    if result.predicted_decay_rate is not None and math.isfinite(result.decay_rate()):
        _say(f"Decay rate: {result.decay_rate():.4f} observed, {result.predicted_decay_rate:.4f} predicted.")
    _say(f"Results are in {arguments.output}.")
