"""A peer for linear problems: what an expert would write for D^α u = Δu with u = 0 on the walls.

A rational Krylov basis with four shifts and six vectors each, and the Mittag-Leffler function on its Ritz values.
It has no error control.
"""

from collections.abc import Callable

from mpi4py import MPI  # noqa: F401

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from pymittagleffler import mittag_leffler
from scipy.sparse.linalg import cg, splu


def norms(mesh: Mesh, initial: Callable, alpha: float, times: np.ndarray) -> np.ndarray:
    """The L² norm at each time, on the unit square or cube."""
    space, dim = fem.functionspace(mesh, ("Lagrange", 1)), mesh.topology.dim
    u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), space.tabulate_dof_coordinates().T
    free = np.flatnonzero(np.abs(x[:dim] - 0.5).max(axis=0) < 0.5 - 1e-12)
    forms = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, u * v * ufl.dx
    stiffness, mass = (fem.assemble_matrix(fem.form(form)).to_scipy()[free][:, free] for form in forms)
    load, basis = mass @ initial(x)[free], np.zeros((0, free.size))
    right = load
    for shift in np.geomspace(dim * np.pi**2, 10 / times[0] ** alpha, 4):
        matrix = (stiffness + shift * mass).tocsc()
        factor = splu(matrix, "MMD_AT_PLUS_A", options={"SymmetricMode": True}) if dim < 3 else None
        for _ in range(6):
            new = factor.solve(right) if factor else cg(matrix, right, rtol=1e-9)[0]
            for _ in range(2):
                new -= basis @ (mass @ new) @ basis
            basis = np.vstack((basis, new / np.sqrt(new @ (mass @ new))))
            right = mass @ basis[-1]
    rates, modes = scipy.linalg.eigh(basis @ (stiffness @ basis.T))
    decay = mittag_leffler(-np.outer(times**alpha, rates), alpha, 1.0).real
    return np.linalg.norm(decay * (basis @ load @ modes), axis=1)
