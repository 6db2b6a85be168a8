"""The meshes that a problem can be solved on besides its own. Every choice of another mesh is made here."""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.base.caller import spelt
from driftcell.base.errors import InputError
from driftcell.base.text import denominator
from driftcell.discrete.cut_cells import cut_defects, is_aligned, worst_defects
from driftcell.formulas.expression import ZERO
from driftcell.mesh.fitted.geometry import FittedGeometry
from driftcell.mesh.mesh import Geometry
from driftcell.mesh.uniform import UniformGeometry
from driftcell.model.jumps import Jumps
from driftcell.model.model import Model

_FEWEST = 3  # cells per side
_IDLE = 4  # cells along an axis on which nothing depends, and along which nothing drifts
_IDLE_SECTION = 64  # cells across all such axes together, at most
_LONGEST_PERIOD = {1: 4000, 2: 200, 3: 40, 4: 12}  # cells per side, by the number of axes that matter
_LARGEST_UNIT = 2**20  # cells of a first mesh that follows the steps of data
_HALVED_FIRST, _HALVED_LATER = 16, 32  # cells per side from which a step down halves them; fewer would not converge
_CLEARLY_FINER = 1.25  # the least ratio of resolutions whose difference in Ā stands out from chance
_FINER_RATIOS = (4, 2, 1.35)  # tried in turn, until one is cheap; the first only across layers
_ABOUT_HALF = (0.4, 0.625)  # of the resolution; one more mesh then fills the gap, and otherwise two are needed
_ONE_BETWEEN, _TWO_BETWEEN, _LEEWAY = (0.72,), (0.8, 0.64), 0.07  # their resolutions, evenly spaced in ratio
_STUDIED = 4  # meshes, by default
_UNFOLLOWED = 0.25  # of a cell: the mean distance of a jump from the faces of a mesh that ignores it
# Nested meshes tend to misplace a jump by the same amount, and so agree on a wrong value. These do not nest.
_UNRELATED = (1.45, 2, 5.3, 23, 0.85, 0.7, 0.6, 0.5)
_FIRST_FITTED = {2: 32, 3: 8}  # cells of a ladder, by the axes that matter
_FIRST_JUDGED = 4  # times as many, which is the default resolution
_FIRST_STEPS = 4  # of a ladder, from one switch to the next
_WITH_STEPS = 8  # times the unknowns of a cheap steady mesh, which a mesh with steps may have


def skewed_axes(model: Model, geometry: Geometry) -> set[int]:
    """Those that the diffusion couples between fixed ends. The solution varies along them even in a uniform medium."""
    rows = (each for material in model.fluids for each in enumerate(material.diffusion) if geometry.fixed_ends)
    return {i for i, row in rows if any(entry is not ZERO for j, entry in enumerate(row) if j != i)}


def family_of(
    geometry: Geometry, axes: Iterable[int] = (), jumps: Jumps | None = None, idle_peclet: float = 0.0
) -> MeshFamily:
    """`axes` are those on which the problem depends, by default all. `jumps` are those of its formulas.

    `idle_peclet` is the largest |v|L/A along the other axes, whose cells must follow that drift.
    """
    kind = _FittedGrids if geometry.is_fitted else _Grids if isinstance(geometry, UniformGeometry) else _Refinements
    return (_InTime if geometry.steps else kind)(geometry, axes, jumps, idle_peclet)


