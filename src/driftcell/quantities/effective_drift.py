"""The effective drift b̄: the mean velocity of the particle."""

from __future__ import annotations

import numpy as np

from driftcell.discrete.generator import Generator
from driftcell.quantities.quantity import Quantity, Value


class EffectiveDrift(Quantity):
    name = "effective_drift"

    def compute(self, generator: Generator) -> Value:
        """With a period in time, as in a ratchet, the drift is a result in its own right."""
        model, diffusion = generator.model, float(np.linalg.norm(generator.effective_diffusion))
        slowest, fastest = diffusion / model.unit_cell.length, diffusion / min(model.unit_cell.sides)  # across the cell
        is_result = bool(model.further) and not generator.is_sealed
        return Value(generator.effective_drift, slowest, meets_tolerance=is_result, reach=fastest)
