"""The `fracpde` command."""

import argparse
import importlib
import io
import sys
from contextlib import ExitStack, nullcontext, redirect_stderr, redirect_stdout, suppress
from importlib import resources
from pathlib import Path
from typing import cast

from ..errors import FracPDEError, InputError, MissingDOLFINxError
from ..launcher import is_one_of_several, world_rank
from ..machine import split_arguments, versions
from ..parallel import Comm, OneRank, together_or_abort
from ..signals import TERMINATED
from . import toml
from .case import Case
from .console import complain, naming, say, showing_the_log, tidy_warnings
from .run import run


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fracpde",
        description="Solve a nonlinear time-fractional PDE from a case file, alone or under mpirun.",
        epilog=f"Exit status: 0 done, 1 the solver or the fit failed, 2 bad input, {TERMINATED} saved after a signal.",
    )
    parser.add_argument("--version", action="store_true", help="show the versions of fracpde, DOLFINx, PETSc and MPI")
    commands = parser.add_subparsers(dest="command")
    solving = commands.add_parser("run", help="run a case", epilog="PETSc's options, such as -ksp_monitor, may follow.")
    solving.add_argument("case", type=Path, help="the case file, in TOML")
    solving.add_argument("--output", type=Path, metavar="DIR", default="results", help="where results go (%(default)s)")
    solving.add_argument("--checkpoint", type=Path, metavar="DIR", help="where the run is saved (OUTPUT/checkpoint)")
    earlier = solving.add_mutually_exclusive_group()
    earlier.add_argument("--resume", action="store_true", help="go on from the checkpoint, if there is one")
    earlier.add_argument("--overwrite", action="store_true", help="replace the results of an earlier run")
    solving.add_argument("--no-shortcuts", action="store_true", help="take every step by plain Newton, as a check")
    solving.add_argument("-v", "--verbose", action="store_true", help="log every step, solve and shortcut")
    check = commands.add_parser("check", help="validate a case and describe it, without solving it")
    check.add_argument("case", type=Path, help="the case file, in TOML")
    fit = commands.add_parser("fit", help="fit a case's parameters to measurements")
    fit.add_argument("case", type=Path, help="the case file, with a table [fit]")
    fit.add_argument("--output", type=Path, metavar="DIR", default="results", help="where results go (%(default)s)")
    fit.add_argument("--overwrite", action="store_true", help="replace the results of an earlier fit")
    init = commands.add_parser("init", help="write a commented case to start from")
    init.add_argument("case", type=Path, nargs="?", default="case.toml", help="the file to write (%(default)s)")
    init.add_argument("--fit", action="store_true", help="a case to fit, with synthetic measurements beside it")
    return parser


def main(argv: list[str] | None = None) -> int:
    """Carry out a command line, and return its exit status."""
    comm, arguments = cast(Comm, OneRank()), argparse.Namespace(command=None)
    try:
        with tidy_warnings():
            comm = _ranks() or comm
            arguments = _parse(sys.argv[1:] if argv is None else argv, quiet=comm.rank > 0)
            with together_or_abort(comm):  # so that rank 0 can speak for all
                return _carry_out(arguments)
    except FracPDEError as error:
        kept = f" The results so far are in {arguments.output}." if error.result and _wrote(arguments) else ""
        message = f"error: {str(error).removesuffix('.') + '.' if kept else error}{kept}"
        status = 2 if isinstance(error, InputError) else 1
    except MemoryError as error:
        message, status = f"error: memory ran out ({error}); use fewer cells or a lower degree, or more machines", 1
    except KeyboardInterrupt:
        advice = "; --resume goes on from the last checkpoint" if arguments.command == "run" else ""
        message, status = f"interrupted{advice}", 130
    if comm.rank == 0:
        complain(message)
    return status


def _ranks() -> Comm | None:
    """Under a launcher, start MPI before anything can go wrong, and return a communicator of the command's own."""
    if is_one_of_several():
        with suppress(MissingDOLFINxError):
            return importlib.import_module("..backend", __package__).MPI.COMM_WORLD.Dup()
    return None


def _parse(words: list[str], quiet: bool) -> argparse.Namespace:
    parser = _parser()
    with ExitStack() as stack:
        for redirect in (redirect_stdout, redirect_stderr) if quiet else ():
            stack.enter_context(redirect(io.StringIO()))
        arguments = parser.parse_args(split_arguments(words)[0])
        if not (arguments.version or arguments.command):
            parser.error("give a command: run, check, fit or init")
    return arguments


def _carry_out(arguments: argparse.Namespace) -> int:
    """The modules that need SciPy or DOLFINx are imported once the file has been checked."""
    if arguments.version:
        _version()
        return 0
    if arguments.command == "init":
        _init(arguments.case, arguments.fit)
        return 0
    with naming(arguments.case):
        case = Case(toml.load(arguments.case), arguments.case.parent)
    importlib.import_module("..backend", __package__)  # here, so that a wrong launcher is not blamed on the file
    if arguments.command == "run":
        with showing_the_log() if arguments.verbose else nullcontext():
            run(case, arguments)
        return 0
    if arguments.command == "fit":
        from .fit import fit

        return fit(case, arguments)
    from .check import check

    with naming(arguments.case):
        check(case)
    say(f"{arguments.case} is a valid case.")
    return 0


def _wrote(arguments: argparse.Namespace) -> bool:
    return arguments.command == "run" and (arguments.output / "norms.csv").exists()


def _version() -> None:
    try:
        from ..backend import library_versions

        found = versions() | library_versions()
    except MissingDOLFINxError as error:
        found = versions() | {"DOLFINx": f"is missing: {error}"}
    say("\n".join(f"{name} {version}" for name, version in found.items()))


def _init(path: Path, to_fit: bool) -> None:
    if world_rank():
        return
    path = path / "case.toml" if path.is_dir() else path
    files = {path: "template-fit.toml" if to_fit else "template.toml"}
    if to_fit:
        files[path.with_name("measurements.csv")] = "template-fit.csv"
    if taken := [target for target in files if target.exists()]:
        raise InputError(f"{taken[0]} exists already; give a name in another folder, or move that file")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        for target, template in files.items():
            with target.open("xb") as file:
                file.write(resources.files(__package__).joinpath(template).read_bytes())
    except OSError as error:
        raise InputError(f"cannot write {path} ({error.strerror}); give another name") from None
    command = f"fracpde {'fit' if to_fit else 'run'} {path} --output results"
    say(f"Wrote {' and '.join(map(str, files))}. Try it with: {command}")
