"""Paths as users give them."""

from __future__ import annotations

import os
from pathlib import Path

from driftcell.base.errors import InputError
from driftcell.base.text import quoted

PathLike = str | os.PathLike[str]


def user_path(path: PathLike, what: str) -> Path:
    """A path that a user gave, with ~ for the home folder, as in a shell."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"{what}: expected a path, but found {quoted(path)}.")
    return Path(os.path.expanduser(path))
