"""The door through which every operator comes, built in or not."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from ..backend.types import Expr, Form, Measure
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

    # The rest serves the built-in operators.
    velocity: Callable[[object], Expr]
    nonzero: Callable[[], tuple[Expr, Expr]]
    """u and ∇u, kept away from 0."""
    mass_measure: Measure
    """dx with the quadrature of the mass, so that terms without derivatives are lumped when it is."""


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
    """Whether N[u] only moves u about, so that the mass in a sealed domain is constant."""
    power: float = 1.0
    """`form` is given the interpolant of the nodal values |u|^(power−1) u in place of u."""
    lumped: bool = False
    """Whether to lump the mass matrix, at degree 1."""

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


def is_built_in(operator: Operator) -> bool:
    """Whether its class is one of ours, not a subclass."""
    return type(operator).__module__.startswith("fracpde.")
