"""Finding and naming a point at which the coefficients are not sound."""

from __future__ import annotations

import itertools

import numpy as np

from driftcell.arrays import Reals
from driftcell.case.expression import Vector, entries, evaluate
from driftcell.case.medium import Material, Medium, point_text
from driftcell.errors import InputError

_SINGULAR = "The method needs noise in every direction, everywhere."


def check_points(medium: Medium, material: Material, points: Reals, derived: Vector = ()) -> None:
    """Raise InputError for the first fault at `points`. `derived` are drifts that involve derivatives."""
    key = f"{material.key}diffusion"
    for name, expressions in [
        (f"{key}: is", entries(material.diffusion)),
        (f"{material.key}drift: is", material.drift),
        ("potential: is", (medium.potential,)),
        ("source: is", medium.source),
        (f"{key}: its derivative, or the potential's, is", derived),
    ]:
        if expressions and not (finite := np.isfinite(evaluate(expressions, points)).all(axis=1)).all():
            raise InputError(f"{name} not finite at {point_text(points[finite.argmin()])}.")

    A = _diffusion(material, points)
    skew = np.abs(A - A.swapaxes(1, 2)) > 1e-10 * np.abs(A.trace(axis1=1, axis2=2))[:, None, None]
    if skew.any():
        k, i, j = np.argwhere(skew)[0]
        raise InputError(
            f"{key}: is not symmetric at {point_text(points[k])}: "
            f"entry ({i + 1}, {j + 1}) is {A[k, i, j]:.6g}, but ({j + 1}, {i + 1}) is {A[k, j, i]:.6g}."
        )
    # Judged with a unit diagonal, so that strong anisotropy along the axes is not taken for singularity.
    sizes = np.sqrt(np.abs(A.diagonal(axis1=1, axis2=2))).clip(1e-150)
    least = np.linalg.eigvalsh(A / sizes[:, :, None] / sizes[:, None, :])[:, 0]
    if least.min() <= 1e-12:
        k = least.argmin()
        raise InputError(
            f"{key}: is not positive definite at {point_text(points[k])}: "
            f"its smallest eigenvalue is {np.linalg.eigvalsh(A[k])[0]:.3g}. {_SINGULAR}"
        )


def check_mesh_lines(material: Material) -> None:
    """Refuse a diffusion that vanishes on simple fractions of the cell, where quadrature never looks."""
    box = material.box
    lattice = np.array(list(itertools.product(np.arange(4) / 4, repeat=box.dimension)))
    inward = np.sqrt([2.0, 3.0, 5.0, 7.0][: box.dimension])
    # It must fall steadily on the way there, which a jump to a small value does not.
    approach = [_diffusion(material, box.origin + (lattice + gap * inward) * box.sides) for gap in (1e-3, 1e-5, 1e-7)]
    far, near, nearest = (np.linalg.eigvalsh(np.nan_to_num(A, posinf=0, neginf=0))[:, 0] for A in approach)
    vanishing = (far > 0) & (near < 0.11 * far) & (nearest < 0.11 * np.abs(near))
    if vanishing.any():
        point = box.origin + lattice[vanishing.argmax()] * box.sides
        raise InputError(f"{material.key}diffusion: is not positive definite at {point_text(point)}. {_SINGULAR}")


def _diffusion(material: Material, points: Reals) -> Reals:
    n = material.box.dimension
    return evaluate(entries(material.diffusion), points).reshape(-1, n, n)
