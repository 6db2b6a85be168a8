"""Settling the form of a case that does not state it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from driftcell.base.arrays import Indices
from driftcell.base.errors import CaseError
from driftcell.formulas.expression import Expression, evaluate, nodes
from driftcell.formulas.operations import may_jump
from driftcell.model.continuity import find_break
from driftcell.model.dense_samples import on_lattice, rough_boxes
from driftcell.model.model import Material, Model
from driftcell.model.sections import sections
from driftcell.model.unit_cell import UnitCell, scattered_points

_NO_DIVERGENCE = 1e-6  # of A over the side; above the round-off of a differenced Python function


def require_clear_form(model: Model, resolution: Sequence[int]) -> None:
    """Raises CaseError if the two forms differ, and the keys of a case without `form` do not decide.

    Walls, materials and fixed ends speak for the divergence form, and `model` has it then. A noise speaks for Itô's.
    """
    in_space = (_is_unclear(part, resolution) for part in sections(model))
    if any(in_space) or any(_is_unclear_along(k, model) for k in model.continuous_variables):
        raise CaseError(
            "form",
            "is missing, and the two forms give different answers for this diffusion. Write 'form: divergence' for "
            "Fick's or Fourier's law, or 'form: nondivergence' for an Ito equation.",
        )


def _is_unclear(model: Model, resolution: Sequence[int]) -> bool:
    has_noise = any(material.diffusion_name == "noise" for material in model.fluids)
    if model.divergence_form != has_noise:
        return False
    varies_by_material = len({material.diffusion for material in model.fluids}) > 1
    return varies_by_material or _has_divergence(model.fluids[0], resolution)


def _is_unclear_along(index: int, model: Model) -> bool:
    """Whether the diffusion of a continuous variable, which is not given as a noise, varies along that variable."""
    axis = model.continuous_variables[index]
    if axis.diffusion_name == "noise" or index not in axis.diffusion.axes:
        return False
    if any(may_jump(node.operation) and index in node.axes for node in nodes([axis.diffusion])):
        return True
    points = scattered_points(model.domain, 256)
    moved = points.copy()
    moved[:, index] = points[::-1, index]
    return not np.allclose(evaluate([axis.diffusion], points), evaluate([axis.diffusion], moved), rtol=1e-12, atol=0)


def _has_divergence(material: Material, resolution: Sequence[int]) -> bool:
    """The two forms differ by the drift div A, which a jump gives too."""
    A, unit_cell = material.diffusion, material.domain
    differentiated = [
        entry
        for row in A
        for j, entry in enumerate(row)
        if _depends_on(entry, np.flatnonzero(unit_cell.duals[j]), unit_cell)
    ]
    if not differentiated:
        return False
    rough = unit_cell.points(rough_boxes(differentiated, unit_cell).centres)
    points = np.concatenate([scattered_points(unit_cell, 4096), rough])
    sizes = evaluate([row[i] for i, row in enumerate(A)], points) / unit_cell.sides[: len(A)]
    if (np.abs(evaluate(material.diffusion_divergence, points)) > _NO_DIVERGENCE * sizes).any():
        return True
    return find_break(differentiated, unit_cell, resolution) is not None


def _depends_on(entry: Expression, axes: Indices, domain: UnitCell) -> bool:
    if not entry.is_opaque:
        return not entry.axes.isdisjoint(axes)
    # A Python function takes all coordinates, and shows only to sampling which it uses.
    values = np.nan_to_num(on_lattice([entry], domain)[0])
    return any(np.diff(values, axis=axis).any() for axis in axes)
