"""Checkpoints of earlier releases still resume. effective_diffusion.json has what their runs gave."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import driftcell
from support import run

STORED = Path(__file__).with_name("version-1")
EXPECTED = json.loads((STORED / "effective_diffusion.json").read_text())


def value_on_mesh(result):
    """For an image, those runs gave the upper bound."""
    return result.get("upper_bound", result["effective_diffusion"])


@pytest.mark.parametrize("name", EXPECTED)
def test_version_1_checkpoints_are_restored(tmp_path, name):
    folder = shutil.copytree(STORED / name, tmp_path / "out")
    case = driftcell.Case(folder / "case.yaml", **({"form": "nondivergence"} if name == "cordes" else {}))
    result = driftcell.solve(case, output=folder, resume=True, estimate=False)
    assert len(result.solves) >= 2
    assert all(solve["restored"] for solve in result.solves)
    np.testing.assert_allclose(value_on_mesh(result.to_dict()), EXPECTED[name], atol=1e-9)


@pytest.mark.parametrize("name", ["image", "mesh-file", "fourier", "fitted"])
def test_version_1_checkpoints_are_restored_on_other_ranks(tmp_path, name):
    folder = shutil.copytree(STORED / name, tmp_path / "out")
    result = run(folder / "case.yaml", folder, "--resume", "--no-estimate", ranks=3)
    assert all(solve["restored"] for solve in result["solves"])
    np.testing.assert_allclose(value_on_mesh(result), EXPECTED[name], atol=1e-9)
