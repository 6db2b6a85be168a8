"""Reading `data`: arrays over the cell, which formulas use by name."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.base.errors import CaseError
from driftcell.base.memory import memory_of_a_rank, size_text
from driftcell.case.array_file import read_array_file
from driftcell.case.values import Scope
from driftcell.case.voxel_data import Voxels
from driftcell.formulas.expression import Expression, coordinate
from driftcell.formulas.tables import Table, tables_in
from driftcell.model.data_seams import jumping_axes, repeating_axes
from driftcell.model.data_steps import overshoot
from driftcell.model.model import Model
from driftcell.model.unit_cell import UnitCell
from driftcell.readers.images.stack import Stack
from driftcell.readers.sources import ArrayFile, ImageFile, MeshSource

_BYTES = 40  # for each value, while it is read and its spline is made; a fifth of that stays
_ROUNDED = 1e-3  # of a side, in a file
_SAMPLING = Diagnostic(
    Code.DATA_SAMPLING,
    "The error estimate is for the data as they are interpolated. It does not cover their own sampling or noise; "
    "to judge that, solve again with every second sample.",
)


@dataclass(frozen=True)
class Data:
    table: Table
    by_voxel: bool  # it has one value for each voxel of the image
    repeats: Sequence[int] = ()  # the axes along which the last layer repeats the first
    jumps: Sequence[int] = ()  # the axes across whose faces it jumps
    overshoot: float = 0.0  # by which its spline overshoots a step

    def expression(self, unit_cell: UnitCell) -> Expression:
        corner, sides = unit_cell.origin, unit_cell.sides
        return self.table.expression([(coordinate(k) - corner[k]) / sides[k] for k in range(len(sides))])


class DataReader:
    """The data of a case. Its variants with other parameters share this, so each file is read once."""

    def __init__(self, keys: Mapping[str, Any], folder: Path) -> None:
        given = keys.get("data", {})
        self._entries = {name: entry if isinstance(entry, dict) else {"file": entry} for name, entry in given.items()}
        self._folder = folder
        self._has_unit_cell = "cell" not in keys and not {"file", "image"} & set(keys.get("mesh", ()))
        self._read: dict[tuple[str, ArrayFile | int, Voxels | None], Data] = {}

    def __call__(self, dimension: int, constants: Scope, mesh: MeshSource) -> dict[str, Data]:
        """The data by their names. Raises InputError."""
        found = {}
        voxels = Voxels.of(mesh) if self._entries and isinstance(mesh, ImageFile) else None
        for name, keys in self._entries.items():
            source = self._source(name, dimension, constants)
            known = name, source if isinstance(source, ArrayFile) else dimension, voxels
            if known not in self._read:
                self._read[known] = self._data(name, source, keys, dimension, voxels)
            found[name] = self._read[known]
        return found

    def files(self, dimension: int | None, constants: Scope) -> list[ArrayFile]:
        """The files that hold data. None of them is opened."""
        sources = (self._source(name, dimension, constants) for name in sorted(self._entries))
        return [source for source in sources if isinstance(source, ArrayFile)]

    def _source(self, name: str, dimension: int | None, constants: Scope) -> ArrayFile | Reals:
        keys = self._entries[name]
        if not isinstance(source := keys.get("file", keys.get("values")), str):
            return np.asarray(source)
        path = self._folder / os.path.expanduser(source)
        return read_array_file(keys, path, f"data.{name}.file", dimension, constants)

    def _data(
        self, name: str, source: ArrayFile | Reals, keys: Mapping[str, Any], dimension: int, voxels: Voxels | None
    ) -> Data:
        if isinstance(source, ArrayFile):
            values = self._from_file(name, source, dimension, voxels)
        else:
            self._check_shape(name, source.shape, dimension)
            values = source
        laid_out = voxels.laid_out(values) if voxels and keys.get("at") != "nodes" else None
        if laid_out is not None:
            values, keys = laid_out, {"at": "centres", "interpolation": "nearest", **keys}
        elif voxels:
            voxels.require_plain_cell(name, values.shape)
        if not (finite := np.isfinite(values)).all():
            index = [int(k) for k in np.unravel_index(finite.argmin(), values.shape)]
            raise CaseError(
                f"data.{name}",
                f"{finite.size - np.count_nonzero(finite):,} of its values are NaN or infinite, the first at the index "
                f"{index}. Fill them in; in a potential, a place that was never visited takes a high value.",
            )
        at_centres, stepped = keys.get("at") == "centres", keys.get("interpolation") == "nearest"
        table, by_voxel = Table(values, 0.5 if at_centres else 0.0, stepped), laid_out is not None
        if by_voxel and stepped:  # its faces are judged with those of the image
            return Data(table, by_voxel)
        repeats = [] if by_voxel else repeating_axes(values, at_centres, stepped)
        return Data(table, by_voxel, repeats, jumping_axes(values), 0.0 if stepped else overshoot(values))

    def _from_file(self, name: str, file: ArrayFile, dimension: int, voxels: Voxels | None) -> Reals:
        from driftcell.readers.images.formats import open_stack

        with open_stack(file) as stack:
            try:
                if "t" in stack.axes and dimension < 4:
                    times = stack.shape[stack.axes.index("t")]
                    raise CaseError(f"data.{name}", f"its file has {times} times. Save one of them alone.")
                self._check_shape(name, stack.shape, dimension, stack.decoded_bytes)
                if stack.directions not in ((), voxels.directions if voxels else ()):
                    raise CaseError(
                        f"data.{name}",
                        "its file turns or reflects its axes in space. Store it along x, y and z, or add "
                        "axes: stored beside its file to take the axes along which it is stored for those.",
                    )
                if self._has_unit_cell:
                    _require_cube(name, stack)
            except CaseError as error:  # leave the file first, or this would pass for a fault in reading it
                refusal = error
            else:
                return np.asarray(stack.read(tuple(slice(0, side) for side in stack.shape)), float)
        raise refusal

    def _check_shape(self, name: str, shape: tuple[int, ...], dimension: int, decoded_bytes: int = 0) -> None:
        if len(shape) != dimension:
            cause = (
                f"it has {len(shape)} {'axis' if len(shape) == 1 else 'axes'}, with the shape {shape}, but the cell "
                f"has {dimension}. It must be indexed [{', '.join('xyzw'[dimension - 1 :: -1])}]."
            )
            if len(shape) == dimension + 1:
                cause += " Give each component of a vector a name of its own."
            raise CaseError(f"data.{name}", cause)
        held = sum(data.table.coefficients.nbytes for data in self._read.values())
        if (needed := held + decoded_bytes + _BYTES * math.prod(shape)) > (available := memory_of_a_rank()):
            raise CaseError(
                f"data.{name}",
                f"each rank holds the data whole, which takes {size_text(needed)} of memory, and has "
                f"{size_text(available)}. Use fewer samples, or fewer ranks on each node.",
            )


def _require_cube(name: str, stack: Stack) -> None:
    """Data span the cell, so the default cell would distort those whose file gives them another shape."""
    counts = dict(zip("xyz", stack.shape[::-1], strict=False))
    sides = {axis: side * counts[axis] for axis, side in stack.sides.items() if counts[axis] > 1}
    if sides and max(sides.values()) > (1 + _ROUNDED) * min(sides.values()):
        spans = ", ".join(f"{sides.get(axis, 1):.7g}" for axis in counts)
        raise CaseError(
            f"data.{name}",
            f"its file gives it unequal sides, but the case gives no cell. Write cell: [{spans}] for the file's, "
            "or cell: 1 to stretch it over the unit cell.",
        )


def refuse_unsound_data(data: Mapping[str, Data], model: Model) -> None:
    """Raises CaseError if data that the medium uses are not one period of what their interpolation makes of them."""
    in_coefficients = tables_in(model.formulas).values()
    in_potential = tables_in([model.potential, model.moving_potential]).values()
    in_solid = tables_in([model.solid]).values()
    for name, each in data.items():
        key, table = f"data.{name}", each.table
        if table not in in_coefficients and table not in in_solid:
            continue
        overshoots = each.overshoot > 0 and table in in_coefficients
        if each.repeats and not overshoots:  # steps often have equal layers at their ends
            raise CaseError(
                key,
                f"its last layer along {_names(each.repeats)} repeats the first. The far face of the cell is the near "
                "one again, so it would count twice. Leave out the last layer, as endpoint=False does. If these are "
                "the centres of bins, give at: centres, or roll the array by a few layers.",
            )
        if each.jumps and (not table.stepped or table in in_potential):
            cures = []
            if table in in_potential:
                cures.append("roll the array so that it lies inside")
            if not table.stepped:
                cures.append("give interpolation: nearest")
            raise CaseError(
                key,
                f"it jumps across the cell's faces in {_names(each.jumps)}, so it is tilted, or is not a whole period. "
                f"Subtract a tilt, and give it as a drift. If the step is meant, {', and '.join(cures)}.",
            )
        if overshoots:
            raise CaseError(
                key,
                f"it has steps, which its cubic spline overshoots by up to {each.overshoot:.3g}. "
                "Give interpolation: nearest to keep them as steps, or sample them finely enough to be smooth.",
            )


def _names(axes: Sequence[int]) -> str:
    return " and ".join("xyzw"[axis] for axis in axes)


def data_diagnostics(data: Mapping[str, Data]) -> list[Diagnostic]:
    is_sampled = any(not (each.by_voxel and each.table.stepped) for each in data.values())
    return [_SAMPLING] if is_sampled else []
