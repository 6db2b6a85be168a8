"""Reading the exact Ā that a user gives for a study."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from driftcell.arrays import Reals
from driftcell.case.case import Case
from driftcell.errors import InputError
from driftcell.storage.layout import RESULT_FILE


def read_reference(text: str, case: Case, dimension: int) -> Reals:
    """From a run's folder, a JSON file, or numbers and formulas: one, the diagonal, or all entries by rows."""
    if os.path.exists(text) or text.endswith(".json"):
        words = [str(entry) for entry in np.ravel(np.array(_stored(Path(text)), object))]
    else:
        words = _split(text)
    if len(words) not in (1, dimension, dimension**2):
        counts = " or ".join(map(str, dict.fromkeys((1, dimension, dimension**2))))
        raise InputError(f"--reference: expected {counts} entries in {dimension}D, but found {len(words)}.")
    scope = case._scope(dimension)
    values = np.array([scope.number(word, "--reference") for word in words])
    matrix = values.reshape(dimension, -1) if len(values) == dimension**2 else values * np.eye(dimension)
    if not matrix.any():
        raise InputError("--reference: errors are relative to it, so it cannot be zero.")
    return matrix


def _stored(path: Path) -> Any:
    path = path / RESULT_FILE if path.is_dir() else path
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        return content["effective_diffusion"] if isinstance(content, dict) else content
    except OSError as error:
        raise InputError(f"--reference: cannot read {path}: {error.strerror}.") from None
    except (ValueError, KeyError):
        raise InputError(f"--reference: {path} is neither a result nor a matrix in JSON.") from None


def _split(text: str) -> list[str]:
    """At the commas and semicolons outside parentheses."""
    words, depth = [""], 0
    for letter in text.replace("[", "").replace("]", ""):
        depth += (letter == "(") - (letter == ")")
        if letter in ",;" and not depth:
            words.append("")
        else:
            words[-1] += letter
    return words
