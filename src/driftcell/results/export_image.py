"""The fields of a grid or a scan as an image, with their values at the centre of each cell."""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from driftcell.base.errors import InputError
from driftcell.results.cell_means import at_centres, box_numbers, cell_locations, grid_centres
from driftcell.results.fields import Fields
from driftcell.results.flow import flow_fields
from driftcell.results.location import Location
from driftcell.results.maps import cell_fluxes, concentrations, why_no_map
from driftcell.results.run import Run
from driftcell.results.scan import StoredScan

Images = dict[str, NDArray[Any]]  # each indexed [z, y, x, component], whatever the dimension
_UNDEFINED = ("corrector", "concentration", "pressure")  # in solid, where the other fields are 0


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
    images = {key: values.reshape(shape) for key, values in _images(fields, run.report.get("fitted", False)).items()}
    if name == "vti":
        _write_vti(path, images, counts, [*cell.origin, 0, 0][:3], [*steps, 1, 1][:3])
    else:
        _write_tiff(path, images, [*steps, steps[0], steps[0]][:3])


def _images(fields: Fields, is_fitted: bool) -> Images:
    """Each with a row for every box of the grid."""
    arrays, count = fields.arrays, math.prod(map(int, fields.attributes["resolution"]))
    precision = arrays.precision if isinstance(arrays, StoredScan) else float
    locations = cell_locations(fields)
    if is_fitted:  # its cells are not the boxes
        locations = map(fields.locate, np.array_split(grid_centres(fields), 1 + count // 2**16))
    images: Images = {}
    for at in locations:
        is_open = ~at.solid
        boxes = box_numbers(fields, at)[is_open]
        for name, values in _in_boxes(fields, at):
            if name not in images:
                in_solid = -1 if name == "material" else np.nan if name.startswith(_UNDEFINED) else 0
                images[name] = np.full((count, *values.shape[1:]), in_solid, "i4" if name == "material" else precision)
            images[name][boxes] = values[is_open]
    return images


def _in_boxes(fields: Fields, at: Location) -> Iterator[tuple[str, NDArray[Any]]]:
    n, density = fields.unit_cell.dimension, at_centres(fields, at, "density")
    correctors = np.stack([at.values(corrector) for corrector in fields.by_axis("corrector")], axis=1)
    yield "density", density
    yield "current", at.values(fields.arrays["fields/current"])[:, :n]
    yield from ((f"corrector_{j + 1}", correctors[:, j]) for j in range(n))
    yield from ((f"corrector_gradient_{j + 1}", fields.gradient_of_corrector(at, j)) for j in range(n))
    if "fields/source_solution" in fields.arrays:
        yield "source_solution", at_centres(fields, at, "source_solution")
    yield from flow_fields(fields, at.inner_points, at_vertices=False).items()
    if "mesh/materials" in fields.arrays:
        yield "material", fields.arrays["mesh/materials"][at.cells]
    if not why_no_map(fields, "concentration"):
        found = concentrations(fields, density, at.inner_points, correctors)
        yield from ((f"concentration_{j + 1}", found[:, j]) for j in range(n))
    if not why_no_map(fields, "flux"):
        yield from ((f"flux_{j + 1}", cell_fluxes(fields, at, j)) for j in range(n))


def _write_vti(path: Path, images: Images, counts: list[int], origin: list[float], steps: list[float]) -> None:
    extent = " ".join(f"0 {count}" for count in [*counts, 0, 0][:3])
    corner, spacing = (" ".join(repr(float(number)) for number in numbers) for numbers in (origin, steps))
    tags, arrays, offset = [], [], 0
    for name, values in images.items():
        if values.shape[-1] == 2:  # VTK's vectors have three components
            values = np.concatenate([values, np.zeros_like(values[..., :1])], axis=-1)
        kind = f"{'Int' if name == 'material' else 'Float'}{8 * values.itemsize}"
        arrays.append(np.ascontiguousarray(values, values.dtype.newbyteorder("<")))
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
