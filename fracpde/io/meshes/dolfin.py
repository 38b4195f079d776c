"""Legacy DOLFIN's XML: the mesh through meshio, and the tags in it or in the files that dolfin-convert adds."""

import gzip
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import meshio
import numpy as np

from ...backend.types import Indices
from .blocks import SHAPES, BadMesh, Contents, as_tags, in_space, row_keys, side_block, tagged
from .foreign import elements, through_meshio
from .xdmf_data import parse_xml

_COMPANIONS = ("physical_region", "facet_region")


def read(path: Path, boundaries: Path | None = None) -> Contents:
    """`boundaries` is one more file of tags. It means nothing without the mesh, as it lists no nodes."""
    root = _parse(path)
    if (element := root.find(".//mesh[@celltype]")) is None:
        raise BadMesh("holds no DOLFIN mesh; if it holds tags, give it as `boundaries`, after the mesh's own file")
    if element.get("celltype") not in ("triangle", "tetrahedron"):
        raise BadMesh(f"has {element.get('celltype')} cells; only triangles and tetrahedra are read from DOLFIN's XML")
    lists = element.findall("vertices") + element.findall("cells")
    if any(len({entry.get("index") for entry in each}) != int(each.attrib["size"]) for each in lists):
        raise BadMesh("is damaged: it lists more or fewer vertices or cells than it announces")
    bare = Element("mesh", element.attrib)
    bare.extend(lists)
    mesh = through_meshio(meshio.dolfin.read, ElementTree.tostring(bare), ".xml")
    ((shape, cells),) = elements(mesh)

    stem, _, ending = path.name.rpartition(".xml")
    beside = [path.with_name(f"{stem}_{name}.xml{ending}") for name in _COMPANIONS]
    others = [other for other in beside if other.is_file()] + ([boundaries] if boundaries else [])
    tags = [entry for source in (root, *map(_parse, others)) for entry in _tags(source)]
    if boundaries and not any(int(entry.attrib["dim"]) == SHAPES[shape].dim - 1 for entry in _tags(_parse(boundaries))):
        raise BadMesh(f"gets no tags of facets from {boundaries}")
    return _with_tags(Contents(in_space(mesh.points), []), shape, cells, tags)


def _parse(path: Path) -> Element:
    data = path.read_bytes()
    return parse_xml(gzip.decompress(data) if path.suffix.lower() == ".gz" else data)


def _tags(root: Element) -> Iterator[Element]:
    for element in root.iter():
        if element.tag in ("mesh_value_collection", "mesh_function", "meshfunction") and "dim" in element.attrib:
            yield element


def _column(entries: Element, name: str) -> Indices:
    return np.array([int(entry.attrib[name]) for entry in entries], np.int64)


def _with_tags(contents: Contents, shape: str, cells: Indices, tags: list[Element]) -> Contents:
    dim, ordered = SHAPES[shape].dim, np.sort(cells, axis=1)
    facets = np.stack([np.delete(ordered, vertex, axis=1) for vertex in range(dim + 1)], axis=1)
    found: list[tuple[str, Indices, dict[str, Indices]]] = [(shape, cells, {})]
    material = np.zeros(len(cells), np.int64)
    for entries in sorted(tags, key=lambda entries: -int(entries.attrib["dim"])):
        values = as_tags(np.array([float(entry.attrib["value"]) for entry in entries]))
        by_cell = entries.tag == "mesh_value_collection"
        if values is None or not values.size or int(entries.attrib["dim"]) < dim - 1:
            continue
        index = _column(entries, "cell_index" if by_cell else "index")
        if int(entries.attrib["dim"]) == dim:
            material[index] = values
            found.append((shape, cells[index], {"cells": values}))
            continue
        marked: Indices | None
        if by_cell:
            marked = facets[index, _column(entries, "local_entity")]
        else:
            marked = _by_number(facets, material, index, values)
        if marked is None:
            contents.notices.append("has tags of facets in an unknown numbering, which are not used; save them as XDMF")
        else:
            found.append((side_block(marked).shape, marked, {"facets": values}))
    contents.blocks = tagged(found)
    return contents


def _by_number(facets: Indices, material: Indices, index: Indices, values: Indices) -> Indices | None:
    """The facets with some numbers, or None if the numbering cannot be told.

    DOLFIN numbered facets as it met them, and later in the order of their vertices. The file does not say which. In the
    right one, all facets inside a material have the same tag.
    """
    listed = facets.reshape(-1, facets.shape[2])
    _, first, facet_of, uses = np.unique(row_keys(listed), return_index=True, return_inverse=True, return_counts=True)
    if len(first) != len(index):
        return None
    materials = np.repeat(material, facets.shape[1])
    inner = uses == 2
    inner[facet_of[materials != materials[first][facet_of]]] = False
    numberings = (np.argsort(first), np.lexsort(listed[first].T[::-1]))
    fitting = [order[index] for order in numberings if np.unique(values[inner[order[index]]]).size <= 1]
    tags = {values[np.argsort(order)].tobytes() for order in fitting}
    return listed[first[fitting[0]]] if len(tags) == 1 else None
