"""Groups of axes along which the particle moves independently.

If L is a sum of generators on disjoint groups of axes, each group is a process of its own. The density is then the
product of theirs, and Ā is block diagonal. A common clock joins no groups: at each time, they are independent.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from driftcell.formulas.expression import ZERO, Expression, axes_of, coordinate, substituted, total
from driftcell.formulas.linear import linear_parts
from driftcell.model.model import Model
from driftcell.model.unit_cell import UnitCell


def independent_groups(model: Model) -> list[tuple[int, ...]]:
    """The axes of space, in as many groups as the formulas show. Those with the fewest axes come first."""
    space = model.unit_cell.space_axes
    if (
        model.unit_cell.lattice
        or len(model.materials) > 1
        or model.solid is not ZERO
        or model.source
        or model.variables
    ):
        return [tuple(space)]
    material = model.material(0)
    ties = [set(term.axes) for term in linear_parts(model.potential)]
    for i, row in enumerate(material.diffusion):
        ties.append({i, *axes_of([*row, material.drift[i]]), *(j for j in space if row[j] is not ZERO)})
    groups: list[set[int]] = []
    for tie in filter(None, (each.difference([model.time_axis]) for each in ties)):
        groups = [*(group for group in groups if not group & tie), tie.union(*(g for g in groups if g & tie))]
    groups.sort(key=lambda group: (len(group), min(group)))
    return [tuple(axis for axis in space if axis in group) for group in groups]


def restricted(model: Model, axes: Sequence[int]) -> Model:
    """The process along one such group, whose axes are numbered from 0."""
    material, cell = model.material(0), model.unit_cell
    kept = [*axes, *range(cell.dimension, model.domain.dimension)]
    numbers = {coordinate(old): coordinate(new) for new, old in enumerate(kept)}

    def renumbered(formula: Expression) -> Expression:
        return substituted(formula, numbers)

    terms = linear_parts(model.potential).items()
    potential = renumbered(total(term * factor for term, factor in terms if term.axes.intersection(axes)))
    diffusion = tuple(tuple(renumbered(material.diffusion[i][j]) for j in axes) for i in axes)
    drift = tuple(renumbered(material.drift[i]) for i in axes)
    own_cell = UnitCell(tuple(cell.origin[i] for i in axes), tuple(cell.sides[i] for i in axes))
    is_steady = all(axis < len(axes) for axis in axes_of(sum(diffusion, drift)))
    further = () if is_steady else model.further
    material = replace(
        material,
        domain=own_cell.extended(further),
        diffusion=diffusion,
        drift=drift,
        potential=potential,
        changes_time=False,
    )
    return Model(own_cell, model.divergence_form, [material], potential, None, further=further)
