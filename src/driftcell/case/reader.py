"""Reading a case file into plain mappings, lists and text."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import yaml

from driftcell.errors import InputError


def read_document(path: Path) -> Any:
    """Every scalar stays text: YAML's own guesses would turn `no` into False and 010 into 8."""
    try:
        return yaml.load(path.read_bytes(), Loader=yaml.BaseLoader)
    except OSError as error:
        raise InputError(f"cannot read the case file {path}: {error.strerror}.") from None
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
