"""`norm` and `distance` measure a user's own functions and expressions."""

import math
import numbers
from collections.abc import Callable

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from ufl.domain import extract_unique_domain

from ... import checks
from ...backend import jit, symbolic
from ...backend.cells import owned_cells, owned_unknowns
from ...backend.freeing import free_safely
from ...backend.numbers import lift_numbers
from ...backend.reductions import largest, total
from ...backend.types import Datum, Expr, Function, FunctionSpace, Mesh
from ...checks import Array
from ...errors import InputError
from ...model import data, meshes
from ...model.symmetry import Symmetry, symmetry_of
from ...parallel import together
from ..base.quadrature import QuadraturePoints, gauss_points
from .norms import Norm

_EXTRA_DEGREE = {1: 16, 2: 8, 3: 5}  # by dimension, over twice the element's: the error's own error is then negligible
_POINTS_AT_ONCE = 500_000
_SAME_VOLUME = 0.95  # two meshes of one curved domain differ by a few percent
_OTHER_DOMAIN = "u and exact lie on meshes that do not cover the same domain; give exact as a function of x"


def norm(u: Function | Expr, s: float = 2) -> float:
    """Return the L^s norm of a scalar `Function` or of a UFL expression, for 1 ≤ s ≤ ∞.

    A vector counts by its length. Every rank calls it, and gets the same number.
    """
    s = checks.exponent("s", s)
    if not data.is_symbolic(u) or len(ufl.domain.extract_domains(u)) != 1:
        raise InputError(f"u must be a DOLFINx Function, or a UFL expression on one mesh, not {u!r:.80}")
    free_safely(extract_unique_domain(u))
    if isinstance(u, fem.Function) and not u.ufl_shape:
        return Norm(u, s)(u.x.array[: owned_unknowns(u.function_space)])
    return _sampled_norm(_Difference(u, 0.0, s), s)


def distance(u: Function, exact: Datum, s: float = 2) -> float:
    """Return ‖u − exact‖ in L^s, by a quadrature fine enough for error tables.

    `exact` is a number, a function of x, a UFL expression or a `Function`, which may lie on another mesh.
    Every rank calls it, and gets the same number.
    """
    s = checks.exponent("s", s)
    if not isinstance(u, fem.Function) or u.ufl_shape:
        raise InputError(f"u must be a scalar DOLFINx Function, such as result.final, not {u!r:.80}")
    exact = data.check("exact", exact, ("x",))
    free_safely(*(extract_unique_domain(one) for one in (u, exact) if isinstance(one, fem.Function)))
    if isinstance(exact, fem.Function) and extract_unique_domain(exact) is not extract_unique_domain(u):
        coarse, fine = sorted((u, exact), key=lambda one: one.function_space.dofmap.index_map.size_global)
        if coarse is u and _volume(fine) < _SAME_VOLUME * _volume(u):
            raise InputError(_OTHER_DOMAIN)
        difference = _Difference(fine, _carried(coarse, fine), s)
        difference.symmetry = symmetry_of(u.function_space)
        return _sampled_norm(difference, s)
    if data.is_symbolic(exact):
        data.require_mesh("exact", exact, u.function_space.mesh)
    return _sampled_norm(_Difference(u, exact, s), s)


def _volume(u: Function) -> float:
    """Return the volume of a function's mesh, with no weight for symmetry."""
    mesh = u.function_space.mesh
    return total(mesh.comm, QuadraturePoints(mesh, None, *gauss_points(mesh, 2)).weights.sum())


def _carried(source: Function, like: Function) -> Function:
    """Carry `source` to the mesh of another function, at a degree that is exact if that mesh refines its own."""
    mesh = like.function_space.mesh
    space = fem.functionspace(mesh, ("Lagrange", max(one.ufl_element().degree for one in (source, like))))
    carry, ones = carrier(source.function_space, fem.Function(space)), source.copy()
    ones.x.array[:] = 1
    if largest(mesh.comm, carry(ones).x.array - 1) > 0.5:
        raise InputError(_OTHER_DOMAIN)
    return carry(source)


