"""This module chooses a problem's discretisation and fast path, and states what a run asks of them."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Protocol

import numpy as np

from ..checks import Array, Json
from ..errors import InputError, Unsuitable
from ..fingerprint import Fingerprint
from ..integrators import Integrator, NormReader, Reader, Recordable
from ..notices import log
from ..ode.problem import ODEProblem, PowerDecay
from ..timestepping.adaptive.stepper import AdaptiveStepper
from ..timestepping.protocols import Discretisation, Snapshot, Stepper

if TYPE_CHECKING:
    from ..backend.types import Function

type Solution = Function | dict[str, Function] | Array | float  # a state as a user sees it
type PetscOptions = Mapping[str, object]


class AnyProblem(Protocol):
    """A `Problem`, a `Coupled` problem, an `ODEProblem` or a `PowerDecay`."""

    @property
    def predicted_decay_rate(self) -> float | None: ...

    def identity(self) -> dict[str, Json]:
        """Return what a checkpoint must agree with."""

    def inputs(self) -> dict[str, Json]:
        """Return the rest of the problem, for a reader."""


class RunDiscretisation(Discretisation, Protocol):
    """A run asks this of a spatial discretisation, beyond what the time half needs."""

    components: list[str]  # an ODE's names for its unknowns; none on a mesh
    field_names: list[str]  # those of a Coupled problem
    theory_holds: bool  # False if the operator turns out not to be what the predicted rate assumes
    decisions: Snapshot  # what it has decided on the way, which a checkpoint keeps

    def norm_reader(self, s: float) -> NormReader: ...

    def record_reader(self, record: Recordable) -> Reader: ...

    def inspect(self, t: float, u: Array, requested: bool, atol: float) -> None:
        """Look for signs that a state is not to be trusted beyond `atol`, and add them to `notices`."""

    def inspect_stop(self, t: float, u: Array, atol: float) -> None:
        """Judge the last accepted state as a requested one, since the user's condition has ended the run there."""

    def present(self, u: Array) -> Solution:
        """Return a copy of a state."""

    def labels(self) -> Array | None:
        """Return a point for each entry of a state that identifies it on any number of ranks."""

    def fingerprint(self, t: float, u: Array) -> Fingerprint:
        """Return numbers that tell this equation from another, with its data at time t if t > 0."""

    def format_1_fingerprint(self, t: float) -> dict[str, list[float]]:
        """Return the same, as checkpoints of format 1 hold it."""

    def versions(self) -> dict[str, str]:
        """Return the versions of the libraries that it runs on."""

    def close(self, orderly: bool = True) -> None:
        """Free what the run holds. Unless the end is `orderly`, this rank may be the only one to call."""


def require_problem(problem: object) -> None:
    if isinstance(problem, type) or not hasattr(problem, "identity"):
        raise InputError(f"problem must be a Problem, a Coupled, an ODEProblem or a PowerDecay, not {problem!r}")


def discretise(
    problem: AnyProblem, times: Array, options: PetscOptions | None, shortcuts: bool, recorded: Iterable
) -> RunDiscretisation:
    """Each half is imported only when it is needed, so that ODEs run without DOLFINx."""
    if isinstance(problem, PowerDecay):
        from ..ode.power import PowerDiscretisation

        return PowerDiscretisation(problem)
    if isinstance(problem, ODEProblem):
        from ..ode.newton import NewtonDiscretisation

        return NewtonDiscretisation(problem, shortcuts, is_recorded=any(recorded))
    from ..fem.discretisation import ElementDiscretisation

    return ElementDiscretisation(problem, times, options, shortcuts, recorded)  # type: ignore[arg-type]


def fast_path(
    problem: AnyProblem, spatial: RunDiscretisation, stepper: Stepper, watched: bool, saved: bool
) -> Integrator | None:
    """Return a quicker integrator than the stepper's own steps, if one can vouch for this run.

    A run is `watched` if a user's code runs between its steps, and `saved` if it writes checkpoints.
    """
    try:
        if not isinstance(stepper, AdaptiveStepper) or stepper.t > 0:
            raise Unsuitable("they serve only Adaptive, and only from t = 0")
        if not isinstance(problem, ODEProblem | PowerDecay):
            from ..fem.reduced.path import ReducedPath

            return ReducedPath(spatial, stepper, watched, saved)  # type: ignore[arg-type]
        if saved or not isinstance(problem, ODEProblem):
            raise Unsuitable("a closed form serves only an ODEProblem with no checkpoint")
        from ..ode.linear import ClosedForm

        return ClosedForm(problem, stepper.schedule, stepper.scheme, watched)
    except (Unsuitable, np.linalg.LinAlgError) as reason:
        log.info("no fast path for linear problems: %s", reason)
        return None
