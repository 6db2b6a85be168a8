"""The concentration and the flux of steady diffusion under a unit mean gradient.

Without a current, the concentration for the gradient e_j is εr(y_j + χ_j), and its flux is −εrA(e_j + ∇χ_j). The
porosity ε makes εr equal to 1 for pure diffusion, and the mean flux equal to −εĀe_j.
"""

from __future__ import annotations

import math
from numbers import Integral

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.base.errors import InputError
from driftcell.base.text import quoted
from driftcell.formulas.expression import entries
from driftcell.results.cell_means import at_centres, box_numbers, cell_locations
from driftcell.results.fields import Fields, on_grid
from driftcell.results.location import Location
from driftcell.results.report import has_fixed_ends


def why_no_map(fields: Fields, name: str) -> str | None:
    """Why there is no `concentration` or no `flux`, if there is none."""
    if not fields.attributes.get("reversible", fields.primal and fields.model and fields.model.is_reversible):
        return (
            "the correctors give it only for diffusion in divergence form, alone or with a potential. "
            "Use density and current. If the drift is that of a potential, give it with the key potential."
        )
    if name == "flux" and fields.model is None:
        return (
            "it needs the diffusion, and a folder does not store Python functions or data. "
            "Use the result that solve() returns, which resume=True restores quickly."
        )
    return None


def unweighted_flux(fields: Fields, at: Location, axis: int) -> Reals:
    """−A(e + ∇χ). It is NaN in solid, and A is 1 if it is not known."""
    n = fields.unit_cell.dimension
    gradient = np.eye(n)[axis] + fields.gradient_of_corrector(at, axis)
    if fields.model is None:
        return -gradient
    diffusion = fields.coefficients(at, lambda material: entries(material.diffusion))
    return -np.einsum("mij,mj->mi", diffusion.reshape(-1, n, n), gradient)


def cell_fluxes(fields: Fields, at: Location, axis: int) -> Reals:
    """At one of the `cell_locations`, or at other centres."""
    assert fields.model
    flux = unweighted_flux(fields, at, axis)
    if not fields.model.is_pure_diffusion:
        flux *= fields.attributes["porosity"] * at_centres(fields, at, "density")[:, None]
    return np.where(at.solid[:, None], 0.0, flux)


def concentrations(fields: Fields, density: Reals, points: Reals, correctors: Reals) -> Reals:
    """From these fields at the same points. The last axis of the result is that of the mean gradient."""
    return fields.attributes["porosity"] * density[..., None] * (points + correctors)


def axis_number(axis: object, dimension: int) -> int:
    """That of an axis which a user has named or counted. Raises InputError."""
    names = list("xyzw"[:dimension])
    if isinstance(axis, str) and axis in names:
        return names.index(axis)
    if isinstance(axis, Integral) and not isinstance(axis, bool) and 0 <= int(axis) < len(names):
        return int(axis)
    raise InputError(f"axis must be one of {', '.join(names)}, or its number from 0, not {quoted(axis)}.")


class Maps(Fields):
    """The fields of a run, and the two maps for a gradient along one axis. `name` is the one that is wanted."""

    def __init__(self, fields: Fields, name: str, axis: object) -> None:
        """Raises InputError if that map does not exist."""
        vars(self).update(vars(fields))
        self._whole = fields
        if why := why_no_map(fields, name):
            raise InputError(f"this result has no {name}: {why}")
        self._axis = axis_number(axis, self.unit_cell.dimension)

    def locate(self, points: Reals) -> Location:
        """By the search that the run keeps, which may be costly to set up."""
        return self._whole.locate(points)

    def concentration(self, points: Reals) -> Reals:
        return concentrations(self, self.density(points), points, self.corrector(points))[:, self._axis]

    def flux(self, points: Reals) -> Reals:
        at = self.locate(points)
        flux = self.attributes["porosity"] * self.density(points)[:, None] * unweighted_flux(self, at, self._axis)
        return np.where(at.solid[:, None], 0.0, flux)

    def on_grid(self, name: str, is_stored: bool) -> Reals:
        """As for any other field."""
        if not is_stored or (self.is_series and name == "flux"):
            return self.evaluated(name, on_grid(self, "points", is_stored))
        if name == "flux":
            return self._flux_around_vertices()
        density, points, correctors = (on_grid(self, each, is_stored) for each in ("density", "points", "corrector"))
        along = slice(self._axis, self._axis + 1)
        return concentrations(self, density, points[..., along], correctors[..., along])[..., 0]

    def _flux_around_vertices(self) -> Reals:
        """The mean over the boxes at each vertex that are not solid."""
        counts, n = [int(count) for count in self.attributes["resolution"]], self.unit_cell.dimension
        sums = np.zeros((n + 1, math.prod(counts)))  # the last counts the boxes
        for at in cell_locations(self):
            boxes = box_numbers(self, at)
            sums[:n, boxes], sums[n, boxes] = cell_fluxes(self, at, self._axis).T, 1

        def around(values: Reals) -> Reals:
            values = np.pad(values.reshape(counts[::-1]), (0, int(has_fixed_ends(self.attributes))))
            for axis in range(n):
                values += np.roll(values, 1, axis)
            return values

        shares = np.maximum(around(sums[n]), 1)
        return np.stack([around(component) / shares for component in sums[:n]], axis=-1)