class MeshFamily(ABC):
    """Meshes of the shape of `own`. Lists of them run from the finest to the coarsest, unless they say otherwise."""

    has_interfaces: bool  # the meshes bring materials or walls, which no formula shows
    key: str  # what a user raises to get a finer one
    sealed_levels = 1  # that must find every axis blocked before that is believed

    def __init__(self, own: Geometry, axes: Iterable[int], jumps: Jumps | None, idle_peclet: float) -> None:
        self.own, self.jumps = own, jumps
        # Along the others the cells do not matter. Those of a mesh with interfaces always do.
        self.axes = sorted(() if self.has_interfaces else axes) or list(range(own.unit_cell.dimension))
        self._idle_cells = max(_IDLE, math.ceil(idle_peclet))

    def allow_for(self, cell_peclet: float) -> None:
        """Stretched cells slow the solver under a strong drift, so idle axes get more of them while that is cheap."""
        idle_axes = self.own.unit_cell.dimension - len(self.axes)
        most = round(_IDLE_SECTION ** (1 / max(1, idle_axes)))
        self._idle_cells = max(self._idle_cells, math.ceil(min(cell_peclet, most)))

    @abstractmethod
    def spacing(self, geometry: Geometry) -> float:
        """In units of the sides."""

    @abstractmethod
    def cuts(self, geometry: Geometry) -> bool:
        """Whether a jump of the formulas passes through its cells."""

    def is_regular(self, geometry: Geometry) -> bool:
        """Whether its error is a series in the spacing, so that it can be extrapolated."""
        return not self.cuts(geometry)

    def is_erratic(self, geometry: Geometry) -> bool:
        """Whether no finer member will be regular either, so that order 2 is the best to hope for."""
        return geometry.is_fitted and not self.is_regular(geometry)

    def is_premature(self, geometry: Geometry) -> bool:
        """Whether a ladder must go beyond that mesh, however well its values agree."""
        return False

    @abstractmethod
    def defects(self, geometry: Geometry) -> Reals | float:
        """By feature, the error in its mean from the cells that jumps cut."""

    @abstractmethod
    def chains(self, most: int) -> Iterator[list[Geometry]]:
        """Up to three meshes whose trend bounds the error of the first, the best choice first.

        Those finer than `own` have at most `most` vertices.
        """

    @abstractmethod
    def finer(self, geometry: Geometry, most: int) -> Geometry | None:
        """A clearly finer mesh of at most `most` vertices, which cuts no jump unless `geometry` does."""

    @abstractmethod
    def closer(self, following: Geometry | None) -> list[Geometry]:
        """Meshes just below `own`, for when the one `following` it in a chain was too coarse or failed."""

    @abstractmethod
    def ladder(self) -> Iterator[Geometry]:
        """Ever finer meshes, without end, for extrapolation."""

    @abstractmethod
    def series(self, resolutions: Sequence[int] | None, refinements: Sequence[int] | None) -> list[Geometry]:
        """For a convergence study, the coarsest first. Raises InputError for the kind of list that does not apply."""

    @abstractmethod
    def contrasting(self) -> list[Geometry]:
        """Finer and coarser meshes, whose results differ from that on `own` as it differs from the truth."""

    @abstractmethod
    def with_resolution(self, resolution: tuple[int, ...]) -> Geometry | None:
        """The member that has these cells along the sides, if there is one."""

    @abstractmethod
    def at_most(self, vertices: int) -> Geometry:
        """`own`, made coarser until it is that small or can be no coarser."""

    @abstractmethod
    def refined_by(self, factor: float) -> tuple[Geometry, str]:
        """A mesh whose cells are smaller than those of `own` by `factor`, and a clause on how to ask for it."""


