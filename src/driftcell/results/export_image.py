"""The fields of a grid or a scan as an image, with their values at the centre of each cell."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from driftcell.base.errors import InputError
from driftcell.results.fields import Fields, on_grid
from driftcell.results.run import Run

Images = dict[str, NDArray[Any]]  # each indexed [z, y, x, component], whatever the dimension


def write_image(path: Path, run: Run, name: str) -> None:
    fields = run.fields
    cell, n = fields.unit_cell, fields.unit_cell.dimension
    if run.report["resolution"] is None or cell.lattice or n > 3:
        raise InputError(
            f"the {name} format holds only a grid or an image with right angles, in up to 3D. Use .vtu, .xdmf or .npz."
        )
    counts = [int(count) for count in fields.attributes["resolution"]]
    steps = np.divide(cell.sides, counts)
    shape = (*[1] * (3 - n), *counts[::-1], -1)
    images = {key: values.reshape(shape) for key, values in _at_centres(fields, counts).items()}
    if name == "vti":
        _write_vti(path, images, counts, [*cell.origin, 0, 0][:3], [*steps, 1, 1][:3])
    else:
        _write_tiff(path, images, [*steps, steps[0], steps[0]][:3])


def _at_centres(fields: Fields, counts: list[int]) -> Images:
    cell, n = fields.unit_cell, len(counts)
    names = ["density", "current", "corrector", "corrector_gradient"]
    names += ["source_solution"] if "fields/source_solution" in fields.arrays else []
    indices = np.moveaxis(np.indices(counts[::-1]), 0, -1)[..., ::-1].reshape(-1, n)
    centres = cell.origin + (indices + 0.5) * np.divide(cell.sides, counts)
    blocks = np.array_split(centres, 1 + len(centres) // 2**17)  # a search for all at once takes much memory
    images: Images = {}
    for name in names:
        if fields.is_series:  # a sum of all modes at each point would be slow
            values = _shifted(on_grid(fields, name, is_stored=True), n)
            values = values.reshape(len(centres), *values.shape[n:])
        else:
            values = np.concatenate([fields.evaluated(name, block) for block in blocks])
        if name.startswith("corrector"):
            images |= {f"{name}_{j + 1}": values[:, j] for j in range(n)}
        else:
            images[name] = values
    if "mesh/materials" in fields.arrays:
        materials = [
            np.where(at.solid, -1, fields.arrays["mesh/materials"][at.cells]) for at in map(fields.locate, blocks)
        ]
        images["material"] = np.concatenate(materials)
    return images


def _shifted(values: NDArray[Any], n: int) -> NDArray[Any]:
    """The Fourier series through values at the vertices, half a cell further along each axis."""
    for axis, count in enumerate(values.shape[:n]):
        spectrum = np.fft.fft(np.moveaxis(values, axis, -1)) * np.exp(1j * np.pi * np.fft.fftfreq(count))
        values = np.moveaxis(np.fft.ifft(spectrum).real, -1, axis)
    return values


def _write_vti(path: Path, images: Images, counts: list[int], origin: list[float], steps: list[float]) -> None:
    extent = " ".join(f"0 {count}" for count in [*counts, 0, 0][:3])
    corner, spacing = (" ".join(repr(float(number)) for number in numbers) for numbers in (origin, steps))
    tags, arrays, offset = [], [], 0
    for name, values in images.items():
        if values.shape[-1] == 2:  # VTK's vectors have three components
            values = np.concatenate([values, np.zeros_like(values[..., :1])], axis=-1)
        kind, dtype = ("Int32", "<i4") if name == "material" else ("Float64", "<f8")
        arrays.append(np.ascontiguousarray(values, dtype))
        tags.append(
            f'<DataArray type="{kind}" Name="{name}" NumberOfComponents="{values.shape[-1]}" '
            f'format="appended" offset="{offset}"/>\n'
        )
        offset += 8 + arrays[-1].nbytes
    with path.open("wb") as file:
        file.write(
            '<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
            f'<ImageData WholeExtent="{extent}" Origin="{corner}" Spacing="{spacing}">\n<Piece Extent="{extent}">\n'
            f'<CellData>\n{"".join(tags)}</CellData>\n</Piece>\n</ImageData>\n<AppendedData encoding="raw">\n_'.encode()
        )
        for array in arrays:
            file.write(array.nbytes.to_bytes(8, "little"))
            file.write(array.data)
        file.write(b"\n</AppendedData>\n</VTKFile>\n")


def _write_tiff(path: Path, images: Images, steps: list[float]) -> None:
    """OME's TIFF names its channels. It cannot leave the unit open, so it calls the case's a micrometre."""
    import tifffile

    names = [
        f"{name}_y{i + 1}" if values.shape[-1] > 1 else name
        for name, values in images.items()
        for i in range(values.shape[-1])
    ]
    channels = np.concatenate([np.moveaxis(values, -1, 0) for values in images.values()], dtype=np.float32)
    sizes = {f"PhysicalSize{axis}": float(step) for axis, step in zip("XYZ", steps, strict=True)}
    metadata = {"axes": "CZYX", "Channel": {"Name": names}, **sizes}
    tifffile.imwrite(path, channels, ome=True, photometric="minisblack", metadata=metadata)
