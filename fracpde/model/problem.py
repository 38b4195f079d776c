"""The description of a finite element problem."""

from collections.abc import Callable, Mapping, Sequence
from typing import Self

import numpy as np
from dolfinx import fem

from .. import checks
from ..backend.reductions import largest
from ..backend.types import Datum, Expr, FunctionSpace, Indices, Material, Mesh
from ..callables import accepts, of_u
from ..checks import Array, Json
from ..errors import InputError
from ..operators.base import Operator, terms_of
from ..operators.diffusion import Divergence
from ..operators.reaction import Absorption, Reaction
from ..parallel import note_ranks
from ..timestepping.kernels import Kernel, VariableOrder, as_kernel, highest_order, predicted_rate
from . import data, meshes, parts
from .boundary import Condition, Dirichlet, Neumann, Robin, as_conditions
from .initial import InitialData
from .materials import Materials
from .sources import ByRegion, Source, as_sources
from .symmetry import Symmetry, lagrange_space, off_the_axis

HIGHEST_DEGREE = 3


class Problem:
    """c D^α θ(u) + N[u] = source on `mesh`, in Lagrange elements of the given degree, with N the `operator`.

    Data is a number, a `Function`, a UFL expression or a callable: `f(x)` for `initial`, `f(x, t)` for the rest.
    `alpha`, `kernel`, `initial`, `source` and `capacity` may be dictionaries by region.
    boundary: `None` is u = 0 on the whole boundary. With a list of conditions, the parts not named have no flux.
    capacity: c, given like a scalar diffusivity.
    storage: a non-decreasing θ(u) in UFL. Without it, θ(u) = u.
    symmetry: "cylindrical" or "spherical", with x[0] the radius.
    initial_rate: u′ at t = 0, for an order above 1.
    """

    def __init__(
        self,
        mesh: Mesh,
        operator: Operator,
        *,
        alpha: float | Mapping[str | int, float] | None = None,
        initial: Datum | ByRegion,
        source: Source | Sequence[Source] | None = None,
        boundary: Condition | Sequence[Condition] | None = None,
        degree: int = 1,
        kernel: Kernel | Mapping[str | int, Kernel] | None = None,
        capacity: Material = 1,
        storage: Callable[[Expr], Expr] | None = None,
        symmetry: Symmetry = None,
        initial_rate: Datum | ByRegion = 0,
    ) -> None:
        self.kernel = _kernel(alpha, kernel)
        self.operator = _operator(operator)
        self.degree = checks.count("degree", degree)
        if self.degree > HIGHEST_DEGREE:
            raise InputError(f"degree must be 1, 2 or 3, not {degree}")
        if not (storage is None or callable(storage)):
            raise InputError(f"storage must be a function of u, such as lambda u: u + 2 * u / (1 + u), not {storage!r}")
        if storage:
            of_u("storage", storage)
        self.source, self.capacity, self.storage, self.symmetry = source, capacity, storage, symmetry
        as_sources(source)
        # A reaction alone moves nothing through the boundary, so it needs no condition there.
        terms = terms_of(operator)
        local = all(isinstance(t, Reaction | Absorption) for t in terms) and any(isinstance(t, Reaction) for t in terms)
        self.boundary = as_conditions([] if boundary is None and local else boundary)

        self.mesh = meshes.as_mesh(mesh)
        note_ranks(self.mesh.comm)
        self.facets = [_facets(self.mesh, condition, symmetry) for condition in self.boundary]
        """Those of each boundary condition."""
        self.kernel_cells = _kernel_cells(self.mesh, self.kernel, "kernel" if alpha is None else "alpha")
        """Each distinct kernel, with its cells if there are several."""
        self.function_space = lagrange_space(self.mesh, self.degree, symmetry)
        self.points = points_of(self.function_space)
        self.materials = Materials(self.function_space)
        for diffusivity in self.diffusivities:
            self.materials(diffusivity)
        scalar = self.materials(capacity, "capacity")
        if scalar.ufl_shape:
            raise InputError("capacity must be a scalar, not a tensor")
        template = fem.Function(self.function_space)
        self.initial_data = InitialData("initial", initial, template, self.points, scalar)
        self.rate_data = InitialData("initial_rate", initial_rate, template, self.points, scalar)
        self.initial = self.initial_data.function
        self.starts_at_zero = largest(self.mesh.comm, self.initial.x.array) == 0
        if not (data.is_zero(self.rate_data.given) or any(highest_order(k) > 1 for k, _ in self.kernel_cells)):
            raise InputError("initial_rate needs an order alpha above 1; remove it")

    def rebuilt(self, mesh: Mesh, degree: int, **changes: object) -> Self:
        """The same problem on another mesh, or at another degree."""
        names = ("operator", "kernel", "source", "boundary", "capacity", "storage", "symmetry")
        arguments = {name: getattr(self, name) for name in names}
        arguments |= {"initial": self.initial_data.given, "initial_rate": self.rate_data.given}
        new = object.__new__(type(self))
        Problem.__init__(new, mesh, degree=degree, **arguments | changes)  # type: ignore[arg-type]
        return new

    @property
    def sources(self) -> tuple[Source, ...]:
        return as_sources(self.source)

    @property
    def diffusivities(self) -> list[Material]:
        return [term.diffusivity for term in terms_of(self.operator) if isinstance(term, Divergence)]

    @property
    def unforced(self) -> bool:
        """Whether the source and all boundary data are the number 0."""
        values = [
            c.value if isinstance(c, Dirichlet) else c.flux if isinstance(c, Neumann) else c.ambient
            for c in self.boundary
        ]
        return not self.sources and all(map(data.is_zero, values))

    @property
    def has_dirichlet(self) -> bool:
        """Whether some part of the boundary has a Dirichlet condition."""
        return any(isinstance(condition, Dirichlet) for condition in self.boundary)

    @property
    def predicted_decay_rate(self) -> float | None:
        """q in ‖u‖ ~ t^(−q), or None where no theory applies."""
        gamma, terms = self.operator.gamma, terms_of(self.operator)
        robin = [c.coefficient for c in self.boundary if isinstance(c, Robin) and not data.is_zero(c.coefficient)]
        if gamma is None or self.starts_at_zero or not self.unforced or not all(isinstance(c, float) for c in robin):
            return None
        if self.storage is not None or len(self.kernel_cells) > 1:
            return None
        if not self.has_dirichlet:  # only absorption or a Robin condition can then remove the mean
            absorbs = any(term.gamma == gamma and isinstance(term, Absorption) for term in terms)
            if not (gamma == 1 if robin else absorbs):
                return None
        return predicted_rate(self.kernel_cells[0][0], gamma)

    def __repr__(self) -> str:
        known = self.identity()
        extras = "".join(f", {name}" for name in (self.symmetry, self.storage and "with storage") if name)
        return (
            f"<Problem: {known['operator']}, {known['kernel']}{extras}, on {known['mesh']} of degree {self.degree}, "
            f"{known['unknowns']} unknowns, boundary {' + '.join(known['boundary']) or 'with no condition'}>"
        )

    def identity(self) -> dict[str, Json]:
        """What a checkpoint must agree with."""
        topology = self.mesh.topology
        optional = {"symmetry": self.symmetry, "storage": self.storage and "a function"}
        return {
            "mesh": f"{topology.index_map(topology.dim).size_global} cells ({topology.cell_name()})",
            "degree": self.degree,
            "unknowns": self.function_space.dofmap.index_map.size_global,
            "operator": repr(self.operator),
            "kernel": repr(self.kernel),
            "boundary": [type(condition).__name__ for condition in self.boundary],
        } | {name: value for name, value in optional.items() if value}

    def inputs(self) -> dict[str, Json]:
        """The rest of the problem, for a reader."""
        given = {"initial": self.initial_data.given, "source": self.source, "diffusivity": self.diffusivities}
        more = {"capacity": self.capacity, "initial_rate": self.rate_data.given, "boundary": self.boundary}
        return checks.shown(given | more)


