"""A solution with variables, as the coefficients that are stored, and its values at any points."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.model.bases import Basis, Cosines, Hermite, Pieces, Waves

_KINDS = {kind.__name__: kind for kind in (Waves, Pieces, Hermite, Cosines)}
_GROUP = "expansion"
_CHUNK = 2**22  # numbers held at once

Points = Mapping[int, Reals]  # by axis, the coordinate of each point, as the cell measures it


@dataclass(frozen=True)
class Expansion:
    """Arrays have a dimension for each axis of the domain, and a last one for the components.

    An axis that the points leave out is integrated over if it is a variable, and otherwise averaged.
    """

    names: Sequence[str]  # of the axes
    variables: Sequence[int]  # their indices
    bases: Sequence[Basis]
    arrays: Mapping[str, Reals]  # density, whose bases may jump, current and corrector

    @classmethod
    def stored(cls, attributes: Mapping[str, Any], arrays: Mapping[str, Reals]) -> Expansion | None:
        """None if the run had none."""
        if "bases" not in attributes:
            return None
        axes = json.loads(attributes["bases"])
        return cls(
            [axis["name"] for axis in axes],
            [k for k, axis in enumerate(axes) if axis["is_variable"]],
            [_KINDS[axis["kind"]](**axis["basis"]) for axis in axes],
            {name: arrays[f"{_GROUP}/{name}"] for name in ("density", "current", "corrector")},
        )

    @property
    def attributes(self) -> dict[str, str]:
        axes = [
            {"name": name, "is_variable": k in self.variables, "kind": type(basis).__name__, "basis": asdict(basis)}
            for k, (name, basis) in enumerate(zip(self.names, self.bases, strict=True))
        ]
        return {"bases": json.dumps(axes)}

    @property
    def datasets(self) -> dict[str, Reals]:
        return {f"{_GROUP}/{name}": array for name, array in self.arrays.items()}

    def centred(self) -> Expansion:
        """With correctors whose means over the cell are 0, as in every other basis."""
        correctors = np.array(self.arrays["corrector"])
        correctors[self._only([])] -= self._mean_corrector({})
        return replace(self, arrays={**self.arrays, "corrector": correctors})

    def density(self, at: Points) -> Reals:
        return self._of_density(self.arrays["density"], [basis.with_jumps() for basis in self.bases], at)[:, 0]

    def current(self, at: Points) -> Reals:
        return self._of_density(self.arrays["current"], self.bases, at)

    def corrector(self, at: Points) -> Reals:
        """Its mean over the variables that are left out is taken with their joint distribution."""
        return _summed(self._mean_corrector(at), [self.bases[k].functions(at[k]) for k in sorted(at)])

    def corrector_gradient(self, at: Points) -> Reals:
        """(point, corrector, axis of space), by the coordinates of the cell."""
        means, values = self._mean_corrector(at), {k: self.bases[k].functions(at[k]) for k in sorted(at)}
        by_axis = ({**values, k: self.bases[k].slopes(at[k])} for k in range(means.shape[-1]))
        return np.stack([_summed(means, [*tables.values()]) for tables in by_axis], axis=-1)

    def _of_density(self, coefficients: Reals, bases: Sequence[Basis], at: Points) -> Reals:
        tables = [(bases[k].densities if k in self.variables else bases[k].functions)(at[k]) for k in sorted(at)]
        return _summed(coefficients[self._only([*at])], tables)

    def _mean_corrector(self, at: Points) -> Reals:
        left_out = [k for k in self.variables if k not in at]
        kept = sorted([*at, *left_out])
        correctors = self.arrays["corrector"][self._only(kept)]
        shares = self.arrays["density"][self._only(left_out)][..., 0]
        for place, k in enumerate(left_out):  # from the bases that may jump
            basis = self.bases[k]
            if (wider := basis.with_jumps()) != basis:
                shares = np.moveaxis(np.tensordot(basis.table.T @ wider.table, shares, (1, place)), 0, place)
        return np.tensordot(shares, correctors, (range(len(left_out)), [kept.index(k) for k in left_out]))

    def _only(self, axes: Sequence[int]) -> tuple[slice | int, ...]:
        return tuple(slice(None) if k in axes else 0 for k in range(len(self.bases)))


def _summed(coefficients: Reals, tables: Sequence[Reals]) -> Reals:
    """(point, component), from a table (point, function) for each dimension but the last."""
    first, *others = tables
    flat = np.reshape(coefficients, (len(coefficients), -1))
    sums, step = np.empty((len(first), coefficients.shape[-1])), math.ceil(_CHUNK / flat.shape[1])
    for chunk in (slice(start, start + step) for start in range(0, len(first), step)):
        partial = first[chunk] @ flat
        for table in others:
            partial = (table[chunk, None] @ partial.reshape(len(partial), table.shape[1], -1))[:, 0]
        sums[chunk] = partial
    return sums
