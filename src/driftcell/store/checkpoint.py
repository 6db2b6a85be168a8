"""The file that holds the values of one solve on one mesh. See docs/files.md."""

from __future__ import annotations

import json
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from mpi4py import MPI

from driftcell.base.arrays import Reals
from driftcell.base.errors import InputError
from driftcell.mesh.mesh import Geometry
from driftcell.parallel.collective import together
from driftcell.parallel.ordering import Ordering
from driftcell.results.layout import CHECKPOINT_FOLDER
from driftcell.results.same_case import Fingerprint, digest
from driftcell.store import hdf5
from driftcell.store.checksums import Checksums, Damaged, Piece, verify
from driftcell.store.hdf5 import Dataset

CHECKPOINT_VERSION = 1
_NAME = re.compile(r"[0-9x]+-[0-9a-f]{12}-.+\.h5")
_VALUE = np.dtype("<f8")


def checkpoint_name(geometry: Geometry, solve: str) -> str:
    cells = "x".join(map(str, geometry.resolution))
    return f"{cells}-{digest(geometry.identity(), 12)}-{re.sub(r'[^A-Za-z0-9_.=-]', '_', solve)}.h5"


def checkpoint_files(folder: Path) -> list[Path]:
    """The checkpoints in the folder of a run. The user's own files have other names."""
    return sorted(path for path in (folder / CHECKPOINT_FOLDER).glob("*.h5") if _NAME.fullmatch(path.name))


def write_checkpoint(
    path: Path, case: Fingerprint, ordering: Ordering, values: Reals, state: dict[str, Any], durable: bool
) -> None:
    """Collective. `state` has the solve's name, iterations and residual. Raises OSError."""
    attributes = {"format_version": CHECKPOINT_VERSION, "fingerprint": json.dumps(case), **state}
    dataset = Dataset(ordering, values.shape[1:], _VALUE, lambda: values)
    hdf5.write(path, attributes, {"values": dataset}, ordering.comm, checksummed=True, durable=durable)


@dataclass(frozen=True)
class Checkpoint:
    """A file whose structure is sound. Its values are checked as they are read."""

    path: Path
    case: Fingerprint
    iterations: int
    residual: float
    shape: tuple[int, ...]
    offset: int
    pieces: list[Piece]
    outcome: Any  # of solves that have been concluded, in place of any values

    @classmethod
    def open(cls, path: Path) -> Checkpoint:
        """Raises Damaged or OSError, or InputError if a later release wrote it."""
        with path.open("rb") as raw:
            checksums = Checksums.read(raw)
            with h5py.File(raw, "r") as file:
                keys = dict(file.attrs)
                if (version := keys["format_version"]) != CHECKPOINT_VERSION:
                    raise InputError(f"{path} has format version {version}; this driftcell reads {CHECKPOINT_VERSION}.")
                shape, offset = file["values"].shape, file["values"].id.get_offset()
        case, outcome = json.loads(keys["fingerprint"]), json.loads(keys.get("outcome", "null"))
        return cls(path, case, int(keys["iterations"]), float(keys["residual"]), shape, offset, checksums.data, outcome)

    def values(self, ordering: Ordering) -> Reals:
        """Collective. This rank's rows. Raises Damaged or OSError."""
        comm, width, fault = ordering.comm, math.prod(self.shape[1:]), ""
        if self.shape[0] != ordering.total:
            raise Damaged("belongs to another mesh")
        with together(comm), self.path.open("rb") as file:
            try:
                verify(file, self.pieces[comm.rank :: comm.size])
            except Damaged as error:
                fault = str(error)
            file.seek(self.offset + ordering.start * width * _VALUE.itemsize)
            slab = np.fromfile(file, _VALUE, (ordering.stop - ordering.start) * width)
        if fault := comm.allreduce(fault, op=MPI.MAX):
            raise Damaged(fault)
        return ordering.from_slab(slab.astype(float, copy=False).reshape(-1, *self.shape[1:]))
