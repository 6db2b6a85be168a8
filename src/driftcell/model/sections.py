"""A model with variables, as the periodic media that a particle would see if its variables stood still.

The analyses of this folder know only periodic axes. So they never get a model with states, or with variables that do
not repeat, but its sections.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from driftcell.formulas.expression import ZERO, Expression, constant, coordinate, substituted
from driftcell.model.axes import Axis, States, Variable
from driftcell.model.model import Model
from driftcell.model.unit_cell import scattered_points

_VALUES = 3  # at which the continuous variables are held


class Transition(NamedTuple):
    """A jump between two joint states, by their numbers."""

    source: int
    target: int
    rate: Expression  # with the source's states put in


def joint_states(model: Model) -> list[dict[int, int]]:
    """Every combination of the discrete variables, as their states by axis. The last variable changes fastest."""
    counts = {k: axis.count for k, axis in model.variables.items() if isinstance(axis, States)}
    return [dict(zip(counts, states, strict=True)) for states in itertools.product(*map(range, counts.values()))]


def transitions(model: Model) -> list[Transition]:
    """The jumps whose rates are not written as 0. Each changes one variable."""
    states, found = joint_states(model), []
    for source, state in enumerate(states):
        for index, axis in model.variables.items():
            for value, rate in enumerate(axis.rates[state[index]] if isinstance(axis, States) else ()):
                if (rate := in_state(rate, state)) is not ZERO:
                    found.append(Transition(source, states.index(state | {index: value}), rate))
    return found


def in_state(formula: Expression, state: dict[int, int]) -> Expression:
    return substituted(formula, {coordinate(index): constant(value) for index, value in state.items()})


def state_text(model: Model, state: dict[int, int]) -> str:
    return ", ".join(f"{model.variables[k].name} = {value}" for k, value in state.items())


def sections(model: Model) -> list[Model]:
    """One for each joint state, in their order, and for a few values of the walled and unbounded variables."""
    if not model.variables:
        return [model]
    held = [k for k, axis in model.variables.items() if not (axis.is_periodic or isinstance(axis, States))]
    points = scattered_points(model.domain, _VALUES) if held else np.zeros((1, 0))
    return [_section(model, {k: point[k] for k in held} | state) for state in joint_states(model) for point in points]


def overlaid(model: Model) -> Model:
    """One medium that has the materials of all sections, and so the jumps and the features of each."""
    first, *others = parts = sections(model)
    if not others:
        return first
    potentials = (("potential", part.potential) for part in others)
    coefficients = dict.fromkeys(itertools.chain(*(part.others for part in parts), potentials))
    materials = dict.fromkeys(material for part in parts for material in part.fluids)
    moving = [material for material in materials if not material.is_still]
    return replace(first, materials=moving or [*materials], others=tuple(coefficients))


def _section(model: Model, values: dict[int, float]) -> Model:
    """With the variables along some axes held at `values`. The other axes close ranks, and an angle is a plain one."""
    kept = [k for k in range(model.domain.dimension) if k not in values]
    replacements = {coordinate(k): constant(value) for k, value in values.items()}
    replacements |= {coordinate(old): coordinate(new) for new, old in enumerate(kept) if new != old}
    held = partial(substituted, replacements=replacements)

    def all_held(formulas: Sequence[Expression]) -> tuple[Expression, ...]:
        return tuple(map(held, formulas))

    axes = (model.domain.axes[k] for k in kept[model.unit_cell.dimension :])
    further = tuple(Axis(axis.name, axis.length, axis.origin) if isinstance(axis, Variable) else axis for axis in axes)
    domain, potential = model.unit_cell.extended(further), held(model.potential)
    materials = [
        material
        and replace(
            material,
            domain=domain,
            diffusion=tuple(map(all_held, material.diffusion)),
            drift=all_held(material.drift),
            potential=potential,
        )
        for material in model.materials
    ]
    return replace(
        model,
        materials=materials,
        potential=potential,
        moving_potential=held(model.moving_potential),
        further=further,
        others=tuple((key, held(formula)) for key, formula in model.other_coefficients),
    )
