"""Comparing two fingerprints, which `store/fingerprint.py` makes."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from typing import Any

Fingerprint = Mapping[str, Any]

_SAME_SAMPLES = 1e-12  # another processor changes the last digits


def digest(value: Any, length: int) -> str:
    """Hexadecimal digits that stand for a JSON value."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:length]


def differences(stored: Fingerprint, ours: Fingerprint) -> list[str]:
    """What differs, in words; nothing for the same case."""
    found = _changes(
        {"scheme": stored["scheme"], "form": stored["form"]}, {"scheme": ours["scheme"], "form": ours["form"]}
    )
    if in_mesh := _changes(stored["mesh"], ours["mesh"]):
        found.append(f"mesh: {', '.join(in_mesh)}")
    old, new = stored["coefficients"], ours["coefficients"]
    # Equal text is the same case, also if another release simplifies it differently.
    same_text = stored["spelling"] == ours["spelling"]
    changed = [
        name
        for name in {**old, **new}
        if not (alike(old.get(name), new.get(name)) or (same_text and isinstance(new.get(name), str)))
    ]
    if changed:
        causes = _changes(*(case["spelling"].get("parameters") or {} for case in (stored, ours)))
        cause = f", with parameter {', '.join(causes)}" if causes else ""
        found.append(f"coefficients: {', '.join(changed)}{cause}")
    return found


def _changes(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    def shown(value: Any) -> str:
        text = "none" if value is None else str(value)
        return text if len(text) <= 40 else f"{text[:37]}..."

    return [
        f"{key} ({shown(old.get(key))} there, {shown(new.get(key))} here)"
        for key in {**old, **new}
        if old.get(key) != new.get(key)
    ]


def alike(old: Any, new: Any) -> bool:
    """Whether two formulas are the same, by their digests or by their samples."""
    if not (isinstance(old, list) and isinstance(new, list) and len(old) == len(new)):
        return bool(old == new)
    return all(
        abs(a - b) <= _SAME_SAMPLES * first[0]
        for first, second in zip(old, new, strict=True)
        for a, b in zip(first, second, strict=True)
    )
