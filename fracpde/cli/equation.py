"""The problem that a case file describes.

Each function checks its section at once, and returns a function that builds the object. So a mistake is reported
before DOLFINx is loaded, or a mesh is read.
"""

from collections.abc import Callable
from functools import partial, reduce
from operator import add
from pathlib import Path
from typing import Any

import fracpde as fp

from .. import checks
from ..errors import InputError
from . import values
from .formulas import Formula
from .sections import Section

MOST_CELLS = 50_000_000
LARGEST_MESH_FILE = 2 * 1024**3
_SHAPES = {"interval": (1, 1), "square": (2, 2), "cube": (3, 6)}  # the dimension, and the simplices in a box
_OPERATORS = {
    "laplace": ("Laplace", ()),
    "p-laplace": ("PLaplace", ("p",)),
    "mean-curvature": ("MeanCurvature", ()),
    "porous-medium": ("PorousMedium", ("m",)),
    "doubly-nonlinear": ("DoublyNonlinear", ("p", "m")),
    "absorption": ("Absorption", ("rate", "exponent")),
    "diffusion": ("Diffusion", ()),
}
_OPERATOR_KEYS = ("operator", "p", "m", "diffusivity", "rate", "exponent", "coefficient", "gamma", "parameters")
_CONDITIONS = {"dirichlet": ("value",), "neumann": ("flux",), "robin": ("coefficient", "ambient")}

type Builder = Callable[[], Any]


def later(section: Section, name: str, *arguments: Any, **keywords: Any) -> Builder:
    """A call of one of the public names."""

    def build() -> Any:
        with section.blamed():
            return getattr(fp, name)(*arguments, **keywords)

    return build


def problem(case: Section, folder: Path) -> Builder:
    equation = Section(
        "equation", case.get("equation", dict), (*_OPERATOR_KEYS, "plus", "alpha", "initial", "source", "degree")
    )
    mesh = _mesh(Section("mesh", case.get("mesh", dict), ("shape", "cells", "file")), folder)
    arguments = {
        "kernel": _kernel(case, equation, folder),
        "initial": values.data(equation, "initial", timed=False),
        "source": values.data(equation, "source", None),
        "degree": equation.get("degree", int, default=1),
    }
    operators = [_operator(term, folder) for term in [equation, *equation.tables("plus", _OPERATOR_KEYS)]]
    keys = ("type", "on", "where", "value", "flux", "coefficient", "ambient")
    conditions = [_condition(section) for section in case.tables("boundary", keys)]

    def build() -> Any:
        operator = reduce(add, [make() for make in operators])
        boundary = [make() for make in conditions] if "boundary" in case else None
        return fp.Problem(mesh(), operator, boundary=boundary, **arguments)

    return build


def _mesh(section: Section, folder: Path) -> Builder:
    if "file" in section:
        path = folder / Path(section.get("file", str).replace("\\", "/")).expanduser()
        section.finish("a mesh from a file")
        if path.is_file() and path.stat().st_size > LARGEST_MESH_FILE:
            raise InputError(f"mesh.file {path} is larger than the limit of {LARGEST_MESH_FILE >> 30} GiB")
        return later(section, "read_mesh", path)
    shape, cells = section.choice("shape", _SHAPES), section.get("cells", int)
    dim, simplices = _SHAPES[shape]
    if simplices * cells**dim > MOST_CELLS:
        most = int((MOST_CELLS / simplices) ** (1 / dim))
        raise InputError(f"mesh.cells gives more than the limit of {MOST_CELLS:,} cells; use at most {most}")
    return later(section, f"unit_{shape}", checks.count("mesh.cells", max(cells, -(10**9))))


def _operator(section: Section, folder: Path) -> Builder:
    name = section.get("operator", str)
    if ":" in name or name.endswith(".py"):
        parameters = section.get("parameters", dict, default={})
        section.finish("your own operator, whose arguments go in a table `parameters`")
        return partial(_own, section.path("operator"), name, folder, parameters, "Operator")
    name = section.choice("operator", _OPERATORS)
    public, numbers = _OPERATORS[name]
    arguments = {key: section.get(key, float) for key in numbers}
    if name == "diffusion":
        formula = Formula(section.path("coefficient"), str(section.get("coefficient", str, float)), ("u", "grad"))
        arguments = {"coefficient": partial(_coefficient, formula), "gamma": section.get("gamma", float, default=None)}
    elif name != "absorption":
        given = section.get("diffusivity", float, str, list, dict, default=1.0)
        arguments["diffusivity"] = values.diffusivity(section.path("diffusivity"), given)
    section.finish(f'operator = "{name}"')
    return later(section, public, **arguments)


def _coefficient(formula: Formula, u: Any, grad_u: Any) -> Any:
    import ufl

    return formula.symbolic({"u": u, "grad": ufl.sqrt(ufl.inner(grad_u, grad_u))})


def _own(key: str, reference: str, folder: Path, parameters: dict[str, Any], base: str) -> Any:
    """An instance of a class in the user's file."""
    factory = values.own_code(key, reference, folder)
    try:
        made = factory(**parameters)
    except Exception as error:
        raise InputError(f"{key} = {reference!r} with parameters {parameters} failed: {error}") from None
    if not isinstance(made, getattr(fp, base)):
        raise InputError(f"{key} = {reference!r} must be a subclass of fracpde.{base}")
    return made


def _kernel(case: Section, equation: Section, folder: Path) -> Any:
    keys = ("type", "alpha", "rate", "alphas", "weights", "weight", "parameters")
    section = Section("kernel", case.get("kernel", dict, default={}), keys)
    kind = section.get("type", str, default="caputo")
    if ":" not in kind:
        kind = section.choice("type", ("caputo", "tempered", "multi-term", "distributed-order"), "caputo")
    owner = section if "alpha" in section else equation
    if "alpha" in equation and (owner is section or kind not in ("caputo", "tempered")):
        raise InputError("equation.alpha has no meaning, since [kernel] sets the order; remove it")
    if kind in ("caputo", "tempered"):
        alpha = checks.order(owner.path("alpha"), owner.get("alpha", float))
        kernel = (
            fp.Caputo(alpha) if kind == "caputo" else later(section, "Tempered", alpha, section.get("rate", float))()
        )
    elif kind == "multi-term":
        alphas, weights = section.numbers("alphas"), section.numbers("weights")
        if not len(alphas) == len(set(alphas)) == len(weights):
            raise InputError("kernel.alphas must all differ, and kernel.weights must have one entry for each")
        kernel = later(section, "MultiTerm", dict(zip(alphas, weights, strict=True)))()
    elif kind == "distributed-order":
        formula = Formula("kernel.weight", str(section.get("weight", str, float)), ["alpha"])
        kernel = later(section, "DistributedOrder", lambda alpha: float(formula({"alpha": alpha})))()
    else:
        kernel = _own("kernel.type", kind, folder, section.get("parameters", dict, default={}), "Kernel")
    section.finish(f'type = "{kind}"')
    return kernel


def _condition(section: Section) -> Builder:
    kind = section.choice("type", _CONDITIONS)
    arguments = [values.data(section, key) for key in _CONDITIONS[kind]]
    on = values.place(section)
    section.finish(f'type = "{kind}"')
    return later(section, kind.title(), *arguments, on=on)
