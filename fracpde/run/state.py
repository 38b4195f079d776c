"""What a run hands out after each step."""

from typing import TYPE_CHECKING, Self

from ..checks import Array
from .spaces import RunSpace, Solution

if TYPE_CHECKING:
    from ..fem.reduced.space import ReducedSpace


class State:
    """The solution `u` at time `t`. Under `solve`, `norms` and `records` hold what has been measured at this time."""

    def __init__(self, t: float, array: Array, space: RunSpace, reduced: "ReducedSpace | None" = None) -> None:
        self.t = t
        self.norms: dict[float, float] = {}
        self.records: dict[str, float] = {}
        self.array, self.reduced, self._space = array, reduced, space
        self._u: Solution | None = None

    def __repr__(self) -> str:
        return f"<State at t = {self.t:.6g}>"

    @property
    def u(self) -> Solution:
        """A DOLFINx `Function`, a dictionary of them, an array or a number: a copy, which later steps leave alone."""
        if self._u is None:
            self._u = self._space.present(self.full_array())
        return self._u

    def full_array(self) -> Array:
        return self.reduced.lift(self.array) if self.reduced else self.array

    def shared(self) -> Self:
        """Making `u` is collective, so make it now for code that may read it on some ranks only."""
        if self._space.comm.size > 1:
            _ = self.u
        return self
