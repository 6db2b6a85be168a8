"""Coefficients are given in the axes of the case. They are refused where the file has other axes that matter."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.base.errors import CaseError
from driftcell.formulas.expression import Expression, entries
from driftcell.model.model import Material, Model
from driftcell.readers.meshes.contents import Turn

_SAME = 1e-6  # relative; the axes in a file have few digits
_ROUND_OFF = 1e-12


def refuse_turned(model: Model, turned: Sequence[tuple[int, Turn]], name: str) -> None:
    """`turned` has the place of a material, and a way in which the file of that `name` turns some of its cells."""
    n = model.unit_cell.dimension
    for index, turn in turned:
        material = model.material(index)
        A, b = _terms(entries(material.diffusion)).reshape(-1, n, n), _terms(material.drift)
        if turn.rotation is None:
            turned_A, turned_b = A[:, :1, :1] * np.eye(n), 0 * b  # only these are the same in all axes
        else:
            turned_A, turned_b = turn.rotation @ A @ turn.rotation.T, b @ turn.rotation.T
        slack = _SAME * np.sqrt(np.abs(np.einsum("mii,mjj->mij", A, A)))
        if (np.abs(turned_A - A) > slack + _ROUND_OFF * np.abs(A).max(axis=(1, 2), keepdims=True)).any():
            raise _refusal(material, material.diffusion_name, turned_A, turn, name)
        if (np.abs(turned_b - b) > _SAME * np.abs(b).max(axis=1, keepdims=True)).any():
            raise _refusal(material, "drift", turned_b, turn, name)


def _terms(formulas: Sequence[Expression]) -> Reals:
    """(term, entry): the constant entries, and then where each formula that varies stands."""
    constants = [float(formula.value) if formula.is_constant else 0.0 for formula in formulas]
    varying = dict.fromkeys(formula for formula in formulas if not formula.is_constant)
    return np.array([constants, *([formula is one for formula in formulas] for one in varying)], float)


def _refusal(material: Material, key: str, turned: Reals, turn: Turn, name: str) -> CaseError:
    value = ""
    if turn.rotation is not None and key != "noise" and len(turned) == 1:
        shown = np.where(np.abs(turned[0]) > _ROUND_OFF * np.abs(turned[0]).max(), turned[0], 0.0)
        digits = np.vectorize(lambda entry: float(f"{entry:.8g}"))(shown)
        value = f" If the value here is in the turned axes, write {key}: {digits.tolist()}."
    return CaseError(
        material.key + key,
        f"it has a direction, and {name} turns the axes of its cells by {turn.cause}, so it could be meant in either "
        f"axes. {turn.cure}, and give the {key} in the axes of the mesh, with a material for each orientation.{value}",
    )


def refuse_renamed(model: Model, file_axes: tuple[int, ...], name: str) -> None:
    """In the plane of y and z, a formula in y alone could mean either axis."""
    if file_axes == (1, 2) and model.axes & {0, 1} == {1}:
        raise CaseError(
            "mesh.file",
            f"{name} lies in the plane of y and z, which the case calls x and y, so its formulas in y could mean "
            "either axis. Move the mesh into the plane of x and y.",
        )
