"""A reduced basis needs data that is a few fixed shapes in space, each times a function of t."""

import numpy as np

from ...backend.reductions import largest, totals
from ...checks import Array
from ...errors import Unsuitable
from ...parallel import Comm
from ...timestepping.schedule import JUST_BEFORE, Schedule
from ..discretisation import ElementDiscretisation
from .equation import LinearEquation

MOST_PIECES = 32  # between jumps
_MOST_SHAPES = 4
_NEW_SHAPE = 1e-11  # of a sample of the data: a remainder this large is no rounding
_DATA_TIMES = np.union1d(np.geomspace(1e-9, 1, 10), np.linspace(0.07, 0.97, 7))  # as shares of the run


class Shapes:
    """The `rows` are an orthonormal basis for some vectors, which grows as more are met."""

    def __init__(self, comm: Comm, size: int) -> None:
        self._comm, self.rows = comm, np.zeros((0, size))

    def _split(self, vector: Array) -> tuple[Array, Array | None]:
        coordinates = totals(self._comm, self.rows @ vector)
        rest = vector - coordinates @ self.rows
        return coordinates, None if largest(self._comm, rest) <= _NEW_SHAPE * largest(self._comm, vector) else rest

    def add(self, vector: Array) -> None:
        if (rest := self._split(vector)[1]) is not None:
            rest = rest / largest(self._comm, rest)
            rest -= totals(self._comm, self.rows @ rest) @ self.rows
            self.rows = np.vstack((self.rows, rest / np.sqrt(totals(self._comm, rest @ rest))))

    def coordinates(self, vector: Array) -> Array:
        coordinates, rest = self._split(vector)
        if rest is not None:
            raise Unsuitable("the data has left the shapes that the basis was built for")
        return coordinates


class DataShapes:
    """It samples the `loads` and the `dirichlet` values of a linear problem over a run, and keeps their shapes."""

    def __init__(self, full: ElementDiscretisation, schedule: Schedule, starts: list[Array]) -> None:
        times = [schedule.targets.item(1) / 2]
        self.breakpoints = schedule.breakpoints if full.time_dependence and full.time_dependence.signal else None
        if self.breakpoints:
            edges = np.concatenate(([0], self.breakpoints.jumps[:MOST_PIECES], [schedule.end]))
            peaks = [t * JUST_BEFORE for t, _ in self.breakpoints.peaks(0, schedule.end)]
            times = np.unique([*(edges[1:] + edges[:-1]) / 2, *peaks, *schedule.end * _DATA_TIMES]).tolist()
        try:
            self.equation = equation = LinearEquation(full, times[0])
            self.loads, self.dirichlet = (Shapes(full.comm, one.size) for one in (equation.free, equation.constrained))
            for load, values in map(equation.data, times):
                self.loads.add(load)
                self.dirichlet.add(values)
                if len(self.loads.rows) + len(self.dirichlet.rows) > _MOST_SHAPES:
                    raise Unsuitable(f"it has more than {_MOST_SHAPES} shapes")
        except Exception as error:  # if it cannot be evaluated somewhere, ordinary steps will say so
            raise Unsuitable(f"the data does not suit a reduced basis: {error}") from None
        for start in starts:
            self.dirichlet.add(start[equation.constrained])
        self._constant: tuple[Array, Array] | None = None
        if not full.time_dependence:
            self._constant = self.at(times[0])

    def at(self, t: float) -> tuple[Array, Array]:
        """Return the coordinates of the load and of the Dirichlet values."""
        if self._constant:
            return self._constant
        load, values = self.equation.data(t)
        return self.loads.coordinates(load), self.dirichlet.coordinates(values)
