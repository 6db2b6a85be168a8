"""The coefficients of a case, as expressions on its cell."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.formulas.derivative import derivative
from driftcell.formulas.expression import (
    ONE,
    ZERO,
    Expression,
    Matrix,
    Vector,
    apply,
    axes_of,
    constant,
    coordinate,
    dot,
    entries,
    evaluate,
    in_material,
    substituted,
    total,
)
from driftcell.model.axes import Axis, Continuous, States, Time, Variable
from driftcell.model.unit_cell import UnitCell, scattered_points

_INSTANT = 0.3183  # of a period, and unlikely to be a switch


@dataclass(frozen=True)
class Material:
    """The coefficients in one part of the cell, and what the schemes derive from them."""

    key: str  # what to put before a key in messages
    domain: UnitCell  # as in `Model`
    divergence_form: bool
    diffusion: Matrix
    drift: Vector
    potential: Expression
    diffusion_name: str = "diffusion"  # or noise, if the case gave that
    fills_cell: bool = False  # otherwise its formulas need only hold in a part of it
    shares_drift: bool = False  # the case gives one for all materials
    changes_time: bool = False  # its `pace` is taken out of the diffusion: see time_change.py

    @property
    def diffusion_key(self) -> str:
        return self.key + self.diffusion_name

    @property
    def drift_key(self) -> str:
        return "drift" if self.shares_drift else f"{self.key}drift"

    @property
    def is_still(self) -> bool:
        """Whether nothing moves in it, as in a section for a bound state."""
        return all(entry is ZERO for entry in (*entries(self.diffusion), *self.drift))

    @cached_property
    def is_separable(self) -> bool:
        """Whether A is diagonal, and each entry depends on its own coordinate alone or not at all."""
        if not self.fills_cell or self.domain.lattice:
            return False
        return all(
            (a.axes == {i} or i not in a.axes) if i == j else a is ZERO
            for i, row in enumerate(self.diffusion)
            for j, a in enumerate(row)
        )

    @cached_property
    def pace(self) -> Expression:
        """The scalar factor that a change of time takes out of the diffusion. It is steady."""
        if self.is_separable:
            return math.prod((row[i] for i, row in enumerate(self.diffusion) if i in row[i].axes), start=ONE)
        middle = self.domain.points(_INSTANT)
        further = range(len(self.diffusion), self.domain.dimension)
        return substituted(self.diffusion[0][0], {coordinate(k): constant(middle[k]) for k in further})

    @cached_property
    def differentiated(self) -> Matrix:
        """What the regular scheme differentiates in the nondivergence form: A, or A over its pace."""
        if not self.changes_time:
            return self.diffusion
        exact = {ZERO: ZERO, self.pace: ONE}
        return tuple(tuple(exact.get(a, a / self.pace) for a in row) for row in self.diffusion)

    @cached_property
    def diffusion_divergence(self) -> Vector:
        return self._divergence(self.diffusion)

    @cached_property
    def diffusion_along_edges(self) -> Matrix:
        """The diffusion matrix of the cell's own coordinates."""
        columns = zip(*map(self.domain.along_edges, self.diffusion), strict=True)
        return tuple(map(self.domain.along_edges, columns))

    @cached_property
    def velocity(self) -> Vector:
        """The drift v of the divergence form, without the potential's part."""
        if self.divergence_form or (self.changes_time and self.is_separable):
            return self.drift
        factor = self.pace if self.changes_time else ONE
        return tuple(b - factor * div for b, div in zip(self.drift, self._divergence(self.differentiated), strict=True))

    @cached_property
    def full_drift(self) -> Vector:
        """The drift b of the nondivergence form, with the potential's part."""
        force = [-slope for slope in self.domain.gradient(self.potential)]
        spurious = self.diffusion_divergence if self.divergence_form else [ZERO] * len(force)
        return tuple(
            b + div + dot(row, force) for b, div, row in zip(self.drift, spurious, self.diffusion, strict=True)
        )

    @cached_property
    def gamma(self) -> Expression:
        """Cordes' factor, with lengths in units of the longest side so that it has no choice of units."""
        A, b = entries(self.diffusion), self.full_drift
        trace = total(row[i] for i, row in enumerate(self.diffusion))
        return trace / (dot(A, A) + dot(b, b) * self.domain.length**2)

    def diffusion_at(self, points: Reals) -> Reals:
        """A at points of shape (m, n), as (m, n, n)."""
        return evaluate(entries(self.diffusion), points).reshape(-1, len(self.diffusion), len(self.diffusion))

    def relative_contrast(self) -> float:
        """Roughly the greatest ratio of A to its mean, in any direction, over the least."""
        A = self.diffusion_at(scattered_points(self.domain, 2**10))
        A = A[np.isfinite(A).all(axis=(1, 2))]
        whitening = np.linalg.inv(np.linalg.cholesky(A.mean(axis=0)))
        ratios = np.linalg.eigvalsh(whitening @ A @ whitening.T)
        return float(ratios.max() / max(ratios.min(), 1e-16))

    def _divergence(self, matrix: Matrix) -> Vector:
        return tuple(total(self.domain.gradient(a)[j] for j, a in enumerate(row)) for row in matrix)


