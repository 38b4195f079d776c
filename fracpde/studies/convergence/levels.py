"""The solves that `converge` took, as a table."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Level:
    """One solve. An ODE has no cells and no degree."""

    cells: int
    degree: int
    unknowns: int
    rtol: float  # of the time steps
    steps: int
    seconds: float
    error: float  # the largest estimated relative error
    order: float = math.nan
    """Since the last level of this degree: q in error ~ unknowns^(−q / dimension), or for an ODE in steps^(−q)."""


HEADER = f"{'cells':>8} {'degree':>6} {'unknowns':>9} {'rtol':>8} {'steps':>7} {'seconds':>8} {'error':>8} {'order':>6}"


def row(level: Level) -> str:
    mesh = f"{level.cells:>8} {level.degree:>6}" if level.cells else f"{'':>15}"
    order = f"{level.order:6.1f}" if math.isfinite(level.order) else ""
    cost = f"{level.unknowns:>9} {level.rtol:8.1e} {level.steps:>7} {level.seconds:8.2f}"
    return f"{mesh} {cost} {level.error:8.1e} {order}".rstrip()


class Levels(list[Level]):
    """A list that prints as a convergence table."""

    def __repr__(self) -> str:
        return "\n".join([HEADER, *map(row, self)])

    def observed_order(self, degree: int, work: int, error: float, dim: int) -> float:
        """`work` is the number of unknowns, or of an ODE's steps."""
        for level in reversed(self):
            before = level.unknowns if level.cells else level.steps
            if level.degree == degree and work > before and min(error, level.error) > 0:
                return dim * math.log(level.error / error) / math.log(work / before)
        return math.nan
