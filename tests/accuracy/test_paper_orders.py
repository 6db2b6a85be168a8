"""The orders of convergence of the theory, fitted against the exact solutions of the paper's experiments."""

import csv
import functools
import sys

import numpy as np
import pytest

from support import EXPECTED, ROOT, execute, relative_error

PAPER = ROOT / "benchmarks" / "paper"
sys.path.append(str(PAPER))
from exact import Exact  # noqa: E402
from norms import errors, fitted_order  # noqa: E402

RESOLUTIONS = {"cut": [33, 65, 129], "aligned": [16, 32, 64]}
errors = functools.cache(errors)


@pytest.mark.parametrize("name", ["paper-a", "paper-b"])
def test_the_exact_solution_gives_the_reference_value(name):
    assert relative_error(Exact(name).effective_diffusion, EXPECTED[name]["effective_diffusion"]) < 1e-8


@pytest.mark.parametrize("kind", RESOLUTIONS)
@pytest.mark.parametrize(
    ("name", "norm", "cut", "aligned", "constant"),
    [
        ("paper-a", "r in W1,2", 1 / 2, 1, 4),
        ("paper-a", "r in W1,3", 1 / 3, 1, 5),
        ("paper-a", "r in L2", 3 / 2, 2, 1),
        ("paper-a", "r in L3", 4 / 3, 2, 1.3),
        ("paper-a", "χ in H1", 1, 1, 0.4),
        ("paper-a", "Ā", 2, 2, 0.6),
        ("paper-b", "r in L2", 1 / 2, 1, 0.5),
        ("paper-b", "ξ in H1", 1 / 2, 1, 0.7),
        ("paper-b", "Ā", 1, 2, 0.4),
    ],
)
def test_order_and_size_of_the_error(name, norm, cut, aligned, constant, kind):
    resolutions, order = RESOLUTIONS[kind], cut if kind == "cut" else aligned
    found = [errors(name, resolution)[norm] for resolution in resolutions]
    # On a cut mesh the smooth part of the error, which falls faster, still shows.
    assert order - 0.03 < fitted_order(resolutions, found) < order + (0.12 if kind == "cut" else 0.03)
    assert found[-1] < constant * resolutions[-1] ** -order


def test_one_command_draws_the_figures(tmp_path):
    done = execute([sys.executable, PAPER / "reproduce.py", "--levels", 3, "--output", tmp_path / "paper"])
    assert done.returncode == 0, done.stderr
    with (tmp_path / "paper" / "errors.csv").open(encoding="utf-8") as file:
        rows = {(r["case"], r["norm"], r["resolution"]): float(r["error"]) for r in csv.DictReader(file)}
    assert len(rows) == 9 * 2 * 3
    found = [rows[name, "Ā", resolution] for name in ("paper-a", "paper-b") for resolution in ("32", "33")]
    np.testing.assert_allclose(found, [3.62e-4, 4.78e-4, 2.17e-4, 9.72e-3], rtol=3e-3)
    assert all((tmp_path / "paper" / f"paper-{x}.png").read_bytes().startswith(b"\x89PNG") for x in "ab")
