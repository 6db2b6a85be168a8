"""A lower bound on the effective diffusion of an image, beside the upper bound that P1 elements give.

Any flux q without divergence that stays out of the solid has ξ·σξ ≥ 2ξ·∫q − ∫q·A⁻¹q, where σ is the
conductivity. Cell-centred volumes give a current through each face of the voxels. Balanced exactly, and
taken as linear between opposite faces, they are such a flux, and its energy is integrated exactly.
"""

from __future__ import annotations

import math
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from driftcell.accuracy.flux_equilibration import FluxEquilibrator
from driftcell.base.arrays import Reals
from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.fem.space import Space
from driftcell.formulas.expression import ONE, ZERO, entries
from driftcell.linalg.observer import Observer
from driftcell.linalg.recipes import Regime
from driftcell.linalg.scalar import ScalarSystem
from driftcell.linalg.solver import Solver
from driftcell.medium.medium import Medium
from driftcell.mesh.image.network import Network
from driftcell.parallel.collective import reduced
from driftcell.parallel.petsc import stage
from driftcell.schemes.problem import Problem, SolvedMesh
from driftcell.simplicial.simplices import box_corners

_ALWAYS_BOUNDED = 10**6  # voxels up to which the bound is given even where no estimate is asked for
_ENERGY_MARGIN = 1e-11  # added to the energy, so that the bound holds in floating point too
_WIDE_GAP = 0.05


@dataclass(frozen=True)
class Bracket:
    lower_bound: list[float]  # on the diagonal of Ā
    error_estimate: float  # a bound on ‖Ā_h − Ā‖/‖Ā‖
    diagnostics: list[Diagnostic]


def image_bracket(problem: Problem, solved: SolvedMesh, observer: Observer, estimate: bool) -> Bracket | None:
    """Collective. None unless the problem is pure diffusion on an image. Its solves join those of `solved`."""
    mesh, pores = solved.space.mesh, solved.pores
    if solved.geometry.fixed_ends:
        return None
    if not mesh.voxel_count or pores is None or not _is_pure_diffusion(problem):
        return None
    if not estimate and mesh.voxel_count > _ALWAYS_BOUNDED:
        return None
    if varying := [fluid for fluid in problem.medium.fluids if any(a.axes for a in entries(fluid.diffusion))]:
        solved.context.diagnostics.append(
            Diagnostic(
                Code.NO_LOWER_BOUND,
                f"There is no lower bound, because {varying[0].diffusion_key} is not constant within its voxels.",
            )
        )
        return None

    upper, lower = solved.solution.effective_diffusion, np.zeros((mesh.dimension,) * 2)
    if axes := [axis for axis, blocked in enumerate(pores.blocked) if not blocked]:
        observer.step("assembling the lower bound")
        with stage("Bound"):
            resistivity = _resistivity(problem.medium)
            network = Network(mesh, resistivity.diagonal(axis1=1, axis2=2))
            observer.mesh_built(solved.geometry, network)
            driven = [_driven(network, resistivity, j, solved) for j in axes]
            currents = _currents(network, driven, axes, solved)
            observer.mesh_built(solved.geometry, mesh)
            lower = pores.projector @ _conductivity(network, resistivity, currents) @ pores.projector
        lower /= pores.porosity

    # lower ≤ Ā ≤ upper as quadratic forms, which bounds the Frobenius norm too.
    gap = float(np.linalg.norm(upper - lower) / np.linalg.norm(lower)) if axes else 0.0
    warning = Diagnostic(
        Code.WIDE_BOUNDS,
        f"The effective diffusion is an upper bound, and the lower one is {gap:.0%} away: the voxels are coarse "
        "for this structure. Raising mesh.refine narrows the gap.",
    )
    return Bracket(np.clip(lower.diagonal(), 0, upper.diagonal()).tolist(), gap, [warning] * (gap > _WIDE_GAP))


def _is_pure_diffusion(problem: Problem) -> bool:
    medium = problem.medium
    return problem.scheme.primal and medium.divergence_form and not medium.has_drift and not medium.potential.axes


