"""Which space half solves which problem, and what a run asks of it beyond the time half's needs."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Protocol

from ..checks import Array, Json
from ..errors import InputError
from ..marks import Marks
from ..ode.problem import ODEProblem, PowerDecay
from ..recordable import Reader, Recordable
from ..timestepping.protocols import Space

if TYPE_CHECKING:
    from ..backend.types import Function

type Solution = Function | dict[str, Function] | Array | float
"""A state as a user sees it: a DOLFINx `Function`, one for each coupled field, an array or a number."""
type PetscOptions = Mapping[str, object]


class AnyProblem(Protocol):
    """A `Problem`, a `Coupled` problem, an `ODEProblem` or a `PowerDecay`."""

    @property
    def predicted_decay_rate(self) -> float | None: ...

    def identity(self) -> dict[str, Json]:
        """What a checkpoint must agree with."""

    def inputs(self) -> dict[str, Json]:
        """The rest of the problem, for a reader."""


class RunSpace(Space, Protocol):
    """A space half, as a whole run uses it."""

    components: list[str]  # an ODE's names for its unknowns; none on a mesh
    field_names: list[str]  # those of a Coupled problem
    theory_holds: bool  # False if the operator turns out not to be what the predicted rate assumes
    advice: str  # what to add to the message of a run that fails

    @property
    def iterations(self) -> int:
        """Of the nonlinear solver, so far."""

    def norm_reader(self, s: float) -> Callable[[Array], list[float]]:
        """Gives the L^s norm of each field in a state."""

    def record_reader(self, record: Recordable) -> Reader: ...

    def inspect(self, t: float, u: Array, requested: bool) -> None:
        """Look for signs that a state is not to be trusted, and add them to `notices`."""

    def present(self, u: Array) -> Solution:
        """A copy of a state."""

    def labels(self) -> Array | None:
        """A point for each entry of a state that identifies it on any number of ranks."""

    def marks(self, t: float, u: Array) -> Marks:
        """Numbers that tell this equation from another, with its data at time t if t > 0."""

    def format_1_marks(self, t: float) -> dict[str, list[float]]:
        """The same, as checkpoints of format 1 hold them."""

    def versions(self) -> dict[str, str]:
        """Of the libraries that it runs on."""

    def close(self, orderly: bool = True) -> None:
        """Free what the run holds. Unless the end is `orderly`, this rank may be the only one to call."""


def require_problem(problem: object) -> None:
    if isinstance(problem, type) or not hasattr(problem, "identity"):
        raise InputError(f"problem must be a Problem, a Coupled, an ODEProblem or a PowerDecay, not {problem!r}")


def open_space(problem: AnyProblem, times: Array, petsc_options: PetscOptions | None, shortcuts: bool) -> RunSpace:
    """Each half is imported only when it is needed, so that ODEs run without DOLFINx."""
    if isinstance(problem, PowerDecay):
        from ..ode.power import PowerSpace

        return PowerSpace(problem)
    if isinstance(problem, ODEProblem):
        from ..ode.newton import NewtonSpace

        return NewtonSpace(problem, shortcuts)
    from ..fem.space import ElementSpace

    return ElementSpace(problem, times, petsc_options, shortcuts)  # type: ignore[arg-type]