class _Grids(MeshFamily):
    """Uniform meshes, named by their cells along the finest axis that matters."""

    has_interfaces, key = False, "the resolution"

    def spacing(self, geometry: Geometry) -> float:
        return float(math.prod(geometry.resolution[axis] for axis in self.axes) ** (-1 / len(self.axes)))

    def cuts(self, geometry: Geometry) -> bool:
        return not self._is_aligned(geometry.resolution)

    def defects(self, geometry: Geometry) -> Reals | float:
        return cut_defects(self.jumps, geometry.resolution) if self.jumps else 0.0

    def chains(self, most: int) -> Iterator[list[Geometry]]:
        """Meshes that cut no jump are preferred, since only they converge steadily."""
        own, cut = self.own, self.cuts(self.own)
        # A mesh that cuts a jump is off the trend of the others, so it is left out.
        meshes = self._descent(3, aligned=True) if cut else [own, *self._descent(2, aligned=True)]
        # Where too few coarser meshes are aligned, finer ones may be cheap.
        while self.jumps and len(meshes) < 3 and (finer := self._finer((meshes or [own])[0], most, aligned=True)):
            meshes.insert(0, finer)
        if len(meshes) == 3:
            yield meshes
        yield [own, *self._descent(2, aligned=False)]

    def finer(self, geometry: Geometry, most: int) -> Geometry | None:
        return self._finer(geometry, most, not self.cuts(geometry))

    def closer(self, following: Geometry | None) -> list[Geometry]:
        count, aligned = self._count(self.own), not self.cuts(self.own)
        has_half = following is not None and _ABOUT_HALF[0] < self._count(following) / count < _ABOUT_HALF[1]
        ratios = _ONE_BETWEEN if has_half else _TWO_BETWEEN
        meshes = (self._near(r * count, (r - _LEEWAY) * count, (r + _LEEWAY) * count, aligned) for r in ratios)
        return [mesh for mesh in meshes if mesh]

    def ladder(self) -> Iterator[Geometry]:
        """Of exactly one shape, about a quarter apart, and cutting no jump if that can be."""
        least = min(self.own.resolution[axis] for axis in self.axes)
        unit = self._unit([max(1, round(count / least)) for count in self.own.resolution])
        # Steps of four cells put faces on kinks at halves and quarters too.
        step, least = 2 if len(self.axes) == 4 else 4, min(unit[axis] for axis in self.axes)
        stride = step // least if step % least == 0 else 1
        multiple = stride * math.ceil((4 if step == 2 else 6) / (least * stride))
        while True:
            geometry = self._scaled(unit, multiple)
            assert geometry is not None
            yield geometry
            multiple += stride
            if multiple == 8 * stride:
                stride *= 2

    def series(self, resolutions: Sequence[int] | None, refinements: Sequence[int] | None) -> list[Geometry]:
        if refinements is not None:
            given, wanted = spelt("--refine", "refine"), spelt("--resolutions", "resolutions")
            raise InputError(f"{given} is for a mesh file or an image. Give {wanted}.")
        own = self.own
        if resolutions is None:
            coarser = self._descent(_STUDIED - 1, not self.cuts(own))
            coarser = coarser if len(coarser) > 1 else self._descent(_STUDIED - 1, aligned=False)
            factors = [self._count(geometry) / self._count(own) for geometry in (own, *coarser)]
            factors += [1.5, 2.0][: max(0, 3 - len(factors))]
        else:
            factors = [count / max(own.resolution) for count in resolutions]
        shapes = {tuple(max(_FEWEST, round(factor * count)) for count in own.resolution) for factor in factors}
        return list({self.spacing(mesh): mesh for mesh in map(self.with_resolution, sorted(shapes))}.values())

    def contrasting(self) -> list[Geometry]:
        counts = np.array(self.own.resolution)
        if self.jumps and not self.cuts(self.own):
            coarser = [each for each in (counts // 2, counts // 4) if each.min() > _FEWEST and self._is_aligned(each)]
            shapes = [2 * counts, *(coarser or [3 * counts])]
        else:
            shapes = [(factor * counts).astype(int) | 1 for factor in _UNRELATED]
        kept = [shape for shape in shapes if shape.min() >= _FEWEST and (shape != counts).any()]
        return [self.with_resolution(tuple(shape.tolist())) for shape in kept]

    def with_resolution(self, resolution: tuple[int, ...]) -> Geometry:
        assert isinstance(self.own, UniformGeometry)
        return self.own.with_resolution(resolution)

    def at_most(self, vertices: int) -> Geometry:
        resolution = list(self.own.resolution)
        while math.prod(resolution) > vertices:
            resolution[resolution.index(max(resolution))] = (max(resolution) + 1) // 2
        return self.with_resolution(tuple(resolution))

    def refined_by(self, factor: float) -> tuple[Geometry, str]:
        counts = [8 * math.ceil(factor * count / 8) for count in self.own.resolution]
        advice = f"a resolution of {counts[0] if len(set(counts)) == 1 else counts} should do"
        return self.with_resolution(tuple(counts)), advice

    def _unit(self, shape: list[int]) -> list[int]:
        """The resolution whose multiples make the ladder. It has the proportions of `shape` if it can."""
        units = (
            [period * count for count in candidate]
            for candidate in (shape, [1] * len(shape))
            for period in range(1, _LONGEST_PERIOD[len(self.axes)] + 1)
        )
        return next(filter(self._is_aligned, itertools.chain(units, self._units_of_data())), shape)

    def _units_of_data(self) -> Iterator[list[int]]:
        """Meshes on the steps of gridded data, which may be finer than any that is searched for."""
        if fitting := self.jumps and self.jumps.fitting:
            unit = [count * max(1, round(max(fitting) / count)) for count in fitting]  # cells of about equal sides
            for period in range(1, _LONGEST_PERIOD[4] + 1):  # formulas may add jumps of their own
                if math.prod(period * unit[axis] for axis in self.axes) <= _LARGEST_UNIT:
                    yield [period * count for count in unit]

    def _is_aligned(self, resolution: Sequence[int]) -> bool:
        return not self.jumps or is_aligned(self.jumps, resolution)

    def _count(self, geometry: Geometry) -> int:
        return max(geometry.resolution[axis] for axis in self.axes)

    def _finer(self, geometry: Geometry, most: int, aligned: bool) -> Geometry | None:
        count, ratios = self._count(geometry), _FINER_RATIOS if len(self.axes) == 1 else _FINER_RATIOS[1:]
        meshes = (
            self._near(ratio * count, _CLEARLY_FINER * count, _FINER_RATIOS[0] * count, aligned) for ratio in ratios
        )
        return next((mesh for mesh in meshes if mesh and mesh.vertex_count <= most), None)

    def _descent(self, steps: int, aligned: bool) -> list[Geometry]:
        """From `own`, each half as fine as the last, or two thirds where halving would leave too little."""
        meshes: list[Geometry] = []
        geometry = self.own
        for _ in range(steps):
            count, least = self._count(geometry), min(geometry.resolution[axis] for axis in self.axes)
            ratio = 0.5 if least >= (_HALVED_LATER if meshes else _HALVED_FIRST) else 0.66
            coarser = self._near(ratio * count, 0.3 * count, (ratio + 0.15) * count, aligned)
            if coarser is None:
                break
            meshes.append(geometry := coarser)
        return meshes

    def _near(self, count: float, low: float, high: float, aligned: bool) -> Geometry | None:
        """The mesh nearest to `count` from `low` to `high`; if `aligned`, among those that cut no jump."""
        reach = _LONGEST_PERIOD[len(self.axes)] if aligned else 2
        counts = range(math.ceil(max(low, count - reach)), math.floor(min(high, count + reach)) + 1)
        for candidate in sorted(counts, key=lambda candidate: abs(math.log(candidate / count))):
            geometry = self._scaled(self.own.resolution, candidate / self._count(self.own))
            if geometry and self._shows_error(geometry) and not (aligned and self.cuts(geometry)):
                return geometry
        return None

    def _shows_error(self, geometry: Geometry) -> bool:
        """Whether it differs from `own` everywhere. The error of a cell that both have would not show."""
        return True

    def _scaled(self, resolution: Sequence[int], factor: float) -> Geometry | None:
        counts = [round(count * factor) for count in resolution]
        if min(counts[axis] for axis in self.axes) < _FEWEST:
            return None
        idle = max(_FEWEST, min(max(counts[axis] for axis in self.axes), self._idle_cells))
        return self.with_resolution(tuple(count if axis in self.axes else idle for axis, count in enumerate(counts)))


class _FittedGrids(_Grids):
    """Their jumps are only those that they do not follow."""

    own: FittedGeometry
    sealed_levels = 3  # a coarse one may close a throat

    def is_regular(self, geometry: Geometry) -> bool:
        """Where a surface passes through the cells changes the error by about a tenth."""
        return not self.own.surfaces and super().is_regular(geometry)

    def defects(self, geometry: Geometry) -> Reals | float:
        if self.jumps and self._has_planes:
            return worst_defects(self.jumps, geometry.resolution)
        return super().defects(geometry)

    def ladder(self) -> Iterator[Geometry]:
        """Two for each halving. They are as close as the scatter of their errors makes worthwhile."""
        if not (first := self._first_count):
            yield from super().ladder()
        for count in (first * factor << doubling >> 1 for doubling in itertools.count() for factor in (2, 3)):
            geometry = self._scaled(self.own.resolution, count / self._count(self.own))
            if geometry and count % max(self.own.planes.shares) == 0:
                yield geometry

    def is_premature(self, geometry: Geometry) -> bool:
        """Coarser ones could all miss that two shapes overlap slightly."""
        return self._count(geometry) < _FIRST_JUDGED * self._first_count

    @property
    def _first_count(self) -> int:
        """Of the ladder, if surfaces cut its cells in two dimensions or more. Otherwise 0."""
        if len(self.axes) == 1 or not self.own.surfaces:
            return 0
        return max(_FIRST_FITTED[len(self.axes)], *self.own.planes.shares)

    @property
    def _has_planes(self) -> bool:
        return max(self.own.planes.shares) > 1

    def _unit(self, shape: list[int]) -> list[int]:
        if not self._has_planes:
            return super()._unit(shape)
        factor = max(
            shares // math.gcd(shares, count) for shares, count in zip(self.own.planes.shares, shape, strict=True)
        )
        return [factor * count for count in shape]

    def _is_aligned(self, resolution: Sequence[int]) -> bool:
        """Between planes the cells are not equal, so their faces meet another jump only by chance."""
        return not self.jumps if self._has_planes else super()._is_aligned(resolution)

    def _shows_error(self, geometry: Geometry) -> bool:
        cells, own = (self.own.planes.cells(mesh.resolution) for mesh in (geometry, self.own))
        return all((cells[axis] != own[axis]).all() for axis in self.axes)


class _Refinements(MeshFamily):
    """A mesh file or an image, with its edges halved any number of times."""

    has_interfaces, key = True, "mesh.refine"

    def spacing(self, geometry: Geometry) -> float:
        return 1 / max(geometry.resolution)

    def cuts(self, geometry: Geometry) -> bool:
        """Nothing says that a file follows the formulas."""
        return bool(self.jumps)

    def defects(self, geometry: Geometry) -> Reals | float:
        return _UNFOLLOWED * worst_defects(self.jumps, geometry.resolution) if self.jumps else 0.0

    def chains(self, most: int) -> Iterator[list[Geometry]]:
        yield self._descent()[:3]

    def finer(self, geometry: Geometry, most: int) -> Geometry | None:
        return finer if (finer := geometry.finer()).vertex_count <= most else None

    def closer(self, following: Geometry | None) -> list[Geometry]:
        return []

    def ladder(self) -> Iterator[Geometry]:
        geometry = self._descent()[-1]
        while True:
            yield geometry
            geometry = geometry.finer()

    def series(self, resolutions: Sequence[int] | None, refinements: Sequence[int] | None) -> list[Geometry]:
        if resolutions is not None:
            given, other = spelt("--resolutions", "resolutions"), spelt("--refine", "refine")
            raise InputError(f"{given}: the mesh comes from a file. Give {other}.")
        wanted = set(refinements or range(max(3, len(self._descent()))))
        return [mesh for refine, mesh in zip(range(max(wanted) + 1), self.ladder(), strict=False) if refine in wanted]

    def contrasting(self) -> list[Geometry]:
        finer = self.own.finer()
        return [finer, *(self._descent()[1:3] or [finer.finer()])]

    def with_resolution(self, resolution: tuple[int, ...]) -> Geometry | None:
        geometry = next(mesh for mesh in self.ladder() if sum(mesh.resolution) >= sum(resolution))
        return geometry if geometry.resolution == resolution else None

    def at_most(self, vertices: int) -> Geometry:
        meshes = self._descent()
        return next((mesh for mesh in meshes if mesh.vertex_count <= vertices), meshes[-1])

    def refined_by(self, factor: float) -> tuple[Geometry, str]:
        steps, geometry = math.ceil(math.log2(factor)), self.own
        for _ in range(steps):
            geometry = geometry.finer()
        return geometry, f"raise mesh.refine by {steps}"

    def _descent(self) -> list[Geometry]:
        """From `own` to the file as it was given."""
        meshes = [self.own]
        while coarser := meshes[-1].coarser():
            meshes.append(coarser)
        return meshes


class _InTime(MeshFamily):
    """The meshes of another family, with steps in proportion to their cells, so that both errors fall alike."""

    def __init__(self, own: Geometry, axes: Iterable[int], jumps: Jumps | None, idle_peclet: float) -> None:
        assert own.steps
        time, self._steps = own.unit_cell.dimension, own.steps
        in_space = self._moving = None
        if jumps is not None:
            in_space, self._moving = jumps.where(jumps.axes < time), jumps.where(jumps.axes == time)
            in_space = replace(
                in_space, points=in_space.points[:, :time], fitting=jumps.fitting and jumps.fitting[:time]
            )
        self._space = space = family_of(own.with_steps(None), set(axes) - {time}, in_space, idle_peclet)
        self.own, self.jumps, self.axes = own, jumps, [*space.axes, time]
        self.has_interfaces, self.key = space.has_interfaces, f"mesh.steps and {space.key}"
        self.sealed_levels = space.sealed_levels

    def allow_for(self, cell_peclet: float) -> None:
        self._space.allow_for(cell_peclet)

    def spacing(self, geometry: Geometry) -> float:
        return self._space.spacing(geometry)

    def cuts(self, geometry: Geometry) -> bool:
        return bool(self._moving) or self._space.cuts(geometry)

    def is_regular(self, geometry: Geometry) -> bool:
        return not self._moving and self._space.is_regular(geometry)

    def is_premature(self, geometry: Geometry) -> bool:
        return self._space.is_premature(geometry)

    def defects(self, geometry: Geometry) -> Reals | float:
        moving = _UNFOLLOWED * worst_defects(self._moving, geometry.counts) if self._moving else 0.0
        return self._space.defects(geometry) + moving

    def chains(self, most: int) -> Iterator[list[Geometry]]:
        for chain in self._space.chains(most):
            meshes = self._all_timed(chain)
            if all(mesh.unknowns <= max(_WITH_STEPS * most, self.own.unknowns) for mesh in meshes):
                yield meshes

    def finer(self, geometry: Geometry, most: int) -> Geometry | None:
        while finer := self._space.finer(geometry.with_steps(None), most):
            if (timed := self._timed(finer)) and timed.unknowns <= _WITH_STEPS * most:
                return timed
            most = finer.vertex_count - 1
        return None

    def closer(self, following: Geometry | None) -> list[Geometry]:
        return self._all_timed(self._space.closer(following))

    def ladder(self) -> Iterator[Geometry]:
        """The steps of the first are such that those of all others are in exact proportion."""
        meshes = self._space.ladder()
        first, second = next(meshes), next(meshes)
        unit = denominator(self.spacing(first) / self.spacing(second), 8, 1e-9) or 1
        factor = max(self._factor(first), _FIRST_STEPS * len(self._steps.counts) / len(self._steps))
        counts = tuple(unit * math.ceil(factor * count / unit - 1e-9) for count in self._steps.counts)
        for mesh in itertools.chain([first, second], meshes):
            yield mesh.with_steps(replace(self._steps, counts=counts).scaled(self.spacing(first) / self.spacing(mesh)))

    def series(self, resolutions: Sequence[int] | None, refinements: Sequence[int] | None) -> list[Geometry]:
        meshes = self._space.series(resolutions, refinements)
        if len(timed := self._all_timed(meshes)) < len(meshes) and (resolutions or refinements or len(timed) < 3):
            raise InputError(
                f"the steps go in proportion to the cells, which leaves too few for {meshes[0].label}. "
                "Raise mesh.steps."
            )
        return timed

    def contrasting(self) -> list[Geometry]:
        return self._all_timed(self._space.contrasting())

    def with_resolution(self, resolution: tuple[int, ...]) -> Geometry | None:
        mesh = self._space.with_resolution(resolution)
        return mesh and self._timed(mesh)

    def at_most(self, vertices: int) -> Geometry:
        least = 4**self.own.unit_cell.dimension
        return self._space.at_most(max(least, vertices // len(self._steps))).with_steps(self._steps)

    def refined_by(self, factor: float) -> tuple[Geometry, str]:
        mesh, advice = self._space.refined_by(factor)
        finer = self._timed(mesh) or mesh.with_steps(self._steps)
        return finer, f"with mesh.steps: {finer.counts[-1]}, {advice}"

    def _factor(self, mesh: Geometry) -> float:
        return self.spacing(self.own) / self.spacing(mesh)

    def _timed(self, mesh: Geometry) -> Geometry | None:
        steps = self._steps.scaled(self._factor(mesh))
        return mesh.with_steps(steps) if steps else None

    def _all_timed(self, meshes: Iterable[Geometry]) -> list[Geometry]:
        return [timed for mesh in meshes if (timed := self._timed(mesh))]
