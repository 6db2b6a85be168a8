"""`Result` hands on the keys of result.json, which `Report` declares, and each warning has a code."""

import json
import shutil
from pathlib import Path
from typing import get_type_hints

import numpy as np
import pytest

import driftcell
from driftcell.results.report import Report

STORED = Path(__file__).with_name("version-1")
WARNED = {
    "dimension": 2,
    "diffusion": 0.01,
    "drift": ["sin(2*pi*y)", "sin(2*pi*x)"],
    "mesh": {"resolution": 8},
    "petsc": "-ksp_rtoll 1e-9",
}


def loaded_with(folder, name="regular", **keys):
    """A version 1 result in which these keys are set."""
    shutil.copytree(STORED / name, folder, dirs_exist_ok=True)
    path = folder / "result.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | keys))
    return driftcell.load(folder)


def test_every_key_is_an_attribute_and_further_quantities_are_arrays(tmp_path):
    result = loaded_with(tmp_path, skewness=[1.0, 2.0], gap=0.5, errors={"skewness": 1e-3, "gap": None})
    assert result.to_dict().keys() <= set(dir(result))
    arrays = {key for key in result.to_dict() if isinstance(getattr(result, key), np.ndarray)}
    assert arrays == {"effective_diffusion", "effective_drift", "skewness"}
    assert (result.skewness.tolist(), result.gap, result.errors["skewness"]) == ([1, 2], 0.5, 1e-3)
    with pytest.raises(AttributeError, match="Did you mean 'skewness'"):
        _ = result.skewnes


def test_a_fresh_result_has_a_code_for_each_warning(tmp_path):
    fresh = driftcell.solve(WARNED, output=tmp_path)
    assert Report.__required_keys__ <= fresh.to_dict().keys() <= get_type_hints(Report).keys()
    assert all(found.keys() == {"code", "text"} for found in fresh.diagnostics)
    assert [found["text"] for found in fresh.diagnostics] == fresh.warnings
    texts = {found["code"]: found["text"] for found in fresh.diagnostics}
    assert len(texts) >= 2 and "-ksp_rtoll" in texts["unused_option"]
    assert "unclassified" not in texts
    assert json.loads((tmp_path / "result.json").read_text())["diagnostics"] == fresh.diagnostics
    assert driftcell.load(tmp_path).diagnostics == fresh.diagnostics


def test_a_result_without_warnings_has_no_diagnostics():
    result = driftcell.solve({"dimension": 1, "diffusion": 1})
    assert result.diagnostics == result.warnings == result.to_dict()["diagnostics"] == []


@pytest.mark.parametrize("name", ["regular", "cordes", "sweep/push=1", "sweep/push=2"])
def test_a_version_1_result_has_diagnostics_too(tmp_path, name):
    result = loaded_with(tmp_path, name, warnings=["The mesh is too coarse."])
    assert Report.__required_keys__ <= result.to_dict().keys()
    assert result.diagnostics == [{"code": "unclassified", "text": "The mesh is too coarse."}]


def test_of_the_sentences_of_version_1_only_an_unused_option_is_recognised(tmp_path):
    warnings = driftcell.solve(WARNED, estimate=False).warnings
    assert loaded_with(tmp_path, warnings=warnings).diagnostics == [
        {"code": "unused_option" if "-ksp_rtoll" in text else "unclassified", "text": text} for text in warnings
    ]
    assert len(warnings) >= 2


def test_a_code_of_a_later_release_is_handed_on(tmp_path):
    diagnostics = [{"code": "not_yet_invented", "text": "Something is new."}]
    assert loaded_with(tmp_path, warnings=["Something is new."], diagnostics=diagnostics).diagnostics == diagnostics
