"""Coefficients are given in the axes of the case. They are refused where the file has other axes that matter."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.base.errors import CaseError
from driftcell.formulas.expression import entries
from driftcell.model.model import Material, Model
from driftcell.model.turning import matrix_changes, vector_changes
from driftcell.readers.meshes.contents import Turn

_SAME = 1e-6  # relative; the axes in a file have few digits
_ROUND_OFF = 1e-12


def refuse_turned(model: Model, turned: Sequence[tuple[int, Turn]], name: str) -> None:
    """`turned` has the place of a material, and a way in which the file of that `name` turns some of its cells."""
    for index, turn in turned:
        material = model.material(index)
        if matrix_changes(material.diffusion, turn.rotation, _SAME):
            raise _refusal(material, material.diffusion_name, turn, name)
        if vector_changes(material.drift, turn.rotation, _SAME):
            raise _refusal(material, "drift", turn, name)


def _refusal(material: Material, key: str, turn: Turn, name: str) -> CaseError:
    cause = (
        f"it has a direction, and {name} turns the axes of its cells by {turn.cause}, so it could be meant in either "
        f"axes. {turn.cure}, and give the {key} in the axes of the mesh, with a material for each orientation."
    )
    if (value := _in_mesh_axes(material, key, turn.rotation)) is not None:
        shown = np.where(np.abs(value) > _ROUND_OFF * np.abs(value).max(), value, 0.0)
        digits = np.vectorize(lambda entry: float(f"{entry:.8g}"))(shown)
        cause += f" If the value here is in the turned axes, write {key}: {digits.tolist()}."
    return CaseError(material.key + key, cause)


def _in_mesh_axes(material: Material, key: str, rotation: Reals | None) -> Reals | None:
    """The material's drift or diffusion after the rotation, if both are constant."""
    formulas = material.drift if key == "drift" else entries(material.diffusion)
    if rotation is None or key == "noise" or not all(formula.is_constant for formula in formulas):
        return None
    values = np.array([formula.value for formula in formulas], float)
    if key == "drift":
        return rotation @ values
    return rotation @ values.reshape(rotation.shape) @ rotation.T


def refuse_renamed(model: Model, file_axes: tuple[int, ...], name: str) -> None:
    """In the plane of y and z, a formula in y alone could mean either axis."""
    if file_axes == (1, 2) and model.axes & {0, 1} == {1}:
        raise CaseError(
            "mesh.file",
            f"{name} lies in the plane of y and z, which the case calls x and y, so its formulas in y could mean "
            "either axis. Move the mesh into the plane of x and y.",
        )