def _resistivity(medium: Medium) -> Reals:
    """A⁻¹ by material; that of solid is never used."""
    identity = np.eye(medium.unit_cell.dimension)
    diffusions = [
        [[a.value for a in row] for row in material.diffusion] if material else identity
        for material in medium.materials
    ]
    return np.linalg.inv(np.array(diffusions, float))


def _driven(network: Network, resistivity: Reals, j: int, solved: SolvedMesh) -> list[Reals]:
    """The currents through the faces across each axis, for a unit gradient along `j` and no other potential.

    Resistors know only the diagonal of A⁻¹. The rest acts on the flux of the P1 solution instead.
    """
    voxels = network.voxels
    n, spacing = voxels.dimension, voxels.grid.spacing
    gradients: list[Any] = list(np.eye(n)[j])
    if (oblique := resistivity * (1 - np.eye(n))).any():
        corrector = voxels.plex.with_ghosts(solved.solution.unknowns["correctors"][:, j])
        slopes = corrector[voxels.plex.cells] @ (2 * box_corners(n) - 1) / (2 ** (n - 1) * spacing) + np.eye(n)[j]
        for axis, rows in enumerate((oblique @ np.linalg.inv(resistivity)).swapaxes(0, 1)):
            drops = np.einsum("mi,mi->m", rows[voxels.cell_materials], slopes)
            gradients[axis] -= network.face_means(voxels.on_grid(drops), axis)
    return [c * (h * gradient) for c, h, gradient in zip(network.conductances, spacing, gradients, strict=True)]


def _currents(network: Network, driven: list[list[Reals]], axes: list[int], solved: SolvedMesh) -> list[list[Reals]]:
    """Adds to the currents of each of `axes` those of the potential that balances them."""
    if not network.plex.total:
        return driven
    context = solved.context
    space, (tails, heads) = Space(network), network.plex.cells.T
    operator = space.advection_diffusion(lambda _: (((ONE,),), (ZERO,), ONE))
    system = ScalarSystem(network, operator, "left", Regime(contrast=solved.survey.contrast), context.equilibrates)
    with closing(system), Solver(system, "corrector", context) as solver:
        potentials = [
            solver.solve(
                f"lower_bound_{j + 1}", network.outflow(network.on_cells(currents)), network.unit_cell.sides[j]
            )
            for j, currents in zip(axes, driven, strict=True)
        ]
    del space, system

    equilibrator = FluxEquilibrator(network)
    cuts = np.cumsum([len(network.conductances[axis]) for axis in network.axes])[:-1]
    for currents, potential in zip(driven, map(network.plex.with_ghosts, potentials), strict=True):
        total = network.on_cells(currents) + network.cell_conductances * (potential[heads] - potential[tails])
        total += equilibrator.correction(total)
        for axis, part in zip(network.axes, np.split(total, cuts), strict=True):
            currents[axis] = part
    return driven


def _conductivity(network: Network, resistivity: Reals, currents: list[list[Reals]]) -> Reals:
    """The best bound that combinations of the fluxes give: Q E⁻¹ Qᵀ, with their means Q and energies E."""
    voxels = network.voxels
    n, here = voxels.dimension, (slice(-1),) * voxels.dimension
    is_open = voxels.is_open[here]
    materials = voxels.materials[here][is_open]
    middles, slopes = np.empty((2, n, len(currents), len(materials)))  # of each component, in each voxel
    for axis, (faces, spacing) in enumerate(zip(network.faces, voxels.grid.spacing, strict=True)):
        flux = np.zeros(faces.shape)
        for k, by_axis in enumerate(currents):
            flux[faces] = spacing * by_axis[axis]
            far, near = flux[is_open], voxels.subdomain.previous(flux, axis)[is_open]
            middles[axis, k], slopes[axis, k] = (far + near) / 2, far - near

    energies = np.zeros((len(currents),) * 2)
    for i, j in np.argwhere(resistivity.any(axis=0)):
        weights = resistivity[:, i, j].take(materials)
        energies += (middles[i] * weights) @ middles[j].T
        if i == j:
            energies += (slopes[i] * weights) @ slopes[i].T / 12
    means, energies = (reduced(voxels.comm, sums) for sums in (middles.sum(axis=2), energies))
    energies += _ENERGY_MARGIN * np.diag(energies.diagonal())
    return means @ np.linalg.solve(energies, means.T) / math.prod(voxels.resolution)
