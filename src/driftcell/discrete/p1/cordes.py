"""The Cordes scheme, for a diffusion that may jump anywhere.

On vector fields of mean zero, B(p, q) = ∫(∇·p) γ(A:Dq + b·q) + ½∫(Dp − Dpᵀ):(Dq − Dqᵀ).
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

from driftcell import _kernels
from driftcell.base.arrays import Reals
from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.base.errors import CaseError, InputError
from driftcell.discrete.discretisation import Request
from driftcell.discrete.generator import Correctors, Generator, Level
from driftcell.discrete.p1.cordes_system import MeanZeroSystem
from driftcell.discrete.p1.elements import Elements, walls_of
from driftcell.discrete.survey import Survey, cordes_threshold
from driftcell.fem.capacity import Footprint
from driftcell.formulas.expression import ONE, Expression, Matrix, Vector, evaluate, total
from driftcell.linalg.ladder import suits_stencils
from driftcell.linalg.operator import Adjustable
from driftcell.linalg.recipes import Regime
from driftcell.linalg.scalar import ScalarSystem
from driftcell.linalg.solver import Solver, Task
from driftcell.mesh.mesh import Geometry
from driftcell.mesh.uniform import UniformGeometry
from driftcell.model.continuity import find_break
from driftcell.model.model import Material, Model
from driftcell.model.unit_cell import scattered_points
from driftcell.parallel.collective import reduced

_BYTES_PER_VERTEX = {1: 1000, 2: 1700, 3: 3300, 4: 10000}
_STENCIL_BYTES = {1: 700, 2: 1250, 3: 2700, 4: 8500}
_OUTSIDE_CONDITION = 4  # times the iterations
_SAMPLE = 4096  # points


class CordesGenerator(Generator):
    """It has no operator L: its unknowns are a vector potential of r, and the gradients of the correctors."""

    # These come with the measure.
    _laplacian: ScalarSystem
    _operator: Adjustable
    _divergences: Reals  # [:, 0] holds ∫γ∇·q, and [:, j] holds ∫γb_j∇·q
    _normalisation: float
    _drift: Reals

    def __init__(self, level: Level) -> None:
        super().__init__(level)
        self._source: Reals | None = None
        self._source_offset = 0.0

    @property
    def density_range(self) -> tuple[float, float]:
        _, density_range = self._integrals
        return density_range

    def _mean(self, f: Expression, u: Any) -> float:
        moments = self._density_moments(self.measure, 1.0, f)
        return float(reduced(self.space.comm, moments.sum())) / self._normalisation

    def solve(self, name: str, f: Expression) -> Any:
        raise CaseError("method", f"the Cordes scheme has no generator, so it cannot solve for {name}.")

    def _solve_measure(self) -> Reals:
        space, n, length = self.space, self.dimension, self.model.unit_cell.length
        stencil = suits_stencils(Regime(), space.mesh.span, *map(self.context.options.of, ("measure", "corrector")))
        self._laplacian = ScalarSystem(space.mesh, space.laplacian(stencil), "both", Regime())
        local, loads, means = space.local_matrix(n, stencil), space.local_zeros(n + 2, n), np.zeros(n + 1)
        space.run(_kernels.cordes_system, self._terms, local.target, loads, means)
        self._operator, loads, means = space.assemble(local), space.plex.to_owners(loads), reduced(space.comm, means)
        del local
        self._operator.rescale(np.repeat(self._laplacian.scale, n))
        generator, self._divergences = loads[:, 0], loads[:, 1:]

        system = MeanZeroSystem(self._operator, self._laplacian, space.mass, transposed=False)
        with Solver(system, "measure", self.context) as solver:
            (rho,) = solver.solve(Task("measure", self._admissible(generator), length, self._centred))
            normalisation, *current = means - self._paired(rho)
            self._normalisation, self._drift = float(normalisation), np.array(current) / normalisation
            if self.model.source is not None:
                load = -np.stack([space.moments(component) for component in self.model.source], axis=1)
                size = self.survey.source_size * length**2
                (sigma,) = solver.solve(Task("source", self._admissible(load), size, self._centred))
                # Add the multiple of r that gives mean zero.
                self._source_offset = float(self._paired(sigma)[0] / normalisation)
                self._source = sigma + self._source_offset * rho
        return rho

    def _solve_correctors(self, measure: Reals) -> Correctors:
        n, divergences = self.dimension, self._divergences
        xi = np.empty((len(measure), n, n))
        system = MeanZeroSystem(self._operator, self._laplacian, self.space.mass, transposed=True)
        with Solver(system, "corrector", self.context) as solver:
            for j in range(n):
                load = self._drift[j] * divergences[:, 0] - divergences[:, j + 1]
                (xi[:, j],) = solver.solve(Task(f"corrector_{j + 1}", load, 1.0, self._centred))
        self._operator.destroy()
        del self._operator, self._divergences
        return Correctors(xi, self._drift)

    def _energy(self, measure: Reals, correctors: Reals) -> Reals:
        energy, _ = self._integrals
        return energy

    @cached_property
    def _integrals(self) -> tuple[Reals, tuple[float, float]]:
        """Ā and the range of the density, which one pass over the cells gives."""
        space, energy, extremes = self.space, np.zeros((self.dimension,) * 2), np.array([np.inf, -np.inf])

        def coefficients(index: int) -> tuple[Matrix, Expression]:
            return self.model.material(index).diffusion, self.model.material(index).gamma

        space.run(_kernels.cordes_effective, coefficients, *self._local_unknowns(), energy, extremes)
        low, high = sorted(reduced(space.comm, extremes * [-1, 1], MPI.MAX) * [-1, 1] / self._normalisation)
        return reduced(space.comm, energy) / self._normalisation, (low, high)

    def attributes(self) -> dict[str, float | str]:
        if self._source is None:
            return {"normalisation": self._normalisation}
        return {"normalisation": self._normalisation, "source_offset": self._source_offset}

    def unknowns(self) -> dict[str, Reals]:
        return {"measure": self.measure} if self._source is None else {"measure": self.measure, "source": self._source}

    def fields(self) -> dict[str, Reals]:
        space, n = self.space, self.dimension
        moments = space.local_zeros(1 + 2 * n)
        space.run(_kernels.cordes_fields, self._terms, *self._local_unknowns(), moments)
        density, current, gradients = np.split(space.plex.to_owners(moments), [1, 1 + n], axis=1)
        volumes = self._normalisation * space.mass[:, None]
        # ∫∇χ_j·∇φ = ∫ξ_j·∇φ
        tasks = [
            Task(f"corrector_potential_{j + 1}", gradients[:, j], side, self._centred)
            for j, side in enumerate(self.model.unit_cell.sides)
        ]
        with Solver(self._laplacian, "corrector", self.context) as solver:
            correctors = solver.solve(*tasks)
        fields = {
            "density": (density / volumes)[:, 0],
            "current": current / volumes,
            "corrector": np.stack(correctors, axis=1),
            "corrector_gradient": self.correctors.values,
        }
        if self._source is not None:
            fields["source_solution"] = self._density_moments(self._source, self._source_offset, ONE) / space.mass
        return fields

    def _local_unknowns(self) -> list[Reals]:
        return [self.space.plex.with_ghosts(values) for values in (self.measure, self.correctors.values)]

    def _terms(self, index: int) -> tuple[Matrix, Vector, Expression]:
        material = self.model.material(index)
        return material.diffusion, material.full_drift, material.gamma

    def _centred(self, values: Reals) -> Reals:
        return values - self.space.mean(values)

    def _admissible(self, load: Reals) -> Reals:
        """The load as test fields of mean zero see it."""
        space = self.space
        return load - np.outer(space.mass, reduced(space.comm, load.sum(axis=0)) / space.porosity)

    def _paired(self, field: Reals) -> Reals:
        """Each of the divergences, applied to `field`."""
        return reduced(self.space.comm, [np.vdot(load, field) for load in self._divergences.swapaxes(0, 1)])

    def _density_moments(self, sigma: Reals, offset: float, f: Expression) -> Reals:
        """∫fγ(offset − ∇·σ)φ."""
        space, n = self.space, self.dimension
        components = [np.ascontiguousarray(component) for component in space.plex.with_ghosts(sigma).T]
        moments = space.local_zeros()
        for block, cells, (factor,) in space.blocks(lambda k: (f * self.model.material(k).gamma,)):
            divergence = sum(space.sample(block, cells, components[i])[1 + i] for i in range(n))
            _kernels.load(cells, factor * (offset - divergence), [np.zeros(())] * n, moments)
        return space.plex.to_owners(moments)


class Cordes(Elements):
    method, has_weight, generator = "cordes", False, CordesGenerator

    @classmethod
    def objection(cls, request: Request) -> InputError | None:
        model = request.model
        if walls := walls_of(request):
            return super().objection(request) or CaseError(
                "method",
                f"cordes does not cover {walls}: its estimates hold only on the whole periodic cell. "
                "Use method: regular or auto.",
            )
        jump = request.diffusion_break
        if jump and model.divergence_form:
            return CaseError(
                "method",
                f"cordes must differentiate the diffusion of a divergence form, but it {jump.description}. "
                "Use method: regular, which is exact for jumps in this form.",
            )
        need = f"the diffusion {jump.description}" if jump else "as requested"
        if model.further:
            return CaseError(
                model.fluids[0].diffusion_key,
                f"{need}. In the nondivergence form that needs the Cordes scheme, which has no theory for a "
                "period in time. Smooth the jump, or set form: divergence if you mean Fick's law. "
                "If the formula is continuous, set method: regular.",
            )
        step = find_break([model.potential], model.unit_cell, request.geometry.resolution, [ONE])  # V is in units of kT
        if step and step.certain:
            return CaseError(
                "potential",
                f"it {step.description}, but the Cordes scheme needs its gradient ({need}). "
                "Smooth the potential, or use form: divergence with the regular scheme.",
            )
        return None

    @staticmethod
    def is_well_inside(model: Model) -> bool:
        """Whether δ is above the threshold for a drift, at some points of a cell that has one material."""
        (material,), n = model.fluids, model.unit_cell.dimension
        ratio = material.gamma * total(row[i] for i, row in enumerate(material.diffusion))
        ratios = evaluate([ratio], scattered_points(model.domain, _SAMPLE))
        return not (ratios - (n - 1) <= cordes_threshold(n)).any()

    @staticmethod
    def drift(material: Material) -> Vector:
        return material.full_drift

    def outside_theory(self, survey: Survey) -> list[Diagnostic]:
        if survey.meets_cordes_condition:
            return []
        text = (
            f"The Cordes condition fails (delta = {survey.cordes_delta:.3g}, but it must exceed "
            f"{survey.cordes_threshold:.3g}), so the theory does not cover this result."
        )
        return [Diagnostic(Code.CORDES_CONDITION, text)]

    def no_estimate(self, survey: Survey | None = None) -> str | None:
        """Where γA is small, the curl term locks the elements, and Ā stays at a wrong value over many meshes.

        Across layers along one axis of a grid, the gradients are among the elements, so nothing locks.
        """
        is_layered = isinstance(self.geometry, UniformGeometry) and len(self.model.axes) <= 1
        if is_layered or self.model.unit_cell.dimension == 1:
            return None
        if (survey := survey or self._preview) and survey.meets_cordes_condition:
            return None
        return "outside the Cordes condition, meshes can agree on a wrong value"

    def effort(self, survey: Survey) -> int:
        return self.geometry.unit_cell.dimension * (1 if survey.meets_cordes_condition else _OUTSIDE_CONDITION)

    def fitted(self) -> None:
        """Its theory needs cells of regular shape."""
        return None

    def _footprint(self, geometry: Geometry, survey: Survey | None) -> Footprint:
        dimension = geometry.unit_cell.dimension
        sizes = _STENCIL_BYTES if self._has_stencils(geometry, Regime()) else _BYTES_PER_VERTEX
        return Footprint(sizes[dimension], dimension)
