"""What a mesh file holds, whatever its format."""

from typing import NamedTuple

import numpy as np

SHAPES = {  # dimension, vertices, and nodes at second order
    "point": (0, 1, 1),
    "interval": (1, 2, 3),
    "triangle": (2, 3, 6),
    "quadrilateral": (2, 4, 9),
    "tetrahedron": (3, 4, 10),
    "hexahedron": (3, 8, 27),
}
SUPPORTED = "intervals, triangles, quadrilaterals, tetrahedra and hexahedra, of first or complete second order"


class Block(NamedTuple):
    """Elements of one shape. Each row of `nodes` indexes the points, vertices first."""

    shape: str
    nodes: np.ndarray
    groups: dict[str | int, np.ndarray | slice]  # the rows that each name or tag stands for


class BadMesh(Exception):
    """Completes the sentence "The mesh file …"."""
