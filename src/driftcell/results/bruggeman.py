"""Bruggeman's law for samples with solid: the tortuosity is the porosity to the power 1 − a. Spheres have a = 1.5."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

Point = Mapping[str, Any]  # of sweep.json


def exponents_of(point: Point) -> list[float | None]:
    """By axis, the exponent of one sample. There is none where it is blocked, or has no solid."""
    axes = range(len(point.get("tortuosity", ())))
    return [fit["exponent"] if (fit := _fit([point], axis)) else None for axis in axes]


def bruggeman_fits(points: Sequence[Point]) -> list[dict[str, Any] | None]:
    """By axis, the fit through all the samples. The list is empty if there is none along any."""
    dimension = max((len(point.get("tortuosity", ())) for point in points), default=0)
    fits = [_fit(points, axis) for axis in range(dimension)]
    return fits if any(fits) else []


def _fit(points: Sequence[Point], axis: int) -> dict[str, Any] | None:
    """By least squares in the logarithms. It rises with each tortuosity, so their bounds give its own."""
    samples = [point for point in points if any(point.get("tortuosity", ())[axis : axis + 1]) and point["porosity"] < 1]
    samples = [sample for sample in samples if not any(sample.get("effective_drift", ()))]  # it is a law of diffusion
    if not samples:
        return None
    logs = [math.log(sample["porosity"]) for sample in samples]

    def exponent(tortuosities: Sequence[float | None]) -> float | None:
        if not all(tortuosities):
            return None
        products = (log * math.log(tortuosity or 1) for log, tortuosity in zip(logs, tortuosities, strict=True))
        return 1 - sum(products) / sum(log**2 for log in logs)

    ends = [sample["tortuosity_bounds"][axis] if "tortuosity_bounds" in sample else None for sample in samples]
    return {
        "exponent": exponent([sample["tortuosity"][axis] for sample in samples]),
        "bounds": [exponent(side) for side in zip(*ends, strict=True)] if all(ends) else None,
        "points": len(samples),
    }
