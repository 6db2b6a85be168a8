"""The mean of a function f along a path, and the limit of t times the variance of its average over a time t."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.base.errors import CaseError
from driftcell.case.compute import OBSERVABLES
from driftcell.discrete.generator import Generator
from driftcell.quantities.quantity import Quantity
from driftcell.quantities.value import Value

_NO_VARIANCE = 1e-9  # of ⟨f²⟩ times the time to cross the cell. Only what is the same on every path has less


class Observables(Quantity):
    name = "observables"

    @property
    def is_asked(self) -> bool:
        return bool(self.asked.observables)

    def compute(self, generator: Generator) -> dict[str, Value]:
        """With −Lu = f − ⟨f⟩, the variance is 2⟨(f − ⟨f⟩)u⟩."""
        formulas, values = dict(generator.level.given.others), {}
        has_variance = self.problem.discretisation.method != "cordes"
        diffusion = float(np.abs(generator.effective_diffusion).max()) + generator.survey.diffusion_size
        for name in self.asked.observables:
            f = formulas[OBSERVABLES + name]
            if not math.isfinite(mean := generator.mean(f)):
                raise CaseError(OBSERVABLES + name, "it is not finite everywhere in the cell.")
            square = abs(generator.mean((f - mean) ** 2))
            values[f"{name}.mean"] = Value.signed(mean, math.sqrt(square), share=0.1)
            if has_variance and f.axes <= {generator.model.time_axis}:  # the same on every path
                values[f"{name}.variance"] = Value(np.array(0.0), proven_error=0.0)
            elif has_variance:
                variance = 2 * generator.mean(f - mean, generator.solve(f"observable_{name}", f - mean))
                natural = (square + mean**2) * generator.model.unit_cell.length**2 / diffusion
                values[f"{name}.variance"] = replace(Value.signed(variance, natural, _NO_VARIANCE), reach=0.0)
        if not has_variance:
            text = "The observables have no variances, since the Cordes scheme has no generator to solve with."
            generator.context.diagnostics.append(Diagnostic(Code.NO_VARIANCE, text))
        return values
