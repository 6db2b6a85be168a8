"""The regular scheme with trigonometric polynomials for its functions, and the trapezoidal rule for its integrals.

The names are those of p1/steady.py. The correctors take the transpose of the measure's matrix, which does not need
a positive density. A further axis, such as time, is one more axis of the modes, and adds its own terms to that matrix.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import closing
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from driftcell.base.arrays import Complexes, Reals
from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.base.errors import SolveError
from driftcell.discrete.diagnostics import drive_of
from driftcell.discrete.generator import LEAST_ERROR, Correctors, Frames, Generator, Level, Spectrum
from driftcell.discrete.spectral.collocation import Collocation, as_pairs
from driftcell.discrete.spectral.modes import Modes, Terms
from driftcell.discrete.spectral.pencil import SpectralPencil
from driftcell.discrete.spectral.probe import inverse_norm
from driftcell.discrete.spectral.resonance import resonant_stiffness
from driftcell.formulas.expression import ONE, Evaluator, Expression, entries
from driftcell.linalg.recipes import DEFAULT_RTOL, Regime
from driftcell.linalg.solver import STORAGE_RESIDUAL, Solver, Task
from driftcell.model.validity import check_points
from driftcell.parallel.collective import extremes, reduced, together

_ROUND_OFF = 4e-16  # of a transform, relative to the values
_NOISE = 4  # times the round-off of storage, which is that of a load whose terms cancel
_SAFETY = 3  # on the effect of the residual of the measure, which short waves come close to
_UNEVEN = 1e4  # the greatest density over the least, beyond which this ratio says little about any error
_UNRESOLVED = 0.01  # of Ā, in the last quarter of the waves


class _Load(NamedTuple):
    """∫fφ + F·∇φ, from values at the points."""

    f: Reals
    F: list[Reals]
    cancelled: Reals | float = 0.0  # what was subtracted in f, and has left its round-off there


class SpectralGenerator(Generator):
    """`measure`, `w`, `A` and `v` are values at the points, the last two times w. The correctors are in `series`."""

    has_pencil = True

    def __init__(self, level: Level, before: SpectralGenerator | None) -> None:
        super().__init__(level)
        assert isinstance(level.vertices, Modes)
        self.modes, model, material, n = level.vertices, level.model, level.model.fluids[0], self.dimension
        self.axes = [axis for axis in self.modes.derivatives if axis < n]  # those of space that matter, and Cartesian
        self.weight = w = model.boltzmann_weight(level.survey.least_potential)
        self.w, *values = self._at_points(
            w, *(w * entry for entry in (*entries(material.diffusion), *material.velocity))
        )
        self.A, self.v = [values[i * n : (i + 1) * n] for i in range(n)], values[n * n :]
        self.series: dict[str, Complexes] = {}  # by solve
        self._guesses = (before.modes, before.series) if before else None
        self._load_norms: dict[str, float] = {}  # in the norm of the solver's residuals, which is that of an energy
        self._mean_rho = 1.0  # over the cell

    @cached_property
    def density_range(self) -> tuple[float, float]:
        return extremes(self.modes.comm, self.measure)

    @property
    def vertex_count(self) -> int:
        return self.geometry.vertex_count

    @property
    def solver_error(self) -> float:
        return max(LEAST_ERROR, self.spectrum.solver_error)

    @property
    def _refined_axes(self) -> list[int]:
        return self.modes.axes

    def _mean(self, f: Expression, u: Any) -> float:
        (values,) = self._at_points(f)
        return self.modes.mean(self.w * self.measure * values * (1.0 if u is None else self.modes.backward(u.copy())))

    def solve(self, name: str, f: Expression) -> Complexes:
        (centred,) = self._at_points(f - self.mean(f))
        self._solve_adjoint({name: _Load(self.w * centred, [np.zeros(())] * self.dimension)})
        return self.series[name]

    @cached_property
    def pencil(self) -> SpectralPencil:
        return SpectralPencil(self.level, self.weight, self.w, self.measure, self.series)

    def close(self) -> None:
        super().close()
        self._guesses = None

    def _at_points(self, *expressions: Expression) -> list[Reals]:
        modes = self.modes
        with together(modes.comm):
            values = Evaluator(expressions)(modes.points())
            if not all(np.isfinite(each).all() for each in values):
                points = np.stack(np.broadcast_arrays(*modes.points()), axis=-1).reshape(-1, modes.dimension)
                check_points(self.model, self.model.fluids[0], points, self.model.fluids[0].velocity)
        return values

    @cached_property
    def _terms(self) -> Terms:
        """Those of the measure's form."""
        terms: dict[Any, Reals] = {(i, j): self.A[i][j] for i in self.axes for j in self.axes}
        terms |= {(i, None): -self.v[i] for i in self.axes}
        for index, axis in enumerate(self.model.further, self.dimension):
            terms |= {pair: self.w * self._at_points(factor)[0] for pair, factor in axis.terms(index).items()}
        return {pair: factor for pair, factor in terms.items() if factor.ndim or factor}

    def _solve_measure(self) -> Reals:
        loads = {}
        if self.model.is_reversible:
            self.series["measure"] = np.zeros(self.modes.shape, complex)
            self.context.known("measure", as_pairs(self.series["measure"]))
        else:
            # ρ is 1 plus the unknown, and the form takes that 1 to this load.
            loads["measure"] = _Load(np.zeros(()), self.v)
        if self.model.source:
            loads["source"] = _Load(np.zeros(()), [-component for component in self._at_points(*self.model.source)])
        self._solve("measure", self._terms, loads)
        rho = 1 + self.modes.backward(self.series["measure"].copy())
        self._mean_rho = 1 / self.modes.mean(self.w * rho)
        rho *= self._mean_rho
        return rho

    def _solve_correctors(self, measure: Reals) -> Correctors:
        self.level.symptoms.check_density(*self.density_range)
        drift = np.array([self.modes.mean(component) for component in self._current()])
        loads = {
            f"corrector_{j + 1}": _Load(
                self.v[j] - drift[j] * self.w, [-entry for entry in self.A[j]], drift[j] * self.w
            )
            for j in range(self.dimension)
        }
        self._solve_adjoint(loads)
        return Correctors([self.series[name] for name in loads], drift)

    def _solve_adjoint(self, loads: Mapping[str, _Load]) -> None:
        self._solve("corrector", {(b, a): factor for (a, b), factor in self._terms.items()}, loads)

    def _solve(self, role: str, terms: Terms, loads: Mapping[str, _Load]) -> None:
        """For each load, finds the u without a constant for which the form equals it."""
        modes, survey = self.modes, self.survey
        length, least = modes.unit_cell.length, min(modes.mean(self.A[i][i]) for i in self.axes or [0])
        with closing(self._system(terms)) as system, Solver(system, role, self.context) as solver:
            noise = _NOISE + math.sqrt(survey.cell_peclet)  # a flow magnifies the round-off of a product
            ones = math.sqrt(reduced(modes.comm, (system.scale**-2).sum()))
            for name, (f, F, cancelled) in loads.items():
                moments = modes.forward(f)
                for i in (i for i in self.axes if F[i].ndim):
                    moments -= modes.derivatives[i] * modes.forward(F[i])
                load = system.load(moments)
                # The norm that the load would have if its terms did not cancel.
                squares = (f**2 + cancelled**2) * (length / math.tau) ** 2 + sum(F[i] ** 2 for i in self.axes)
                size = math.sqrt(modes.mean(squares) / least)
                # The solver measures its residuals against the load, or against more if that is near round-off.
                norm = math.sqrt(reduced(modes.comm, ((system.scale * load) ** 2).sum()))
                self._load_norms[name] = max(norm, STORAGE_RESIDUAL * noise * size / DEFAULT_RTOL)
                task = Task(name, load, max(noise * size, 1e-300) / ones, guess=self._guess(name))
                self.series[name] = solver.solve(task)[0].view(complex).reshape(modes.shape)

    def _system(self, terms: Terms) -> Collocation:
        regime = Regime(self.model.is_reversible, self.survey.cell_peclet, 0.0, self.survey.weighted_contrast)
        return Collocation(self.modes, terms, regime, self.w)

    def _guess(self, name: str) -> Reals | None:
        if self._guesses is None:
            return None
        modes, series = self._guesses
        return as_pairs(self.modes.taken_from(modes, series[name]))

    def _gradient(self, series: Complexes, axes: list[int]) -> dict[int, Reals]:
        return {i: self.modes.backward(self.modes.derivatives[i] * series) for i in axes}

    def _current(self) -> list[Reals]:
        slopes = self._gradient(self.series["measure"], self.axes)
        fluxes = (sum(row[i] * slopes[i] for i in slopes) for row in self.A)
        return [v * self.measure - self._mean_rho * flux for v, flux in zip(self.v, fluxes, strict=True)]

    @cached_property
    def _diffusion(self) -> dict[tuple[int, int], Reals]:
        """The entries of wA that do not vanish, along all axes."""
        n = self.dimension
        in_space = {(i, j): self.A[i][j] for i, j in np.ndindex(n, n) if self.A[i][j].ndim or self.A[i][j]}
        return in_space | {
            (a, b): factor for (a, b), factor in self._terms.items() if isinstance(a, int) and isinstance(b, int)
        }

    def _energy(self, measure: Reals, correctors: list[Complexes]) -> Reals:
        energy = np.zeros((self.dimension,) * 2)
        for i, j, density in self._products(correctors):
            energy[i, j] = energy[j, i] = self.modes.mean(measure * density)
        return energy

    def _products(self, correctors: list[Complexes]) -> Iterator[tuple[int, int, Reals]]:
        """For i ≤ j, these two and (e_i + ∇χ_i)·wA(e_j + ∇χ_j)."""
        axes = sorted({a for a, _ in self._diffusion})
        gradients = []  # e_j + ∇χ_j, by axis
        for j, chi in enumerate(correctors):
            slopes = self._gradient(chi, [axis for axis in axes if axis in self.modes.derivatives])
            gradients.append({axis: slopes.get(axis, 0.0) + (1 if axis == j else 0) for axis in axes})
        for j in range(self.dimension):
            flux = dict.fromkeys(axes, np.zeros(()))
            for (a, b), factor in self._diffusion.items():
                flux[a] = flux[a] + factor * gradients[j][b]
            for i in range(j + 1):
                yield i, j, np.asarray(sum(gradients[i][a] * flux[a] for a in axes))

    @cached_property
    def _energy_densities(self) -> list[Reals]:
        """Those of the diagonal of Ā, each over its entry."""
        sizes = np.abs(self.effective_diffusion.diagonal())
        return [density / sizes[j] for i, j, density in self._products(self.correctors.values) if i == j]

    @cached_property
    def spectrum(self) -> Spectrum:
        """It adds a warning to the context if the shortest waves hold much of Ā."""
        # By the name of its solve, the entry of Ā beside which each corrector is judged.
        modes, diagonal = self.modes, np.abs(self.effective_diffusion.diagonal())
        correctors = {f"corrector_{j + 1}": size for j, size in enumerate(diagonal)}
        if not diagonal.min() > 0:
            raise SolveError("the effective diffusion is not finite.")
        powers = {name: modes.multiplicity * np.abs(series) ** 2 for name, series in self.series.items()}
        stiffness = sum(
            abs(modes.mean(self.measure * self._diffusion[axis, axis])) * np.abs(derivative) ** 2
            for axis, derivative in modes.derivatives.items()
            if (axis, axis) in self._diffusion
        )
        shares = sum(powers[name] / size for name, size in correctors.items())
        energy = stiffness * shares
        energy += self._effect_of_measure(powers["measure"])
        for name in (name for name in powers if name not in ("measure", *correctors)):
            if whole := reduced(modes.comm, np.sum(stiffness * powers[name])):
                energy += stiffness * powers[name] / whole
        energies = self._by_wavenumber(energy)
        if sum(amounts[-max(1, len(amounts) // 4) :].sum() for amounts in energies.values()) > _UNRESOLVED:
            text = "There are too few Fourier points for this solution, so the result may be far off. Use more."
            self.context.diagnostics.append(Diagnostic(Code.COARSE_MESH, text))

        if (resonant := self._resonant_stiffness()) is not None:
            energies = self._by_wavenumber(energy + resonant * shares)

        contrast, gains = self.survey.weighted_contrast * self._unevenness, self._gains_by_contrast(correctors)
        if self._unevenness > _UNEVEN:
            contrast, gains = self.survey.weighted_contrast, self._gains_by_probe(correctors)
        errors = {record.name: gains.get(record.name, 0) * record.residual for record in self.context.records}
        error = math.hypot(*(errors[name] for name in correctors))
        error = errors["measure"] + error ** (2 if self.model.is_reversible else 1)  # Ā is then a least energy
        error += _ROUND_OFF * (math.sqrt(contrast) + gains["measure"])
        amplification = gains["measure"] + math.hypot(*(gains[name] for name in correctors))
        return Spectrum(energies, self._by_wavenumber(powers["measure"]), float(amplification), float(error))

    def _resonant_stiffness(self) -> Reals | None:
        modes, model = self.modes, self.model
        if model.is_reversible or len(model.further) > bool(model.period):
            return None
        diffusion = np.array([abs(modes.mean(self.measure * self.A[i][i])) for i in range(self.dimension)])
        counts = {axis: modes.resolution[axis] for axis in modes.axes}
        return resonant_stiffness(model.domain, counts, modes.wavenumbers, self.effective_drift, diffusion)

    @property
    def _unevenness(self) -> float:
        low, high = self.density_range
        return high / max(low, _ROUND_OFF * high)

    def _effect_of_measure(self, powers: Reals) -> Reals:
        """For each wave of the measure, whose amplitude has this square, about its share of Ā."""
        modes = self.modes
        if self._unevenness <= _UNEVEN:
            return self._unevenness * powers * sum(k**2 for k in modes.wavenumbers.values())
        # Ā is the mean of ρ times the energy density, so each wave of one meets that of the other.
        partners = sum(np.abs(modes.forward(density)) for density in self._energy_densities)
        return self._mean_rho * np.sqrt(modes.multiplicity * powers) * partners

    def _gains_by_contrast(self, correctors: Mapping[str, float]) -> dict[str, float]:
        """By solve, the relative error of Ā over the relative residual. `correctors` have the diagonal of Ā.

        The energy of an error is at most that of its residual, times the contrast that the scaling does not see.
        """
        contrast = self.survey.weighted_contrast * self._unevenness
        gains = {
            name: 2 * self._load_norms[name] * math.sqrt(contrast * self._mean_rho / size)
            for name, size in correctors.items()
        }
        # Under a weak force the density is nearly even, but the drift is as weak, and feels its error in full.
        gains["measure"] = _SAFETY * contrast * min(1, (self._unevenness - 1) / drive_of(self.survey))
        # Under a drift, a residual that is small for the waves along a fast axis may be all the load of a slow one.
        rates = [self.modes.mean(self._diffusion[axis, axis]) for axis in self.axes]
        if rates and not self.model.is_reversible:
            gains = {name: gain * math.sqrt(max(rates) / min(rates)) for name, gain in gains.items()}
        # A wave that the flow carries along at its own frequency is held back by the diffusion alone.
        if self.model.period:
            resonance = math.sqrt(max(1.0, self.survey.cell_peclet / math.tau))
            gains = {name: gain * resonance for name, gain in gains.items()}
        return gains

    def _gains_by_probe(self, correctors: Mapping[str, float]) -> dict[str, float]:
        """The same from the norm of the inverse matrix, which stays moderate in a single well however deep."""
        modes, survey = self.modes, self.survey
        with closing(self._system(self._terms)) as system:
            inverse, longest = inverse_norm(system, self.context), system.largest_scale
        peak = self.density_range[1] * survey.weighted_contrast
        gains = {
            name: 2 * inverse * self._load_norms[name] * math.sqrt(peak / size) for name, size in correctors.items()
        }
        # An error of ρ enters Ā through the energy densities, and b̄ through the drift.
        effect = max(math.sqrt(modes.mean(density**2)) for density in self._energy_densities)
        speed = math.sqrt(sum(modes.mean(component**2) for component in self.v))
        effect += speed * modes.unit_cell.length / max(correctors.values())
        gains["measure"] = inverse * self._load_norms["measure"] * longest * self._mean_rho * effect
        return gains

    def _by_wavenumber(self, amounts: Reals) -> dict[int, Reals]:
        modes, sums = self.modes, {}
        for axis, k in modes.wavenumbers.items():
            count = (modes.resolution[axis] + 1) // 2
            places = np.broadcast_to(np.abs(k), modes.shape).ravel()
            sums[axis] = reduced(modes.comm, np.bincount(places, amounts.ravel(), count + 1)[:count])
        return sums

    def attributes(self) -> dict[str, float | str]:
        if self.level.given is self.model:
            return {"basis": "fourier", "least_potential": self.survey.least_potential}
        return {"basis": "fourier", "least_potential": self._least_given_potential, "reweighted": 1}

    def unknowns(self) -> dict[str, Reals]:
        return self._measures(self._to_given_potential)

    def fields(self) -> dict[str, Reals]:
        modes, n, correctors = self.modes, self.dimension, self.correctors.values
        gradients = [self._at_vertices(*(modes.derivatives.get(i, 0) * chi for i in range(n))) for chi in correctors]
        weighted = self._measures(self.weight)
        fields = {
            "density": weighted["measure"],
            "current": self._at_vertices(*map(modes.forward, self._current())),
            "corrector": self._at_vertices(*correctors),
            "corrector_gradient": np.stack(gradients, axis=1),
        }
        if "source" in weighted:
            fields["source_solution"] = weighted["source"]
        return fields

    def frames(self) -> Frames | None:
        if not (steps := self.geometry.steps):
            return None
        measure = (self._at_all_times(self.series["measure"])[..., 0] + 1.0) * self._mean_rho
        return Frames(
            steps.ends[:-1],
            measure=self.space.at_vertices(self._to_given_potential) * measure,
            density=self.space.at_vertices(self.weight) * measure,
            current=self._at_all_times(*map(self.modes.forward, self._current())),
            corrector=self._at_all_times(*self.correctors.values),
        )

    def _at_vertices(self, *series: Complexes) -> Reals:
        """A column for each. With a further axis, of its mean over that."""
        steady = self.modes.wavenumbers.get(self.dimension, 0) == 0
        return self.modes.at_vertices([steady * each for each in series], self.space.mesh.vertex_ids())

    def _at_all_times(self, *series: Complexes) -> Reals:
        """(time, vertex, column)."""
        mesh, count = self.space.mesh, self.modes.resolution[-1]
        ids = np.add.outer(np.arange(count) * mesh.total, np.asarray(mesh.vertex_ids(), np.int64))
        return self.modes.at_vertices(series, ids.ravel()).reshape(*ids.shape, len(series))

    def _measures(self, weight: Expression) -> dict[str, Reals]:
        """At the vertices, `weight` times ρ and σ. That of σ has mean zero with w."""
        modes, weights = self.modes, self.space.at_vertices(weight)
        found: dict[str, Reals] = {
            "measure": weights * (self._at_vertices(self.series["measure"])[:, 0] + 1.0) * self._mean_rho
        }
        if "source" in self.series:
            mean = modes.mean(self.w * modes.backward(self.series["source"].copy()))
            found["source"] = weights * self._at_vertices(self.series["source"])[:, 0] - mean * found["measure"]
        return found

    @cached_property
    def _least_given_potential(self) -> float:
        with together(self.modes.comm):
            (values,) = Evaluator([self.level.given.potential])(self.modes.points())
        return float(reduced(self.modes.comm, values.min(initial=np.inf), MPI.MIN))

    @property
    def _to_given_potential(self) -> Expression:
        """The factor on the unknowns with which r = wρ holds for the case's own potential."""
        given = self.level.given
        return ONE if given is self.model else self.weight / given.boltzmann_weight(self._least_given_potential)
