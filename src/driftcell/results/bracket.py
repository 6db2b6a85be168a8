"""The keys that follow from the two bounds on the effective diffusion."""

from __future__ import annotations

from collections.abc import Sequence


def tortuosity_bounds(
    lower: Sequence[float], upper: Sequence[float], tortuosity: Sequence[float | None]
) -> list[list[float | None] | None]:
    """`tortuosity` is that of the diagonal `upper`, and so the low end. A lower bound of 0 leaves no high end."""
    return [
        None if least is None else [least, least * (high / low) if low > 0 else None]
        for low, high, least in zip(lower, upper, tortuosity, strict=True)
    ]
