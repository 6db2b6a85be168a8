"""Coefficients are given in the axes of the case. They are refused where the file has other axes that matter."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.base.errors import CaseError
from driftcell.formulas.expression import entries, evaluate
from driftcell.medium.medium import Material, Medium
from driftcell.medium.unit_cell import scattered_points
from driftcell.readers.meshes.contents import Turn

_SAME = 1e-6  # relative; the axes in a file have few digits
_SAMPLES = 1024


def refuse_turned(medium: Medium, turned: Sequence[tuple[int, Turn]], name: str) -> None:
    """`turned` has the place of a material, and a way in which the file of that `name` turns some of its cells."""
    n, points = medium.unit_cell.dimension, scattered_points(medium.domain, _SAMPLES)
    for index, turn in turned:
        material = medium.material(index)
        values = np.nan_to_num(evaluate([*entries(material.diffusion), *material.drift], points), posinf=0, neginf=0)
        A, b = values[:, : n * n].reshape(-1, n, n), values[:, n * n :]
        if turn.rotation is None:
            turned_A, turned_b = A[:, :1, :1] * np.eye(n), 0 * b  # only these are the same in all axes
        else:
            turned_A, turned_b = turn.rotation @ A @ turn.rotation.T, b @ turn.rotation.T
        sizes = np.sqrt(np.abs(np.einsum("mii,mjj->mij", A, A)))
        if (np.abs(turned_A - A) > _SAME * sizes).any():
            raise _refusal(material, material.diffusion_name, turned_A, turn, name)
        if (np.abs(turned_b - b) > _SAME * np.abs(b).max(axis=1, keepdims=True)).any():
            raise _refusal(material, "drift", turned_b, turn, name)


def _refusal(material: Material, key: str, turned: Reals, turn: Turn, name: str) -> CaseError:
    value = ""
    if turn.rotation is not None and key != "noise" and (turned == turned[0]).all():
        shown = np.where(np.abs(turned[0]) > 1e-12 * np.abs(turned[0]).max(), turned[0], 0.0)
        digits = np.vectorize(lambda entry: float(f"{entry:.8g}"))(shown)
        value = f" If the value here is in the turned axes, that is {key}: {digits.tolist()}."
    return CaseError(
        material.key + key,
        f"it depends on the axes, and {name} turns those of its cells by {turn.cause}. The orientation is not "
        f"applied. {turn.cure}, and give the {key} in the axes of the mesh, with a material for each orientation."
        f"{value}",
    )


def refuse_renamed(medium: Medium, file_axes: tuple[int, ...], name: str) -> None:
    """In the plane of y and z, a formula in y alone could mean either axis."""
    if file_axes == (1, 2) and medium.axes & {0, 1} == {1}:
        raise CaseError(
            "mesh.file",
            f"{name} lies in the plane of y and z, which the case calls x and y, so its formulas in y could mean "
            "either axis. Move the mesh into the plane of x and y.",
        )
