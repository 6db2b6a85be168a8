"""Bringing the result.json of an earlier release to today's keys, with today's meanings."""

from __future__ import annotations

from typing import Any

import numpy as np

from driftcell.base.bracket import central_value, largest_error, tortuosity_bounds, with_diagonal
from driftcell.base.diagnostics import Code
from driftcell.results.layout import RESULT_VERSION


def migrated(stored: dict[str, Any]) -> dict[str, Any]:
    """The report in today's format. Raises ValueError, LookupError, TypeError or AttributeError if it is no result."""
    if stored["format_version"] == RESULT_VERSION:
        return stored
    report = {
        "form": stored["case"].get("form", "nondivergence"),
        "basis": "p1",
        "diagnostics": [_coded(text) for text in stored["warnings"]],
        "notes": [],
        **stored,
        "format_version": RESULT_VERSION,
    }
    if "image" not in report["case"].get("mesh", {}):
        return report
    report.setdefault("ends", "periodic")
    report.pop("central_estimate", None)
    if "lower_bound" in report:
        return report | _central_keys(report)
    if _is_pure_diffusion(report):  # its value may be extrapolated, but that of its finest mesh is a bound
        finest = report["convergence"]["meshes"][-1] if "tolerance" in report else report
        report["upper_bound"] = finest["effective_diffusion"]
    return report


def _coded(text: str) -> dict[str, str]:
    """Release 0.1.0 stored only sentences. `macro` must still know those that it judges anew."""
    code = Code.UNUSED_OPTION if text.startswith("The PETSc option -") else Code.UNCLASSIFIED
    return {"code": code.value, "text": text}


def _reworded(found: dict[str, str]) -> dict[str, str]:
    """The warning about wide bounds called the answer an upper bound."""
    text = found["text"].replace("The effective diffusion is an upper bound, and the lower one is", "The bounds are")
    return found if text == found["text"] else found | {"text": text.replace("% away:", "% apart:")}


def _is_pure_diffusion(report: dict[str, Any]) -> bool:
    case = report["case"]
    has_drift = any(isinstance(keys, dict) and "drift" in keys for keys in case["materials"].values())
    is_driven = has_drift or "potential" in case or "steps" in report
    return report["form"] == "divergence" and report["method"] == "regular" and not is_driven


def _central_keys(report: dict[str, Any]) -> dict[str, Any]:
    """Version 1 gave the upper bound as the answer, and kept only the diagonal of the lower one."""
    upper, lower = np.array(report["effective_diffusion"], float), np.array(report["lower_bound"], float)
    central, highs = central_value(lower, upper), upper.diagonal().tolist()
    by_axis = zip(report["tortuosity"], highs, central.diagonal().tolist(), strict=True)
    keys = {
        "effective_diffusion": central.tolist(),
        "effective_conductivity": (report["porosity"] * central).tolist(),
        "tortuosity": [None if least is None else least * (high / value) for least, high, value in by_axis],
        "upper_bound": upper.tolist(),
        "tortuosity_bounds": tortuosity_bounds(report["lower_bound"], highs, report["tortuosity"]),
    }
    if report["error_estimate"] is not None:
        keys["error_estimate"] = largest_error(central, with_diagonal(upper, lower), upper)
    keys["diagnostics"] = [_reworded(found) for found in report["diagnostics"]]
    keys["warnings"] = [found["text"] for found in keys["diagnostics"]]
    if "convergence" in report:  # the lower bounds of its meshes were not kept
        meshes = report["convergence"]["meshes"]
        bounds = [{"mesh": mesh["mesh"], "upper_bound": mesh["effective_diffusion"]} for mesh in meshes]
        keys["convergence"] = report["convergence"] | {"meshes": bounds}
    return keys
