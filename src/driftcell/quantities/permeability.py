"""The permeability K: the mean velocity over the sample is K·force/viscosity."""

from __future__ import annotations

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.discrete.generator import Generator
from driftcell.flow.correction import corrected_for_voxels
from driftcell.quantities.quantity import Quantity
from driftcell.quantities.value import Tensor, Value

_LARGE = 0.1  # an error that deserves a warning
_LEAK_SAFETY = 2.0  # on the share of the dissipation in walls that are thinner than a cell


class Permeability(Quantity):
    name, loosest_rtol = "permeability", 1.0

    @property
    def is_asked(self) -> bool:
        return self.problem.model.has_flow

    def compute(self, generator: Generator) -> Value:
        """An image needs no other mesh for its error. The grids of a formula are compared like any others."""
        flow, plain = generator.flow, plain_permeability(generator)
        assert flow and generator.pores
        if not flow.values:
            return Value(plain, proven_error=0.0 if generator.is_sealed else None)
        if generator.geometry.is_fitted:
            return Tensor(plain, own_error=flow.solver_error + _LEAK_SAFETY * float(flow.roughness.max()))
        factors, error = corrected_for_voxels(flow)
        corrected = generator.pores.confined(plain * np.sqrt(np.outer(factors, factors)))
        value = Tensor(corrected, proven_error=error + flow.solver_error)
        if (relative := value.relative(error)) > _LARGE:
            size = f"{100 * relative:.0f} %" if relative < np.inf else "larger than its value"
            text = (
                f"The error of the permeability may be {size}, since the pores or the grains are only a few voxels "
                "wide. Raising mesh.refine lowers it."
            )
            generator.context.diagnostics.append(Diagnostic(Code.LARGE_ERROR, text))
        return value


def plain_permeability(generator: Generator) -> Reals:
    """That of the grid itself."""
    assert generator.flow and generator.pores
    return generator.pores.confined(generator.flow.permeability) / generator.geometry.sample_share
