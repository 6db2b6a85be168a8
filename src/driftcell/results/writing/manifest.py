"""Which files driftcell wrote in a folder, and for which case. See docs/files.md.

A record names its case itself. The other files are listed in a manifest, or without one are told by their looks.
"""

from __future__ import annotations

import csv
import hashlib
import json
import os
import re
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from driftcell.base.atomic import replace_file
from driftcell.base.errors import InputError
from driftcell.results import layout
from driftcell.results.report import read_report
from driftcell.results.same_case import differences

MANIFEST_FILE = ".driftcell-manifest.json"
MANIFEST_VERSION = 1
_BLOCKS, _BLOCK_BYTES = 64, 2**16  # of a file that are read; they cover all of a small one
STAMPED = (layout.RESULT_FILE, layout.SWEEP_FILE, layout.POINT_FILE)  # they name their case themselves

_XDMF_START = re.compile(
    rb"<\?xml version='1.0' encoding='utf-8'\?>\n<Xdmf Version=\"3.0\">\n  <Domain>\n    <Grid Name=\"(cell|period)\""
)
_COLUMNS = {
    layout.SWEEP_TABLE: {"status", "method", "mesh", "message"},
    layout.STUDY_TABLE: {"mesh", "spacing", "error", "order", "format_version"},
}
_PICTURE_DPI, _WIDE_PICTURE = 130, 1400  # a wide picture is scaled down to this many pixels


@dataclass(frozen=True)
class Entry:
    """One version of one file. While a file is being replaced, it has an entry for each version."""

    name: str
    signature: str
    case: Any  # JSON values; None if the file does not belong to a known case


def signature(path: Path) -> str:
    """The size of a file and a digest of evenly spread blocks. Unlike a date, it survives a copy. Raises OSError."""
    digest = hashlib.sha256()
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        if size <= _BLOCKS * _BLOCK_BYTES:
            digest.update(file.read())
        else:
            for block in range(_BLOCKS):
                file.seek(block * (size - _BLOCK_BYTES) // (_BLOCKS - 1))
                digest.update(file.read(_BLOCK_BYTES))
    return f"{size}-{digest.hexdigest()[:32]}"


def read_manifest(folder: Path) -> list[Entry] | None:
    """The entries, or None if there is no sound manifest. Raises InputError if a later release wrote it."""
    path = folder / MANIFEST_FILE
    try:
        keys = json.loads(path.read_bytes())
        version = keys["format_version"]
        if version == MANIFEST_VERSION:
            return [Entry(each["name"], each["signature"], each["case"]) for each in keys["files"]]
    except (OSError, ValueError, LookupError, TypeError):
        return None
    raise InputError(f"{path} has format version {version}; this driftcell reads {MANIFEST_VERSION}.")


def write_manifest(folder: Path, entries: list[Entry]) -> None:
    """A folder without entries keeps no manifest. Raises OSError."""
    if not entries:
        (folder / MANIFEST_FILE).unlink(missing_ok=True)
        return
    keys = {"format_version": MANIFEST_VERSION, "files": [asdict(entry) for entry in entries]}
    replace_file(folder / MANIFEST_FILE, json.dumps(keys).encode() + b"\n")


def stamp_of(path: Path) -> Entry | None:
    """The entry that one of the `STAMPED` files makes for itself, or None if it is not driftcell's."""
    try:
        if not path.stat().st_size:  # as a crash of the machine may leave it. It holds nothing to lose
            return Entry(path.name, "", None)
        case = _case_of_run(path) if path.name == layout.RESULT_FILE else _case_of_sweep(path)
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return None
    return Entry(path.name, "", case)


def _case_of_run(path: Path) -> Any:
    try:
        case = read_report(path.parent)["fingerprint"]
    except InputError:
        if _is_cut_short(path.read_bytes()):
            return None
        raise
    differences(case, case)  # raises unless it has the parts of a fingerprint
    return case


def _is_cut_short(content: bytes) -> bool:
    """Whether a file begins as a result does, and ends too soon."""
    text = content.decode(errors="replace")
    try:
        json.JSONDecoder().raw_decode(text)
    except ValueError:
        return re.match(r'\{\s*"format_ver', text) is not None
    return False


def _case_of_sweep(path: Path) -> Any:
    """A record of nothing but failures binds no case, so that a case can be corrected and tried again."""
    keys = json.loads(path.read_bytes())
    if keys["format_version"] not in layout.SWEEP_VERSIONS:
        raise ValueError
    case, points = dict(keys["sweep"]), keys.get("points", [keys])
    return case if any(point["status"] == "done" for point in points) else None


def inferred_manifest(folder: Path) -> list[Entry]:
    """The entries for a folder that has no manifest, as those of release 0.2.0 have not.

    A file counts if it looks as driftcell writes it. Its case is that of the record beside it.
    """
    run, sweep = stamp_of(folder / layout.RESULT_FILE), stamp_of(folder / layout.SWEEP_FILE)
    cases: dict[str, Any] = dict.fromkeys(layout.FIELD_FILES)  # a run may have been killed before it wrote its result
    if run:
        cases |= dict.fromkeys((*layout.FIELD_FILES, *layout.DERIVED_FILES), run.case)
    if sweep:
        cases |= dict.fromkeys((layout.SWEEP_TABLE, layout.SWEEP_PICTURE), sweep.case)
    if _looks_ours(folder / layout.STUDY_FILE):
        cases |= dict.fromkeys(layout.STUDY_FILES)
    return [Entry(name, signature(folder / name), case) for name, case in cases.items() if _looks_ours(folder / name)]


def _looks_ours(path: Path) -> bool:
    if not path.is_file():
        return False
    try:
        return _LOOKS[path.suffix](path)
    except (OSError, ValueError, TypeError, csv.Error):
        return False


def _is_our_hdf5(path: Path) -> bool:
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        return {"format_version", "sides", "resolution"} <= set(file.attrs) and (
            "mesh/cells" in file or "voxels" in file
        )


def _is_our_xdmf(path: Path) -> bool:
    with path.open("rb") as file:
        return _XDMF_START.match(file.read(200)) is not None


def _is_our_picture(path: Path) -> bool:
    from PIL import Image

    with Image.open(path) as image:
        dpi = image.info.get("dpi", (0, 0))[0]
        has_our_size = round(dpi) == _PICTURE_DPI or (dpi < _PICTURE_DPI and abs(image.width - _WIDE_PICTURE) <= 1)
        return has_our_size and str(image.info.get("Software")).startswith("Matplotlib")


def _is_our_table(path: Path) -> bool:
    with path.open(encoding="utf-8", newline="") as file:
        return _COLUMNS[path.name] <= set(next(csv.reader(file), ()))


def _is_our_study(path: Path) -> bool:
    return {"format_version", "reference_source", "meshes", "versions"} <= set(json.loads(path.read_bytes()))


_LOOKS = {
    ".h5": _is_our_hdf5,
    ".xdmf": _is_our_xdmf,
    ".png": _is_our_picture,
    ".csv": _is_our_table,
    ".json": _is_our_study,
}
