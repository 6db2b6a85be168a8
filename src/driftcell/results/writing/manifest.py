"""The list of the files that driftcell wrote in a folder, each with its case. See docs/files.md."""

from __future__ import annotations

import hashlib
import json
import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from driftcell.base.atomic import replace_file
from driftcell.base.errors import InputError

MANIFEST_FILE = ".driftcell-manifest.json"
MANIFEST_VERSION = 1
_BLOCKS, _BLOCK_BYTES = 64, 2**16  # of a file that are read; they cover all of a small one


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
