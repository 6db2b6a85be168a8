"""The axes of the materials in an Abaqus file, and the placing of its instance.

A rotation is a matrix whose columns are the turned axes.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.spatial.transform import Rotation

from driftcell.base.arrays import Reals


def orientation(options: Mapping[str, str], data: str) -> Reals | None:
    """The rotation of an *Orientation. None if it varies from place to place, or is not given by coordinates."""
    kind = options.get("SYSTEM", "RECTANGULAR").upper(), options.get("DEFINITION", "COORDINATES").upper()
    if kind != ("RECTANGULAR", "COORDINATES"):
        return None
    try:
        first, *rest = (_numbers(line) for line in data.splitlines() if line.strip())
    except ValueError:  # the name of a distribution, which has axes for each element
        return None
    a, b, origin = _padded(first, 9).reshape(3, 3)
    normal = np.cross(a - origin, b - origin)
    if not normal.any():
        return None
    axes = np.column_stack([a - origin, np.cross(normal, a - origin), normal])
    axis, degrees = _padded(rest[0] if rest else [], 2)
    return axes / np.linalg.norm(axes, axis=0) @ _about(np.eye(3)[int(axis or 1) - 1], degrees)


def placement(data: str) -> tuple[Reals, Reals]:
    """The rotation of an *Instance, and the shift that follows it. The file shifts first, and then turns."""
    shift, turn = np.zeros(3), np.zeros(7)
    for numbers in (_numbers(line.rstrip(", \t")) for line in data.splitlines() if line.strip()):
        if len(numbers) > 3:
            turn = _padded(numbers, 7)
        else:
            shift = _padded(numbers, 3)
    if not turn[6]:
        return np.eye(3), shift
    start, end = turn[:3], turn[3:6]
    rotation = _about((end - start) / np.linalg.norm(end - start), turn[6])
    return rotation, rotation @ (shift - start) + start


def _numbers(line: str) -> list[float]:
    """An empty field stands for 0."""
    return [float(field.strip() or 0) for field in line.split(",")]


def _padded(numbers: list[float], count: int) -> Reals:
    return np.array([*numbers, *[0.0] * count][:count])


def _about(direction: Reals, degrees: float) -> Reals:
    return Rotation.from_rotvec(np.radians(degrees) * direction).as_matrix().round(15)
