"""Galerkin's method in the product of bases, which needs neither a definite diffusion nor a positive density.

With L + kL₁ + k²L₂ for exp(−k e·x) L exp(k e·x), the drift is b̄·e = ⟨L₁1⟩, the corrector solves −Lχ = L₁1 − b̄·e
with ⟨χ⟩ = 0, and e·Āe = ⟨L₂1⟩ + ⟨L₁χ⟩. The energy of χ gives the same Ā, but its integrand has the square of a
polynomial, whose values far out along an unbounded axis mean nothing.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from driftcell.base.arrays import Reals, entry_scales
from driftcell.base.errors import SolveError
from driftcell.discrete.generator import Correctors, Frames, Generator, Level, Spectrum
from driftcell.discrete.spectral.resonance import resonant_stiffness
from driftcell.discrete.spectral.tensor.form import Form, Forms
from driftcell.discrete.spectral.tensor.pencil import TensorPencil
from driftcell.discrete.spectral.tensor.space import TensorGeometry, Tensors
from driftcell.discrete.spectral.tensor.system import Matrix, Method, TensorSystem
from driftcell.fem.space import Space
from driftcell.formulas.expression import ZERO, Expression, apply
from driftcell.linalg.solver import Solver, Task
from driftcell.model.bases import Pieces
from driftcell.model.expansion import Expansion, Points
from driftcell.model.terms import Terms, form_of, tilted, times

_ROUND_OFF = 4e-15  # of the terms of Ā, with the entries that the matrices drop
_CANCELLED = 1e-14  # what is left of a load that is constant
_SAFETY = 5  # on the effect of one more step of the solver


class TensorGenerator(Generator):
    """`measure` and the `series` are whole arrays of coefficients. The density is the weight times `measure`."""

    geometry: TensorGeometry
    has_pencil = True

    def __init__(
        self, level: Level, methods: Sequence[Method], rims: Mapping[int, Expression], before: TensorGenerator | None
    ) -> None:
        super().__init__(level)
        assert isinstance(level.vertices, Tensors)
        self.tensors, self.methods, self._forms = level.vertices, methods, Forms(level.vertices)
        self._rims = rims
        self.weight = apply("exp", -(self.model.potential - self.survey.least_potential))
        (self.terms,) = times(form_of(self.model), [self.weight])
        self.series: dict[str, Reals] = {}  # by solve
        self._steps: dict[str, Reals] = {}  # likewise, what the preconditioner makes of the last residual
        self._guesses = (before.tensors, before.series) if before else None

    @property
    def density_range(self) -> tuple[float, float]:
        """Nothing rests on its sign, and far along an unbounded axis its values are round-off."""
        return 1.0, 1.0

    @property
    def vertex_count(self) -> int:
        return self.geometry.vertex_count

    @property
    def solver_error(self) -> float:
        return self.spectrum.solver_error

    @property
    def _refined_axes(self) -> list[int]:
        return sorted({*self.geometry.refined_axes, *self.model.variables})

    @cached_property
    def pencil(self) -> TensorPencil:
        return TensorPencil(self.level, self.weight, self._forms, self._matrix, self.series, self.measure)

    def solve(self, name: str, f: Expression) -> Reals:
        load = self._forms.of({(None, None): self.weight * f})(self.tensors.one, transposed=True)
        self._solve("corrector", {name: self._balanced(load)})
        return self.series[name]

    def close(self) -> None:
        super().close()
        self._guesses = None
        vars(self).pop("_matrix", None)

    def seen_on(self, resolution: Sequence[int]) -> TensorGenerator:
        """Collective. The same solution, with its fields on at least that grid."""
        shown = copy.copy(self)
        shown.geometry = geometry = self.geometry.seen_on(resolution)
        space = Space(geometry.build(self.tensors.comm), geometry.steps)
        shown.level = replace(self.level, geometry=geometry, build_space=lambda: space)
        return shown

    def marginal(self, axis: int) -> Reals:
        """The coefficients of the distribution along one axis."""
        return self._density[tuple(slice(None) if k == axis else 0 for k in range(self._density.ndim))]

    def _mean(self, f: Expression, u: Any) -> float:
        return float(
            np.vdot(self.tensors.one if u is None else u, self._forms.of({(None, None): self.weight * f})(self.measure))
        )

    @cached_property
    def _matrix(self) -> Matrix:
        return Matrix(self._forms.of(self.terms), self.methods, is_singular=True)

    @cached_property
    def _mass(self) -> Form:
        return self._forms.of({(None, None): self.weight})

    @cached_property
    def _density(self) -> Reals:
        """Its integral with each function."""
        return self._mass(self.measure)

    @cached_property
    def _tilted(self) -> list[Form]:
        """By axis, the form of −L₁."""
        return [self._forms.of(tilted([self.terms], direction)[0]) for direction in np.eye(self.dimension)]

    def _balanced(self, load: Reals) -> Reals:
        """Less the multiple of the constant that no Lu has."""
        rest = load - np.vdot(load, self.measure) * self._mass(self.tensors.one, transposed=True)
        return rest * (np.linalg.norm(rest) > _CANCELLED * np.linalg.norm(load))

    def _solve_measure(self) -> Reals:
        """ρ is 1 plus the unknown."""
        self._solve("measure", {"measure": -self._matrix.form(self.tensors.one)})
        return self._normalised(self.series["measure"])

    def _normalised(self, unknown: Reals) -> Reals:
        rho = self.tensors.one + unknown
        return rho / self._mass(rho).flat[0]

    def _solve_correctors(self, measure: Reals) -> Correctors:
        loads = {f"corrector_{j + 1}": -form(self.tensors.one, transposed=True) for j, form in enumerate(self._tilted)}
        self._solve("corrector", {name: self._balanced(load) for name, load in loads.items()})
        drift = np.array([np.vdot(load, measure) for load in loads.values()])
        return Correctors([self.series[name] for name in loads], drift)

    def _solve(self, role: str, loads: Mapping[str, Reals]) -> None:
        space, matrix, transposed = self.tensors, self._matrix, role == "corrector"
        with (
            closing(TensorSystem(matrix, transposed, self.context)) as system,
            Solver(system, role, self.context) as solver,
        ):
            for name, load in loads.items():
                guess = None
                if self._guesses and name in self._guesses[1] and matrix.method.averaged:
                    guess = space.taken_from(self._guesses[0], self._guesses[1][name]).take(space.own)
                (own,) = solver.solve(Task(name, load.take(space.own), 0.0, guess=guess))
                residual = load.take(space.own) / matrix.size - matrix.times(own, transposed)
                self.series[name] = space.whole(own)
                self._steps[name] = space.whole(matrix.inverse(residual, transposed))

    def _energy(self, measure: Reals, correctors: list[Reals]) -> Reals:
        density, one = self._mass(measure), self.tensors.one
        centred = [chi - np.vdot(chi, density) * one for chi in correctors]
        pairings = [-form(measure) for form in self._tilted]
        carried = np.array([[np.vdot(chi, pairing) for chi in centred] for pairing in pairings])
        return self._mean_diffusion(measure) + (carried + carried.T) / 2

    def _mean_diffusion(self, measure: Reals) -> Reals:
        means = np.zeros((self.dimension,) * 2)
        for i, j in np.ndindex(means.shape):
            means[i, j] = self._forms.of({(None, None): self.terms.get((i, j), ZERO)})(measure).flat[0]
        return means

    @cached_property
    def spectrum(self) -> Spectrum:
        space, diagonal = self.tensors, np.abs(self.effective_diffusion.diagonal())
        if not diagonal.min() > 0:
            raise SolveError("the effective diffusion vanishes along an axis.")
        # Behind a barrier Ā is far smaller than its terms, and so feels their errors many times.
        drifts = zip(self._tilted, self.effective_drift, self.correctors.values, strict=True)
        terms = [
            np.linalg.norm(form(self.measure) + b * self._density) * np.linalg.norm(chi) for form, b, chi in drifts
        ]
        gain = 1 + float(((terms + np.abs(self._mean_diffusion(self.measure).diagonal())) / diagonal).max())

        # Where the short waves are damped far more than the long ones, their energy tells more than their size.
        amounts, energies_of = np.zeros(space.shape), self._matrix.form.energies
        resonant = self._resonant_stiffness()
        for chi, term, size in zip(self.correctors.values, terms, diagonal, strict=True):
            amounts += (term * _shares(chi) + energies_of(chi) + resonant * chi**2) / size
        for name in (name for name in self.series if not name.startswith(("measure", "corrector_"))):
            amounts += _shares(self.series[name]) + _shares(np.sqrt(energies_of(self.series[name])))
        energies, density_powers = {}, {}
        for k in self.geometry.refined_axes:
            density_powers[k], shares = (space.by_level(each, k) for each in (self.measure**2, _shares(self.measure)))
            if isinstance(space.bases[k], Pieces):  # where nothing diffuses, the density jumps at a break
                shares = np.sqrt(shares * space.by_level(self._paired_with_density, k))
            energies[k] = space.by_level(amounts, k) + gain * shares

        residual = max(_ROUND_OFF, *(record.residual for record in self.context.records))
        amplification = _SAFETY * (gain + self._effect_of_steps() / residual)
        beyond = {k: abs(self._mean(rim, None)) for k, rim in self._rims.items()}
        return space.comm.bcast(Spectrum(energies, density_powers, amplification, amplification * residual, beyond))

    def _resonant_stiffness(self) -> Reals | float:
        """Among time and the periodic axes that have a noise of their own."""
        model, bases, n = self.model, self.tensors.bases, self.dimension
        drift, diffusion = np.zeros((2, n + len(model.variables)))
        drift[:n], diffusion[:n] = self.effective_drift, self._mean_diffusion(self.measure).diagonal()
        for k, axis in model.continuous_variables.items():
            if axis.is_periodic:
                drift[k], diffusion[k] = self._mean(model.drift_along(k), None), self._mean(axis.diffusion, None)
        axes = [k for k in self.geometry.refined_axes if k == model.time_axis or diffusion[k] > 0]
        if len(axes) < 2:
            return 0.0
        levels = np.ix_(*(basis.levels for basis in bases))
        counts, waves = {k: 2 * int(levels[k].max()) + 1 for k in axes}, {k: levels[k] for k in axes}
        drift, diffusion = drift * (diffusion > 0), np.where(diffusion > 0, diffusion, diffusion.max())
        found = resonant_stiffness(model.domain, counts, waves, drift, diffusion)
        return 0.0 if found is None else found

    def _effect_of_steps(self) -> float:
        """How one more step of each solve would change Ā. It shows slow motions, which a residual hides."""
        diffusion, correctors = self.effective_diffusion, self.correctors.values
        stepped = [chi + self._steps[f"corrector_{j + 1}"] for j, chi in enumerate(correctors)]
        measure = self._normalised(self.series["measure"] + self._steps["measure"])
        changes = abs(self._energy(measure, correctors) - diffusion) + abs(
            self._energy(self.measure, stepped) - diffusion
        )
        return float((changes / entry_scales(diffusion)).max())

    @cached_property
    def _paired_with_density(self) -> Reals:
        """The shares of the functions whose errors multiply that of the density, by Galerkin's orthogonality.

        They are the other solutions, and for Ā the solution of −Lu = L₂1 + L₁χ − Ā.
        """
        space, shares = self.tensors, sum(_shares(u) for name, u in self.series.items() if name != "measure")
        for j, (form, chi) in enumerate(zip(self._tilted, self.correctors.values, strict=True)):
            own = self._forms.of({(None, None): self.terms.get((j, j), ZERO)})(space.one, transposed=True)
            load = self._balanced(own - form(chi, transposed=True)).take(space.own)
            shares += _shares(space.whole(self._matrix.inverse(load, transposed=True)))
        return np.asarray(shares)

    @cached_property
    def expansion(self) -> Expansion:
        space, n = self.tensors, self.dimension
        wider = Forms(space, [basis.with_jumps() for basis in space.bases])
        density = wider.of({(None, None): self.weight})(self.measure)
        fluxes: list[Terms] = [{(None, b): -c for (a, b), c in self.terms.items() if a == i} for i in range(n)]
        arrays = {
            "density": density[..., None],
            "current": np.stack([self._forms.of(terms)(self.measure) for terms in fluxes], axis=-1),
            "corrector": np.stack(self.correctors.values, axis=-1),
        }
        found = Expansion([axis.name for axis in space.unit_cell.axes], [*self.model.variables], space.bases, arrays)
        return found.centred()

    def attributes(self) -> dict[str, float | str]:
        return {"basis": "fourier", "least_potential": 0.0, "reweighted": 1, **self.expansion.attributes}

    def whole_arrays(self) -> dict[str, Reals]:
        return self.expansion.datasets

    def unknowns(self) -> dict[str, Reals]:
        return {"measure": self.expansion.density(self._vertices)}

    def fields(self) -> dict[str, Reals]:
        found, at = self.expansion, self._vertices
        return {
            "density": found.density(at),
            "current": found.current(at),
            "corrector": found.corrector(at),
            "corrector_gradient": self.model.unit_cell.cartesian_gradients(found.corrector_gradient(at), 2),
        }

    def frames(self) -> Frames | None:
        if not (steps := self.geometry.steps):
            return None
        found, times, at = self.expansion, steps.ends[:-1], self._vertices
        instants = [{**at, len(found.bases) - 1: np.full(len(at[0]), time)} for time in times]
        density, current, corrector = (
            np.stack([*map(field, instants)]) for field in (found.density, found.current, found.corrector)
        )
        return Frames(times, density, density, current, corrector)

    @property
    def _vertices(self) -> Points:
        return dict(enumerate(self.space.mesh.coordinates().T))


def _shares(series: Reals) -> Reals:
    """Of each coefficient in the sum of the squares."""
    squares = series**2
    return squares / (squares.sum() or 1)
