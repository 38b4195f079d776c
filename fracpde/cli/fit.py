"""`fracpde fit`."""

import math
from argparse import Namespace
from collections.abc import Callable, Mapping

import fracpde as fp

from .. import checks
from ..errors import FracPDEError, InputError
from ..io.folders import Folders
from ..notices import muted
from ..parallel import on_root
from ..studies.fitting.inputs import read_ranges, read_series
from ..studies.fitting.report import Fit
from . import fit_files, measurements
from .case import Case
from .console import naming, say
from .run import require_unused
from .sections import Section

_CLEAR_AIC = 10.0  # a difference from which one model is clearly the better; below 2 there is nothing to choose
_SLIGHT_AIC = 2.0

type _Ranges = dict[str, tuple[float, float, float]]


class FitStudy:
    """A case's `[fit]`, checked, with its data."""

    def __init__(self, case: Case) -> None:
        if case.fit is None:
            raise InputError("[fit] is missing; `fracpde init --fit` writes a case that has one")
        self._case = case
        self.measurements = measurements.read(case.fit, list(case.records))
        self.series = read_series(self.measurements.data, self.measurements.sigma)
        self.ranges = _ranges(case, case.fit)
        read_ranges(self.ranges)

    def require_supported(self) -> None:
        self._case.require_own_steps("a fit, which steps to the times of the data", "atol")
        if self._case.mesh_rtol is not None or self._case.petsc_options:
            raise InputError(
                f"{'[petsc]' if self._case.petsc_options else 'mesh.rtol'} does not go with a fit; remove it"
            )

    def fitter(self) -> Callable[[Mapping[str, float], _Ranges], Fit]:
        """A function of what to fix and what to vary. The mesh is built once, unless it depends on those."""
        case, (data, sigma, _) = self._case, self.measurements
        mesh = None if case.mesh_parameters & set(self.ranges) else case.mesh.build()
        rtol = case.time.get("rtol", float) if "rtol" in case.time else None

        def fit(fixed: Mapping[str, float], ranges: _Ranges) -> Fit:
            with muted():  # the report has them
                return fp.fit(
                    lambda **values: case.changed({**fixed, **values}).build(mesh),
                    data,
                    ranges,
                    times=() if case.times is None else case.times,
                    sigma=sigma,
                    rtol=rtol,
                )

        return fit


def _ranges(case: Case, section: Section) -> _Ranges:
    given = section.either("vary", dict, list)
    starts, ranges = case.parameters.snapshot(), {}
    listed: dict[str, object] = given if isinstance(given, dict) else {str(n): [] for n in section.get("vary", list)}
    for written, bounds in listed.items():
        alike = [name for name in starts if name == written] or [n for n in starts if n.lower() == written.lower()]
        if len(alike) != 1:
            raise InputError(f"fit.vary.{written} is not in [parameters]; {checks.suggestion(written, starts)}")
        if (name := alike[0]) not in case.model_parameters:
            raise InputError(f'fit.vary.{name}: the model does not use this parameter; write "{name}" where it belongs')
        if not isinstance(bounds, list) or len(bounds) not in (0, 2):
            raise InputError(f"fit.vary.{name} must be [lower, upper], such as [0, inf]; its start is in [parameters]")
        lower, upper = [section.number(f"vary.{name}", bound) for bound in bounds] or (-math.inf, math.inf)
        ranges[name] = starts[name], lower, upper
    return ranges


def fit(case: Case, arguments: Namespace) -> int:
    """The exit status is 1 if the fit did not converge, and 130 after Ctrl-C."""
    from mpi4py import MPI

    with naming(arguments.case):
        study = FitStudy(case)
        study.require_supported()
    with Folders() as folders:
        folder = folders.claim("output", arguments.output, MPI.COMM_WORLD)
        if not arguments.overwrite:
            require_unused(folder, fit_files.SUMMARY, MPI.COMM_WORLD)

        def write(found: Fit, classical: Fit | None) -> None:
            on_root(MPI.COMM_WORLD, lambda: fit_files.write(folder, found, classical, case.labels))

        say("\n".join(study.measurements.sources))
        return _fit_and_compare(case, study, arguments, write)


def _fit_and_compare(
    case: Case, study: FitStudy, arguments: Namespace, write: Callable[[Fit, Fit | None], None]
) -> int:
    with naming(arguments.case):
        fitter = study.fitter()
        found = fitter({}, study.ranges)
    say(str(found))
    write(found, None)
    orders, classical = dict.fromkeys((name for name in study.ranges if name in case.parameters.orders), 1.0), None
    if orders and not found.interrupted:
        label = ", ".join(f"{name} = 1" for name in orders)
        rest = {name: given for name, given in study.ranges.items() if name not in orders}
        try:
            classical = fitter(orders, rest)
        except FracPDEError as error:
            say(f"\nThere is no fit with {label} to compare with: {error}")
        else:
            say(f"\nWith {label}:\n{classical}\n\n{_side_by_side(found, classical, label)}")
            write(found, classical)
    say(f"Results are in {arguments.output}.")
    return 130 if found.interrupted or (classical and classical.interrupted) else 0 if found.converged else 1


def _side_by_side(found: Fit, classical: Fit, label: str) -> str:
    def entry(fit: Fit, name: str) -> str:
        return f"{fit.values[name]:.5g} ± {fit.errors[name]:.2g}" if name in fit.values else "1"

    rows = [("", "fractional", label), *((name, entry(found, name), entry(classical, name)) for name in found.values)]
    rows += [
        ("RMSE", f"{found.rmse:.4g}", f"{classical.rmse:.4g}"),
        ("AIC", f"{found.aic:.1f}", f"{classical.aic:.1f}"),
    ]
    width = max(len(row[0]) for row in rows)
    lines = [f"  {name:{width}}  {first:>24}  {second:>24}" for name, first, second in rows]
    gain = classical.aic - found.aic
    if not (found.converged and classical.converged):
        verdict = "A fit did not converge, so the two cannot be compared."
    elif gain < _SLIGHT_AIC:
        verdict = "The data does not call for a fractional order."
    else:
        how = "clearly" if gain > _CLEAR_AIC else "somewhat"
        verdict = f"The fractional order fits {how} better, by {gain:.1f} in AIC."
        verdict += " Another classical model may do as well."
    return "\n".join([*lines, verdict])
