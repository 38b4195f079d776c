"""The private names of DOLFINx, UFL and FFCx that we use stand in one module, and are still what it takes them for."""

import ast
import dataclasses
import inspect
import re

import pytest
from support import ROOT

import fracpde as fp
from fracpde.backend import internals

PRIVATE = re.compile(
    r"\b(dolfinx\.cpp|fem\.forms|ffcx_jit\b.*import|jit\.ffcx_jit|ffcx\.naming|corealg|_cpp_object|_ufl_\w+)"
)
ARGUMENTS = {
    "apply_derivatives": ["expression"],
    "get_integration_domains": ["integral_type", "subdomain", "subdomain_ids"],
    "ffcx_jit": ["ufl_object", "form_compiler_options", "jit_options"],  # after the communicator that its wrapper takes
    "compute_signature": ["ufl_objects", "tag"],
    "unique_post_traversal": ["expr", "visited"],
}


@pytest.mark.parametrize("name", ARGUMENTS)
def test_a_function_has_the_arguments_that_we_pass(name):
    assert list(inspect.signature(getattr(internals, name)).parameters) == ARGUMENTS[name]


def test_the_classes_and_the_attribute_are_there():
    fields = [field.name for field in dataclasses.fields(internals.UnboundForm)]
    assert fields == ["ufl_form", "ufcx_form", "module", "code", "dtype"]
    assert all(hasattr(kind, "links") for kind in (internals.AdjacencyList32, internals.AdjacencyList64))
    mesh = fp.unit_interval(2)
    assert internals.cpp_mesh(mesh) is mesh.ufl_domain().ufl_cargo()


def test_no_other_module_uses_a_private_name():
    sources = [path for path in (ROOT / "fracpde").rglob("*.py") if path.name != "internals.py"]
    assert len(sources) > 100 and [path for path in sources if PRIVATE.search(path.read_text("utf-8"))] == []
    assert PRIVATE.search(inspect.getsource(internals))


def test_nothing_is_patched_but_by_the_guard_on_float():
    """No attribute is set by name, and no special method, code object or part of an import is assigned to."""
    for path in set((ROOT / "fracpde").rglob("*.py")) - {ROOT / "fracpde/backend/guard.py"}:
        every = list(ast.walk(ast.parse(path.read_bytes())))
        imported = {(one.asname or one.name).split(".")[0] for one in every if isinstance(one, ast.alias)}
        for node in every:
            assert not (isinstance(node, ast.Name) and node.id == "setattr"), path
            is_set = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
            assert not (is_set and node.attr.startswith("__") and node.attr != "__name__"), path
            if is_set and ast.unparse(node).split(".")[0] in imported:
                assert ast.unparse(node) in ("sys.excepthook", "warnings.showwarning"), path  # meant to be set
