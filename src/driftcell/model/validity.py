"""Finding and naming a point at which the coefficients are not sound."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.base.errors import CaseError, InputError
from driftcell.formulas.expression import Expression, Vector, axes_of, entries, evaluate, has_function, nodes
from driftcell.formulas.intervals import bounds, is_dominant
from driftcell.formulas.tables import tables_in
from driftcell.model.boxes import narrow
from driftcell.model.model import Material, Model
from driftcell.model.unit_cell import IRRATIONALS, UnitCell, scattered_points

NEEDS_NOISE = (
    "A particle that has only a position needs noise in every direction, everywhere. If the noise acts through a "
    "velocity, a heading or a state, give that under the key variables, and not as an axis of the cell."
)
_SINGULAR = 1e-12  # an eigenvalue of A with a unit diagonal
_SKEW = 1e-10  # a difference between two mirrored entries, beside the trace
_GAPS = (1e-3, 1e-5, 1e-7)  # in sides, on the way to a point
_STEADY = 0.11  # the factor from one gap to the next of a square root, and of every higher power


def check_points(model: Model, material: Material, points: Reals, derived: Vector) -> None:
    """Raise CaseError for the first fault at `points`. `derived` are drifts that involve derivatives."""
    for key, subject, expressions in [
        (material.diffusion_key, "is", entries(material.diffusion)),
        ("potential", "is", (model.potential, model.moving_potential)),
        (material.drift_key, "is", material.drift),
        ("source", "is", model.source),
        (material.diffusion_key, "its derivative, or the potential's, is", derived),
    ]:
        if expressions and not (finite := np.isfinite(evaluate(expressions, points)).all(axis=1)).all():
            raise CaseError(key, f"{subject} not finite at {material.domain.point_text(points[finite.argmin()])}.")
    _check_matrix(material, points)


def check_mesh_lines(material: Material) -> None:
    """Refuse coefficients that vanish or blow up on a line or at a point, where quadrature never looks."""
    if not material.fills_cell:  # its formulas need not hold in holes or in other materials
        return
    unit_cell = material.domain
    if not _is_dominant(material):
        lowest = _lowest_points(material)
        _check_matrix(material, _beside(unit_cell, lowest, _GAPS[1]))
        points = np.concatenate([_lattice(unit_cell), lowest])
        matrices = (_diffusion(material, _beside(unit_cell, points, gap)) for gap in _GAPS)
        far, near, nearest = (np.linalg.eigvalsh(A)[:, 0] for A in matrices)
        # It must fall steadily on the way there, which a jump to a small value does not.
        if (vanishing := (far > 0) & (near < _STEADY * far) & (nearest < _STEADY * np.abs(near))).any():
            raise _singular(material, points[vanishing.argmax()], 0)
    check_poles(material)


def check_poles(material: Material, others: Iterable[tuple[str, Expression]] = ()) -> None:
    """Raises CaseError if a coefficient blows up, or one of `others`, which come after their keys."""
    coefficients = [(material.diffusion_key, entries(material.diffusion)), (material.drift_key, material.drift)]
    for key, expressions in [*coefficients, *((key, (formula,)) for key, formula in others)]:
        if axes_of(expressions) and (pole := find_pole(expressions, material.domain)) is not None:
            raise CaseError(key, f"is not finite at {material.domain.point_text(pole)}.")


def _lattice(unit_cell: UnitCell) -> Reals:
    return unit_cell.points(np.array(list(itertools.product(np.arange(5) / 4, repeat=unit_cell.dimension))))


def is_faulty(A: Sequence[Reals], cancellation: float) -> bool:
    """Whether a quick look shows that `check_points` would refuse the matrices with the flat components `A`.

    `cancellation` is the greatest ratio of a diagonal entry to its pivot. With a unit diagonal, the least eigenvalue
    is at most its inverse.
    """
    return cancellation * _SINGULAR >= 1 or _asymmetry(A) is not None


def _asymmetry(A: Sequence[Reals]) -> tuple[int, int, int] | None:
    """The flat place, row and column of an entry that differs from its mirror image, if there is one."""
    n = math.isqrt(len(A))
    for i, j in itertools.combinations(range(n), 2):
        upper, lower = A[i * n + j], A[j * n + i]
        if upper is lower or np.array_equal(upper, lower):
            continue
        if (skew := np.abs(upper - lower) > _SKEW * np.abs(sum(A[:: n + 1]))).any():
            return int(skew.argmax()), i, j
    return None


def check_symmetry(material: Material, A: Reals, points: Reals) -> None:
    """Raises CaseError unless its matrices `A` at these points are symmetric."""
    if found := _asymmetry(list(A.reshape(len(A), -1).T)):
        k, i, j = found
        raise CaseError(
            material.diffusion_key,
            f"is not symmetric at {material.domain.point_text(points[k])}: "
            f"entry ({i + 1}, {j + 1}) is {A[k, i, j]:.6g}, but ({j + 1}, {i + 1}) is {A[k, j, i]:.6g}.",
        )


def _check_matrix(material: Material, points: Reals) -> None:
    A = _diffusion(material, points)
    check_symmetry(material, A, points)
    # Judged with a unit diagonal, so that strong anisotropy along the axes is not taken for singularity.
    least = _least_eigenvalues(A, np.sqrt(np.abs(A.diagonal(axis1=1, axis2=2))).clip(1e-150))
    if least.min() <= _SINGULAR:
        k = int(least.argmin())
        raise _singular(material, points[k], np.linalg.eigvalsh(A[k])[0])


def _singular(material: Material, point: Reals, eigenvalue: float) -> InputError:
    subject = "A = σσᵀ/2 is" if material.diffusion_name == "noise" else "is"
    cure = NEEDS_NOISE
    if any(not table.stepped for table in tables_in(entries(material.diffusion)).values()):
        cure += " A spline overshoots where its data are steep: give their logarithm, or set interpolation: nearest."
    return CaseError(
        material.diffusion_key,
        f"{subject} not positive definite at {material.domain.point_text(point)}: "
        f"its smallest eigenvalue is {eigenvalue:.3g}. {cure}",
    )


def _is_dominant(material: Material) -> bool:
    """Whether bounds over the whole cell show, by Gershgorin's discs, that A is positive definite."""
    found = bounds(nodes(entries(material.diffusion)), material.domain.points(0)[None], material.domain.points(1)[None])
    return bool(np.all(is_dominant(material.diffusion, found)))


