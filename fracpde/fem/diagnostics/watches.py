"""The watches of a run look at its accepted states, and warn of those that are not to be trusted."""

from ...checks import Array
from ..assembly.system import System
from .bounds import MaximumPrinciple
from .inspection import Inspector
from .instability import UnstableLevels
from .leaks import LeakWatch


class Watches:
    """Each method takes the nodal values of every field. Errors below `atol` do not count."""

    def __init__(self, system: System, initial: list[Array], end: float, is_timed: bool) -> None:
        inspectors = [Inspector(system, field) for field in system.fields]
        self._inspectors = [one for one in inspectors if one.needed]
        self.advice = max(one.advice for one in inspectors)
        self.principle = MaximumPrinciple(system, initial, end, is_timed)
        self._leaks, self._levels = LeakWatch(system), UnstableLevels(system, initial)

    def inspect_fields(self, t: float, values: list[Array], requested: bool = False) -> None:
        """Look at each field by itself. These checks hold for the initial state too."""
        for inspector in self._inspectors:
            inspector.inspect(t, values[inspector.field.number], requested)

    def inspect(self, t: float, values: list[Array], requested: bool, atol: float, growth_rate: float) -> None:
        """Look at an accepted state, whose fastest mode grows at some rate."""
        self.inspect_fields(t, values, requested)
        self._leaks.inspect(t, values)
        self._levels.inspect(t, values, growth_rate)
        if self.principle.needed:
            self.principle.inspect(t, values, requested, atol)

    def inspect_stop(self, t: float, values: list[Array], atol: float) -> None:
        """Look again at the last accepted state, as at a requested one."""
        self.inspect_fields(t, values, requested=True)
        self.principle.judge(t, values, atol)
