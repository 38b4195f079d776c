"""The description of a finite element problem."""

from typing import Any

from dolfinx import fem

from .. import checks
from ..backend.reductions import largest
from ..errors import InputError
from ..fem.space import ElementSpace
from ..operators.base import Operator
from ..parallel import abort_on_uncaught
from ..timestepping.kernels import Kernel, choose_kernel, predicted_rate
from . import data, meshes, parts
from .boundary import Dirichlet, Neumann, Robin, as_conditions
from .materials import material


class Problem:
    """D^α u + N[u] = source on `mesh`, in Lagrange elements of the given degree, with N the `operator`.

    Data is a number, a `Function`, a UFL expression or a callable: `f(x)` for `initial`, `f(x, t)` for the rest.
    `boundary=None` is u = 0 on the whole boundary. With a list of conditions, the parts not named have no flux.
    """

    def __init__(
        self,
        mesh: Any,
        operator: Operator,
        *,
        alpha: float | None = None,
        initial: Any,
        source: Any = None,
        boundary: Any = None,
        degree: int = 1,
        kernel: Kernel | None = None,
    ) -> None:
        self.kernel = choose_kernel(alpha, kernel)
        if not isinstance(operator, Operator):
            raise InputError(f"operator must be an Operator, such as PLaplace(p=3), not {operator!r}")
        if operator.gamma is not None:
            checks.number("gamma", operator.gamma, above=0)
        self.operator = operator
        self.degree = checks.count("degree", degree)
        if self.degree > 3:
            raise InputError(f"degree must be 1, 2 or 3, not {degree}")
        self.source = None if source is None else data.check("source", source)
        self.boundary = as_conditions(boundary)
        self._given_initial = initial = data.check("initial", initial, ("x",))
        self.mesh = meshes.as_mesh(mesh)
        abort_on_uncaught(self.mesh.comm)
        self._facets = [
            (parts.facets if isinstance(c, Dirichlet) else parts.outer_facets)(self.mesh, c.on) for c in self.boundary
        ]
        self.function_space = fem.functionspace(self.mesh, ("Lagrange", self.degree))
        self._points = self.function_space.tabulate_dof_coordinates()
        datum = data.Datum("initial", initial, self.function_space, self._points)
        datum.update()
        self.initial = datum.function
        self._zero_initial = largest(self.mesh.comm, self.initial.x.array) == 0
        self._materials: dict[int, tuple[Any, Any]] = {}
        for term in operator._terms():
            for value in term._materials:
                self._material(value)

    def _material(self, value: Any) -> Any:
        if id(value) not in self._materials:
            self._materials[id(value)] = (value, material(value, self.function_space))
        return self._materials[id(value)][1]

    @property
    def _unforced(self) -> bool:
        """Whether the source and all boundary data are the number 0."""
        values = [
            c.value if isinstance(c, Dirichlet) else c.flux if isinstance(c, Neumann) else c.ambient
            for c in self.boundary
        ]
        return all(map(data.is_zero, [self.source, *values]))

    @property
    def _held(self) -> bool:
        """Whether some part of the boundary has a Dirichlet condition."""
        return any(isinstance(condition, Dirichlet) for condition in self.boundary)

    @property
    def predicted_decay_rate(self) -> float | None:
        """q in ‖u‖ ~ t^(−q), or None where no theory applies."""
        gamma, terms = self.operator.gamma, self.operator._terms()
        robin = [c.coefficient for c in self.boundary if isinstance(c, Robin) and not data.is_zero(c.coefficient)]
        if gamma is None or self._zero_initial or not self._unforced or not all(isinstance(c, float) for c in robin):
            return None
        if not self._held:  # only absorption or a Robin condition can then remove the mean
            absorbs = any(term.gamma == gamma and term._absorbs for term in terms)
            if not (gamma == 1 if robin else absorbs):
                return None
        return predicted_rate(self.kernel, gamma)

    def _describe(self) -> dict[str, Any]:
        topology = self.mesh.topology
        return {
            "mesh": f"{topology.index_map(topology.dim).size_global} cells ({topology.cell_name()})",
            "degree": self.degree,
            "unknowns": self.function_space.dofmap.index_map.size_global,
            "operator": repr(self.operator),
            "kernel": repr(self.kernel),
            "boundary": [type(condition).__name__ for condition in self.boundary],
        }

    def _describe_data(self) -> dict[str, Any]:
        conditions = [{"type": type(c).__name__} | checks.shown(vars(c)) for c in self.boundary]
        materials = [value for term in self.operator._terms() for value in term._materials]
        given = {"initial": self._given_initial, "source": self.source, "diffusivity": materials}
        return checks.shown(given) | {"boundary": conditions}

    def _space(self, petsc_options: Any = None) -> ElementSpace:
        return ElementSpace(self, petsc_options)
