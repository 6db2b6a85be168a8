"""A lower bound on the effective diffusion of an image, beside the upper bound that P1 elements give.

Any flux q without divergence that stays out of the solid has ξ·σξ ≥ 2ξ·∫q − ∫q·A⁻¹q, where σ is the
conductivity. Cell-centred volumes give a current through each face of the voxels. Balanced exactly, and
taken as linear between opposite faces, they are such a flux, and its energy is integrated exactly.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from driftcell.base.arrays import Reals, Values
from driftcell.base.bracket import central_value, largest_error
from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.discrete.p1.steady import ILL_CONDITIONED_CONTRAST
from driftcell.discrete.problem import Problem, SolvedMesh, tightened
from driftcell.discrete.voxels.flux_equilibration import Flux
from driftcell.discrete.voxels.solver import Goal, Stalled, solve_assembled, solve_graph
from driftcell.discrete.voxels.voxel_diffusions import VoxelDiffusions, voxel_diffusions
from driftcell.linalg.observer import Observer
from driftcell.linalg.recipes import DEFAULT_RTOL
from driftcell.mesh.image.block import OnVoxels, VoxelBlock
from driftcell.mesh.image.geometry import ImageGeometry
from driftcell.mesh.image.graph import LANES, VoxelGraph
from driftcell.mesh.image.voxels import VoxelMesh
from driftcell.mesh.mesh import Geometry
from driftcell.parallel.memory import return_free_memory
from driftcell.parallel.petsc import event, stage
from driftcell.simplicial.simplices import box_corners

_FAR_BELOW = 1000  # the gap over the solver's error, at least
_ALWAYS_BOUNDED = 10**6  # voxels up to which the bound is given even where no estimate is asked for
_ENERGY_MARGIN = 1e-11  # added to the energy, so that the bound holds in floating point too
_WIDE = 0.05  # an error estimate that deserves a warning


@dataclass(frozen=True)
class Bracket:
    lower_bound: list[float]  # on the diagonal of Ā
    central: Reals
    error_estimate: float  # a bound on the relative error of `central`
    diagnostics: list[Diagnostic]


def gives_upper_bound(problem: Problem) -> bool:
    """Whether it is pure diffusion on an image, whose Ā the elements can only overestimate."""
    return isinstance(problem.geometry, ImageGeometry) and problem.scheme.primal and problem.model.is_pure_diffusion


def at_central_value(solved: SolvedMesh, bracket: Bracket | None) -> SolvedMesh:
    """With the value that is reported for this mesh, in place of that of its elements."""
    if bracket is None:
        return solved
    return replace(solved, solution=replace(solved.solution, effective_diffusion=bracket.central))


def solve_bracketed(
    problem: Problem, geometry: Geometry, observer: Observer, estimate: bool
) -> tuple[SolvedMesh, Bracket | None]:
    """Collective. There is a bracket only for pure diffusion on an image. Its solves join those of the mesh."""
    solved = problem.solve(geometry, observer)
    bracket = _bracket(problem, solved, observer, estimate)
    solver_error = max(record.energy_error or 0.0 for record in solved.context.records)
    if (
        bracket and 0 < 2 * bracket.error_estimate < _FAR_BELOW * solver_error
    ):  # as for layers, where the voxels are exact
        exact = tightened(problem, DEFAULT_RTOL)
        if not exact.footprint(geometry).obstacles(geometry, problem.comm):
            del solved
            return solve_bracketed(exact, geometry, observer, estimate)
    return solved, bracket


def _bracket(problem: Problem, solved: SolvedMesh, observer: Observer, estimate: bool) -> Bracket | None:
    mesh, pores, model = solved.vertices, solved.pores, problem.model
    if not (isinstance(mesh, OnVoxels) and pores and gives_upper_bound(problem)):
        return None
    if not estimate and mesh.voxel_count > _ALWAYS_BOUNDED:
        return None
    if isinstance(diffusions := voxel_diffusions(mesh.block, model), str):
        text = f"There is no lower bound, because {diffusions}."
        solved.context.diagnostics.append(Diagnostic(Code.NO_LOWER_BOUND, text))
        return None

    upper, lower = solved.solution.effective_diffusion, np.zeros((mesh.dimension,) * 2)
    if axes := [axis for axis, blocked in enumerate(pores.blocked) if not blocked]:
        observer.step("assembling the lower bound")
        with stage("Bound"):
            conductivity = _lower_conductivity(solved, mesh, diffusions, axes)
        lower = pores.projector @ conductivity @ pores.projector / pores.porosity

    diagonal = np.clip(lower.diagonal(), 0, upper.diagonal())
    central = central_value(diagonal, upper)
    error = largest_error(central, lower, upper)
    warning = Diagnostic(
        Code.WIDE_BOUNDS,
        f"The bounds leave an error of up to {error:.1%}: the voxels are coarse for this structure. "
        "Raising mesh.refine narrows the gap.",
    )
    return Bracket(diagonal.tolist(), central, error, [warning] if error > _WIDE else [])


def _lower_conductivity(solved: SolvedMesh, mesh: OnVoxels, voxels: VoxelDiffusions, axes: list[int]) -> Reals:
    """The best bound that the fluxes for `axes` give: Q E⁻¹ Qᵀ, with their means Q and energies E."""
    n, observer = mesh.dimension, solved.context.observer
    assert isinstance(solved.geometry, ImageGeometry), "only an image has voxels"
    block, diffusions = voxels
    fluid = diffusions.any(axis=(1, 2))
    if block is mesh.block:
        fluid &= solved.geometry.shares > 0
    resistivity = np.linalg.inv(np.where(fluid[:, None, None], diffusions, np.eye(n)))
    along_axes = fluid[:, None] / resistivity.diagonal(axis1=1, axis2=2)
    network = VoxelGraph(block, along_axes, centres=True, losses=_oblique_losses(solved, block, resistivity))
    observer.mesh_built(solved.geometry, network)
    potentials = _potentials(network, axes, solved)
    observer.mesh_built(solved.geometry, mesh)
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


def _oblique_losses(solved: SolvedMesh, block: VoxelBlock, resistivity: Reals) -> Reals | None:
    """Resistors know only the diagonal of A⁻¹. The rest acts on the flux of the P1 solution instead."""
    voxels, n = solved.vertices, solved.vertices.dimension
    if not isinstance(voxels, VoxelMesh) or not (oblique := resistivity * (1 - np.eye(n))).any():
        return None
    correctors = voxels.plex.with_ghosts(solved.solution.unknowns()["correctors"])
    differences = (2 * box_corners(n) - 1) / (2 ** (n - 1) * voxels.block.grid.spacing)
    gradients = np.stack([corrector[voxels.plex.cells] @ differences for corrector in correctors.T], axis=2) + np.eye(n)
    losses = (oblique @ np.linalg.inv(resistivity))[voxels.in_cells(block.padded)] @ gradients
    by_entry = np.stack([voxels.on_grid(losses[:, i, j]) for i, j in np.ndindex(n, n)], axis=-1)
    return by_entry.reshape(*by_entry.shape[:-1], n, n)


def _potentials(network: VoxelGraph, axes: list[int], solved: SolvedMesh) -> Values:
    context, names = solved.context, {j: f"lower_bound_{j + 1}" for j in axes}
    if not network.total:
        return np.zeros((0, LANES))
    goal = Goal.of(context.options, network.voxel_count, 1 / network.least_weight)
    if goal and network.dimension > 1 and 1 / network.least_weight <= ILL_CONDITIONED_CONTRAST:
        try:
            return solve_graph(network, names, [True] * network.dimension, goal, context)[0]
        except Stalled as error:
            context.diagnostics.append(Stalled.note(str(error)))
    return solve_assembled(network, names, solved.survey.contrast, context)
