"""The effective diffusion Ā. It leads the other quantities: the estimators take the order of convergence from it."""

from __future__ import annotations

import numpy as np

from driftcell.base.bracket import central_value, largest_error
from driftcell.discrete.generator import Generator
from driftcell.quantities.quantity import Quantity
from driftcell.quantities.value import Tensor, Value


class EffectiveDiffusion(Quantity):
    name, loosest_rtol = "effective_diffusion", 1.0

    def compute(self, generator: Generator) -> Value:
        """Between two bounds, it is their central value."""
        bounds = generator.bounds
        if bounds is None or bounds.lower is None:
            return Tensor(generator.effective_diffusion)
        central = central_value(np.array(bounds.lower_diagonal), bounds.upper)
        return Tensor(central, proven_error=largest_error(central, bounds.lower, bounds.upper))
