"""The output folder of a run."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

from driftcell.errors import InputError
from driftcell.parallel.collective import on_first_rank
from driftcell.storage.datasets import Dataset
from driftcell.storage.layout import FIELDS_FILE, RESULT_FILE


class RunFolder:
    """All methods are collective."""

    def __init__(self, path: Path, comm: MPI.Comm) -> None:
        self.path, self._comm = path, comm
        try:
            on_first_rank(comm, lambda: path.mkdir(parents=True, exist_ok=True))
        except OSError as error:
            raise InputError(f"cannot write to the output folder {path}: {error.strerror}.") from None

    def store_fields(self, attributes: Mapping[str, Any], datasets: Mapping[str, Dataset]) -> None:
        from driftcell.storage import hdf5

        hdf5.write(self.path / FIELDS_FILE, attributes, datasets, self._comm)

    def store_result(self, report: Mapping[str, Any]) -> None:
        def write() -> None:
            partial = self.path / (RESULT_FILE + ".partial")
            partial.write_text(json.dumps(report, indent=2) + "\n", encoding="utf-8")
            os.replace(partial, self.path / RESULT_FILE)

        on_first_rank(self._comm, write)
