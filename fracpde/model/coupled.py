"""Several fields on one mesh, solved together."""

from collections.abc import Collection, Mapping

from ..callables import parameters_of
from ..checks import Json
from ..errors import InputError
from ..operators.base import terms_of
from ..operators.reaction import Reaction
from . import data
from .problem import Problem


class Coupled:
    """`Coupled(name=Problem, …)`. A `Reaction` takes the fields as arguments, and `context.fields` holds them."""

    predicted_decay_rate = None

    def __init__(self, /, **fields: Problem) -> None:
        if not fields:
            raise InputError("Coupled needs its fields by name, such as Coupled(a=Problem(…), b=Problem(…))")
        for name, problem in fields.items():
            if not isinstance(problem, Problem):
                raise InputError(f"field {name!r} must be a Problem on a mesh, not {problem!r}")
            if name in ("x", "t"):
                raise InputError(f"a field cannot be named {name!r}, which reactions know as a coordinate; rename it")
        (first_name, first), *others = fields.items()
        for name, problem in others:
            if problem.mesh.ufl_domain().ufl_cargo() is not first.mesh.ufl_domain().ufl_cargo():
                raise InputError(
                    f"the fields {first_name!r} and {name!r} lie on different meshes; give both the same one"
                )
            if problem.symmetry != first.symmetry:
                raise InputError(f"the fields {first_name!r} and {name!r} differ in symmetry; give both the same")
        for problem in fields.values():
            for term in terms_of(problem.operator):
                if isinstance(term, Reaction):
                    term.arguments(list(fields))
            _refuse_fields_in_data(problem, fields)
        self.fields, self.mesh = fields, first.mesh

    def __getitem__(self, name: str) -> Problem:
        return self.fields[name]

    def __repr__(self) -> str:
        return f"<Coupled: {', '.join(f'{name}={problem!r}' for name, problem in self.fields.items())}>"

    def identity(self) -> dict[str, Json]:
        """What a checkpoint must agree with."""
        each = [(name, *item) for name, problem in self.fields.items() for item in problem.identity().items()]
        return {"fields": list(self.fields)} | {f"{key} of field {name}": value for name, key, value in each}

    def inputs(self) -> dict[str, Json]:
        """The rest of the problem, for a reader."""
        return {"data": {name: problem.inputs() for name, problem in self.fields.items()}}


def _refuse_fields_in_data(problem: Problem, names: Collection[str]) -> None:
    """Data is a function of x and t, so an argument with a field's name would silently get one of those."""
    values = [value for condition in problem.boundary for key, value in vars(condition).items() if key != "on"]
    for given in (*problem.sources, *values, *problem.diffusivities, problem.capacity):
        for one in given.values() if isinstance(given, Mapping) else [given]:
            parameters = parameters_of(one).values() if callable(one) and not data.is_symbolic(one) else ()
            if named := [one.name for one in parameters if one.name in names and one.default is one.empty]:
                raise InputError(
                    f"a source, a boundary value or a material cannot be given the field {named[0]!r}; use a Reaction "
                    "or a Diffusion, or name that argument x or t"
                )


def fields_of(problem: Problem | Coupled) -> dict[str, Problem]:
    """A single field has the empty name."""
    return problem.fields if isinstance(problem, Coupled) else {"": problem}
