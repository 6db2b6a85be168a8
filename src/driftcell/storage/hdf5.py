"""Writing one HDF5 file from all ranks, with an h5py that need not know MPI."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
from mpi4py import MPI

from driftcell.parallel.collective import on_first_rank, together
from driftcell.storage.datasets import Dataset

_CHUNK_BYTES = 2**30  # MPI counts are 32-bit


def write(path: Path, attributes: Mapping[str, Any], datasets: Mapping[str, Dataset], comm: MPI.Comm) -> None:
    """Collective. One rank lays out contiguous datasets, then each writes its rows. Raises OSError."""
    partial = path.with_name(path.name + ".partial")
    offsets = on_first_rank(comm, lambda: _lay_out(partial, attributes, datasets))
    with together(comm):
        file = MPI.File.Open(MPI.COMM_SELF, str(partial), MPI.MODE_WRONLY)
    try:
        for name, dataset in datasets.items():
            slab = dataset.slab()
            with together(comm):
                data = slab.reshape(-1).view("u1")
                start = offsets[name] + dataset.ordering.start * (slab.nbytes // max(1, len(slab)))
                for first in range(0, len(data), _CHUNK_BYTES):
                    chunk, status = data[first : first + _CHUNK_BYTES], MPI.Status()
                    file.Write_at(start + first, [chunk, MPI.BYTE], status)
                    if status.Get_count(MPI.BYTE) != len(chunk):
                        raise OSError(f"only part of {partial} could be written")
    finally:
        file.Close()
    comm.Barrier()
    on_first_rank(comm, lambda: os.replace(partial, path))


def _lay_out(path: Path, attributes: Mapping[str, Any], datasets: Mapping[str, Dataset]) -> dict[str, int]:
    offsets = {}
    with h5py.File(path, "w", locking=False) as file:
        file.attrs.update(attributes)
        for name, dataset in datasets.items():
            early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            early.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            offsets[name] = file.create_dataset(name, dataset.shape, dataset.dtype, dcpl=early).id.get_offset()
    return offsets
