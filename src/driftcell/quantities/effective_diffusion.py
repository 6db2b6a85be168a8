"""The effective diffusion Ā. It leads the other quantities: the estimators take the order of convergence from it."""

from __future__ import annotations

import numpy as np

from driftcell.base.bracket import central_value, largest_error
from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.discrete.generator import Generator
from driftcell.quantities.quantity import Quantity, Value

_WIDE = 0.05  # an error that deserves a warning


class EffectiveDiffusion(Quantity):
    name = "effective_diffusion"

    def compute(self, generator: Generator) -> Value:
        """Between two bounds, it is their central value."""
        bounds = generator.bounds
        if bounds is None or bounds.lower is None:
            return Value(generator.effective_diffusion)
        central = central_value(np.array(bounds.lower_diagonal), bounds.upper)
        error = largest_error(central, bounds.lower, bounds.upper)
        if error > _WIDE:
            text = (
                f"The bounds leave an error of up to {error:.1%}: the voxels are coarse for this structure. "
                "Raising mesh.refine narrows the gap."
            )
            generator.context.diagnostics.append(Diagnostic(Code.WIDE_BOUNDS, text))
        return Value(central, proven_error=error)
