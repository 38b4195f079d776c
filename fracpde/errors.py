"""The exceptions. Under MPI each is raised on every rank together."""

from typing import Any


class FracPDEError(Exception):
    """Base class of every error that fracpde raises. If it ends a run, `result` holds what `solve` had computed."""

    result: Any = None  # a `Result`, which lives in a layer above this one


class InputError(FracPDEError, ValueError):
    """An argument or a file is wrong. The message names the cause and the fix."""


class ConvergenceError(FracPDEError):
    """The run could not go on from `time`, for `reason`."""

    def __init__(self, time: float, reason: str) -> None:
        super().__init__(time, reason)
        self.time = time
        self.reason = reason

    def __str__(self) -> str:
        return f"the run reached t = {self.time:.10g} and stopped: {self.reason}"


class AccuracyWarning(UserWarning):
    """The run went on, but its numbers may be off, for the reason given."""


class MissingDOLFINxError(FracPDEError, ImportError):
    """The finite element half was used without a DOLFINx that suits it."""

    def __init__(self, cause: object, advice: str = "") -> None:
        super().__init__(cause, advice)

    def __str__(self) -> str:
        return f"this part of fracpde needs DOLFINx 0.11 with petsc4py ({self.args[0]}). {self.args[1]}"


class ForeignMeshError(InputError):
    """An expression lives on another mesh than the problem's. The argument says which expression it is."""

    def __str__(self) -> str:
        return f"{self.args[0]} is defined on another mesh; interpolate it onto the problem's mesh first"


class CaseKeyError(InputError):
    """The message already says which key or table of a case file is wrong."""


class StepFailure(Exception):
    """One nonlinear solve failed after so many `iterations`. The scheme retries it, or raises `ConvergenceError`."""

    iterations = 0


class SwitchFailure(StepFailure):
    """The equation jumps with u, so the step may have no solution at all."""


class RoundingFailure(StepFailure):
    """Terms that cancel are so fast that their rounding outweighs the rest of the step's equation."""

    def __str__(self) -> str:
        return (
            "the rounding in terms that cancel hides the slow part of the equation, since they are over 1e15 times "
            "faster; lower a fast exchange rate to 1e9 times the slow ones, which keeps its equilibrium, or end earlier"
        )


class Unsuitable(Exception):
    """A fast path cannot vouch for its answer, for the reason given, so ordinary steps must take over."""