@dataclass(frozen=True)
class Model:
    """The materials of a cell, in the order of the case; None is solid. Formulas alone make one material."""

    unit_cell: UnitCell
    divergence_form: bool
    materials: Sequence[Material | None]
    potential: Expression
    source: Vector | None
    ceiling: float = 200.0  # kT above its least value, at which the potential is as good as a wall
    solid: Expression = ZERO  # a test; the mesh leaves out where it holds
    further: tuple[Axis, ...] = ()  # the axes after those of space: the variables, then time if anything depends on it
    moving_potential: Expression = ZERO  # the terms that depend on time. They are in the drift, and not in `potential`
    others: tuple[tuple[str, Expression], ...] = ()  # of a section: the coefficients of the variables, after their keys
    has_flow: bool = False  # Stokes flow through the pores is asked for
    flow_velocity: tuple[float, ...] = ()  # its mean over the pores, if it is added to the drift

    @property
    def domain(self) -> UnitCell:
        """The cell with the further axes, on which the coefficients are examined."""
        return self.unit_cell.extended(self.further)

    @property
    def variables(self) -> dict[int, Variable]:
        """By their indices among the axes of the domain."""
        further = enumerate(self.further, self.unit_cell.dimension)
        return {k: axis for k, axis in further if isinstance(axis, Variable)}

    @property
    def continuous_variables(self) -> dict[int, Continuous]:
        return {k: axis for k, axis in self.variables.items() if isinstance(axis, Continuous)}

    @cached_property
    def other_coefficients(self) -> list[tuple[str, Expression]]:
        """Those that do not act in space, after their keys. Each is listed once."""
        of_variables = (each for axis in self.variables.values() for each in axis.coefficients)
        return [*dict.fromkeys([*self.others, *of_variables])]

    @property
    def time_axis(self) -> int | None:
        """The index of time among the axes of the domain, if it is one."""
        return next((k for k, axis in enumerate(self.domain.axes) if isinstance(axis, Time)), None)

    @property
    def period(self) -> float | None:
        """The length of the axis of time, if there is one."""
        return next((axis.length for axis in self.further if isinstance(axis, Time)), None)

    @property
    def fluids(self) -> list[Material]:
        """The materials that the particle can enter."""
        return [material for material in self.materials if material is not None]

    @property
    def form(self) -> str:
        return "divergence" if self.divergence_form else "nondivergence"

    @property
    def has_solid(self) -> bool:
        return len(self.fluids) < len(self.materials)

    @property
    def has_drift(self) -> bool:
        """Whether there is a drift beside that of the potential."""
        return self.is_carried or any(entry is not ZERO for material in self.fluids for entry in material.drift)

    @property
    def is_carried(self) -> bool:
        """Whether the flow through the pores moves the particle. The drifts of the materials do not include it."""
        return any(self.flow_velocity)

    @property
    def is_only_carried(self) -> bool:
        """Whether no other force acts, so that the density is uniform and b̄ is the flow's mean velocity."""
        return self.is_carried and replace(self, flow_velocity=()).is_pure_diffusion

    @property
    def is_martingale(self) -> bool:
        """Whether the formulas give the position no drift, as for an Itô equation of noise alone."""
        return not (self.divergence_form or self.has_drift or self.potential.axes)

    @property
    def changes_time(self) -> bool:
        return self.fluids[0].changes_time

    @cached_property
    def reference_pace(self) -> float:
        """A typical value, with which the weight has no units."""
        paces = np.abs(evaluate([self.fluids[0].pace], scattered_points(self.domain, 64)))
        return float(next(iter(paces[(paces > 0) & (paces < math.inf)]), 1.0))

    @property
    def is_reversible(self) -> bool:
        """Whether the formulas show that the invariant measure is the weight, with no current, and steady."""
        is_at_rest = all(entry is ZERO for material in self.fluids for entry in material.velocity)
        return is_at_rest and not (self.further or self.is_carried)

    @property
    def formulas(self) -> list[Expression]:
        """Every entry of every coefficient."""
        formulas = [entry for material in self.fluids for entry in (*entries(material.diffusion), *material.drift)]
        return [*formulas, self.potential, *(self.source or ()), *(each for _, each in self.other_coefficients)]

    @property
    def axes(self) -> frozenset[int]:
        """The axes on which any coefficient, or the solid, depends."""
        return axes_of([self.solid, *self.formulas])

    @property
    def waving_axes(self) -> list[int]:
        """The axes along which a spectral basis has waves. A constant medium still needs one."""
        return sorted(self.axes.union(self.variables)) or [0]

    @property
    def is_pure_diffusion(self) -> bool:
        """Whether it is Fick's law and nothing else, so that Ā is a least energy."""
        return self.divergence_form and not (self.has_drift or self.potential.axes or self.further)

    def velocity_along(self, index: int) -> Expression:
        """The drift of a continuous variable in the divergence form, without the potential's part."""
        axis = self.continuous_variables[index]
        return axis.drift if self.divergence_form else axis.drift - derivative(axis.diffusion, index, axis.length)

    def drift_along(self, index: int) -> Expression:
        """The drift of a continuous variable in the nondivergence form, with the potential's part."""
        axis = self.continuous_variables[index]
        spurious = derivative(axis.diffusion, index, axis.length) if self.divergence_form else ZERO
        return axis.drift + spurious - axis.diffusion * derivative(self.potential, index, axis.length)

    def constant_diffusions(self) -> Reals | None:
        """A by material, and 0 in solid. None if any depends on the position."""
        if any(entry.axes for material in self.fluids for entry in entries(material.diffusion)):
            return None
        zero = [[ZERO] * self.unit_cell.dimension] * self.unit_cell.dimension
        matrices = [material.diffusion if material else zero for material in self.materials]
        return np.array([[[entry.value for entry in row] for row in matrix] for matrix in matrices], float)

    def extended(self, axis: Axis) -> Model:
        """The same coefficients, with one more axis for them to depend on."""
        return self.with_further((*self.further, axis))

    def with_further(self, further: tuple[Axis, ...]) -> Model:
        """The same coefficients in space, with these axes after it."""
        domain = self.unit_cell.extended(further)
        materials = [material and replace(material, domain=domain) for material in self.materials]
        return replace(self, materials=materials, further=further)

    def with_rates_of(self, material: Material) -> Model:
        """The same, with the rates of that material everywhere."""

        def held(axis: States) -> States:
            return replace(axis, rates=tuple(tuple(in_material(k, material.key) for k in row) for row in axis.rates))

        return self.with_further(tuple(held(axis) if isinstance(axis, States) else axis for axis in self.further))

    def in_divergence_form(self) -> Model:
        """The same coefficients, read as Fick's law."""
        materials = [material and replace(material, divergence_form=True) for material in self.materials]
        return replace(self, divergence_form=True, materials=materials)

    def with_time_change(self) -> Model:
        """The same problem, for a scheme that takes the pace out of the diffusion."""
        materials = [material and replace(material, changes_time=True) for material in self.materials]
        return replace(self, materials=materials)

    def in_pores(self, expression: Expression) -> Expression:
        """The expression with no value in the solid, where a formula need not make sense."""
        return apply("where", self.solid, math.nan, expression) if expression.axes else expression

    def material(self, index: int) -> Material:
        material = self.materials[index]
        assert material is not None, "solid has no cells"
        return material

    def boltzmann_weight(self, least_potential: float) -> Expression:
        """w = exp(−V), with V shifted and capped so that w can neither overflow nor vanish."""
        return apply("exp", -apply("min", self.potential - least_potential, self.ceiling))
