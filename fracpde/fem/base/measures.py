"""These helpers make UFL's measures on parts of a mesh, and with the quadrature of a lumped mass."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

from ...backend.cells import owned_cells
from ...backend.integrals import entities_of
from ...backend.types import Form, Indices, Measure, Mesh

AT_VERTICES = {"quadrature_rule": "vertex", "quadrature_degree": 1}


def volume(mesh: Mesh, cells: Indices | None = None, lumped: bool = False) -> Measure:
    """Return dx on some cells, or on all."""
    measure = ufl.Measure("dx", domain=mesh, metadata=AT_VERTICES if lumped else {})
    if cells is None:
        return measure
    return measure(1, subdomain_data=[(1, cells[cells < owned_cells(mesh)].astype(np.int32))])


def surface(mesh: Mesh, facets: Indices, lumped: bool = False) -> Measure:
    """Return ds on those of `facets` that lie on the boundary."""
    metadata = AT_VERTICES if lumped and mesh.topology.dim > 1 else {}
    return ufl.Measure("ds", domain=mesh, metadata=metadata, subdomain_id=1, subdomain_data=[(1, _sides(mesh, facets))])


def interfaces(mesh: Mesh, degree: int) -> Measure:
    """Return dS. On a mesh with no ghost cells, it leaves out the facets between two ranks."""
    topology, dim = mesh.topology, mesh.topology.dim
    for link in ((dim - 1, dim), (dim, dim - 1)):
        topology.create_connectivity(*link)
    cells = np.diff(topology.connectivity(dim - 1, dim).offsets)[: topology.index_map(dim - 1).size_local]
    facets = np.flatnonzero(cells == 2).astype(np.int32)
    pairs = fem.compute_integration_domains(fem.IntegralType.interior_facet, topology, facets)
    return ufl.Measure("dS", domain=mesh, subdomain_id=1, subdomain_data=[(1, pairs)])(degree=degree)


def _sides(mesh: Mesh, facets: Indices) -> Indices:
    """Return each outer facet as its cell and its number in that cell, in one flat array."""
    outer = np.intersect1d(facets, dmesh.exterior_facet_indices(mesh.topology)).astype(np.int32)
    mesh.topology.create_connectivity(mesh.topology.dim, mesh.topology.dim - 1)
    return fem.compute_integration_domains(fem.IntegralType.exterior_facet, mesh.topology, outer)


def boundary_integrals(form: Form, mesh: Mesh, facets: Indices) -> list[Form]:
    """Return each of a form's integrals over ds, confined to `facets`."""
    wanted = _sides(mesh, facets).reshape(-1, 2)
    confined = []
    for integral in form.integrals_by_type("exterior_facet"):
        sides = wanted
        if (own := entities_of(integral)) is not None:
            sides = wanted[np.isin(wanted @ [8, 1], own.reshape(-1, 2) @ [8, 1])]  # a cell has fewer than 8 facets
        confined.append(ufl.Form([integral.reconstruct(subdomain_id=1, subdomain_data=[(1, sides.ravel())])]))
    return confined
