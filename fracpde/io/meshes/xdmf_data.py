"""Finding XDMF's elements and reading their numbers, wherever the file keeps them."""

import math
import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ...backend import hdf5
from ...checks import Array
from .blocks import BadMesh, as_utf8, in_space

_NUMBER_TYPES = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}


class Document:
    """An XDMF file. Legacy DOLFIN and PETSc point from one element to another by `Reference`, DOLFINx by XInclude."""

    def __init__(self, path: Path) -> None:
        self._folder = path.parent
        self.root = parse_xml(path.read_bytes())

    def child(self, parent: Element, tag: str) -> Element | None:
        """The first child of a kind, or the element that it stands for."""
        for child in parent:
            if child.tag == tag:
                return self._resolved(child)
            pointer = re.fullmatch(rf"xpointer\((.*/{tag})(\[1\])?\)", child.get("xpointer", ""))
            if pointer and not child.get("href"):
                return self._at(pointer[1])
        return None

    def points(self, geometry: Element) -> Array:
        layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        if layout in ("X_Y", "X_Y_Z"):
            return in_space(np.column_stack([self._numbers(item).ravel() for item in geometry.findall("DataItem")]))
        if layout not in ("X", "XY", "XYZ"):
            raise BadMesh(f"has GeometryType {layout}, a structured grid; save it as an unstructured one")
        return in_space(self.values(geometry).reshape(-1, len(layout)))

    def is_stored(self, parent: Element) -> bool:
        """Whether an element's numbers are stored as they are, and not cut out of or computed from others."""
        item = self.child(parent, "DataItem")
        return item is not None and item.find("DataItem") is None

    def values(self, parent: Element) -> Array:
        if not self.is_stored(parent):
            raise BadMesh(f"has a {parent.tag} that is not one plain DataItem; save it again with meshio or ParaView")
        return self._numbers(parent.findall("DataItem")[0])

    def _resolved(self, element: Element) -> Element:
        reference = element.get("Reference")
        return element if reference is None else self._at((element.text or "") if reference == "XML" else reference)

    def _at(self, xpath: str) -> Element:
        try:
            found = self.root.find("." + xpath.strip().removeprefix("/Xdmf"))
        except SyntaxError:
            found = None
        if found is None:
            raise BadMesh(f"refers to {xpath.strip()}, which it does not hold")
        return found

    def _numbers(self, item: Element) -> Array:
        item = self._resolved(item)
        storage, text = item.get("Format", "XML").upper(), (item.text or "").strip()
        shape = [int(length) for length in item.get("Dimensions", "-1").split()]
        if storage == "XML":
            values = np.fromstring(text, sep=" ")
        elif storage == "HDF":
            name, _, dataset = text.rpartition(":")
            with hdf5.load("h5py").File(self._beside(name), "r") as file:
                values = file[dataset][()]
        elif storage == "BINARY":
            kind = _NUMBER_TYPES[item.get("NumberType", item.get("DataType", "float")).lower()]
            dtype = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=") + kind + item.get("Precision", "4")
            values = np.fromfile(self._beside(text), dtype, math.prod(shape), offset=int(item.get("Seek", 0)))
        else:
            raise BadMesh(f"stores its data as {storage}; save it as HDF or XML")
        if shape != [-1] and values.size != math.prod(shape):
            raise BadMesh(f"is damaged: a DataItem holds {values.size} numbers, and announces {math.prod(shape)}")
        return values.reshape(shape)

    def _beside(self, name: str) -> Path:
        if not (self._folder / name).is_file():
            raise BadMesh(f"keeps its data in {name}, which is missing; put the two files side by side")
        return self._folder / name


def parse_xml(data: bytes) -> Element:
    plain = as_utf8(data)
    if plain != data:  # the byte-order mark overrules the declared encoding
        plain = re.sub(rb"^\s*<\?xml.*?\?>", b"", plain)
    try:
        return ElementTree.fromstring(plain.lstrip())
    except ElementTree.ParseError as error:
        raise BadMesh(f"is cut off, or is not XML ({error})") from None
