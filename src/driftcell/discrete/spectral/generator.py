"""The regular scheme with trigonometric polynomials for its functions, and the trapezoidal rule for its integrals.

The names are those of regular.py. The correctors take the transpose of the measure's matrix, which does not need
a positive density. A period in time is one more axis of the modes, which adds the term ∫φw∂ₜρ to that matrix.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np
from mpi4py import MPI

from driftcell.base.arrays import Complexes, Reals
from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.base.errors import SolveError
from driftcell.discrete.generator import CellProblem, CellSolution, Frames, Spectrum
from driftcell.discrete.p1.steady import Regular
from driftcell.discrete.spectral.collocation import Collocation, as_pairs
from driftcell.discrete.spectral.modes import Modes, Terms
from driftcell.discrete.survey import Survey
from driftcell.fem.capacity import Footprint, FourierFootprint
from driftcell.formulas.expression import ONE, Evaluator, Expression, entries
from driftcell.linalg.recipes import Regime
from driftcell.linalg.solver import Solver, Task
from driftcell.model.validity import check_points
from driftcell.parallel.collective import extremes, reduced, together
from driftcell.parallel.petsc import stage

_ROUND_OFF = 4e-16  # of a transform, relative to the values
_NOISE = 4  # times the round-off of storage, which is that of a load whose terms cancel
_UNRESOLVED = 0.01  # of Ā, in the last quarter of the waves


class Fourier(Regular):
    def footprint(self, dimension: int, survey: Survey | None, on_stencils: Callable[[Regime], bool]) -> Footprint:
        return FourierFootprint.of(dimension)

    def solve(self, cell: CellProblem) -> CellSolution:
        return _Solve(cell).run()


class _Solve:
    """`A`, `v` and `F` are values at the points, the first two times w. Derivatives run over the axes that matter."""

    def __init__(self, cell: CellProblem) -> None:
        assert isinstance(cell.vertices, Modes)
        self.cell, self.modes, self.n = cell, cell.vertices, cell.model.unit_cell.dimension
        self.axes = [axis for axis in self.modes.derivatives if axis < self.n]  # of space, and Cartesian
        model, material, n = cell.model, cell.model.fluids[0], self.n
        self.weight = w = model.boltzmann_weight(cell.survey.least_potential)
        factors = [w * entry for entry in (*entries(material.diffusion), *material.velocity)]
        with together(self.modes.comm):
            self.w, *values = Evaluator([w, *factors, *(model.source or ())])(self.modes.points())
            if not all(np.isfinite(each).all() for each in values):
                points = np.stack(np.broadcast_arrays(*self.modes.points()), axis=-1).reshape(-1, self.modes.dimension)
                check_points(model, material, points, material.velocity)
        self.A = [values[i * n : (i + 1) * n] for i in range(n)]
        self.v, self.F = values[n * n : n * n + n], values[n * n + n :]
        self.series: dict[str, Complexes] = {}  # by solve
        self.load_norms: dict[str, float] = {}  # in the norm of the solver's residuals, which is that of an energy

    def run(self) -> CellSolution:
        modes, axes = self.modes, self.axes
        terms: Terms = {(i, j): self.A[i][j] for i in axes for j in axes} | {(i, None): -self.v[i] for i in axes}
        if self.cell.model.period:
            terms = {**terms, (None, self.n): self.w}
        terms = {pair: factor for pair, factor in terms.items() if factor.ndim or factor}
        with stage("Measure"):
            loads = {} if self.cell.model.is_reversible else {"measure": self.v}
            loads |= {"source": [-component for component in self.F]} if self.F else {}
            self.series["measure"] = np.zeros(modes.shape, complex)
            if "measure" not in loads:
                self.cell.context.known("measure", as_pairs(self.series["measure"]))
            self._solve("measure", terms, {name: (np.zeros(()), flux) for name, flux in loads.items()})
            rho = 1 + modes.backward(self.series["measure"].copy())
            level = 1 / modes.mean(self.w * rho)
            rho *= level
        low, high = extremes(modes.comm, rho)
        self.cell.judge.check_density(low, high)
        drift = np.array([modes.mean(component) for component in self._current(rho, level)])
        with stage("Correctors"):
            transposed = {(b, a): factor for (a, b), factor in terms.items()}
            rows = zip(self.A, self.v, drift, strict=True)
            fluxes = [(v - mean * self.w, [-entry for entry in row]) for row, v, mean in rows]
            self._solve("corrector", transposed, {f"corrector_{j + 1}": load for j, load in enumerate(fluxes)})
        with stage("Effective"):
            effective = self._effective(rho)
        spectrum = self._spectrum(effective, rho, level, high / max(low, _ROUND_OFF * high))
        if sum(energies[-max(1, len(energies) // 4) :].sum() for energies in spectrum.energies.values()) > _UNRESOLVED:
            text = "There are too few Fourier points for this solution, so the result may be far off. Use more."
            self.cell.context.diagnostics.append(Diagnostic(Code.COARSE_MESH, text))
        ratio, constants = self._for_given_potential()
        unknowns, fields = partial(self._measures, level, ratio), partial(self._vertex_fields, rho, level)
        solution = CellSolution(effective, drift, (low, high), unknowns, constants, fields, spectrum, self._series_in)
        if steps := self.cell.geometry.steps:
            solution = replace(solution, frames=Frames(steps.ends[:-1], partial(self._frames, rho, level, ratio)))
        return solution

    def _solve(self, role: str, terms: Terms, loads: dict[str, tuple[Reals, list[Reals]]]) -> None:
        """For each load (f, F), finds the u without a constant for which the form equals ∫fφ + F·∇φ."""
        modes, survey, before = self.modes, self.cell.survey, self.cell.before
        regime = Regime(self.cell.model.is_reversible, survey.cell_peclet, 0.0, survey.weighted_contrast)
        length, least = modes.unit_cell.length, min(modes.mean(self.A[i][i]) for i in self.axes or [0])
        with (
            closing(Collocation(modes, terms, regime, self.w)) as system,
            Solver(system, role, self.cell.context) as solver,
        ):
            noise = _NOISE + math.sqrt(survey.cell_peclet)  # a flow magnifies the round-off of a product
            ones = math.sqrt(reduced(modes.comm, (system.scale**-2).sum()))
            for name, (f, F) in loads.items():
                moments = modes.forward(f)
                for i in (i for i in self.axes if F[i].ndim):
                    moments -= modes.derivatives[i] * modes.forward(F[i])
                load = system.load(moments)
                self.load_norms[name] = math.sqrt(reduced(modes.comm, ((system.scale * load) ** 2).sum()))
                # The norm that the load would have if its terms did not cancel.
                size = math.sqrt(modes.mean((f * length / math.tau) ** 2 + sum(F[i] ** 2 for i in self.axes)) / least)
                guess = as_pairs(before.series(modes, name)) if before and before.series else None
                (values,) = solver.solve(Task(name, load, max(noise * size, 1e-300) / ones, guess=guess))
                self.series[name] = values.view(complex).reshape(modes.shape)

    def _gradient(self, name: str) -> dict[int, Reals]:
        return {i: self.modes.backward(self.modes.derivatives[i] * self.series[name]) for i in self.axes}

    def _current(self, rho: Reals, level: float) -> list[Reals]:
        slopes = self._gradient("measure")
        return [
            v * rho - level * sum(row[i] * slopes[i] for i in slopes) for row, v in zip(self.A, self.v, strict=True)
        ]

    def _effective(self, rho: Reals) -> Reals:
        n, effective = self.n, np.zeros((self.n, self.n))
        slopes = [self._gradient(f"corrector_{j + 1}") for j in range(n)]
        g = [[slopes[j].get(i, 0.0) + (i == j) for i in range(n)] for j in range(n)]
        del slopes
        for j in range(n):
            flux = [rho * sum(a * g[j][k] for k, a in enumerate(row) if a.ndim or a) for row in self.A]
            for i in range(j + 1):
                effective[i, j] = effective[j, i] = self.modes.mean(np.asarray(sum(map(np.multiply, g[i], flux))))
        return effective

    def _spectrum(self, effective: Reals, rho: Reals, level: float, unevenness: float) -> Spectrum:
        """`unevenness` is the greatest ρ over the least."""
        modes, size = self.modes, float(np.linalg.norm(effective))
        if not 0 < size < math.inf:
            raise SolveError("the effective diffusion is not finite.")
        powers = {name: modes.multiplicity * np.abs(series) ** 2 for name, series in self.series.items()}
        stiffness = sum(abs(modes.mean(rho * self.A[i][i])) * np.abs(modes.derivatives[i]) ** 2 for i in self.axes)
        correctors = [name for name in powers if name.startswith("corrector")]
        energy = stiffness * sum(powers[name] for name in correctors) / size
        energy += unevenness * powers["measure"] * sum(k**2 for k in modes.wavenumbers.values())
        if "source" in powers and (whole := reduced(modes.comm, (stiffness * powers["source"]).sum())):
            energy += stiffness * powers["source"] / whole

        # The energy of an error is at most that of its residual, times the contrast that the scaling does not see.
        contrast = self.cell.survey.weighted_contrast * unevenness
        gains = {name: 2 * self.load_norms[name] * math.sqrt(contrast * level / size) for name in correctors}
        gains["measure"] = unevenness * self.cell.survey.weighted_contrast * min(1, unevenness - 1)
        errors = {record.name: gains.get(record.name, 0) * record.residual for record in self.cell.context.records}
        error = math.hypot(*(errors[name] for name in correctors))
        error = errors["measure"] + error ** (2 if self.cell.model.is_reversible else 1)  # Ā is then a least energy
        amplification = gains["measure"] + math.hypot(*(gains[name] for name in correctors))
        error += _ROUND_OFF * (math.sqrt(contrast) + gains["measure"])
        return Spectrum(
            self._by_wavenumber(energy), self._by_wavenumber(powers["measure"]), float(amplification), float(error)
        )

    def _by_wavenumber(self, amounts: Reals) -> dict[int, Reals]:
        modes, sums = self.modes, {}
        for axis, k in modes.wavenumbers.items():
            count = (modes.resolution[axis] + 1) // 2
            places = np.broadcast_to(np.abs(k), modes.shape).ravel()
            sums[axis] = reduced(modes.comm, np.bincount(places, amounts.ravel(), count + 1)[:count])
        return sums

    def _series_in(self, modes: Modes, name: str) -> Complexes:
        return modes.taken_from(self.modes, self.series[name])

    def _at_vertices(self, *series: Complexes) -> Reals:
        """A column for each. With a period, of its mean over that."""
        steady = self.modes.wavenumbers.get(self.n, 0) == 0
        return self.modes.at_vertices([steady * each for each in series], self.cell.space.mesh.vertex_ids())

    def _at_all_times(self, *series: Complexes) -> Reals:
        """(time, vertex, column)."""
        mesh, count = self.cell.space.mesh, self.modes.resolution[-1]
        ids = np.add.outer(np.arange(count) * mesh.total, np.asarray(mesh.vertex_ids(), np.int64))
        return self.modes.at_vertices(series, ids.ravel()).reshape(*ids.shape, len(series))

    def _measures(self, level: float, weight: Expression) -> dict[str, Reals]:
        """At the vertices, `weight` times ρ and σ. That of σ has mean zero with w."""
        modes, weights = self.modes, self.cell.space.at_vertices(weight)
        found: dict[str, Reals] = {"measure": weights * (self._at_vertices(self.series["measure"])[:, 0] + 1.0) * level}
        if "source" in self.series:
            mean = modes.mean(self.w * modes.backward(self.series["source"].copy()))
            found["source"] = weights * self._at_vertices(self.series["source"])[:, 0] - mean * found["measure"]
        return found

    def _for_given_potential(self) -> tuple[Expression, dict[str, float]]:
        """The factor on the unknowns, and the constants, with which r = wρ holds for the case's own potential."""
        cell = self.cell
        if cell.given is cell.model:
            return ONE, {"least_potential": cell.survey.least_potential}
        with together(self.modes.comm):
            (values,) = Evaluator([cell.given.potential])(self.modes.points())
        least = float(reduced(self.modes.comm, values.min(initial=np.inf), MPI.MIN))
        return self.weight / cell.given.boltzmann_weight(least), {"least_potential": least, "reweighted": 1}

    def _frames(self, rho: Reals, level: float, ratio: Expression) -> dict[str, Reals]:
        measure = (self._at_all_times(self.series["measure"])[..., 0] + 1.0) * level
        return {
            "measure": self.cell.space.at_vertices(ratio) * measure,
            "density": self.cell.space.at_vertices(self.weight) * measure,
            "current": self._at_all_times(*map(self.modes.forward, self._current(rho, level))),
            "corrector": self._at_all_times(*(self.series[f"corrector_{j + 1}"] for j in range(self.n))),
        }

    def _vertex_fields(self, rho: Reals, level: float) -> dict[str, Reals]:
        modes, n = self.modes, self.n
        correctors = [self.series[f"corrector_{j + 1}"] for j in range(n)]
        gradients = [self._at_vertices(*(modes.derivatives.get(i, 0) * chi for i in range(n))) for chi in correctors]
        weighted = self._measures(level, self.weight)
        return {
            "density": weighted["measure"],
            "current": self._at_vertices(*map(modes.forward, self._current(rho, level))),
            "corrector": self._at_vertices(*correctors),
            "corrector_gradient": np.stack(gradients, axis=1),
            **({"source_solution": weighted["source"]} if "source" in weighted else {}),
        }
