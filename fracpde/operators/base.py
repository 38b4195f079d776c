"""The door through which every operator comes, built in or not."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..errors import InputError


@dataclass(frozen=True)
class Context:
    """What the solver lends an operator's weak form, as UFL expressions."""

    x: Any
    t: Any
    epsilon: Any
    """A negligible value of u. It follows the solution's size, as a fixed regularisation cannot."""
    grad_epsilon: Any
    """A negligible value of |∇u|."""
    lagged: Callable[[Any], Any]
    """Wraps a coefficient that the solver may freeze, as Picard's iteration does, while far from the solution."""
    material: Callable[[Any], Any]
    """Turns a positive number or tensor, given everywhere, by region or as a field, into UFL."""
    _nonzero: tuple[Any, Any]  # u and ∇u, kept away from 0
    _mass_measure: Any


class Operator(ABC):
    """N[u] in D^α u + N[u] = f. A subclass gives `form`, and may declare what it knows about itself."""

    gamma: float | None = None
    """γ if N[u] scales as u^γ for small u. It sets the predicted decay rate α/γ."""
    homogeneous: bool = False
    """Whether N[cu] = c^γ N[u] for all c > 0. `form` is then given a u of size 1, which cannot overflow."""
    symmetric: bool = False
    """Whether the Jacobian is symmetric and positive semidefinite, which allows Cholesky and CG."""
    conservative: bool = False
    """Whether N[u] is a divergence, so that the solver can keep the mass exact."""
    power: float = 1.0
    """`form` is given the interpolant of the nodal values |u|^(power−1) u in place of u."""
    lumped: bool = False
    """Whether to lump the mass matrix, at degree 1."""

    _linear = False  # whether `form` is linear in its u, and the same throughout a run
    _absorbs = False  # whether N removes a constant
    _materials: tuple[Any, ...] = ()  # what `form` will pass to `Context.material`, to be checked early

    @abstractmethod
    def form(self, u: Any, v: Any, context: Context) -> Any:
        """The weak form ∫ N[u] v dx, integrated by parts."""

    def __add__(self, other: Operator) -> Operator:
        if not isinstance(other, Operator):
            raise InputError(f"only an Operator can be added to an Operator, not {other!r}")
        return Sum(self._terms() + other._terms())

    def __repr__(self) -> str:
        return type(self).__name__

    def _terms(self) -> tuple[Operator, ...]:
        return (self,)

    def _near_zero(self) -> Operator:
        """The part of the operator that is left as u → 0."""
        return self


class Sum(Operator):
    """The sum of operators. The smallest γ wins as u → 0."""

    def __init__(self, terms: tuple[Operator, ...]) -> None:
        self.terms = terms
        gammas = [term.gamma for term in terms if term.gamma is not None]
        self.gamma = min(gammas) if len(gammas) == len(terms) else None
        self.conservative = all(term.conservative for term in terms)
        self.lumped = any(term.lumped for term in terms)

    def form(self, u: Any, v: Any, context: Context) -> Any:
        raise InputError("a sum of operators has no single form; use the form of each of its `terms`")

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    def _terms(self) -> tuple[Operator, ...]:
        return self.terms

    def _near_zero(self) -> Operator:
        assert self.gamma is not None
        leading = Sum(tuple(t._near_zero() for t in self.terms if (t.gamma or 0) <= self.gamma * (1 + 1e-12)))
        leading.lumped = self.lumped
        return leading
