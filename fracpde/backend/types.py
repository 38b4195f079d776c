"""Names for the types of DOLFINx, UFL and PETSc that cross our signatures."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

from ..checks import Array
from .internals import AdjacencyList32, AdjacencyList64

type Mesh = mesh.Mesh
type FunctionSpace = fem.FunctionSpace
type Function = fem.Function
type CompiledForm = fem.Form
type Form = ufl.Form
type Expr = ufl.core.expr.Expr
type Integral = ufl.Integral
type Measure = ufl.Measure
type Mat = PETSc.Mat
type Vec = PETSc.Vec
type SNES = PETSc.SNES
type AdjacencyList = AdjacencyList32 | AdjacencyList64

type Indices = npt.NDArray[np.integer]  # cells, facets or unknowns, in this rank's numbering
type Predicate = Callable[[Array], npt.ArrayLike]
"""A function of points x, of shape (3, n), that is true at those it selects."""
type Part = str | int | Predicate | Sequence[str | int | Predicate] | None
"""A part of a mesh: a name, a tag, a predicate, a list of those, or None for all of it."""
type Datum = float | Expr | Callable[..., npt.ArrayLike]
"""A number, a `Function` or other UFL expression, or a function of x, and of t unless it is initial data."""
type Material = npt.ArrayLike | Expr | Callable[[Array], npt.ArrayLike] | Mapping[str | int, Material]
"""A number or a tensor: the same everywhere, a field, or one for each region."""
