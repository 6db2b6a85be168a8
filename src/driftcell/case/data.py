"""Reading `data`: arrays over the cell, which formulas use by name."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.base.errors import CaseError
from driftcell.base.memory import memory_of_a_rank, size_text
from driftcell.case.array_file import read_array_file
from driftcell.case.keys import has_fixed_ends
from driftcell.case.values import Scope
from driftcell.formulas.expression import Expression, coordinate
from driftcell.formulas.tables import Table
from driftcell.medium.data_seams import seam_warnings
from driftcell.medium.unit_cell import UnitCell
from driftcell.readers.sources import ArrayFile

_BYTES = 40  # for each value, while it is read and its spline is made; a fifth of that stays
_SAMPLING = Diagnostic(
    Code.DATA_SAMPLING,
    "The error estimate is for the data as they are interpolated. It does not cover their own sampling or noise; "
    "to judge that, solve again with every second sample.",
)


@dataclass(frozen=True)
class Data:
    table: Table
    diagnostics: tuple[Diagnostic, ...]

    def expression(self, unit_cell: UnitCell) -> Expression:
        corner, sides = unit_cell.origin, unit_cell.sides
        return self.table.expression([(coordinate(k) - corner[k]) / sides[k] for k in range(len(sides))])


class DataReader:
    """The data of a case. Its variants with other parameters share this, so each file is read once."""

    def __init__(self, keys: Mapping[str, Any], folder: Path) -> None:
        given = keys.get("data", {})
        self._entries = {name: entry if isinstance(entry, dict) else {"file": entry} for name, entry in given.items()}
        self._folder, self._fixed_ends = folder, has_fixed_ends(keys)
        self._read: dict[tuple[str, ArrayFile | int], Data] = {}

    def __call__(self, dimension: int, constants: Scope) -> dict[str, Data]:
        """By name. Raises InputError."""
        found = {}
        for name, keys in self._entries.items():
            source = self._source(name, dimension, constants)
            known = name, source if isinstance(source, ArrayFile) else dimension
            if known not in self._read:
                self._read[known] = self._data(name, source, keys, dimension)
            found[name] = self._read[known]
        return found

    def files(self, dimension: int | None, constants: Scope) -> list[ArrayFile]:
        """Opens none."""
        sources = (self._source(name, dimension, constants) for name in sorted(self._entries))
        return [source for source in sources if isinstance(source, ArrayFile)]

    def _source(self, name: str, dimension: int | None, constants: Scope) -> ArrayFile | Reals:
        keys = self._entries[name]
        if not isinstance(source := keys.get("file", keys.get("values")), str):
            return np.asarray(source)
        path = self._folder / os.path.expanduser(source)
        return read_array_file(keys, path, f"data.{name}.file", dimension, constants)

    def _data(self, name: str, source: ArrayFile | Reals, keys: Mapping[str, Any], dimension: int) -> Data:
        if isinstance(source, ArrayFile):
            values, remarks = self._from_file(name, source, dimension)
        else:
            self._check_shape(name, source.shape, dimension)
            values, remarks = source, []
        if not (finite := np.isfinite(values)).all():
            index = [int(k) for k in np.unravel_index(finite.argmin(), values.shape)]
            raise CaseError(
                f"data.{name}",
                f"{finite.size - np.count_nonzero(finite):,} of its values are NaN or infinite, the first at the index "
                f"{index}. Fill them in; in a potential, a place that was never visited takes a high value.",
            )
        at_centres, stepped = keys.get("at") == "centres", keys.get("interpolation") == "nearest"
        if not (self._fixed_ends and at_centres and stepped):  # only then does nothing reach across the faces
            remarks += seam_warnings(name, values, at_centres)
        return Data(Table(values, 0.5 * at_centres, stepped), tuple(remarks))

    def _from_file(self, name: str, file: ArrayFile, dimension: int) -> tuple[Reals, list[Diagnostic]]:
        from driftcell.readers.images.formats import open_stack

        with open_stack(file) as stack:
            try:
                self._check_shape(name, stack.shape, dimension, stack.decoded_bytes)
            except CaseError as error:  # leave the file first, or this would pass for a fault in reading it
                refusal = error
            else:
                values = np.asarray(stack.read(tuple(slice(0, side) for side in stack.shape)), float)
                return values, [replace(found, text=f"In the data {name}: {found.text}") for found in stack.diagnostics]
        raise refusal

    def _check_shape(self, name: str, shape: tuple[int, ...], dimension: int, decoded_bytes: int = 0) -> None:
        if len(shape) != dimension:
            vector = " Give each component of a vector a name of its own." * (len(shape) == dimension + 1)
            raise CaseError(
                f"data.{name}",
                f"it has {len(shape)} ax{'i' if len(shape) == 1 else 'e'}s, with the shape {shape}, but the cell has "
                f"{dimension}. It must be indexed [{', '.join('xyzw'[dimension - 1 :: -1])}].{vector}",
            )
        held = sum(data.table.coefficients.nbytes for data in self._read.values())
        if (needed := held + decoded_bytes + _BYTES * math.prod(shape)) > (available := memory_of_a_rank()):
            raise CaseError(
                f"data.{name}",
                f"each rank holds the data whole, which takes {size_text(needed)} of memory, and has "
                f"{size_text(available)}. Use fewer samples, or fewer ranks on each node.",
            )


def data_diagnostics(data: Mapping[str, Data]) -> list[Diagnostic]:
    return [found for each in data.values() for found in each.diagnostics] + [_SAMPLING] * bool(data)
