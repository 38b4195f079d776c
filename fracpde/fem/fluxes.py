"""The residual of the built-in diffusions in linear elements, by vector instructions. The UFL form defines it."""

import ctypes
from importlib import resources

import numpy as np
import ufl
from dolfinx import fem

from ..backend import jit
from ..backend.cells import cell_nodes, is_straight_simplex, owned_cells
from ..backend.libraries import compiled_library
from ..backend.numbers import with_lifted_numbers
from ..checks import Array
from ..model.problem import Problem
from ..model.symmetry import weight
from ..operators.base import Operator, is_built_in
from ..operators.diffusion import DoublyNonlinear, Filtration, MeanCurvature

_BATCH = 64  # as in fluxes.c
_SOURCE = resources.files(__package__).joinpath("fluxes.c").read_text("utf-8")


class FluxKernel:
    """Holds each cell's shape and diffusivity, in the order that fluxes.c reads them."""

    def __init__(
        self, library: ctypes.CDLL, operator: DoublyNonlinear | MeanCurvature | Filtration, problem: Problem
    ) -> None:
        mesh, space = problem.mesh, problem.function_space
        dim, count = mesh.topology.dim, owned_cells(mesh)
        self._curvature = isinstance(operator, MeanCurvature)
        self._exponent = -0.5 if self._curvature else (getattr(operator, "p", 2) - 2) / 2
        density = problem.materials(operator.diffusivity) * weight(space)
        cell = ufl.TestFunction(fem.functionspace(mesh, ("DG", 0)))
        weights = fem.assemble_vector(jit.form(with_lifted_numbers(density * cell * ufl.dx, mesh))).array[:count]
        corners = cell_nodes(mesh)
        metric = _inverse_gram(corners[:, 1:] - corners[:, :1])
        self._dofs = _in_batches(space.dofmap.list[:count])
        self._cells = _in_batches(np.column_stack((weights, *metric.values())))
        self._numbers = np.zeros(5)
        self.stiffness = np.zeros(len(self._dofs) * _BATCH)[:count]
        """Each cell's share of the Jacobian's diagonal, in its softest direction. Each residual overwrites it."""
        self._function = library.fluxes
        self._function.argtypes, self._function.restype = [ctypes.c_int64] * 2 + [ctypes.c_void_p] * 6, None
        self._fixed = dim, len(self._dofs), self._dofs.ctypes.data, self._cells.ctypes.data, self._numbers.ctypes.data

    def add_to(self, residual: Array, w: Array, factor: float, size: float, negligible_slope: float) -> None:
        """Add factor · N[size · w]. Both arrays have room for ghosts."""
        offset = 1.0 if self._curvature else (size * negligible_slope) ** 2
        self._numbers[:] = factor * size, offset, size * size, self._exponent, self._curvature
        self._function(*self._fixed, w.ctypes.data, self.stiffness.ctypes.data, residual.ctypes.data)


def flux_kernel(operator: Operator, problem: Problem) -> FluxKernel | None:
    """The kernel, if the operator is one that it computes and the machine can build it."""
    if not (isinstance(operator, DoublyNonlinear | MeanCurvature | Filtration) and is_built_in(operator)):
        return None
    if problem.degree > 1 or not is_straight_simplex(problem.mesh) or problem.materials(operator.diffusivity).ufl_shape:
        return None
    library = compiled_library(_SOURCE, problem.mesh.comm)
    return FluxKernel(library, operator, problem) if library else None


def _inverse_gram(edges: Array) -> dict[tuple[int, int], Array]:
    """The upper triangle, from the dual basis of each cell's edges."""
    dim = edges.shape[1]
    if dim == 1:
        return {(0, 0): 1 / np.einsum("ck,ck->c", edges[:, 0], edges[:, 0])}
    a, b = edges[:, 0], edges[:, 1]
    normal = np.cross(a, b)
    c = edges[:, 2] if dim == 3 else normal / np.linalg.norm(normal, axis=1, keepdims=True)
    size = np.einsum("ck,ck->c", normal, c)[:, None]
    dual = np.cross(b, c) / size, np.cross(c, a) / size, normal / size
    return {(i, j): np.einsum("ck,ck->c", dual[i], dual[j]) for i in range(dim) for j in range(i, dim)}


def _in_batches(rows: np.ndarray) -> np.ndarray:
    """From (cells, k) to (batches, k, _BATCH). The last batch is filled up with cells of weight 0."""
    padded = np.pad(rows, ((0, -len(rows) % _BATCH), (0, 0)))
    return np.ascontiguousarray(padded.reshape(-1, _BATCH, rows.shape[1]).swapaxes(1, 2))
