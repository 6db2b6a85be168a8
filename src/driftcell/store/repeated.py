"""The solves that fields.h5 repeats. A finished run keeps no checkpoints of them, and restores them from there."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from driftcell.base.arrays import Complexes, Reals
from driftcell.base.errors import InputError
from driftcell.discrete.generator import Generator
from driftcell.discrete.p1.stepped_system import SpaceTimeVertices
from driftcell.discrete.spectral.modes import Modes
from driftcell.flow.grid import StaggeredGrid
from driftcell.linalg.observer import SolveRecord
from driftcell.mesh.image.block import OnVoxels
from driftcell.mesh.image.voxels import VoxelMesh
from driftcell.mesh.mesh import Mesh, Vertices
from driftcell.model.unit_cell import IRRATIONALS
from driftcell.parallel.collective import together
from driftcell.results.fields import Fields, read_fields
from driftcell.results.layout import flow_dataset
from driftcell.results.same_case import Fingerprint
from driftcell.results.scan import StoredScan, as_stored
from driftcell.store.checksums import Damaged

ATTRIBUTE = "checkpoints"  # of fields.h5
_MEASURE, _SOURCE = "unknowns/measure", "unknowns/source"


def repeating_datasets(generator: Generator, attributes: Mapping[str, Any]) -> dict[str, str]:
    """By the name of a solve, the dataset from which its values follow."""
    model, axes = generator.model, range(1, generator.dimension + 1)
    is_balanced = any(record.name.startswith("balance") for record in generator.context.records)
    if len(model.further) > bool(model.period):  # the fields are only means over the other axes
        return {}
    found = {} if is_balanced else {f"corrector_{j}": f"fields/corrector_{j}" for j in axes}
    found |= {f"flow_{j}": flow_dataset(j - 1) for j in axes}
    if attributes["method"] == "cordes":
        found = {f"corrector_{j}": f"fields/corrector_gradient_{j}" for j in axes}
        found |= {f"corrector_potential_{j}": f"fields/corrector_{j}" for j in axes}
        return found | {"measure": _MEASURE}  # its source is stored with a multiple of the measure added
    is_stepped = model.period and "basis" not in attributes  # its measure is stored between the times of its unknowns
    if "reweighted" in attributes or is_stepped:
        return found
    return found | {"measure": _MEASURE, "source": _SOURCE}


def listing(case: Fingerprint, solves: Mapping[str, SolveRecord], datasets: Mapping[str, str]) -> str:
    """The text of the `ATTRIBUTE`. `solves` are by the names of their checkpoints."""
    files = {
        name: {"dataset": datasets[solve.name], "iterations": solve.iterations, "residual": solve.residual}
        for name, solve in solves.items()
    }
    return json.dumps({"fingerprint": case, "files": files})


@dataclass(frozen=True)
class Repeated:
    """It stands in for a checkpoint. The file has no checksums, but a solver checks every value that it is given."""

    path: Path
    case: Fingerprint
    dataset: str
    iterations: int
    residual: float

    @classmethod
    def all_in(cls, path: Path) -> dict[str, Repeated]:
        """By the names of their checkpoints. A file that is missing or damaged has none."""
        try:
            listed = json.loads(read_fields(path)[0][ATTRIBUTE]) if path.is_file() else {"files": {}}
            return {name: cls(path, listed["fingerprint"], **keys) for name, keys in listed["files"].items()}
        except (InputError, ValueError, LookupError, TypeError):
            return {}

    def values(self, vertices: Vertices) -> Reals:
        """Collective. This rank's rows. Raises Damaged."""
        try:
            with together(vertices.comm):
                fields = Fields(*read_fields(self.path), None)
        except InputError:
            raise Damaged("cannot be opened any more") from None
        if isinstance(vertices, StaggeredGrid):
            return as_stored(fields.arrays)[self.dataset][vertices.vertex_ids()]
        if isinstance(vertices, Modes):
            return _coefficients(fields, self.dataset, vertices).reshape(-1, 1).view(float)
        if isinstance(fields.arrays, StoredScan):
            assert isinstance(vertices, OnVoxels)
            _, rows = fields.arrays.vertex_rows(vertices.counts(), vertices.block.subdomain.start)
            return fields.arrays[self.dataset][rows]
        if isinstance(vertices, SpaceTimeVertices):
            return _at_vertices(fields.frames(self.dataset), vertices.mesh).ravel()
        values = _at_vertices([fields.arrays[self.dataset]], vertices)[:, 0]
        return values[:, : vertices.dimension] if values.ndim > 1 else values


def _at_vertices(datasets: list[NDArray[Any]], vertices: Vertices) -> Reals:
    """Collective. As (owned vertex, dataset, ...)."""
    if not isinstance(vertices, Mesh):
        assert isinstance(vertices, OnVoxels)
        vertices = VoxelMesh(vertices.block)
    unwrapped = vertices.unwrapped()
    if len(datasets[0]) != unwrapped.point_count:
        raise Damaged("belongs to another mesh")
    local = np.full((vertices.plex.vertex_count, len(datasets), *datasets[0].shape[1:]), -np.inf)
    local[unwrapped.vertices] = np.stack([dataset[unwrapped.point_ids] for dataset in datasets], axis=1)
    return vertices.plex.to_owners(local, MPI.MAX)


def _coefficients(fields: Fields, dataset: str, modes: Modes) -> Complexes:
    """Those of this rank, as a checkpoint has them: from a shifted origin, and without the constant term."""

    def spectrum(name: str) -> Complexes:
        """The last array axis is the first on which anything depends."""
        points = [int(count) + 1 for count in reversed(fields.attributes["resolution"])]
        frames = fields.frames(name) if len(fields.times) else [fields.arrays[name]]
        values = np.reshape(frames, (-1, *points))
        kept = [slice(-1) if axis in modes.axes else 0 for axis in reversed(range(len(points)))]
        return np.fft.rfftn(values[(slice(None) if len(fields.times) else 0, *kept)], norm="forward")

    whole = spectrum(dataset)
    if dataset == _MEASURE:  # it is solved for with the constant term 1
        whole /= whole.flat[0]
    elif dataset == _SOURCE:  # and this with 0; a multiple of the measure is added afterwards
        measure = spectrum(_MEASURE)
        whole -= whole.flat[0] / measure.flat[0] * measure
    whole.flat[0] = 0
    turns = sum(k * (IRRATIONALS[axis] % 1) for axis, k in modes.wavenumbers.items())
    own = whole[tuple(modes.wavenumbers[axis] for axis in reversed(modes.axes))]
    return np.ascontiguousarray(modes.kept * np.exp(1j * math.tau * turns) * own)
