"""A table shows the digits that hold, and says only what helps."""

import re
from decimal import Decimal

import numpy as np
import pytest

import driftcell
from driftcell.base.memory import shortage_text, size_text
from driftcell.results.tables.digits import matrix_entries, number


@pytest.mark.parametrize(
    ("value", "size", "error", "text"),
    [
        (1.23456, 1.0, 3e-4, "1.235"),
        (-1e-17, 1.0, 3e-4, "0.000"),
        (1.23456e-9, 1e-9, 3e-3, "1.23e-09"),
        (-2e-12, 1e-9, 3e-3, "0"),
        (1234.0, 1234.0, 0.01, "1.23e+03"),
        (0.4, 1234.0, 0.01, "0"),
        (9996.0, 9996.0, 0.01, "1.00e+04"),
        (0.0, 0.0, 1e-8, "0"),
    ],
)
def test_only_supported_digits_are_printed(value, size, error, text):
    assert number(value, size, error) == text


def test_each_entry_has_its_own_digits():
    rng = np.random.default_rng(0)
    for _ in range(300):
        roots, error = 10 ** rng.uniform(-6, 6, 3), 10 ** rng.uniform(-9, -0.8)
        shape = np.triu(rng.choice([0, 1e-12, 0.3], (3, 3)), 1)
        matrix = (np.eye(3) + shape + shape.T) * np.outer(roots, roots)
        for (i, j), text in np.ndenumerate(matrix_entries(matrix.tolist(), error)):
            allowed = error * roots[i] * roots[j]
            assert not re.fullmatch(r"-0[.0]*|-?0[.0]*e.*", text)
            assert abs(float(text) - matrix[i, j]) <= 2.5 * allowed
            assert text == "0" or 2 * 10.0 ** Decimal(str(text)).as_tuple().exponent >= allowed
            assert i != j or float(text) > 0


def test_a_channel_is_a_line_of_the_table():
    result = driftcell.solve({"dimension": 2, "diffusion": 1, "form": "divergence", "solid": "abs(y - 0.5) > 0.3"})
    assert not result.warnings and re.search(r"^Channel +No pores lead .* along y", str(result), re.MULTILINE)


def test_no_amount_of_memory_is_absurd():
    sizes = [size_text(count) for count in (110e6, 3e9, 12.34e9, 999.9e9, 2.5e12, 4e15)]
    assert sizes == ["110 MB", "3 GB", "12.3 GB", "1 TB", "2.5 TB", "4,000 TB"]
    assert "20 GB" in shortage_text(2e10, 8e9) and not re.search(r"\d", shortage_text(1.13e19, 8e9))
