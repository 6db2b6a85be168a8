import numpy as np
import pytest

from driftcell.formulas.expression import ZERO, coordinate, evaluate, opaque
from driftcell.formulas.parser import builtin_names, parse
from driftcell.model.interfaces import find_interfaces

NAMES = builtin_names(2) | {"t": coordinate(2), "f": opaque(np.sin, coordinate(0))}


def interfaces(text, solid="0"):
    return find_interfaces([parse(text, NAMES, "formula")], 2, parse(solid, NAMES, "solid"))


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("2 + sin(x) + abs(y)", 0),
        ("where(x^2 + y^2 < 0.3, 10, 1)", 1),
        ("(x < 0.3) + 2*(x >= 0.3)", 1),
        ("sign(x - 0.3) + heaviside(y - x)", 2),
        ("0.2 < x < 0.4 or not y > 0.5", 3),
        ("abs(y - 0.5) > 0.2 + 0.1*cos(x)", 2),
        ("(x - 0.5)^2 < 0.01", 2),
        ("max(abs(x - 0.5), abs(y - 0.5)) < 0.2", 4),
        ("abs(x - 0.5) + abs(y - 0.5) < 0.2", 4),
        ("sign(sin(7*x)*cos(5*y))", 2),
        ("y < 0.3 + 0.2*(x < 0.5)", 3),
        ("abs(x - 0.5)^2.5 + abs(y - 0.5)^2.5 < 0.1", 1),
        ("(x < 0.3) + (y < 0.4) > 1", 2),
        ("floor(4*x) + ceil(3*y) + round(x + y)", 3),
        ("mod(x + 0.01, 0.5) < 0.001", 2),
        ("abs(2*mod(x + y, 0.3) - 0.1) < 0.01", 2),  # it is false on both sides of the steps
        ("f < 0.5", 1),
    ],
)
def test_a_formula_jumps_only_where_a_level_set_changes_sign(text, count):
    found = interfaces(text)
    assert len(found.level_sets) == count
    points = np.linspace([0, 0.1], [1, 0.8], 20001) + 1e-7
    values = evaluate([parse(text, NAMES, "formula"), *found.level_sets], points)
    jumps, crossings = np.abs(np.diff(values[:, 0])) > 0.1, np.diff(values[:, 1:] < 0, axis=0).any(axis=1)
    assert jumps.any() == bool(count)
    assert crossings[jumps].all()


@pytest.mark.parametrize(
    ("text", "count"), [("where(x < t, 1, 2) + (y < 0.5)", 1), ("where(t < 0.5, x, y) + floor(t)", 0)]
)
def test_jumps_that_move_or_switch_have_no_level_set(text, count):
    assert len(interfaces(text).level_sets) == count


def test_the_solid_comes_first():
    assert interfaces("x < 0.5").solid is ZERO
    assert [each.axes for each in interfaces("x < 0.5", solid="y < 0.5").level_sets] == [{1}, {0}]


def test_too_many_kinks_are_left_in_one_level_set():
    assert len(interfaces(" + ".join(f"abs(x - {k}/30)" for k in range(30)) + " < 9").level_sets) == 1
