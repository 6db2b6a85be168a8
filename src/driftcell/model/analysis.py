"""The one analysis of a model's formulas, apart from any mesh: their jumps, interfaces, switches and short waves.

Each part is found once, when it is first asked for. Nothing here is collective.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from driftcell.formulas.expression import Vector, by_material
from driftcell.model.features import Features
from driftcell.model.interfaces import Interfaces, find_interfaces
from driftcell.model.jumps import Jumps, find_jumps
from driftcell.model.layers import find_layers
from driftcell.model.model import Material, Model
from driftcell.model.resting import Resting
from driftcell.model.sections import overlaid
from driftcell.model.spectra import AxisSpectrum, axis_spectra
from driftcell.model.switches import find_switches


@dataclass(frozen=True)
class Analysis:
    model: Model
    drift: Callable[[Material], Vector] = lambda material: material.velocity  # the one that the scheme integrates

    @cached_property
    def medium(self) -> Model:
        """What is analysed: the model itself, or all its sections if it has variables."""
        medium = overlaid(self.model)
        if not self.model.variables or self.model.continuous_variables or self.model.period:
            return medium
        # A small rate out of a state that rests matters as much as a large one into it.
        resting = Resting(self.model)
        holds = [*resting.gathered(resting.everywhere).values(), *resting.gathered(resting.waiting_times).values()]
        holds = [formula for formulas in by_material(holds).values() for formula in formulas]
        return replace(medium, others=(*medium.others, *(("rates", formula) for formula in holds)))

    @cached_property
    def features(self) -> Features:
        """The dimensionless quantities whose means govern Ā."""
        return Features(self.medium, self.drift)

    @cached_property
    def jumps(self) -> Jumps:
        """Points on the jumps of those quantities, inside the cell."""
        return find_jumps(self.features)

    @cached_property
    def interfaces(self) -> Interfaces:
        """The surfaces on which the formulas switch, and the thin layers between them."""
        found = find_interfaces(self.medium.formulas, self.medium.unit_cell.dimension, self.medium.solid)
        return replace(found, layers=find_layers(self.medium, found.level_sets))

    @cached_property
    def switches(self) -> tuple[float, ...]:
        """The times at which the coefficients jump everywhere at once. Raises CaseError if they are too many."""
        return find_switches(self.medium)

    @cached_property
    def spectra(self) -> dict[int, AxisSpectrum]:
        """How the coefficients fall off with the wavenumber, along each axis on which they depend."""
        return axis_spectra(self.features, self.model, self.model.waving_axes)
