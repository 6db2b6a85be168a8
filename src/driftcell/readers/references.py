"""The other files from which a mesh file or an image takes its contents. A file that cannot be read has none."""

from __future__ import annotations

import glob
import re
from pathlib import Path

from driftcell.base.errors import InputError
from driftcell.readers.images.formats import is_zarr, open_stack, zarr_root
from driftcell.readers.images.slices import is_slices
from driftcell.readers.sources import ArrayFile

_ABAQUS_INPUT = re.compile(r"(?i)\s*\*\w[^\n]*?,\s*INPUT\s*=([^,\n]*)")
_XDMF_DATA = re.compile(r"""(?i)<DataItem\b[^>]*\bFormat\s*=\s*["'](HDF|Binary)["'][^>]*>([^<]+)<""")


def files_of_array(file: ArrayFile) -> list[Path]:
    """The slices of an image, or the data that its header names."""
    if is_zarr(file.path):
        return sorted(path for path in zarr_root(file.path).rglob("*") if path.is_file())
    try:
        with open_stack(file) as stack:
            return list(stack.other_files)
    except InputError:  # the slices of a broken series are still the user's
        if not is_slices(file.path):
            return []
        folder, pattern = (file.path, "*[0-9]*") if file.path.is_dir() else (file.path.parent, file.path.name)
        return sorted(folder / name for name in glob.glob(pattern, root_dir=folder))


def files_of_mesh(path: Path) -> list[Path]:
    """The arrays of an XDMF file, or what an Abaqus file includes at any depth."""
    found: set[Path] = set()
    try:
        if path.suffix.lower() in (".xdmf", ".xmf"):
            found.update(_xdmf_arrays(path))
        elif path.suffix.lower() == ".inp":
            _add_includes(path, found)
    except OSError:
        pass
    return sorted(found)


def linked_from_hdf5(path: Path) -> list[Path]:
    """The files behind the external links and the virtual datasets of `path`, if it is an HDF5 file."""
    if not path.is_file():
        return []
    import h5py

    from driftcell.readers.images.hdf5 import locking

    names: list[str] = []

    def note(group: h5py.Group, ancestors: tuple[h5py.Group, ...]) -> None:
        for key in group:
            link = group.get(key, getlink=True)
            if isinstance(link, h5py.ExternalLink):
                names.append(link.filename)
            elif isinstance(item := group.get(key), h5py.Dataset):
                names.extend(name for name, _, _ in item.external or ())
                if item.is_virtual:
                    names.extend(source.file_name for source in item.virtual_sources())
            elif isinstance(item, h5py.Group) and item not in ancestors:
                note(item, (*ancestors, item))

    try:
        with h5py.File(path, "r", **locking(path)) as file:
            note(file, (file,))
    except (OSError, RuntimeError):
        pass
    return [path.parent / name for name in names]


def _xdmf_arrays(path: Path) -> list[Path]:
    folder, files = path.resolve().parent, []
    for storage, text in _XDMF_DATA.findall(path.read_text(encoding="utf-8", errors="replace")):
        name = text.strip().rpartition(":")[0] if storage.upper() == "HDF" else text.strip()
        files.append(folder / name if (folder / name).is_file() else folder / Path(name).name)
    return files


def _add_includes(path: Path, found: set[Path]) -> None:
    with path.open(encoding="utf-8-sig", errors="replace") as lines:
        included = [path.parent / match[1].strip().strip('"') for match in map(_ABAQUS_INPUT.match, lines) if match]
    for other in included:
        if other.is_file() and not any(map(other.samefile, found)):
            found.add(other)
            _add_includes(other, found)
