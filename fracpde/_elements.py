"""The public names that need DOLFINx."""

from . import fem as _fem  # first: it loads MPI before DOLFINx, or says how to get them
from .decay.energy import energy_estimate
from .decay.profile import asymptotic_profile
from .fem.boundary import Dirichlet, Neumann, Robin
from .fem.meshes import unit_cube, unit_interval, unit_square
from .fem.norms import norm
from .fem.problem import Problem
from .fem.records import Mass, Outflow, PointValue
from .io.meshfiles import read_mesh
from .operators.base import Operator
from .operators.builtin import Absorption, Diffusion, DoublyNonlinear, Laplace, MeanCurvature, PLaplace, PorousMedium
