"""A lower bound on the effective diffusion of an image, beside the upper bound that P1 elements give.

Any flux q without divergence that stays out of the solid has ξ·σξ ≥ 2ξ·∫q − ∫q·A⁻¹q, where σ is the
conductivity. Cell-centred volumes give a current through each face of the voxels. Balanced exactly, and
taken as linear between opposite faces, they are such a flux, and its energy is integrated exactly.
"""

from __future__ import annotations

from dataclasses import asdict

import numpy as np

from driftcell.base.arrays import Reals, Values
from driftcell.base.retries import first_success
from driftcell.discrete.generator import Level
from driftcell.discrete.p1.steady import ILL_CONDITIONED_CONTRAST
from driftcell.discrete.voxels.flux_equilibration import Flux
from driftcell.discrete.voxels.solver import Goal, Stalled, solve_assembled, solve_graph
from driftcell.discrete.voxels.voxel_diffusions import VoxelDiffusions
from driftcell.linalg.observer import SolveRecord
from driftcell.linalg.options import relative_tolerance
from driftcell.linalg.recipes import DEFAULT_RTOL
from driftcell.mesh.image.block import OnVoxels, VoxelBlock
from driftcell.mesh.image.geometry import ImageGeometry
from driftcell.mesh.image.graph import LANES, VoxelGraph
from driftcell.mesh.image.voxels import VoxelMesh
from driftcell.mesh.mesh import Vertices
from driftcell.parallel.memory import return_free_memory
from driftcell.parallel.petsc import event
from driftcell.simplicial.simplices import box_corners

_NAME = "lower_bound"
_ENERGY_MARGIN = 1e-11  # added to the energy, so that the bound holds in floating point too


def lower_conductivity(level: Level, voxels: VoxelDiffusions, correctors: Reals) -> Reals:
    """Collective. It holds for any flux, so a checkpoint need only keep the bound, and not the fluxes."""
    context, rtol = level.context, _asked_rtol(level)
    earlier = context.observer.conclusion(_NAME)
    if earlier and earlier["ksp_rtol"] <= rtol:
        context.records += [SolveRecord(**solve | {"restored": True}) for solve in earlier["solves"]]
        return np.array(earlier["conductivity"])
    first = len(context.records)
    conductivity, solves = _best_bound(level, voxels, correctors), context.records[first:]
    outcome = {"conductivity": conductivity.tolist(), "solves": list(map(asdict, solves))}
    context.observer.concluded(_NAME, outcome | {"ksp_rtol": rtol}, solves)
    return conductivity


def _asked_rtol(level: Level) -> float:
    """The residual that the solves go to. A large image goes to an error of the energy, and counts as the loosest."""
    options = level.context.options
    goal = Goal.of(options, level.vertices.voxel_count, 1.0)
    return (goal.rtol or 1.0) if goal else relative_tolerance(options.of("corrector"), DEFAULT_RTOL)


def _best_bound(level: Level, voxels: VoxelDiffusions, correctors: Reals) -> Reals:
    """The best bound that the fluxes along the open axes give: Q E⁻¹ Qᵀ, with their means Q and energies E.

    The P1 `correctors` are read only for a diffusion with entries off its diagonal.
    """
    mesh, geometry, observer = level.vertices, level.geometry, level.context.observer
    assert isinstance(mesh, OnVoxels) and isinstance(geometry, ImageGeometry) and level.pores
    n, axes = mesh.dimension, [axis for axis, blocked in enumerate(level.pores.blocked) if not blocked]
    block, diffusions = voxels
    fluid = diffusions.any(axis=(1, 2))
    if block is mesh.block:
        fluid &= geometry.shares > 0
    resistivity = np.linalg.inv(np.where(fluid[:, None, None], diffusions, np.eye(n)))
    along_axes = fluid[:, None] / resistivity.diagonal(axis1=1, axis2=2)
    network = VoxelGraph(block, along_axes, centres=True, losses=_oblique_losses(mesh, correctors, block, resistivity))
    observer.mesh_built(geometry, network)
    potentials = _potentials(network, axes, level)
    observer.mesh_built(geometry, mesh)
    return_free_memory()  # the currents do not fit the gaps that the solver has left
    with event("CellFlux"):
        flux = Flux(network, potentials)
        del potentials
        flux.equilibrate()
        resistances = resistivity * np.outer(network.unit * network.spacing, network.spacing)
        means, energies = flux.moments(np.pad(resistances, ((0, 1), (0, 3 - n), (0, 3 - n))))
    energies += _ENERGY_MARGIN * np.diag(energies.diagonal())
    if mesh.fixed_ends:  # each flux keeps off the side faces of its own experiment only
        means, energies = np.diag(means.diagonal()), np.diag(energies.diagonal())
    return network.conductivity(means[:, axes] @ np.linalg.solve(energies[np.ix_(axes, axes)], means[:, axes].T))


def _oblique_losses(voxels: Vertices, correctors: Reals, block: VoxelBlock, resistivity: Reals) -> Reals | None:
    """Resistors know only the diagonal of A⁻¹. The rest acts on the flux of the P1 solution instead."""
    n = voxels.dimension
    if not isinstance(voxels, VoxelMesh) or not (oblique := resistivity * (1 - np.eye(n))).any():
        return None
    correctors = voxels.plex.with_ghosts(correctors)
    differences = (2 * box_corners(n) - 1) / (2 ** (n - 1) * voxels.block.grid.spacing)
    gradients = np.stack([corrector[voxels.plex.cells] @ differences for corrector in correctors.T], axis=2) + np.eye(n)
    losses = (oblique @ np.linalg.inv(resistivity))[voxels.in_cells(block.padded)] @ gradients
    by_entry = np.stack([voxels.on_grid(losses[:, i, j]) for i, j in np.ndindex(n, n)], axis=-1)
    return by_entry.reshape(*by_entry.shape[:-1], n, n)


def _potentials(network: VoxelGraph, axes: list[int], level: Level) -> Values:
    context, names = level.context, {j: f"{_NAME}_{j + 1}" for j in axes}
    if not network.total:
        return np.zeros((0, LANES))
    ways = [lambda: solve_assembled(network, names, level.survey.contrast, context)]
    goal = Goal.of(context.options, network.voxel_count, 1 / network.least_weight)
    if goal and network.dimension > 1 and 1 / network.least_weight <= ILL_CONDITIONED_CONTRAST:
        ways.insert(0, lambda: solve_graph(network, names, [True] * network.dimension, goal, context)[0])
    potentials, failures = first_success(ways)
    context.diagnostics += [Stalled.note(str(failure)) for failure in failures]
    return potentials
