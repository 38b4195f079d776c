"""The finite element half assembles each step of a PDE, and solves it with DOLFINx's Newton solver and PETSc."""

from .. import backend as backend
