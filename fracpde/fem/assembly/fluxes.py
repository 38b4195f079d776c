"""Vector instructions give the residual of a flux law in linear elements. The operator's UFL form defines it."""

import ctypes
from importlib import resources

import numpy as np
import ufl
from dolfinx import fem

from ...backend import jit
from ...backend.cells import cell_nodes, is_straight_simplex, owned_cells
from ...backend.libraries import compiled_library
from ...backend.numbers import with_lifted_numbers
from ...backend.reductions import anywhere
from ...backend.types import CompiledForm
from ...checks import Array
from ...errors import Unsuitable
from ...model.symmetry import weight
from ...operators.base import FluxLaw, is_outdated
from .forms import FACTOR, SIZE, SLOPE, WeakForm

_AGREEMENT = 1e-6  # with the form at random values; a wrong law is off by far more, and a thin cell's rounding by less
_BATCH = 64  # as in fluxes.c
_SOURCE = resources.files(__package__).joinpath("fluxes.c").read_text("utf-8")


class FluxKernel:
    """It holds each cell's shape and diffusivity, in the order that fluxes.c reads them."""

    def __init__(self, library: ctypes.CDLL, law: FluxLaw, weak: WeakForm) -> None:
        problem, self._law = weak.setting.problem, law
        mesh, space = problem.mesh, problem.function_space
        dim, count = mesh.topology.dim, owned_cells(mesh)
        self._scales, self._regularisation = weak.scales, weak.setting.regularisation.value
        density = problem.materials(law.diffusivity) * weight(space)
        cell = ufl.TestFunction(fem.functionspace(mesh, ("DG", 0)))
        weights = fem.assemble_vector(jit.form(with_lifted_numbers(density * cell * ufl.dx, mesh))).array[:count]
        corners = cell_nodes(mesh)
        metric = _inverse_gram(corners[:, 1:] - corners[:, :1])
        self._dofs = _in_batches(space.dofmap.list[:count])
        self._cells = _in_batches(np.column_stack((weights, *metric.values())))
        self._numbers = np.zeros(5)
        self.stiffness = np.zeros(len(self._dofs) * _BATCH)[:count]
        """Each residual writes here each cell's share of the Jacobian's diagonal, in its softest direction."""
        self._function = library.fluxes
        self._function.argtypes, self._function.restype = [ctypes.c_int64] * 2 + [ctypes.c_void_p] * 6, None
        self._fixed = dim, len(self._dofs), self._dofs.ctypes.data, self._cells.ctypes.data, self._numbers.ctypes.data

    def add_to(self, residual: Array, w: Array) -> None:
        """Add the form's residual at w, with its present scaling. Both arrays have room for ghosts."""
        (_, exponent, saturates), factor, size = self._law, self._scales[FACTOR], self._scales[SIZE]
        offset = 1.0 if saturates else (size * self._regularisation[SLOPE]) ** 2
        self._numbers[:] = factor * size, offset, size * size, exponent, saturates
        self._function(*self._fixed, w.ctypes.data, self.stiffness.ctypes.data, residual.ctypes.data)


def flux_kernel(weak: WeakForm, residual: CompiledForm) -> FluxKernel:
    """Return the kernel for an operator's flux law, once it agrees with the `residual`, or raise `Unsuitable`."""
    law, problem = weak.operator.solver_hints.flux_law, weak.setting.problem
    if law is None or is_outdated(weak.operator, "solver_hints") or problem.materials(law.diffusivity).ufl_shape:
        raise Unsuitable("it is no isotropic flux that compiled code knows")
    if not (problem.degree == 1 and is_straight_simplex(problem.mesh)):
        raise Unsuitable("compiled fluxes need straight simplices of degree 1")
    if not (library := compiled_library(_SOURCE, problem.mesh.comm)):
        raise Unsuitable("the fluxes could not be compiled")
    kernel, w = FluxKernel(library, law, weak), weak.variable.function.x.array
    saved, (found, expected) = w.copy(), np.zeros((2, w.size))
    w[:] = np.random.default_rng(0).uniform(-1, 1, w.size)
    with weak.scaled_by(1.0), np.errstate(all="ignore"):
        kernel.add_to(found, w)
        fem.assemble_vector(expected, residual)
        differs = np.abs(found - expected) > _AGREEMENT * np.abs(expected).max(initial=0)
    w[:] = saved
    if anywhere(problem.mesh.comm, differs.any()):
        raise Unsuitable("the compiled fluxes disagree with it")
    return kernel


def _inverse_gram(edges: Array) -> dict[tuple[int, int], Array]:
    """Return the upper triangle, from the dual basis of each cell's edges."""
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
    """Reshape (cells, k) to (batches, k, _BATCH), and fill up the last batch with cells of weight 0."""
    padded = np.pad(rows, ((0, -len(rows) % _BATCH), (0, 0)))
    return np.ascontiguousarray(padded.reshape(-1, _BATCH, rows.shape[1]).swapaxes(1, 2))
