"""The further quantities in the table of results, each number with the digits of its own error."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from driftcell.results.further import parts_of
from driftcell.results.report import Report, diagonal_of, has_fixed_ends
from driftcell.results.tables.digits import aligned, matrix_entries, number, uncertain
from driftcell.results.tables.printout import Columns, Paragraph, Row

_Part = tuple[list[str], Any]  # its path below the quantity's key, and its numbers as text
_LABELS = {"diffusion_at_times": "Diffusion in time"}
_DARCY = 9.869233e-13  # m²
_OF_DERIVATIVES = {"effective_drift": "drift", "effective_diffusion": "diffusion"}


def further_blocks(report: Report) -> list[Paragraph]:
    rows = []
    for key, group in itertools.groupby(sorted(parts_of(report), key=_key), _key):
        parts = [(steps[1:], _texts(values, errors)) for steps, values, errors in group]
        error = report["errors"][key]
        estimate = uncertain(error) or [f"(relative error {error:.1e})" if error else "(exact)"]
        rows.append(Row(_LABELS.get(key, key.replace("_", " ").capitalize()), _lines(report, key, parts) + estimate))
        if key == "permeability":
            rows += _beside_permeability(report, error)
    return [rows] if rows else []


def _key(part: tuple[list[str], Any, Any]) -> str:
    return part[0][0]


def _beside_permeability(report: Report, error: float | None) -> list[Row]:
    rows = []
    if metres := report.get("unit_of_length"):
        entries = matrix_entries((np.array(report["permeability"]) * metres**2 / _DARCY).tolist(), error)
        lines = aligned([diagonal_of(entries)] if has_fixed_ends(report) else entries)
        rows.append(Row("  in darcy", [f"{lines[0]}  (the file's unit of length is {metres:g} m)", *lines[1:]]))
    if "permeability_uncorrected" in report:
        plain = "  ".join(f"{entry:.4g}" for entry in diagonal_of(report["permeability_uncorrected"]))
        rows.append(
            Row("  uncorrected", [f"{plain}  (by axis; the plain value on the voxels, as other programs give it)"])
        )
    return rows


def _lines(report: Report, key: str, parts: Sequence[_Part]) -> list[str]:
    if key == "observables":
        by_name = itertools.groupby(parts, lambda part: part[0][0])
        return [f"{name}: " + ", ".join(f"{path[1]} {text}" for path, text in own) for name, own in by_name]
    if key == "relaxation_rates":
        texts = [text for _, text in parts]
        pairs = zip(texts[::2], texts[1::2], strict=True)
        return [f"{real} +- {imaginary}i" if float(imaginary) else real for real, imaginary in pairs]
    if key == "diffusion_at_times":
        n = report["dimension"]
        places = [(i, i) for i in range(n)] + ([] if has_fixed_ends(report) else [*itertools.combinations(range(n), 2)])
        by_time = zip(report["times"], parts, strict=True)
        cells = [[f"{t:.6g}", *(matrix[i][j] for i, j in places)] for t, (_, matrix) in by_time]
        return Columns(["t", *(f"D{i + 1}{j + 1}" for i, j in places)], cells).text()
    lines = []
    for path, texts in parts:
        is_diagonal = has_fixed_ends(report) and np.ndim(texts) == 2
        rows = aligned([diagonal_of(texts)] if is_diagonal else np.atleast_2d(texts).tolist())
        label = f"{_OF_DERIVATIVES[path[1]]} by {path[0]}" if key == "derivatives" else " ".join(path)
        lines += [[label, rows[0]], *(["", row] for row in rows[1:])]
    width = max(len(label) for label, _ in lines)
    return [f"{label:<{width}}  {row}" if width else row for label, row in lines]


def _texts(values: Any, errors: Any) -> Any:
    if isinstance(values, list):
        return [_texts(value, errors and errors[k]) for k, value in enumerate(values)]
    size = max(abs(values), errors or 0.0)
    return number(values, size, errors / size if errors else errors)
