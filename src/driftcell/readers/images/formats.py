"""Opening an array in a file of any format. What the values mean is left to the caller."""

from __future__ import annotations

import importlib
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from driftcell.base.errors import CaseError, InputError
from driftcell.readers.images.axes import arranged
from driftcell.readers.images.slices import is_slices, open_slices
from driftcell.readers.images.stack import Stack, sliced
from driftcell.readers.sources import ArrayFile, ArraySource, GivenArray


@dataclass(frozen=True)
class _Format:
    name: str
    opener: str  # a module of this package, which is imported only for such a file, and a function in it
    starts: tuple[bytes, ...]
    suffixes: tuple[str, ...] = ()  # that tell it where its first bytes may not
    has_datasets: bool = False


_FORMATS = (
    _Format("TIFF", "tiff.open_tiff", (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), has_datasets=True),
    _Format("PNG", "pictures.open_png", (b"\x89PNG",)),
    _Format("BMP", "pictures.open_bmp", (b"BM",)),
    _Format(".npy", "arrays.open_npy", (b"\x93NUMPY",)),
    _Format(".npz", "arrays.open_npz", (b"PK\3\4",), has_datasets=True),
    _Format("HDF5", "hdf5.open_hdf5", (b"\x89HDF",), (".h5", ".hdf5", ".hdf", ".nxs", ".dream3d"), has_datasets=True),
    _Format("MATLAB", "matlab.open_mat", (b"MATLAB",), (".mat",), has_datasets=True),
    _Format(".vti", "vti.open_vti", (), (".vti",), has_datasets=True),
    _Format("NRRD", "nrrd.open_nrrd", (b"NRRD000",)),
    _Format("MetaImage", "metaimage.open_metaimage", (b"ObjectType",), (".mha", ".mhd")),
    _Format("netCDF", "labelled.open_classic", (b"CDF\1", b"CDF\2"), has_datasets=True),
    _Format("NIfTI", "volumes.open_nifti", (), (".nii", ".nii.gz")),
    _Format("MRC", "volumes.open_mrc", (), (".mrc", ".map", ".ccp4", ".rec")),
    _Format("OpenDX", "volumes.open_opendx", (), (".dx",)),
    _Format("PLUMED", "text_grids.open_plumed", (b"#! FIELDS",), has_datasets=True),
    _Format("Colvars", "text_grids.open_colvars", tuple(b"# %d%c" % (n, end) for n in range(1, 5) for end in b"\r\n")),
)
_ZARR = _Format("Zarr", "zarr_stores.open_zarr", (), has_datasets=True)
_RAW = _Format("raw", "arrays.open_raw", ())


@contextmanager
def open_stack(file: ArraySource) -> Iterator[Stack]:
    """Real numbers, indexed [z, y, x], after any axis of time. Any fault, also during a read, is a CaseError.

    The caller checks the number of axes, which need not be `file.dimension`.
    """
    if isinstance(file, GivenArray):
        try:
            yield arranged(sliced(file.values), file)
        except InputError as error:
            raise CaseError(file.key, str(error)) from None
        return
    try:
        with warnings.catch_warnings(), ExitStack() as resources:
            warnings.simplefilter("ignore")
            if is_slices(file.path) and not is_zarr(file.path):
                yield open_slices(file, _stored)
            else:
                yield arranged(_stored(file, resources), file)
    except InputError as error:
        raise CaseError(file.key, f"{file.path}: {error}") from None
    except ModuleNotFoundError as error:
        cure = "In a checkout of driftcell, run pip install '.[formats]', or scripts/setup."
        raise CaseError(file.key, f"{file.path} needs the Python package {error.name}. {cure}") from None
    except Exception as error:  # each library has its own types for a damaged file
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        raise CaseError(file.key, f"cannot read {file.path}: {' '.join(cause[:300].split()).rstrip('.')}.") from None


def is_image(path: Path) -> bool:
    """Whether it is a file in one of the formats, or a folder that reads as an image."""
    try:
        if path.is_dir():
            with open_stack(ArrayFile(path)):
                return True
        return bool(_format(ArrayFile(path)))
    except (InputError, OSError, ValueError):
        return False


def is_zarr(path: Path) -> bool:
    return path.is_dir() and any((path / name).is_file() for name in (".zarray", ".zgroup", "zarr.json"))


def zarr_root(path: Path) -> Path:
    """The outermost group around an array. It may say what the array means."""
    return zarr_root(path.resolve().parent) if is_zarr(path.resolve().parent) else path.resolve()


def _stored(file: ArrayFile, resources: ExitStack) -> Stack:
    """The stack with its axes as they are in the file."""
    format = _ZARR if is_zarr(file.path) else _format(file)
    if file.dataset is not None and not format.has_datasets:
        raise InputError(
            f"it is not an HDF5 file or another with several arrays, so {file.option('dataset')} does not apply."
        )
    module, function = format.opener.split(".")
    stack: Stack = getattr(importlib.import_module(f"{__package__}.{module}"), function)(file, resources)
    if stack.dtype.kind not in "biuf":
        raise InputError(f"its values are of type {stack.dtype}, and not real numbers.")
    if min(stack.shape, default=0) < 1:
        raise InputError(f"it is empty: its shape is {stack.shape}.")
    return stack


def _format(file: ArrayFile) -> _Format:
    with file.path.open("rb") as stream:
        start = stream.read(16)
    if not start:
        raise InputError("it is empty: it has 0 bytes.")
    # Raw voxels can begin with anything, but hardly with more than two bytes of a signature.
    signed = [(format, sign) for format in _FORMATS for sign in format.starts if start.startswith(sign)]
    found = [format for format, sign in signed if len(sign) > 2 or file.shape is None]
    found += [format for format in _FORMATS if file.shape is None and file.path.name.lower().endswith(format.suffixes)]
    keys = f"{file.option('shape')} and {file.option('dtype')}"
    if found and file.shape is not None:
        raise InputError(f"it is a {found[0].name} file, which states its own size. Leave out {keys}.")
    if found or file.shape is not None:
        return found[0] if found else _RAW
    if start.startswith(b"CDF\5"):
        raise InputError("netCDF's variant CDF-5 is not read. Convert it with nccopy -k nc4.")
    if start.startswith(b"\xff\xd8\xff"):
        raise InputError("JPEG changes the values of pixels, so it cannot hold labels. Save it as TIFF or PNG.")
    raise InputError(
        f"it is in none of the formats {', '.join(format.name for format in (*_FORMATS, _ZARR))}. "
        f"If its {file.path.stat().st_size} bytes are raw voxels, give {keys}."
    )
