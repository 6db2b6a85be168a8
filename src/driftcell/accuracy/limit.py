"""What an estimator makes of its samples: the best values, and their errors."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.quantities.effective_diffusion import EffectiveDiffusion
from driftcell.quantities.effective_drift import EffectiveDrift
from driftcell.quantities.value import Value

LEAD = EffectiveDiffusion.name
MARGIN = 1.25  # on the distance from a better value, which would otherwise be the error to the last digit


@dataclass(frozen=True)
class Limit:
    values: Mapping[str, Value]  # by the names of their quantities
    error: float | None = None  # of Ā: relative, and by entry
    errors: Mapping[str, float] = field(default_factory=dict)  # of the others, as lengths. Infinite if left out
    order: float | None = None  # observed on the meshes themselves
    extrapolated: bool = False
    noise: float = 0.0  # the part of `error` that is the solver's
    porosity: float | None = None  # extrapolated like the values, where the walls move with the mesh

    @classmethod
    def exact(cls, values: Mapping[str, Value], noise: float = 0.0) -> Limit:
        """Where the mesh adds no error to that of the solver."""
        return cls(values, noise, {name: noise * values[name].scale for name in settling(values)}, noise=noise)

    @property
    def diffusion(self) -> Reals:
        return self.values[LEAD].array

    def error_of(self, name: str) -> float | None:
        """Absolute, for a value other than Ā. None if it is not known."""
        value = self.values[name]
        if value.proven_error is not None:
            return value.proven_error
        if self.error is None:  # its natural sizes are those of Ā, and as worthless
            return None
        return known(value.widened(self.errors.get(name, math.inf) + value.own_error))

    @property
    def relative_errors(self) -> dict[str, float]:
        """Of all values, with Ā first. A tolerance applies to each. Infinite if it is not known."""
        found = {LEAD: math.inf if self.error is None else self.error}
        for name, value in others(self.values).items():
            error = self.error_of(name)
            found[name] = math.inf if error is None else value.relative(error)
        return found

    @property
    def stated_errors(self) -> dict[str, float | None]:
        """The key `errors` of a result. A quantity with several parts has the greatest of their errors."""
        worst: dict[str, float] = {}
        for path, error in self.relative_errors.items():
            if (name := path.partition(".")[0]) != LEAD:
                worst[name] = max(worst.get(name, 0.0), error)
        return {name: known(error) for name, error in worst.items()}

    @property
    def absolute_errors(self) -> dict[str, Any]:
        """By the paths of the further quantities: the error of each entry, or None if it is not known."""
        errors = {path: self.error_of(path) for path in others(self.values) if path != EffectiveDrift.name}
        return {
            path: None
            if error is None
            else (error / self.values[path].scaled(np.ones_like(self.values[path].array))).tolist()
            for path, error in errors.items()
        }

    @property
    def worst_error(self) -> float:
        return max(self.relative_errors.values())


def others(values: Mapping[str, Value]) -> dict[str, Value]:
    """All but Ā."""
    return {name: value for name, value in values.items() if name != LEAD}


def settling(values: Mapping[str, Value]) -> list[str]:
    """The names of those, besides Ā, whose errors only other levels can show."""
    return [name for name, value in others(values).items() if value.proven_error is None]


def known(error: float) -> float | None:
    return error if error < math.inf else None
