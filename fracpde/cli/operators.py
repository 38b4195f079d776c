"""The terms of N[u] that a case file describes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import fracpde as fp

from ..errors import InputError
from . import own_code, values
from .formulas import Formula
from .sections import Planned, Section
from .values import in_words

if TYPE_CHECKING:
    from ..backend.types import Expr

KEYS = (
    *("operator", "p", "m", "diffusivity", "rate", "exponent", "coefficient", "gamma", "lumped", "potential"),
    *("parameters", "velocity", "reaction"),
)
_DIVERGENCES = {  # the class, its numbers, and its term
    "laplace": ("Laplace", (), "−div(D ∇u)"),
    "p-laplace": ("PLaplace", ("p",), "−div(D |∇u|^(p−2) ∇u)"),
    "mean-curvature": ("MeanCurvature", (), "−div(D ∇u / √(1 + |∇u|²))"),
    "porous-medium": ("PorousMedium", ("m",), "−div(D ∇u^m)"),
    "doubly-nonlinear": ("DoublyNonlinear", ("p", "m"), "−div(D |∇u^m|^(p−2) ∇u^m)"),
}


def terms(section: Section, fields: Sequence[str]) -> list[Planned[fp.Operator]]:
    """Those of one table: its operator, its velocity and its reaction. Its other keys must have been read."""
    added: list[Planned[fp.Operator]] = []
    if "velocity" in section:
        velocity = values.velocity(section)
        added.append(section.plan(f"div(v u), with v = {in_words(velocity)}", lambda: fp.Advection(velocity)))
    if "reaction" in section:
        added.append(_reaction(section, fields))
    if added and "operator" not in section:
        section.finish("an equation with no operator")
        return added
    if "operator" not in section:
        raise InputError(f'{section.path("operator")} is missing; give one, such as "laplace", or a reaction')
    return [_operator(section), *added]


def function_of_u(section: Section, key: str) -> Callable[[Expr], Expr]:
    formula = _formula(section, key, ["u"])
    if not formula.used:
        raise InputError(f'{section.path(key)} must be a formula in u, such as "u + u^2"')

    def function(u: Expr) -> Expr:
        return formula.symbolic({"u": u})

    function.__name__ = formula.text
    return function


def _formula(section: Section, key: str, variables: Sequence[str]) -> Formula:
    return section.formula(key, section.either(key, str, float), variables)


def _operator(section: Section) -> Planned[fp.Operator]:
    name = section.get("operator", str)
    if ":" in name or name.endswith(".py"):
        given = own_code.arguments(section)
        section.finish("your own operator, whose arguments go in a table `parameters`")
        text = f"{name}, with {in_words(given)}"
        return Planned(text, lambda: own_code.instance(section, "operator", given, fp.Operator))  # type: ignore[type-abstract]
    others = {"absorption": _absorption, "diffusion": _diffusion, "filtration": _filtration}
    name = section.choice("operator", [*_DIVERGENCES, *others])
    planned = others[name](section) if name in others else _divergence(section, *_DIVERGENCES[name])
    section.finish(f'operator = "{name}"')
    return planned


def _divergence(section: Section, public: str, keys: Sequence[str], term: str) -> Planned[fp.Operator]:
    numbers, diffusivity = {key: section.get(key, float) for key in keys}, values.diffusivity(section)
    listed = ", ".join(f"{key} = {in_words(value)}" for key, value in {**numbers, "D": diffusivity}.items())
    return section.plan(f"{term}, with {listed}", lambda: getattr(fp, public)(**numbers, diffusivity=diffusivity))


def _absorption(section: Section) -> Planned[fp.Operator]:
    rate, exponent = section.get("rate", float), section.get("exponent", float, 1.0)
    text = f"{rate:.10g} u" + f"^{exponent:.10g}" * (exponent != 1)
    return section.plan(text, lambda: fp.Absorption(rate, exponent))


def _diffusion(section: Section) -> Planned[fp.Operator]:
    formula = _formula(section, "coefficient", ("u", "grad"))
    gamma, lumped = section.get("gamma", float) if "gamma" in section else None, section.get("lumped", bool, False)

    def coefficient(u: Expr, grad_u: Expr) -> Expr:
        import ufl

        return formula.symbolic({"u": u, "grad": ufl.sqrt(ufl.inner(grad_u, grad_u))})

    return section.plan(f"−div(a ∇u), with a = {formula.text}", lambda: fp.Diffusion(coefficient, gamma, lumped=lumped))


def _filtration(section: Section) -> Planned[fp.Operator]:
    potential, diffusivity = function_of_u(section, "potential"), values.diffusivity(section)
    text = f"−div(D ∇φ), with φ = {in_words(potential)}, D = {in_words(diffusivity)}"
    return section.plan(text, lambda: fp.Filtration(potential, diffusivity))


def _reaction(section: Section, fields: Sequence[str]) -> Planned[fp.Operator]:
    formula = _formula(section, "reaction", list(dict.fromkeys(["u", "x", "y", "z", "t", *fields])))

    def rate(**known: Expr) -> Expr:
        axes = {name: known["x"][axis] if axis < len(known["x"]) else 0.0 for axis, name in enumerate("xyz")}
        return formula.symbolic(known | axes | {name: known[name] for name in fields})

    return section.plan(f"−r, with the reaction r = {formula.text}", lambda: fp.Reaction(rate))