def carrier(space: FunctionSpace, target: Function) -> Callable[[Function], Function]:
    """Return a function that interpolates the functions of a space into `target`, which lies on another mesh."""
    cells = np.arange(len(target.function_space.dofmap.list), dtype=np.int32)
    padding = 1e-10 * float(np.linalg.norm(np.subtract(*meshes.extent(space.mesh))))
    places = fem.create_interpolation_data(target.function_space, space, cells, padding)

    def carry(source: Function) -> Function:
        target.interpolate_nonmatching(source, cells, places)
        target.x.scatter_forward()
        return target

    return carry


class _Difference:
    """It evaluates |u − exact| at the points of some cells."""

    def __init__(self, u: Expr, exact: Datum, s: float) -> None:
        self._u, self._exact = u, exact
        functions = [one for one in symbolic.inputs([u]) if isinstance(one, fem.Function)]
        domain = ufl.domain.extract_unique_domain(u)
        self.mesh: Mesh = functions[0].function_space.mesh if functions else dmesh.Mesh(domain.ufl_cargo(), domain)
        self.degree = max((one.ufl_element().degree for one in functions), default=1)
        self.symmetry: Symmetry = next(filter(None, (symmetry_of(one.function_space) for one in functions)), None)
        mesh = self.mesh
        self.points, self.weights = gauss_points(mesh, 2 * self.degree + _EXTRA_DEGREE[mesh.topology.dim])
        if s == math.inf:
            lattice = basix.create_lattice(mesh.basix_cell(), 4 * self.degree, basix.LatticeType.equispaced, True)
            self.points = np.vstack((self.points, lattice))
        formulas = [one for one in (u, exact) if data.is_symbolic(one) and not _is_lagrange(one)]
        lifted = {id(one): lift_numbers([one], mesh)[0] for one in formulas}
        self._compiled = {key: jit.expression_at(one, self.points, mesh.comm) for key, one in lifted.items()}

    def __call__(self, samples: QuadraturePoints) -> Array:
        return np.abs(self._values(self._u, samples) - self._values(self._exact, samples))

    def _values(self, what: Expr, samples: QuadraturePoints) -> Array | float:
        if isinstance(what, numbers.Real):
            return float(what)
        if _is_lagrange(what):
            return samples.of(what)
        if not data.is_symbolic(what):
            return samples.shaped(data.evaluate("exact", what, samples.x))
        values = self._compiled[id(what)].eval(self.mesh, samples.cells)
        values = values.reshape(samples.cells.size, len(samples.reference), math.prod(what.ufl_shape))
        return values[..., 0] if values.shape[2] == 1 else np.hypot.reduce(values, axis=2)


def _is_lagrange(what: Expr) -> bool:
    scalar = isinstance(what, fem.Function) and not what.ufl_shape
    return scalar and what.ufl_element().element_family == basix.ElementFamily.P


def _sampled_norm(difference: _Difference, s: float) -> float:
    mesh, points, weights = difference.mesh, difference.points, difference.weights
    pieces, stride = [(0.0, 0.0)], _POINTS_AT_ONCE // len(points)
    with together(mesh.comm):
        for start in range(0, owned_cells(mesh), stride):
            samples = QuadraturePoints(mesh, difference.symmetry, points, weights, slice(start, start + stride))
            values = difference(samples)
            if not (peak := float(values.max())) < math.inf:
                raise InputError("the function to be measured has NaN or infinite values inside the mesh")
            integral = float((samples.weights * (values / peak) ** s).sum()) if peak and s < math.inf else 0.0
            pieces.append((peak, integral))
    scale = largest(mesh.comm, [peak for peak, _ in pieces])
    if s == math.inf or not scale:
        return scale
    return scale * total(mesh.comm, sum(integral * (peak / scale) ** s for peak, integral in pieces)) ** (1 / s)
