"""The space half of a finite element run."""

from __future__ import annotations

import math
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
from dolfinx import la
from petsc4py import PETSc

from ..backend.reductions import largest, total
from ..checks import Array
from ..model import meshes
from ..timestepping.protocols import Trial
from . import options
from .norms import Norms
from .step import StepSolver
from .system import System

if TYPE_CHECKING:
    from ..model.problem import Problem

_abandoned: list[ElementSpace] = []


class ElementSpace:
    """Owns everything that one run needs from DOLFINx and PETSc. All of it is made before the first step."""

    def __init__(self, problem: Problem, petsc_options: Any) -> None:
        self.problem, self.comm = problem, problem.mesh.comm
        prefix, user = options.new_prefix(), options.user_options(petsc_options)
        _free_abandoned(self.comm)
        with ExitStack() as stack:
            self.system = System(problem, prefix)
            stack.callback(self.system.close)
            self._solver = StepSolver(self.system, prefix, user, problem.mesh.topology.dim)
            self._resources = stack.pop_all()
        self.initial = problem.initial.x.array[: self.system.owned].copy()
        self.kernels = [(problem.kernel, slice(None))]
        self.components: list[str] = []
        self.forced = self.system.forcing.varies or not self.system.rests
        self._norms = Norms(problem.function_space)
        self._shares = self.system.mass_diagonal.copy()
        self._shares /= total(self.comm, self._shares.sum())

    @property
    def iterations(self) -> int:
        return self._solver.newton.iterations

    def solve(self, trial: Trial) -> Array:
        return self._solver.solve(trial)

    def allocate(self, rows: int, columns: int) -> Array:
        """A view of a dense PETSc matrix that is distributed like the solution, with a column for each vector."""
        storage = np.zeros((rows, columns))  # its pages take up no memory until they are used
        sizes = (self.system.matrix.getSizes()[0], (PETSc.DECIDE, rows))
        matrix = PETSc.Mat().createDense(sizes, array=storage.T, comm=self.comm)
        self._resources.callback(matrix.destroy)
        return storage

    def magnitudes(self, states: Array) -> Array:
        """Root mean squares over the domain."""
        scale = largest(self.comm, states) or 1.0
        return scale * np.sqrt(total(self.comm, np.square(states / scale) @ self._shares))[:, None]

    def noise(self) -> float:
        return self.system.noise

    def prepare_norm(self, s: float) -> None:
        if s != 2:
            self._norms.prepare(s)

    def norm(self, u: Array, s: float) -> float:
        if s != 2:
            return self._norms(u, s)
        system = self.system
        scale = largest(self.comm, u) or 1.0
        unit = u / scale
        return scale * math.sqrt(system.cell * total(self.comm, unit @ system.times(system.consistent_mass, unit)))

    def present(self, u: Array) -> Any:
        function = self.problem.initial.copy()
        function.name = "u"
        function.x.array[: u.size] = u
        function.x.scatter_forward()
        return function

    def labels(self) -> Array:
        """Each unknown's position, and the mean centre of its cells, which tells apart the two sides of a slit."""
        space, mesh = self.problem.function_space, self.problem.mesh
        cells = mesh.topology.index_map(mesh.topology.dim).size_local
        centres = mesh.geometry.x[mesh.geometry.dofmaps[0][:cells]].mean(axis=1)
        sums = la.vector(space.dofmap.index_map, 4)
        table = sums.array.reshape(-1, 4)
        for dofs in space.dofmap.list[:cells].T:
            np.add.at(table, dofs, np.column_stack((centres, np.ones(cells))))
        sums.scatter_reverse(la.InsertMode.add)
        owned = self.system.owned
        return np.hstack((self.problem._points[:owned], table[:owned, :3] / table[:owned, 3:]))

    def fingerprint(self, t: float) -> dict[str, list[float]]:
        """What the operator does to a fixed function, where the Dirichlet values lie, and moments of the data."""
        system, forcing = self.system, self.system.forcing
        low, high = meshes.extent(self.problem.mesh)
        x = (self.problem._points[: system.owned] - low) / (high - low).max()
        probe = 0.6 + 0.4 * np.sin(x @ [2.3, 3.1, 1.7] + 0.4)
        tests = np.array([probe, probe * probe, probe * np.exp(x @ [0.7, -0.4, 0.3])])
        held = tests[:, forcing.fixed]
        marks = {"operator": system.probe(probe, tests), "boundary": total(self.comm, held.sum(axis=1))}
        if t:
            system.pose(t, 1.0, 0 * probe)
            marks["source or boundary flux"] = total(self.comm, tests @ system.target)
            marks["Dirichlet values"] = total(self.comm, held @ forcing.values)
            for datum in forcing.coefficients:
                robin = total(self.comm, tests @ datum.function.x.array[: system.owned])
                marks["Robin coefficient"] = marks.get("Robin coefficient", 0) + robin
        return {name: values.tolist() for name, values in marks.items()}

    def close(self, orderly: bool = True) -> None:
        self._solver.newton.close()
        if orderly or self.comm.size == 1:
            self._resources.close()
        else:  # freeing is collective, and the other ranks may not be here
            _abandoned.append(self)


def _free_abandoned(comm: Any) -> None:
    """Free the earlier runs on these ranks, if all of them have left the same ones."""
    ours = [space for space in _abandoned if MPI.Comm.Compare(space.comm, comm) in (MPI.IDENT, MPI.CONGRUENT)]
    if len(set(comm.allgather(len(ours)))) == 1:
        for space in ours:
            _abandoned.remove(space)
            space._resources.close()
