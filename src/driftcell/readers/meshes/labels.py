"""From the labels and names in a file to the materials of a case."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from driftcell.base.arrays import Indices
from driftcell.base.errors import InputError
from driftcell.base.text import listed, suggestion
from driftcell.readers.label_keys import is_others, span
from driftcell.readers.meshes.contents import Contents, Group

# Arrays that by their names hold labels, the likeliest first.
_LABEL_ARRAYS = (r"materials?([ _]?ids?)?|mat_?id", r"gmsh:physical|medit:ref|CellEntityIds")
# Gmsh's format 2 lists a cell once for each of its groups, and converters keep that.
_MAY_REPEAT = ("physical groups", "gmsh:physical")


def cell_materials(contents: Contents, keys: Sequence[str], originals: Indices) -> tuple[Indices, list[str], list[str]]:
    """The place in `keys` of each cell's material. A repeated cell counts as its entry in `originals`.

    Also the numbers and ranges among `keys` that no cell has, and the key `others` if any cell is left to it.
    """
    if not keys:
        return np.zeros(len(originals), np.int32), [], []
    source, groups = _labelling(contents, keys)
    found = f"Its labels ({source}) are: {listed(groups)}."
    materials = np.full(len(originals), -1, np.int32)
    absent, others, is_named = [], [], np.zeros(len(originals), bool)
    for index, (key, chosen) in enumerate(zip(keys, _selected(groups, keys), strict=True)):
        if not chosen and is_others(key):
            others.append(index)
            continue
        if not chosen and span(key):
            absent.append(key)
            continue
        if not chosen:
            hint = suggestion(key, [group.name for group in groups if group.name])
            raise InputError(f"the material '{key}' has no {contents.dimension}D cells in it.{hint} {found}")
        listings = np.concatenate([group.cells for group in chosen])
        cells, is_named[listings] = originals[listings], True
        if (other := materials[cells].max()) >= 0:
            raise InputError(f"the materials '{keys[other]}' and '{key}' are given to the same cells. Keep one.")
        materials[cells] = index
    if len(others) > 1:
        raise InputError("the material 'others' is given twice.")
    materials = materials[originals]
    if others and source not in _MAY_REPEAT:
        _refuse_rival_listings(groups, materials, is_named, keys)
    takers = [keys[index] for index in others if (materials < 0).any()]
    if others:
        materials[materials < 0] = others[0]
    if absent and len(absent) + len(others) == len(keys):
        raise InputError(f"the material '{absent[0]}' has no {contents.dimension}D cells in it. {found}")
    if (materials < 0).any():
        bare = [group for group in groups if (materials[group.cells] < 0).all()]
        if not bare:
            raise InputError(f"{(materials < 0).sum()} cells have no material, nor a label of their own. {found}")
        raise InputError(
            f"there is no material for the {'labels' if len(bare) > 1 else 'label'} {listed(bare)}. "
            "Under materials, give each label a diffusion, or make it solid."
        )
    return materials, absent, takers


def _refuse_rival_listings(
    groups: Sequence[Group], materials: Indices, is_named: NDArray[np.bool_], keys: Sequence[str]
) -> None:
    """One listing of a repeated cell must not have a named material while another is left to `others`."""
    for group in groups:
        if len(rivals := group.cells[(materials[group.cells] >= 0) & ~is_named[group.cells]]):
            raise InputError(
                f"it lists cell number {rivals[0] + 1} twice, with the material '{keys[materials[rivals[0]]]}' and "
                f"with the label {group}, which is left to 'others'. Remove one of the two."
            )


def _selected(groups: Sequence[Group], keys: Sequence[str]) -> list[list[Group]]:
    """The groups of each key: those of that name, or else that number, that name in other capitals, or that range."""
    tables: list[dict[str, list[Group]]] = [{}, {}, {}]
    for group in groups:
        for table, key in zip(tables, (group.name, group.label, group.name and group.name.upper()), strict=True):
            if key is not None:
                table.setdefault(str(key), []).append(group)

    def within(key: str) -> list[Group]:
        low, high = span(key) or (1, 0)
        return [group for group in groups if group.label is not None and low <= group.label <= high]

    return [tables[0].get(key) or tables[1].get(key) or tables[2].get(key.upper()) or within(key) for key in keys]


def _fits(groups: Sequence[Group], keys: Sequence[str]) -> bool:
    """Whether each key has a group, and each group a key."""
    selected = dict(zip(keys, _selected(groups, keys), strict=True))
    unmatched = [key for key, chosen in selected.items() if not chosen]
    return all(map(is_others, unmatched)) and (bool(unmatched) or sum(map(len, selected.values())) == len(groups))


def _labelling(contents: Contents, keys: Sequence[str]) -> tuple[str, list[Group]]:
    """The name and the groups of the array that is meant, where a file has several of whole numbers."""
    offered = {name: groups for name, groups in contents.labellings.items() if groups}
    if not offered:
        raise InputError(
            "its cells have no labels, so they cannot be given materials. Label them with an array of whole "
            "numbers, or leave out materials and give one diffusion for the whole mesh."
        )
    for pattern in _LABEL_ARRAYS:
        if named := [name for name in offered if re.fullmatch(pattern, name, re.IGNORECASE)]:
            offered = {name: offered[name] for name in named}
            break
    fitting = [name for name, groups in offered.items() if _fits(groups, keys)]
    names = fitting or list(offered)

    def content(name: str) -> list[tuple[int | None, bytes]]:
        return [(group.label, group.cells.tobytes()) for group in offered[name]]

    if any(content(name) != content(names[0]) for name in names[1:]):
        arrays = "; ".join(f"'{name}' has {listed(offered[name])}" for name in names)
        raise InputError(
            f"cannot tell which cell array holds the labels {listed(keys)}: {arrays}. Name that array 'material'."
        )
    if names[0] == "gmsh:geometrical" and "gmsh:physical" in contents.labellings and len(offered[names[0]]) > 1:
        raise InputError(
            "its array gmsh:physical is 0 everywhere, so Mesh.SaveAll may have dropped the groups before it was "
            "converted. Mesh the model again, and save it in Gmsh's format 4.1. If the numbers in gmsh:geometrical "
            "are meant, name that array 'material'."
        )
    return names[0], offered[names[0]]
