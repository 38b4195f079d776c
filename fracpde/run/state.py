"""What a run hands out after each step."""

from typing import Self

from ..checks import Array
from ..integrators import Integrator
from ..timestepping.protocols import Solved
from .discretisations import RunDiscretisation, Solution


class State:
    """The solution `u` at time `t`. Under `solve`, `norms` and `records` hold what has been measured at this time."""

    def __init__(self, t: float, solved: Solved, spatial: RunDiscretisation, integrator: Integrator) -> None:
        self.t, self.solved, self.integrator, self._spatial = t, solved, integrator, spatial
        self.norms: dict[float, float] = {}
        self.records: dict[str, float] = {}
        self._u: Solution | None = None

    def __repr__(self) -> str:
        return f"<State at t = {self.t:.6g}>"

    @property
    def u(self) -> Solution:
        """A DOLFINx `Function`, a dictionary of them, an array or a number: a copy, which later steps leave alone."""
        if self._u is None:
            self._u = self._spatial.present(self.full_array())
        return self._u

    def full_array(self) -> Array:
        return self.integrator.lift(self.solved.state)

    def shared(self) -> Self:
        """Making `u` is collective, so make it now for code that may read it on some ranks only."""
        if self._spatial.comm.size > 1:
            _ = self.u
        return self
