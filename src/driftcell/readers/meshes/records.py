"""Lists of cells in which each record states its own type, and so its length."""

from __future__ import annotations

from driftcell.base.arrays import Indices


def alike_records(numbers: Indices, length: int, header: slice) -> Indices:
    """The record that starts `numbers`, and those straight after it that have the same header, as rows."""
    if not 0 < length <= len(numbers):
        raise ValueError("a list of cells ends within a cell")
    rows = numbers[: len(numbers) // length * length].reshape(-1, length)
    count = 1
    while count < len(rows):  # in growing steps, so that a short run costs little
        other = (rows[count : 8 * count, header] != rows[0, header]).any(axis=1)
        if other.any():
            return rows[: count + other.argmax()]
        count *= 8
    return rows
