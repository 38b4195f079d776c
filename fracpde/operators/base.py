"""The door through which every operator comes, built in or not."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from ..backend.types import Expr, Form, Material, Measure
from ..errors import InputError


@dataclass(frozen=True)
class Context:
    """What the solver lends an operator's weak form, as UFL expressions."""

    x: Expr
    t: Expr
    epsilon: Expr
    """A negligible value of u. It follows the solution's size, as a fixed regularisation cannot."""
    grad_epsilon: Expr
    """A negligible value of |∇u|."""
    lagged: Callable[[Expr], Expr]
    """Wraps a coefficient that the solver may freeze, as Picard's iteration does, while far from the solution."""
    material: Callable[[object], Expr]
    """Turns a positive number or tensor, given everywhere, by region or as a field, into UFL."""
    fields: Mapping[str, Expr]
    """The fields of a `Coupled` problem, by name."""

    velocity: Callable[[object], Expr]
    """It turns anything that `Advection` takes into UFL."""
    nonzero: Callable[[], tuple[Expr, Expr]]
    """u and ∇u, kept away from 0."""
    mass_measure: Measure
    """dx with the quadrature of the mass, so that terms without derivatives are lumped when it is."""
    call: tuple[Operator, Expr] | None = None
    """The operator whose form the solver has called, and the u that it gave."""


class FluxLaw(NamedTuple):
    """The flux is −D a ∇w, with a = |∇w|^(2 · exponent), or (1 + |∇w|²)^exponent if it `saturates`."""

    diffusivity: Material
    exponent: float = 0.0
    saturates: bool = False


class SolverHints(NamedTuple):
    """An operator says here what its form cannot show. These are not public yet, so they may change."""

    flux_law: FluxLaw | None = None
    """Compiled code may then stand in for the form's residual, once the two have been seen to agree."""
    potential: Callable[[Expr], Expr] | None = None
    """`form` is given the interpolant of the nodal values of this function in place of u."""
    is_flow: bool = False
    """The form is then always stabilised, even if it reads b · ∇u v or acts on a power of u."""
    may_ignore_u: bool = False
    """Otherwise a form that does not depend on u is taken for a slip."""


class Operator(ABC):
    """N[u] in D^α u + N[u] = f. A subclass gives `form`, and may declare what it knows about itself.

    The solver tests each declaration, and drops a false one with an `AccuracyWarning`.
    """

    gamma: float | None = None
    """γ if N[u] scales as u^γ for small u. It sets the predicted decay rate α/γ."""
    homogeneous: bool = False
    """Whether N[cu] = c^γ N[u] for all c > 0. `form` is then given a u of size 1 where u itself might overflow."""
    symmetric: bool = False
    """Whether the Jacobian is symmetric and positive semidefinite, which allows Cholesky and CG."""
    conservative: bool = False
    """It asks for a warning unless N[u] only moves u about. Whether the mass is kept exact is read from the form."""
    power: float = 1.0
    """`form` is given the interpolant of the nodal values |u|^(power−1) u in place of u."""
    lumped: bool = False
    """Whether to lump the mass matrix, at degree 1."""

    @property
    def solver_hints(self) -> SolverHints:
        return SolverHints()

    @abstractmethod
    def form(self, u: Expr, v: Expr, context: Context) -> Form:
        """The weak form ∫ N[u] v dx, integrated by parts."""

    def __add__(self, other: Operator) -> Operator:
        if not isinstance(other, Operator):
            raise InputError(f"only an Operator can be added to an Operator, not {other!r}")
        return Sum(terms_of(self) + terms_of(other))

    def __repr__(self) -> str:
        return type(self).__name__


class Sum(Operator):
    """The sum of operators. The smallest γ wins as u → 0."""

    def __init__(self, terms: tuple[Operator, ...]) -> None:
        self.terms = terms
        gammas = [term.gamma for term in terms if term.gamma is not None]
        self.gamma = min(gammas) if len(gammas) == len(terms) else None
        self.conservative = all(term.conservative for term in terms)
        self.lumped = any(term.lumped for term in terms)

    def form(self, u: Expr, v: Expr, context: Context) -> Form:
        raise InputError("a sum of operators has no single form; use the form of each of its `terms`")

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))


def terms_of(operator: Operator) -> tuple[Operator, ...]:
    return operator.terms if isinstance(operator, Sum) else (operator,)


def require_own_variable(operator: Operator, u: Expr, context: Context) -> None:
    """A power or a potential is applied before `form` is called, so an operator that passes its u on would lose it."""
    if context.call is None or operator is context.call[0] or u is not context.call[1]:
        return
    caller, potential = context.call[0], operator.solver_hints.potential
    if potential is not None and potential is not caller.solver_hints.potential:
        raise InputError(
            f"operator {caller!r} uses the form of {operator!r}, which does not hold the potential; "
            "join the two operators with +, and put any factor into the diffusivity"
        )
    if operator.power not in (1, caller.power):
        raise InputError(
            f"operator {caller!r} uses the form of {operator!r}, which expects a power of u; "
            f"join the two operators with +, or declare power = {operator.power:g} if all your form acts on it"
        )


def is_outdated(operator: Operator, declaration: str) -> bool:
    """Say whether a base class made a declaration about a form that the operator's own class has replaced."""
    lineage = type(operator).__mro__
    authors = [place for place, kind in enumerate(lineage) if "form" in vars(kind) and kind is not Operator]
    return len(authors) > 1 and not any(declaration in vars(kind) for kind in lineage[: authors[0] + 1])
