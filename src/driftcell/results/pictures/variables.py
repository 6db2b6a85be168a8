"""The panels of a particle with variables: phase portraits, distributions, and the density in each state."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm

from driftcell.base.arrays import Reals
from driftcell.results.expanded import Expanded
from driftcell.results.fields import Fields
from driftcell.results.pictures.figure import AXIS_NAMES, plain
from driftcell.results.pictures.panels import Panel, Scale, draw_field
from driftcell.results.pictures.sections import Section
from driftcell.results.variables import Dependence, StoredVariable

_PIXELS = 160
_MOST_MAPS, _MOST_LABELS = 6, 10  # states of one variable
_FAINTEST = 1e-4  # of the peak


def variable_panels(fields: Fields, cuts: Sequence[Section]) -> list[Panel]:
    if (dependence := fields.dependence) is None:
        return []
    panels: list[Panel] = []
    for k, variable in enumerate(dependence.variables.values()):
        if variable.kind == "states":
            panels += _states(fields, dependence, variable, cuts[0])
        elif isinstance(dependence, Expanded):
            panels.append(_portrait(fields, dependence, variable, k % fields.unit_cell.dimension, cuts[0]))
        panels.append(partial(_draw_marginal, dependence=dependence, variable=variable))
    return panels


def _portrait(fields: Fields, dependence: Expanded, variable: StoredVariable, axis: int, cut: Section) -> Panel:
    """The density over one axis of space and one variable, with the means taken over all else."""
    cell, values = fields.unit_cell, dependence.likely_values(variable.name, _PIXELS)
    sign = -1 if axis in cell.backwards else 1  # so that the picture runs along the vector that the case gives
    low, high = sorted([sign * cell.origin[axis], sign * (cell.origin[axis] + cell.sides[axis])])
    places = low + (np.arange(_PIXELS) + 0.5) / _PIXELS * (high - low)
    density = dependence.portrait(axis, sign * places, variable.name, values)
    plane = replace(cut, axes=(0, 1), extent=(low, high, values[0], values[-1]), held={}, outline=None)
    along = f"along lattice vector {axis + 1}" if cell.lattice else f"${AXIS_NAMES[axis]}$"

    def panel(axes: Axes) -> None:
        draw_field(axes, plane, density, Scale(0.0, float(density.max()), "viridis"), "Phase portrait of the density")
        axes.images[0].set_norm(PowerNorm(0.5, 0.0, float(density.max())))  # so that a rare motion shows
        axes.set(xlabel=along, ylabel=plain(variable.name), box_aspect=0.8)

    return panel


def _states(fields: Fields, dependence: Dependence, variable: StoredVariable, cut: Section) -> list[Panel]:
    """A curve for each state on a line, and otherwise a map for each of the first few."""
    states, points = range(round(variable.length)), cut.location.inner_points
    labels = [plain(f"{variable.name} = {state}") for state in states]

    def density(state: int) -> Reals:
        if len(cut.axes) > 1 and fields.is_series:  # a sum of all modes at each pixel would be slow
            return cut.values(dependence.density_at_stored_points(variable.name, state))
        values = dependence.field("density", points, {variable.name: np.full(len(points), float(state))})
        return cut.arranged(np.where(cut.location.solid, np.nan, values))

    def curves(axes: Axes) -> None:
        for state, label in zip(states, labels, strict=True):
            axes.plot(cut.ticks[0], density(state), label=label)
        axes.set_title("Density $r$ in each state", fontsize=10)
        axes.set(xlabel="$x$", xlim=cut.extent, ylim=(0, None))
        axes.grid(alpha=0.3)
        if len(states) <= _MOST_LABELS:
            axes.legend(fontsize=9)

    def one_map(state: int, axes: Axes) -> None:
        values = density(state)
        draw_field(axes, cut, values, Scale.positive([values], _FAINTEST), f"Density $r$ with {labels[state]}")

    return [curves] if len(cut.axes) == 1 else [partial(one_map, state) for state in states[:_MOST_MAPS]]


def _draw_marginal(axes: Axes, dependence: Dependence, variable: StoredVariable) -> None:
    values = dependence.likely_values(variable.name, 4 * _PIXELS)
    marginal = dependence.marginal(variable.name, values)
    if variable.kind == "states":
        axes.bar(values, marginal, color=[f"C{state}" for state in range(len(values))])
        axes.locator_params(axis="x", integer=True)
    else:
        axes.plot(values, marginal)
        axes.set(xlim=(values[0], values[-1]), ylim=(0, 1.1 * marginal.max()))
    axes.set_title(plain(f"Distribution of {variable.name}"), fontsize=10)
    axes.set(xlabel=plain(variable.name), box_aspect=0.8)
    axes.grid(alpha=0.3)