def _operator(operator: Operator) -> Operator:
    if not isinstance(operator, Operator):
        raise InputError(f"operator must be an Operator, such as PLaplace(p=3), not {operator!r}")
    if operator.gamma is not None:
        checks.number("gamma", operator.gamma, above=0)
    return operator


def _facets(mesh: Mesh, condition: Condition, symmetry: Symmetry) -> Indices:
    facets = (parts.facets if isinstance(condition, Dirichlet) else parts.outer_facets)(mesh, condition.on)
    if not symmetry:
        return facets
    outside, is_idle = off_the_axis(mesh, facets), isinstance(condition, Neumann) and data.is_zero(condition.flux)
    if condition.on is None or is_idle:
        return outside if condition.on is None else facets
    if not mesh.comm.allreduce(outside.size):
        raise InputError(
            f"{type(condition).__name__} on = {condition.on!r} lies on the axis r = 0, which has no area, so u "
            "would depend on the mesh. The axis needs none; for a well or a wire, start the mesh at its radius"
        )
    return outside


def _kernel(alpha: object, kernel: object) -> Kernel | dict[str | int, Kernel]:
    if isinstance(alpha, Mapping) and kernel is None:
        return {region: as_kernel(entry, None) for region, entry in alpha.items()}
    if isinstance(kernel, Mapping) and alpha is None:
        return {region: as_kernel(None, entry) for region, entry in kernel.items()}
    return as_kernel(alpha, kernel)


def _kernel_cells(
    mesh: Mesh, kernel: Kernel | dict[str | int, Kernel], name: str
) -> list[tuple[Kernel, Indices | None]]:
    listed = list(kernel.values()) if isinstance(kernel, dict) else [kernel]
    if any(isinstance(one, VariableOrder) and not accepts(one.order, 2) for one in listed):
        raise InputError("the order of a VariableOrder must be a function of (x, t) for a Problem")
    if not isinstance(kernel, dict):
        return [(kernel, None)]
    numbers = parts.region_numbers(mesh, kernel, name)
    first = np.array([listed.index(one) for one in listed])[numbers]
    used = sorted({number for some in mesh.comm.allgather(np.unique(first).tolist()) for number in some})
    return [(listed[k], np.flatnonzero(first == k).astype(np.int32) if len(used) > 1 else None) for k in used]


def points_of(space: FunctionSpace) -> Array:
    """The unknowns' positions. Rounding puts some just off the faces of the bounding box, where data may not exist."""
    points = space.tabulate_dof_coordinates()
    low, high = meshes.extent(space.mesh)
    rounding = 8 * np.finfo(float).eps * np.maximum(np.abs(low), np.abs(high))
    inner = space.mesh.geometry.x
    for face in (low, high):
        gap = np.where(inner == face, np.inf, np.abs(inner - face)).min(axis=0, initial=np.inf)
        points = np.where(np.abs(points - face) <= np.minimum(rounding, 1e-3 * gap), face, points)
    return points
