"""What linear elements refuse of a particle with states, partly once they know where the materials and pores lie."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from mpi4py import MPI

from driftcell.base.arrays import Reals
from driftcell.base.errors import CaseError, SolveError
from driftcell.fem.space import Space
from driftcell.formulas.expression import ONE, Vector, evaluate, in_material
from driftcell.mesh.connectivity import Clusters
from driftcell.mesh.mesh import Geometry
from driftcell.model.ergodicity import closure, refuse_sticking, require_connected_states
from driftcell.model.model import Model
from driftcell.model.resting import Resting
from driftcell.model.sections import joint_states, transitions
from driftcell.model.soundness import check_values
from driftcell.model.time_change import diffusion_break
from driftcell.model.unit_cell import scattered_points
from driftcell.model.validity import check_mesh_lines, check_points
from driftcell.parallel.collective import reduced, together
from driftcell.simplicial.numbering import distinct_rows


def objection_to_state(section: Model, name: str, geometry: Geometry) -> CaseError | None:
    """Why the elements cannot take a state that moves, if they cannot. `name` says which it is."""
    points = scattered_points(section.domain, 1024)
    points = points[evaluate([section.solid], points)[:, 0] == 0]
    for material in section.fluids:
        # The formulas of a material need only hold where it lies.
        is_known = len(section.materials) == 1 or not any(row[i].axes for i, row in enumerate(material.diffusion))
        try:
            if is_known and len(points):
                check_points(section, material, points, ())
                check_mesh_lines(material)
        except CaseError as error:
            if "positive definite" not in str(error):
                return error
            return CaseError(
                material.diffusion_key,
                f"with {name} it is singular in places. Finite elements need each state to have a positive definite "
                "diffusion everywhere, or else to rest, with no diffusion and no drift anywhere. "
                "Give that state a small diffusion, and check that a smaller one changes nothing.",
            )
    if not section.divergence_form and (found := diffusion_break(section, geometry.resolution)):
        return CaseError(
            "form",
            f"with {name} the diffusion {found.description}. With states, finite elements take that only in the "
            "divergence form. Write 'form: divergence' for Fick's law, or smooth the jump with tanh.",
        )
    return None


def check_rates(space: Space, model: Model, resting: Resting) -> None:
    """Collective. Raises CaseError unless the rates, at the points of quadrature, give one invariant measure."""
    jumps, states = transitions(model), joint_states(model)
    formulas = (ONE, *(each.rate for each in jumps)), tuple(resting.waiting_times.values())
    occurs = np.zeros(len(jumps))

    def own_formulas(index: int) -> list[Vector]:
        return [tuple(in_material(each, model.material(index).key) for each in group) for group in formulas]

    with together(space.comm):
        for block, _, ((_, *rates), waits) in space.blocks(own_formulas):
            occurs += [np.any(rate > 0) for rate in rates]
            if all(np.isfinite(values).all() and values.min() >= 0 for values in (*rates, *waits)):
                continue
            in_space = np.stack(np.broadcast_arrays(*block.points), axis=-1).reshape(-1, space.dimension)
            local = model.with_rates_of(model.material(block.material))
            for state in states:
                points = np.hstack([in_space, np.tile([*state.values()], (len(in_space), 1))])
                check_values(local, local.material(block.material), points)
            is_mobile = np.isin(resting.states, resting.moving)
            refuse_sticking(local, points, np.repeat(is_mobile[:, None], len(points), axis=1))
    occurs = reduced(space.comm, occurs, MPI.MAX)
    try:
        require_connected_states(model, [each for each, count in zip(jumps, occurs, strict=True) if count])
    except CaseError:
        if model.fluids[0].fills_cell:  # the formulas have shown that the states are connected
            raise SolveError("the mesh misses the narrow place in which a rate is positive.") from None
        raise


def require_mixing(clusters: Clusters, jumps: Mapping[tuple[int, int], Reals], count: int) -> None:
    """Collective. Raises CaseError unless each cluster has a state that all of the `count` moving ones lead to."""
    if not jumps or clusters.total == 1:
        return
    occurs = np.stack([clusters.sums(rate) > 0 for rate in jumps.values()], axis=1)
    with together(clusters.comm):
        for pattern in distinct_rows(occurs.astype(np.int64)):
            leads = np.eye(count, dtype=bool)
            leads[tuple(np.transpose([*jumps]))] = pattern
            if not closure(leads).all(axis=0).any():
                raise CaseError(
                    "variables",
                    "the pores form separate clusters, and in one of them the rates between some states vanish, so "
                    "it has no single invariant measure. Give small positive rates everywhere.",
                )
