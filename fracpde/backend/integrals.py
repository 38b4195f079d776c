"""The integrals of a form are shared out among compiled kernels, each of which runs over its own cells or facets."""

from collections import defaultdict

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from ..errors import InputError
from .internals import get_integration_domains
from .types import Form, Indices, Integral

type Subdomains = dict[fem.IntegralType, list[tuple[int, Indices]]]  # the entities of each kernel, with its number


def _tags(integral: Integral) -> list[int]:
    return [tag for tag in np.ravel(integral.subdomain_id()).tolist() if tag != "everywhere"]


def entities_of(integral: Integral) -> Indices | None:
    """Return the cells or facets of an integral over a subdomain, as DOLFINx lists them, or None for all."""
    if not (tags := _tags(integral)):
        return None
    if integral.subdomain_data() is None:
        raise InputError(f"a form integrates over the subdomain {tags[0]}, but its measure has no subdomain_data")
    found = get_integration_domains(fem.IntegralType[integral.integral_type()], integral.subdomain_data(), tags)
    return np.concatenate([np.zeros(0, np.int32), *(np.ravel(entities) for tag, entities in found if tag in tags)])


def _all_entities(form: Form, kind: str) -> Indices:
    topology = dolfinx.mesh.Mesh(form.ufl_domain().ufl_cargo(), None).topology
    if kind == "cell":
        return np.arange(topology.index_map(topology.dim).size_local, dtype=np.int32)
    topology.create_connectivity(topology.dim - 1, topology.dim)
    topology.create_connectivity(topology.dim, topology.dim - 1)
    facets = dolfinx.mesh.exterior_facet_indices(topology)
    return np.ravel(fem.compute_integration_domains(fem.IntegralType[kind], topology, facets))


def _needs_own_kernel(integral: Integral, whole: Form) -> bool:
    """FFCx 0.11 takes a value in a one-point rule for a constant, and uses it in the kernel's other rules too.

    A coefficient in a quadrature space imposes its rule on the integrals that it is summed with.
    """
    kind, metadata = integral.integral_type(), integral.metadata()
    if kind == "interior_facet" or metadata.get("quadrature_degree", 0) > 1 or len(whole.integrals_by_type(kind)) < 2:
        return False
    has_own_points = any(one.ufl_element().is_quadrature for one in ufl.Form([integral]).coefficients())
    return has_own_points or any(one.metadata() != metadata for one in whole.integrals_by_type(kind))


def split(form: Form) -> tuple[Form, Subdomains]:
    """Give a kernel of its own to each integral over a subdomain, and to each that others would spoil."""
    integrals, subdomains = [], defaultdict[fem.IntegralType, list[tuple[int, Indices]]](list)
    for integral in form.integrals():
        listed, entities = subdomains[fem.IntegralType[integral.integral_type()]], entities_of(integral)
        if entities is None and _needs_own_kernel(integral, form):
            entities = _all_entities(form, integral.integral_type())
        if entities is not None:
            listed.append((len(listed) + 1, entities))
        integrals.append(integral if entities is None else integral.reconstruct(subdomain_id=len(listed)))
    return ufl.Form(integrals) if any(subdomains.values()) else form, dict(subdomains)


def mixes_rules(form: Form) -> bool:
    """Say whether `dolfinx.fem.form` would compile a form, and get some values wrong."""
    given = {(one.integral_type(), id(one.subdomain_data())) for one in form.integrals() if _tags(one)}
    shares_its_tags = len(given) == len(dict(given))
    return shares_its_tags and any(_needs_own_kernel(integral, form) for integral in form.integrals())


def as_tagged(form: Form) -> Subdomains:
    """Return the kernels that `dolfinx.fem.form` would make: one for each tag."""
    found: dict[fem.IntegralType, dict[int, Indices]] = {}
    for integral in form.integrals():
        kind, tags = fem.IntegralType[integral.integral_type()], _tags(integral)
        listed = get_integration_domains(kind, integral.subdomain_data(), tags) if tags else []
        found.setdefault(kind, {}).update({tag: entities for tag, entities in listed if tag in tags})
    return {kind: sorted(by_tag.items()) for kind, by_tag in found.items()}
