"""Writing one HDF5 file from all ranks, with an h5py that need not know MPI."""

from __future__ import annotations

import io
import os
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import h5py
from mpi4py import MPI
from numpy.typing import DTypeLike, NDArray

from driftcell.base.atomic import partial_path, rename_durably, sync
from driftcell.parallel.collective import on_first_rank, together
from driftcell.parallel.ordering import Ordering
from driftcell.store.checksums import PIECE_BYTES, Checksums, Piece

_WORTH_AN_EARLY_START, _PIECE = 2**20, 2**23  # bytes


@dataclass(frozen=True)
class Dataset:
    ordering: Ordering
    row_shape: tuple[int, ...]
    dtype: DTypeLike
    rows: Callable[[], NDArray[Any]]  # collective; made one dataset at a time, to save memory
    grid: tuple[int, ...] = ()  # the shape into which the rows are folded, if any

    @property
    def shape(self) -> tuple[int, ...]:
        return (*(self.grid or [self.ordering.total]), *self.row_shape)

    def slab(self) -> NDArray[Any]:
        """Collective. This rank's contiguous share, from `ordering.start`."""
        return self.ordering.to_slab(self.rows().astype(self.dtype, copy=False))


def write(
    path: Path,
    attributes: Mapping[str, Any],
    datasets: Mapping[str, Dataset],
    comm: MPI.Comm,
    *,
    checksummed: bool = False,
    durable: bool = True,
) -> None:
    """Collective. One rank lays out contiguous datasets, each writes its rows, and the file takes its name.

    A `checksummed` file ends in checksums. A `durable` one is on the disk itself before it replaces another.
    Raises OSError, and then leaves `path` as it was.
    """
    partial: Path = comm.bcast(partial_path(path))
    pieces: list[Piece] = []
    last = list(datasets)[-1]  # one sync serves all that this node has written to the file
    try:
        offsets = on_first_rank(comm, lambda: _lay_out(partial, attributes, datasets))
        for name, dataset in datasets.items():
            slab = dataset.slab()
            data = slab.reshape(-1).view("u1").data
            start = offsets[name] + dataset.ordering.start * (slab.nbytes // max(1, len(slab)))
            with together(comm), _opened(partial, os.O_WRONLY, durable and name == last) as file:
                file.seek(start)
                if durable and len(data) >= _WORTH_AN_EARLY_START:
                    _write_through(file, data)
                else:
                    file.write(data)
            if checksummed:
                for first in range(0, len(data), PIECE_BYTES):
                    piece = data[first : first + PIECE_BYTES]
                    pieces.append((start + first, len(piece), zlib.crc32(piece)))
        by_rank = comm.gather(pieces)

        def finish() -> None:
            if checksummed:
                with _opened(partial, os.O_RDWR, durable) as file:
                    Checksums.append(file, [piece for listed in by_rank for piece in listed])
            (rename_durably if durable else os.replace)(partial, path)

        on_first_rank(comm, finish)
    except BaseException:
        if comm.rank == 0:
            with suppress(OSError):
                partial.unlink()
        raise


@contextmanager
def _opened(path: Path, access: int, durable: bool) -> Iterator[BinaryIO]:
    # Given leave to read, an NFS client writes back whole pages, with stale bytes of the next rank's.
    descriptor = os.open(path, access)
    with open(descriptor, "r+b") if access == os.O_RDWR else open(descriptor, "wb") as file:
        yield file
        file.flush()
        if durable:
            sync(descriptor)


def _write_through(file: BinaryIO, data: memoryview) -> None:
    """In pieces, so that the disk works meanwhile and the sync at the end has little to wait for.

    The pages of the cache that have reached the disk then serve again, which is quicker than taking new ones.
    """
    for first in range(0, len(data), _PIECE):
        file.write(data[first : first + _PIECE])
        file.flush()
        with suppress(OSError):
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _lay_out(path: Path, attributes: Mapping[str, Any], datasets: Mapping[str, Dataset]) -> dict[str, int]:
    offsets, sketch = {}, _Sketch()
    with h5py.File(sketch, "w") as file:
        file.attrs.update(attributes)
        for name, dataset in datasets.items():
            early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            early.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            offsets[name] = file.create_dataset(name, dataset.shape, dataset.dtype, dcpl=early).id.get_offset() or 0
    with path.open("xb") as file:
        file.truncate(sketch.size)
        for start, content in sketch.writes:
            file.seek(start)
            file.write(content)
    return offsets


class _Sketch(io.RawIOBase):
    """A file in memory that keeps only what is written. HDF5 may crash if it meets a full disk itself."""

    def __init__(self) -> None:
        self.writes: list[tuple[int, bytes]] = []
        self.size = self._position = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self.size}[whence]
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size

    def write(self, buffer: Any) -> int:
        content = bytes(buffer)
        self.writes.append((self._position, content))
        self.size = max(self.size, self.seek(len(content), os.SEEK_CUR))
        return len(content)
