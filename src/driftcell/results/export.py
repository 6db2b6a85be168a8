"""The fields of a finished run, as files for other programs. Needs neither MPI nor PETSc."""

from __future__ import annotations

import io
import warnings
from contextlib import nullcontext, redirect_stderr
from pathlib import Path
from typing import Any

import numpy as np

from driftcell.base.arrays import Indices, Reals
from driftcell.base.atomic import require_room
from driftcell.base.errors import InputError
from driftcell.results.cell_means import cell_locations
from driftcell.results.export_formats import FORMATS, Format, format_name
from driftcell.results.export_image import write_image
from driftcell.results.fields import Fields
from driftcell.results.flow import flow_fields
from driftcell.results.layout import NPZ_VERSION, SERIES_FILE, SLICE_GROUP, viewer_order
from driftcell.results.maps import cell_fluxes, concentrations, why_no_map
from driftcell.results.run import Run
from driftcell.results.scan import StoredScan
from driftcell.results.writing.destination import Destination
from driftcell.simplicial.simplices import kuhn_simplices

_SIMPLICES = {1: "line", 2: "triangle", 3: "tetra"}
_CELL_ATTRIBUTES = ("origin", "sides", "resolution", "lattice", "edges")
_BOXES = {2: "quad", 3: "hexahedron"}
_MARGINAL_VALUES = 257
_HDF5_BYTES_PER_ARRAY = 8192  # at most, for its groups and attributes


def export(run: Run, target: Path, chosen_format: str | None = None, overwrite: bool = False) -> list[Path]:
    """Write `target`, and return it with any second file. Raises InputError, and then leaves every file as it was."""
    name, fields = format_name(target, chosen_format), run.fields
    if name == "xdmf" and (":" in target.name or target.suffix == ".h5"):
        raise InputError(f"cannot write {target}: an XDMF file's name may neither hold a colon nor end in .h5.")
    if isinstance(fields.arrays, StoredScan) and name not in ("vti", "tiff"):
        fields = Fields(fields.attributes, fields.arrays.unwrapped(), fields.model)
    destination = Destination.of_run(run, target.parent, overwrite, named=target.name)
    try:
        destination.require([target.name])
        mesh = None if name in ("npz", "vti", "tiff") else _mesh(fields, name)
        with destination.drafting() as scratch:  # only afterwards is it known which files a format makes
            if name == "npz":
                _write_arrays(scratch / target.name, run, fields)
            elif mesh is None:
                write_image(scratch / target.name, run, name)
            else:
                _write_mesh(scratch / target.name, mesh, name)
            files = sorted((target.with_name(path.name) for path in scratch.iterdir()), key=lambda path: path != target)
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror or error}.") from None
    for text in _omissions(fields, target, name):
        warnings.warn(text, stacklevel=3)
    return files


def _omissions(fields: Fields, target: Path, name: str) -> list[str]:
    """What the format of this name cannot hold."""
    omissions = []
    if name != "npz" and fields.unit_cell.dimension == 4:
        part = "the face that the first three lattice vectors span" if fields.unit_cell.lattice else "the slice y4 = 0"
        omissions.append(f"{target.name} holds {part}. A .npz file holds all four dimensions.")
    if name != "npz" and len(fields.times):
        omissions.append(
            f"{target.name} holds the means over the period. {SERIES_FILE} and a .npz file hold all times."
        )
    variables = fields.dependence.variables.values() if fields.dependence else ()
    is_image = name in ("vti", "tiff")
    if summed := [variable.name for variable in variables if variable.kind != "states" or is_image]:
        omissions.append(
            f"{target.name} holds the means over {' and '.join(summed)}. For given values, evaluate the fields in "
            f"Python, as in result.density(points, {summed[0]}=0)."
        )
    if FORMATS[name].fields and not why_no_map(fields, "concentration") and (why := why_no_map(fields, "flux")):
        omissions.append(f"{target.name} holds no flux: {why}")
    if not FORMATS[name].fields:
        omissions.append(f"{target.name} holds only the mesh, as {name} is written without fields. Use .vtu for them.")
    return omissions


def _write_arrays(path: Path, run: Run, fields: Fields) -> None:
    n, stored = fields.unit_cell.dimension, fields.arrays
    arrays: dict[str, Any] = {
        "format_version": NPZ_VERSION,
        "effective_diffusion": run.effective_diffusion,
        "effective_drift": run.effective_drift,
        **{name: run[name] for name in ("lower_bound", "upper_bound", "permeability") if name in run},
        **{name: fields.attributes[name] for name in _CELL_ATTRIBUTES if name in fields.attributes},
        "points": stored["mesh/points"][:, :n],
        "cells": stored["mesh/cells"],
        **{name: fields.at_stored_points(name) for name in ("density", "current", "corrector", "corrector_gradient")},
    }
    arrays |= _maps(fields) | flow_fields(fields, arrays["points"], at_vertices=True)
    if "fields/source_solution" in stored:
        arrays["source_solution"] = stored["fields/source_solution"]
    if len(fields.times):
        correctors = [fields.frames(f"fields/corrector_{j + 1}") for j in range(n)]
        arrays |= {
            "times": fields.times,
            "density_series": fields.frames("fields/density"),
            "current_series": np.array(fields.frames("fields/current"))[..., :n],
            "corrector_series": np.stack(correctors, axis=-1),
        }
    if dependence := fields.dependence:
        arrays |= _densities_of_states(fields)
        for name in dependence.variables:
            values = arrays[f"values_{name}"] = dependence.likely_values(name, _MARGINAL_VALUES)
            arrays[f"marginal_{name}"] = dependence.marginal(name, values)
    if "mesh/materials" in stored:
        arrays |= {
            "material": stored["mesh/materials"],
            "material_labels": list(run.report["case"].get("materials", ())),
        }
    with path.open("wb") as file:
        np.savez(file, **arrays)