def _lowest_points(material: Material) -> Reals:
    """Local minima of A's least eigenvalue, by a pattern search from the lowest of many samples."""
    unit_cell = material.domain
    samples = scattered_points(unit_cell, 1024)
    A = _diffusion(material, samples)
    units = np.sqrt(np.abs(A.diagonal(axis1=1, axis2=2)).max(axis=0)).clip(1e-150)
    axes = axes_of(entries(material.diffusion))
    moves = np.array(list(itertools.product(*((0, -1, 1) if k in axes else (0,) for k in range(unit_cell.dimension)))))
    points = samples[np.argsort(_least_eigenvalues(A, units))[[0, 1, 3, 7, 15, 31, 63, 127]]]
    low, high = unit_cell.points(1e-10), unit_cell.points(1 - 1e-10)
    if not axes:
        return points
    for radius in 0.1 * 0.6 ** np.arange(40):
        tried = (points[:, None] + moves * radius * unit_cell.sides).clip(low, high)
        least = _least_eigenvalues(_diffusion(material, tried.reshape(-1, unit_cell.dimension)), units)
        points = tried[np.arange(len(points)), least.reshape(len(points), -1).argmin(axis=1)]
    return points


def find_pole(expressions: Sequence[Expression], unit_cell: UnitCell) -> Reals | None:
    """A point towards which one of `expressions` grows steadily."""
    points = lattice = _lattice(unit_cell)
    if not has_function(expressions):
        unbounded = narrow(expressions, unit_cell, lambda bound: bound.size > 1e300, 1e-9)
        points = np.concatenate([lattice, unit_cell.points(unbounded.centres)])
    far, near, nearest = (np.abs(evaluate(expressions, _beside(unit_cell, points, gap))).max(axis=1) for gap in _GAPS)
    growing = (far > 0) & (far < _STEADY * near) & (near < _STEADY * nearest)
    return points[growing.argmax()] if growing.any() else None


def _beside(unit_cell: UnitCell, points: Reals, gap: float) -> Reals:
    """Points a little way from `points`, towards the middle of the cell and along no mesh line."""
    inward = np.where(unit_cell.places(points) < 0.9, 1, -1)
    return points + gap * inward * IRRATIONALS[: unit_cell.dimension] * unit_cell.sides


def _least_eigenvalues(A: Reals, units: Reals) -> Reals:
    """Those of the matrices whose rows and columns are divided by `units`, which are by axis, or by point and axis."""
    with np.errstate(over="ignore"):
        return np.linalg.eigvalsh((A / units[..., :, None] / units[..., None, :]).clip(-1e100, 1e100))[:, 0]


def _diffusion(material: Material, points: Reals) -> Reals:
    """A at the points, with the identity where it is not finite, which is a fault of another name."""
    A = material.diffusion_at(points)
    return np.where((np.abs(A) < 1e300).all(axis=(1, 2), keepdims=True), A, np.eye(A.shape[1]))
