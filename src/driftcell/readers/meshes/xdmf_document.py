"""The XML of an XDMF file: its references to other parts of itself, and the arrays that it points to."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import h5py
import numpy as np
from numpy.typing import NDArray

from driftcell.base.errors import InputError

CONVERT = "Open it in ParaView and save it as .vtu."
_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}


class Document:
    def __init__(self, path: Path) -> None:
        self._folder = path.resolve().parent
        # Some writers use the prefix xi: without declaring it, and others declare it wrongly.
        self.root = ElementTree.fromstring(re.sub(rb"(</?)\w+:(?=include\b)", rb"\1", path.read_bytes()))
        self._above_root = Element("")
        self._above_root.append(self.root)

    def children(self, parent: Element, tag: str) -> list[Element]:
        """The children with that tag, with inclusions and references replaced by what they point to."""
        found = []
        for child in parent:
            if child.tag == "include":
                found += self._included(child)
            elif child.tag == tag:
                found.append(child)
        return [self._referred(child) for child in found if child.tag == tag]

    def arrays(self, parent: Element) -> list[NDArray[Any]]:
        return [self._array(item) for item in self.children(parent, "DataItem")]

    def _referred(self, element: Element) -> Element:
        if (reference := element.get("Reference")) is None:
            return element
        return self._referred(self._find(element.text or "" if reference == "XML" else reference))

    def _included(self, include: Element) -> list[Element]:
        if other := include.get("href"):
            raise InputError(f"it includes another file, {other}. Write the mesh and its tags into one file.")
        scheme, _, path = include.attrib["xpointer"].strip()[:-1].partition("(")
        if scheme == "element":
            element = self._above_root
            for place in path.split("/")[1:]:
                element = element[int(place) - 1]
            return [element]
        path, _, tags = path.partition("/*[self::")
        element = self._find(path)
        return [child for child in element if child.tag in re.findall(r"\w+", tags)] if tags else [element]

    def _find(self, path: str) -> Element:
        """The first match. After another condition, ElementTree would count [1] among all siblings."""
        element = self._above_root.find("." + path.strip().replace("][1]", "]"))
        if element is None:
            raise InputError(
                f"it refers to {path.strip()}, which it does not have. Write the mesh and its tags into one file."
            )
        return element

    def _array(self, item: Element) -> NDArray[Any]:
        if (kind := item.get("ItemType", "Uniform")).lower() != "uniform":
            raise InputError(f"it has a DataItem of type {kind}, which is not supported. {CONVERT}")
        text, storage = (item.text or "").strip(), item.get("Format", "XML").upper()
        if storage == "HDF":
            name, _, dataset = text.rpartition(":")
            with h5py.File(self._beside(name), "r", locking=False) as file:
                if dataset not in file:
                    raise InputError(f"it refers to {dataset} in {name}, which has no such dataset.")
                return file[dataset][()]
        shape = [int(size) for size in item.attrib["Dimensions"].split()]
        number = item.get("NumberType", item.get("DataType", "Float")).lower()
        dtype = _KINDS[number] + item.get("Precision", "1" if "char" in number else "4")
        if storage == "XML":
            values = np.fromstring(text, sep=" ") if text else np.empty(0)
            # Writers of text seldom state a precision, and their whole numbers may exceed the default.
            return (values.astype(dtype) if number == "float" else values).reshape(shape)
        if storage != "BINARY" or item.get("Compression", "Raw") != "Raw":
            raise InputError(f"its arrays are stored as {item.get('Compression', storage)}. {CONVERT}")
        order = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
        count, offset = int(np.prod(shape)), int(item.get("Seek", 0))
        return np.fromfile(self._beside(text), order + dtype, count, offset=offset).reshape(shape)

    def _beside(self, name: str) -> Path:
        """meshio names a binary file from the folder in which it ran."""
        for path in (self._folder / name, self._folder / Path(name).name):
            if path.is_file():
                return path
        raise InputError(f"its arrays are in {self._folder / name}, but there is no such file. Copy that too.")
