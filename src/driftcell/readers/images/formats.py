"""Image files, opened by their header and read a part at a time."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from driftcell.base.errors import CaseError, InputError
from driftcell.base.text import suggestion

Window = tuple[slice, ...]
SEGMENT = "Segment it first, into one channel with a whole number for each material."


@dataclass(frozen=True)
class Stack:
    """An open file. Its axes are in the file's order: page, row, column."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[Window], NDArray[Any]]
    decoded_bytes: int = 0  # held at once, however little is read


@contextmanager
def open_stack(path: Path, dataset: str | None) -> Iterator[Stack]:
    """Any fault of the file, also while it is read, is an InputError."""
    try:
        with path.open("rb") as file:
            start = file.read(8)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with _opener(path, start, dataset) as stack:
                _check(stack)
                yield stack
    except InputError as error:
        raise CaseError("mesh.image", f"{path}: {error}") from None
    except Exception as error:  # each library has its own types for a damaged file
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        raise CaseError("mesh.image", f"cannot read {path}: {cause.rstrip('.')}.") from None


def one_channel(values: NDArray[Any], colours: int) -> NDArray[Any]:
    """Grey values from channels along the last axis: `colours` equal ones, and then perhaps full opacity."""
    opaque = np.iinfo(values.dtype).max if values.dtype.kind in "iu" else 1
    if (values[..., 1:colours] != values[..., :1]).any() or (values[..., colours:] != opaque).any():
        raise InputError(f"it has colour or transparency, so it is not a segmented image. {SEGMENT}")
    return values[..., 0]


def _opener(path: Path, start: bytes, dataset: str | None) -> Any:
    if start.startswith(b"\x89HDF") or path.suffix.lower() in (".h5", ".hdf5", ".hdf", ".nxs"):
        return _hdf5(path, dataset)
    if dataset is not None:
        raise InputError("it is not an HDF5 file, so mesh.dataset does not apply.")
    if start.startswith(b"\x93NUMPY"):
        return _npy(path)
    if start.startswith(b"\x89PNG"):
        return _png(path)
    if start[:2] in (b"II", b"MM"):
        from driftcell.readers.images.tiff import open_tiff

        return open_tiff(path)
    lossy = " JPEG changes the values of pixels, so it cannot hold labels." if start.startswith(b"\xff\xd8") else ""
    raise InputError(f"it is not a TIFF, PNG, NumPy (.npy) or HDF5 file.{lossy}")


def _check(stack: Stack) -> None:
    if stack.dtype.kind not in "biuf":
        raise InputError(f"its values are of type {stack.dtype}, but labels are whole numbers.")
    if not 1 <= len(stack.shape) <= 3:
        raise InputError(
            f"it has {len(stack.shape)} axes, of lengths {stack.shape}, but a segmented image has one to three: "
            "no colour channels and no time."
        )
    if 0 in stack.shape:
        raise InputError(f"it is empty: its shape is {stack.shape}.")


@contextmanager
def _npy(path: Path) -> Iterator[Stack]:
    values = np.lib.format.open_memmap(path, mode="r")  # which cannot unpickle
    yield Stack(values.shape, values.dtype, lambda window: np.array(values[window]))


@contextmanager
def _png(path: Path) -> Iterator[Stack]:
    from PIL.PngImagePlugin import PngImageFile

    with PngImageFile(path) as picture:  # Image.open has a size limit of its own; ours is the memory
        if getattr(picture, "n_frames", 1) > 1:
            raise InputError("it is an animation. Save a stack as TIFF.")

        def read(window: Window) -> NDArray[Any]:
            rows, columns = window
            values = np.asarray(picture.crop((columns.start, rows.start, columns.stop, rows.stop)))
            return values if values.ndim == 2 else one_channel(values, 3 if values.shape[2] > 2 else 1)

        yield Stack((picture.height, picture.width), np.dtype(int), read, 4 * picture.height * picture.width)


@contextmanager
def _hdf5(path: Path, dataset: str | None) -> Iterator[Stack]:
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        if dataset is None or not isinstance(file.get(dataset), h5py.Dataset):
            names: list[str] = []
            file.visititems(lambda name, item: names.append(name) if getattr(item, "shape", None) else None)
            listed = ", ".join(names[:12]) or "none"
            if dataset is not None:
                raise InputError(f"it has no dataset '{dataset}'.{suggestion(dataset, names)} It has: {listed}.")
            if len(names) != 1:
                raise InputError(f"name one of its datasets with mesh.dataset. It has: {listed}.")
            dataset = names[0]
        values = file[dataset]
        yield Stack(values.shape or (), values.dtype, lambda window: values[window])
