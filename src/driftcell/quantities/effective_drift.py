"""The effective drift b̄: the mean velocity of the particle."""

from __future__ import annotations

import numpy as np

from driftcell.discrete.diagnostics import drive_of
from driftcell.discrete.generator import Generator
from driftcell.linalg.recipes import DEFAULT_RTOL
from driftcell.quantities.quantity import Quantity
from driftcell.quantities.value import Value


class EffectiveDrift(Quantity):
    name, loosest_rtol = "effective_drift", 1.0

    def compute(self, generator: Generator) -> Value:
        """Its natural sizes are the speeds with which diffusion crosses the cell."""
        model, diffusion = generator.model, float(np.abs(generator.effective_diffusion).max())
        unit, reach = diffusion / model.unit_cell.length, diffusion / min(model.unit_cell.sides)
        is_one_medium = len(model.materials) == 1 and generator.pores is None
        if model.is_reversible or generator.is_sealed or (is_one_medium and model.is_martingale):
            return Value(np.zeros(generator.dimension), unit, proven_error=0.0)
        if self.problem.model.is_only_carried:  # each level scales its flow to that mean
            speed = float(np.linalg.norm(generator.effective_drift))
            return Value(generator.effective_drift, unit, proven_error=DEFAULT_RTOL * speed)
        if is_one_medium and not model.axes:  # every level is exact
            speed = float(np.linalg.norm(generator.effective_drift))
            return Value(generator.effective_drift, unit, proven_error=generator.solver_error * speed)
        if not model.further:  # a weak force has errors as weak
            reach *= drive_of(generator.survey)
        return Value(generator.effective_drift, unit, reach)