def _mesh(fields: Fields, name: str) -> Any:
    import meshio

    format, n = FORMATS[name], min(fields.unit_cell.dimension, 3)
    prefix = f"{SLICE_GROUP}/" if fields.unit_cell.dimension > 3 else ""
    stored = {key.removeprefix(prefix): array for key, array in fields.arrays.items() if key.startswith(prefix)}
    points, cells = np.array(stored["mesh/points"]), np.array(stored["mesh/cells"])
    box_count = len(cells)
    kind = _SIMPLICES[n] if cells.shape[1] == n + 1 else _BOXES[n]
    if kind not in format.cells:
        if _SIMPLICES[n] not in format.cells:
            raise InputError(f"the {name} format cannot hold the cells of a {n}D mesh. Use .vtu, .xdmf or .npz.")
        kind, cells = _SIMPLICES[n], cells[:, viewer_order(2**n, n)[kuhn_simplices(n)]].reshape(-1, n + 1)
    if kind == _SIMPLICES[n]:
        _orient(cells, points[:, :n])
    on_cells = {}
    if format.materials and ("mesh/materials" in stored or name == "gmsh22"):
        materials = np.repeat(stored.get("mesh/materials", np.zeros(box_count, np.int32)), len(cells) // box_count)
        first_tag = 0 if format.materials == "material" else 1  # a format's own tags start at 1
        on_cells[format.materials] = [materials + np.int32(first_tag)]
    if name == "gmsh22":
        on_cells["gmsh:geometrical"] = on_cells["gmsh:physical"]
    on_points = _point_data(stored, format, n) | _densities_of_states(fields) if format.fields else {}
    for key, values in (_maps(fields) if format.fields and not prefix else {}).items():
        for j in range(n):
            if key == "concentration":
                on_points[f"{key}_{j + 1}"] = values[:, j]
                continue
            vectors = np.pad(values[:, j], ((0, 0), (0, 3 - n)))
            on_cells |= {part: [each] for part, each in _as_held(f"{key}_{j + 1}", vectors, format, n).items()}
    for key, values in (flow_fields(fields, points[:, :n], at_vertices=True) if format.fields else {}).items():
        on_points |= _as_held(key, np.pad(values, ((0, 0), (0, 3 - n))) if values.ndim == 2 else values, format, n)
    return meshio.Mesh(points, [(kind, cells)], on_points, on_cells)


def _maps(fields: Fields) -> dict[str, Reals]:
    """Those that there are: the concentration by point, and the flux by cell. Then comes the axis of the gradient."""
    n, maps = fields.unit_cell.dimension, {}
    if not why_no_map(fields, "concentration"):
        density, correctors = map(fields.at_stored_points, ("density", "corrector"))
        maps["concentration"] = concentrations(fields, density, fields.arrays["mesh/points"][:, :n], correctors)
    if not why_no_map(fields, "flux"):
        fluxes = [np.stack([cell_fluxes(fields, at, j) for j in range(n)], axis=1) for at in cell_locations(fields)]
        maps["flux"] = np.concatenate(fluxes)
    return maps


def _point_data(stored: dict[str, Any], format: Format, dimension: int) -> dict[str, Reals]:
    data: dict[str, Reals] = {}
    for key, values in stored.items():
        group, name = key.split("/", 1)
        if group == "fields":
            data |= _as_held(name, values, format, dimension)
    return data


def _as_held(name: str, values: Reals, format: Format, dimension: int) -> dict[str, Reals]:
    if values.ndim == 2 and format.fields == "scalars":
        return {f"{name}_y{i + 1}": np.array(values[:, i]) for i in range(dimension)}
    return {name: np.array(values)}


def _densities_of_states(fields: Fields) -> dict[str, Reals]:
    """density_s_0 for the state 0 of the variable s, and so on."""
    if (dependence := fields.dependence) is None:
        return {}
    return {
        f"density_{variable.name}_{state}": dependence.density_at_stored_points(variable.name, state)
        for variable in dependence.variables.values()
        if variable.kind == "states"
        for state in range(round(variable.length))
    }


def _orient(simplices: Indices, points: Reals) -> None:
    """Other programs take a simplex of negative volume for a broken one."""
    inverted = np.linalg.det(points[simplices[:, 1:]] - points[simplices[:, :1]]) < 0
    simplices[inverted, :2] = simplices[inverted, 1::-1]


def _most_bytes(mesh: Any) -> int:
    """A bound on the size of an HDF5 file of the mesh. Some formats number the points and the cells as well."""
    cells = mesh.cells[0].data
    arrays = [mesh.points, cells, *mesh.point_data.values(), *(blocks[0] for blocks in mesh.cell_data.values())]
    values = sum(array.size for array in arrays) + len(mesh.points) + len(cells)
    return int(8 * values + _HDF5_BYTES_PER_ARRAY * (len(arrays) + 4))


def _write_mesh(path: Path, mesh: Any, name: str) -> None:
    import meshio

    if FORMATS[name].hdf5:  # HDF5 crashes if it meets a full disk itself
        require_room(path.parent, _most_bytes(mesh))
    # Some writers print repr() of NumPy's numbers, which NumPy 2 spells np.float64(1.0).
    old_numbers: Any = {"legacy": "1.25"}
    printing = nullcontext() if np.__version__.startswith("1.") else np.printoptions(**old_numbers)
    try:
        with printing, redirect_stderr(io.StringIO()):
            meshio.write(str(path), mesh, file_format=name, **FORMATS[name].options)
    except (OSError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"meshio cannot write this mesh as {name} ({type(error).__name__}: {error}). Use .vtu, .xdmf or .npz."
        ) from None
