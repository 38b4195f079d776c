"""The space half of a PDE: assembly, Newton's method and the linear solvers."""

from .. import backend as backend
