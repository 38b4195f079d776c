"""Rules for the source that no linter holds."""

import ast
from collections import Counter

from support import ROOT

TREES = {path: ast.parse(path.read_bytes()) for path in (ROOT / "fracpde").rglob("*.py")}
CLASSES = [node for tree in TREES.values() for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]
BY_NAME = {node.name: node for node in CLASSES}


def assigned(node):
    stores = (one for one in ast.walk(node) if isinstance(one, ast.Attribute) and isinstance(one.ctx, ast.Store))
    return {one.attr for one in stores if ast.unparse(one.value) == "self"}


def initialised(kind):
    makers = [node for node in kind.body if getattr(node, "name", "") in ("__init__", "__post_init__")]
    bases = [BY_NAME[name] for name in map(ast.unparse, kind.bases) if name in BY_NAME]
    return set().union(*map(assigned, makers), *map(initialised, bases))


def test_every_attribute_is_first_set_in_init():
    late = {kind.name: assigned(kind) - initialised(kind) for kind in CLASSES}
    assert len(late) > 100 and {name: found for name, found in late.items() if found} == {}


def test_no_two_classes_have_one_name():
    counts = Counter(kind.name.lstrip("_") for kind in CLASSES)
    assert [name for name, count in counts.items() if count > 1] == []
