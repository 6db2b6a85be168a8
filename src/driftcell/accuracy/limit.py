"""What an estimator makes of its samples: the best values, and their errors."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from driftcell.base.arrays import Reals
from driftcell.quantities.effective_diffusion import EffectiveDiffusion
from driftcell.quantities.quantity import Value

LEAD = EffectiveDiffusion.name
MARGIN = 1.25  # on the distance from a better value, which would otherwise be the error to the last digit
USELESS = 0.7  # a relative error above which not even the size of Ā is known


@dataclass(frozen=True)
class Limit:
    values: Mapping[str, Value]  # by the names of their quantities
    error: float | None = None  # of Ā, and relative
    errors: Mapping[str, float] = field(default_factory=dict)  # of the others, and absolute. Infinite if left out
    order: float | None = None  # observed on the meshes themselves
    extrapolated: bool = False
    noise: float = 0.0  # the part of `error` that is the solver's

    @classmethod
    def exact(cls, values: Mapping[str, Value], noise: float = 0.0) -> Limit:
        """Where the mesh adds no error to that of the solver."""
        errors = {name: noise * value.scale if value.meets_tolerance else 0.0 for name, value in others(values).items()}
        return cls(values, noise, errors, noise=noise)

    @property
    def diffusion(self) -> Reals:
        return self.values[LEAD].array

    def error_of(self, name: str) -> float | None:
        """Absolute, for a value other than Ā. None if it is not known."""
        error = self.errors.get(name, math.inf)
        return error if error < math.inf else None

    @property
    def relative_errors(self) -> dict[str, float]:
        """Of all that a tolerance applies to, with Ā first."""
        found = {LEAD: math.inf if self.error is None else self.error}
        for name in settling(self.values):
            found[name] = self.values[name].relative(self.errors.get(name, math.inf))
        return found

    @property
    def worst_error(self) -> float:
        return max(self.relative_errors.values())


def others(values: Mapping[str, Value]) -> dict[str, Value]:
    """All but Ā."""
    return {name: value for name, value in values.items() if name != LEAD}


def settling(values: Mapping[str, Value]) -> list[str]:
    """The names of those, besides Ā, that must settle by themselves."""
    return [name for name, value in others(values).items() if value.meets_tolerance]


def relative(error: float, size: float, uncertainty: float) -> float | None:
    """`error` relative to the smallest true Ā that a value of norm `size` and that `uncertainty` allows."""
    return error / (size - uncertainty) if uncertainty < USELESS * size else None
