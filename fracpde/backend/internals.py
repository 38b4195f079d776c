"""Every name that we take from the private or undocumented parts of DOLFINx, UFL and FFCx is listed here.

No other module may reach for one. tests/backend/test_internals.py holds that, and fails when one of these moves.
"""

from dolfinx import mesh
from dolfinx.cpp.graph import AdjacencyList_int32 as AdjacencyList32
from dolfinx.cpp.graph import AdjacencyList_int64 as AdjacencyList64
from dolfinx.fem.forms import CompiledForm as UnboundForm
from dolfinx.fem.forms import get_integration_domains
from dolfinx.jit import ffcx_jit
from ffcx.naming import compute_signature
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.corealg.traversal import unique_post_traversal


def cpp_mesh(wrapper: mesh.Mesh) -> object:
    """Return the C++ mesh inside a Python one, since DOLFINx has no public way to wrap a mesh in a subclass."""
    return wrapper._cpp_object
