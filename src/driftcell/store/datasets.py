"""A solution as the datasets of fields.h5, each still distributed over the ranks."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import NDArray

from driftcell.base.arrays import Reals
from driftcell.discrete.current import missing_current
from driftcell.discrete.generator import Frames, Generator
from driftcell.discrete.voxels.generator import VoxelGenerator, is_compact
from driftcell.mesh.mesh import Unwrapped
from driftcell.parallel.memory import return_free_memory
from driftcell.parallel.ordering import Ordering
from driftcell.results.fields import cell_attributes
from driftcell.results.layout import FIELDS_VERSION, SCAN_VERSION, SERIES_GROUP, SLICE_GROUP, STATES_GROUP, viewer_order
from driftcell.results.variables import variables_attribute
from driftcell.store.flow import flow_datasets
from driftcell.store.hdf5 import Dataset
from driftcell.store.scan import scan_datasets


def field_attributes(generator: Generator, method: str) -> dict[str, Any]:
    unit_cell = generator.geometry.unit_cell
    return {
        "format_version": SCAN_VERSION if _is_compact(generator) else FIELDS_VERSION,
        "method": method,
        **cell_attributes(unit_cell),
        "resolution": generator.geometry.resolution,
        "vertices": generator.vertex_count,
        "residuals": [record.residual for record in generator.context.records],
        "effective_diffusion": generator.effective_diffusion,
        "effective_drift": generator.effective_drift,
        "porosity": generator.pores.porosity if generator.pores else 1.0,
        # The formulas show no drift from a diffusion that jumps, which the Cordes scheme takes.
        "reversible": int(generator.model.is_reversible and (method != "cordes" or generator.model.divergence_form)),
        **({"ends": "fixed"} if generator.geometry.fixed_ends else {}),
        **({"period": generator.geometry.steps.period} if generator.geometry.steps else {}),
        **variables_attribute(generator.model),
        **({"flow_walls": "curved" if generator.geometry.is_fitted else "voxels"} if generator.flow else {}),
        **generator.attributes(),
    }


def field_datasets(generator: Generator, drift: Reals) -> dict[str, Dataset]:
    """Collective. `drift` is the best value of b̄, which the current is made to carry."""
    datasets = scan_datasets(generator) if _is_compact(generator) else _mesh_datasets(generator, drift)
    return datasets | (flow_datasets(generator.flow) if generator.flow else {})


def _mesh_datasets(generator: Generator, drift: Reals) -> dict[str, Dataset]:
    mesh, n = generator.space.mesh, generator.space.dimension
    fields, unknowns = generator.fields(), generator.unknowns()
    frames = generator.frames()
    if not generator.model.is_reversible:
        missing = missing_current(generator.space, fields["current"], fields["density"], drift)
        fields["current"] = fields["current"] + missing
        frames = frames and frames._replace(current=frames.current + missing)
    return_free_memory()  # what follows does not fit the gaps that the solves have left
    unwrapped = mesh.unwrapped()
    points = Ordering(unwrapped.point_ids, unwrapped.point_count, mesh.comm)
    cells = Ordering(unwrapped.cell_ids, unwrapped.cell_count, mesh.comm)
    width = max(n, 3)  # viewers want three components

    def padded(vectors: Reals) -> Reals:
        return np.pad(vectors, ((0, 0), (0, width - n))) if vectors.ndim == 2 and n < width else vectors

    def at_points(owned: Reals) -> Reals:
        return padded(mesh.plex.with_ghosts(owned).take(unwrapped.vertices, axis=0))

    on_vertices = {f"fields/{name}": values for name, values in fields.items() if not name.startswith("corrector")}
    for j in range(n):
        on_vertices |= {f"fields/{name}_{j + 1}": fields[name][:, j] for name in ("corrector", "corrector_gradient")}
    on_vertices |= {f"unknowns/{name}": values for name, values in unknowns.items()}

    for k, own in enumerate(generator.fields_by_state()):
        on_vertices |= {f"{STATES_GROUP}/{k}/{name}": own[name] for name in ("density", "current")}
        on_vertices |= {f"{STATES_GROUP}/{k}/corrector_{j + 1}": own["corrector"][:, j] for j in range(n)}
    if frames:
        on_vertices |= _through_the_period(frames)

    corners, materials = unwrapped.cells.shape[1], unwrapped.materials
    index_type = np.int32 if unwrapped.point_count < 2**31 else np.int64
    datasets = {
        "mesh/points": Dataset(points, (width,), float, lambda: padded(mesh.unit_cell.to_cartesian(unwrapped.points))),
        "mesh/cells": Dataset(
            cells, (corners,), index_type, lambda: unwrapped.cells.take(viewer_order(corners, n), axis=1)
        ),
    }
    if materials is not None:
        datasets["mesh/materials"] = Dataset(cells, (), np.int32, lambda: materials)
    for name, values in on_vertices.items():
        datasets[name] = Dataset(points, (width,) * (values.ndim - 1), float, partial(at_points, values))
    for name, array in (generator.whole_arrays() | ({f"{SERIES_GROUP}/times": frames.times} if frames else {})).items():
        rows = array if mesh.comm.rank == 0 else array[:0]
        ordering = Ordering(range(len(rows)), len(array), mesh.comm)
        datasets[name] = Dataset(ordering, array.shape[1:], float, partial(np.asarray, rows))
    return datasets | (_first_layer(generator, unwrapped, datasets) if n == 4 else {})


def _is_compact(generator: Generator) -> TypeGuard[VoxelGenerator]:
    return isinstance(generator, VoxelGenerator) and is_compact(generator.geometry, generator.model)


def _through_the_period(frames: Frames) -> dict[str, Reals]:
    found = dict[str, Reals]()
    for k, correctors in enumerate(frames.corrector):
        frame = {"fields/density": frames.density[k], "fields/current": frames.current[k]}
        frame |= {f"fields/corrector_{j + 1}": values for j, values in enumerate(correctors.T)}
        frame["unknowns/measure"] = frames.measure[k]
        found |= {f"{SERIES_GROUP}/{k}/{name}": values for name, values in frame.items()}
    return found


def _first_layer(generator: Generator, unwrapped: Unwrapped, whole: dict[str, Dataset]) -> dict[str, Dataset]:
    """Collective. The slice y4 = 0 of a 4D grid, for viewers. Its points and cells have the first numbers."""
    counts, comm = generator.geometry.resolution[:3], generator.space.comm
    point_count, cell_count = math.prod(count + 1 for count in counts), math.prod(counts)
    at_points, at_cells = unwrapped.point_ids < point_count, unwrapped.cell_ids < cell_count
    points = Ordering(unwrapped.point_ids[at_points], point_count, comm)
    cells = Ordering(unwrapped.cell_ids[at_cells], cell_count, comm)

    def on_points(dataset: Dataset, row_shape: tuple[int, ...], *columns: int | slice) -> Dataset:
        return Dataset(points, row_shape, float, lambda: dataset.rows()[(at_points, *columns)])

    boxes = whole["mesh/cells"]
    layer = {
        "mesh/points": on_points(whole["mesh/points"], (3,), slice(3)),
        "mesh/cells": Dataset(cells, (8,), boxes.dtype, lambda: unwrapped.cells[at_cells][:, viewer_order(8, 3)]),
    }
    for name, dataset in whole.items():
        if "fields/" in name and dataset.row_shape:
            layer |= {name: on_points(dataset, (3,), slice(3)), f"{name}_y4": on_points(dataset, (), 3)}
        elif "fields/" in name:
            layer[name] = on_points(dataset, ())
    return {f"{SLICE_GROUP}/{name}": dataset for name, dataset in layer.items()}


def gathered(datasets: dict[str, Dataset]) -> dict[str, NDArray[Any]]:
    """Collective. Whole copies on every rank, for small results that are not written."""
    return {name: dataset.ordering.whole(dataset.slab()).reshape(dataset.shape) for name, dataset in datasets.items()}
