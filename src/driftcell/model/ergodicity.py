"""Refusing a particle with variables that has no single invariant measure.

Each test refuses only where it is sure. A case that passes them all and still has no such measure fails to converge.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from driftcell.base.arrays import Reals
from driftcell.base.errors import CaseError
from driftcell.base.text import listed
from driftcell.formulas.derivative import derivative
from driftcell.formulas.expression import ZERO, Expression, axes_of, entries, evaluate, has_function, nodes, total
from driftcell.formulas.operations import may_jump
from driftcell.model.axes import States, Unbounded, Walled
from driftcell.model.boxes import narrow
from driftcell.model.breaks import Breaks
from driftcell.model.model import Model
from driftcell.model.ranges import find_ranges
from driftcell.model.resting import Resting
from driftcell.model.sampling import moved_to
from driftcell.model.sections import Transition, joint_states, state_text, transitions
from driftcell.model.soundness import varied_points
from driftcell.model.unit_cell import scattered_points
from driftcell.model.validity import find_pole

_POINTS = 1024
_PLANES, _ON_A_PLANE = 128, 96  # across an axis, and the points on each
_ON, _BESIDE, _VANISHING = 1e-13, 1e-5, 1e-6  # two distances from a plane, in sides; and a ratio of the values there
_FAR = 1e12
_VISITED = 6  # widths beyond the likely values of an unbounded variable
_PAST_A_STEP = 10  # times those distances, since a step is only located so well
_RANK = 1e-10  # a singular value beside the size of the coefficients


def require_one_measure(model: Model) -> None:
    """Raises CaseError. What depends on where the materials lie is left to the elements, which know that."""
    if len(model.materials) > 1 or not model.fluids[0].fills_cell:
        require_connected_states(model, transitions(model))
        return
    points = varied_points(model, _POINTS)
    require_connected_states(model, [each for each in transitions(model) if _may_occur(each.rate, model, points)])
    _require_confinement(model, points)
    _require_variances(model, points)
    _require_spreading(model, points)
    for index, (diffusion, drift) in _motions(model).items():
        if not (diffusion.is_constant and diffusion.value > 0):
            _refuse_barriers(model, index, diffusion, drift, points[:_ON_A_PLANE])
            _refuse_sticky_steps(model, index, diffusion, drift)
    _refuse_streamlines(model, points)
    if not model.continuous_variables and not model.period:
        material = model.fluids[0]
        moves = [evaluate([*entries(material.diffusion), *material.full_drift], at) for at in _in_states(model, points)]
        refuse_sticking(model, points, np.any(moves, axis=2))
        _refuse_endless_rests(model)


def require_connected_states(model: Model, occurring: Sequence[Transition]) -> None:
    """Raises CaseError unless these jumps lead from every state to every other."""
    states = joint_states(model)
    leads = np.eye(len(states), dtype=bool)
    for each in occurring:
        leads[each.source, each.target] = True
    leads = closure(leads)
    if leads.all():
        return
    source, target = (states[k] for k in np.argwhere(~leads)[0])
    name = next(model.variables[k].name for k in source if source[k] != target[k])
    raise CaseError(
        f"variables.{name}.rates",
        f"the state {state_text(model, target)} is never reached from {state_text(model, source)}, so the states do "
        "not share one invariant measure. Give a rate that leads there and does not vanish everywhere, or leave out "
        "the states that the particle does not return to.",
    )


def refuse_sticking(model: Model, points: Reals, is_mobile: NDArray[np.bool_]) -> None:
    """Raises CaseError if a particle can stay at one of the points for ever. `is_mobile` is by state and point."""
    if is_mobile.all():
        return
    jumps, gets_away = transitions(model), is_mobile.copy()
    occurs = evaluate([ZERO, *(each.rate for each in jumps)], points).T[1:] > 0
    for _ in is_mobile:
        for each, where in zip(jumps, occurs, strict=True):
            gets_away[each.source] |= where & gets_away[each.target]
        if gets_away.all():
            return
    state, point = np.argwhere(~gets_away)[0]
    raise CaseError(
        "variables",
        f"a particle with {state_text(model, joint_states(model)[state])} at "
        f"{model.unit_cell.point_text(points[point, : model.unit_cell.dimension])} neither moves nor jumps to a state "
        "that does, so there is no single invariant measure. Give that state a positive rate out of it everywhere, "
        "also where no particle enters it.",
    )


def _refuse_endless_rests(model: Model) -> None:
    """Raises CaseError if the rate out of a state that rests falls to 0 where particles still enter it."""
    resting = Resting(model)
    shares = [share for share in resting.gathered(resting.everywhere).values() if share.axes]
    if shares and (point := find_pole(shares, model.unit_cell)) is not None:
        raise CaseError(
            "variables",
            f"at {model.unit_cell.point_text(point)} the rate out of a state in which the particle rests falls to 0, "
            "so particles gather there without bound. Give that state a positive rate out of it everywhere.",
        )


def closure(leads: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Whether a path leads from one node to another, from whether an edge does. Each leads to itself."""
    for _ in range(len(leads).bit_length()):
        leads = leads @ leads
    return leads


def _in_states(model: Model, points: Reals) -> list[Reals]:
    """Copies of the points in each joint state."""
    copies = [points.copy() for _ in joint_states(model)]
    for copy, state in zip(copies, joint_states(model), strict=True):
        copy[:, list(state)] = list(state.values())
    return copies


def _may_occur(rate: Expression, model: Model, points: Reals) -> bool:
    """Whether the rate is positive anywhere. Bounds find a thin layer that the points miss."""
    if (evaluate([rate], points) > 0).any():
        return True
    suspects = narrow([rate], model.domain, lambda bound: bound.high > 0, 1e-9)
    return not suspects.complete or bool((evaluate([rate], model.domain.points(suspects.centres)) > 0).any())


def _motions(model: Model) -> dict[int, tuple[Expression, Expression]]:
    """The diffusion and Itô's drift along each continuous axis of the particle."""
    material = model.fluids[0]
    drifts = material.domain.along_edges(material.full_drift)
    in_space = {k: (material.diffusion_along_edges[k][k], drift) for k, drift in enumerate(drifts)}
    return in_space | {k: (axis.diffusion, model.drift_along(k)) for k, axis in model.continuous_variables.items()}


def _require_confinement(model: Model, points: Reals) -> None:
    """Variables that drive each other are judged together, since one may be held back only through another."""
    indices = list(model.variables)
    uses = [axes_of(formula for _, formula in axis.coefficients) for axis in model.variables.values()]
    for row, index in enumerate(indices):
        if index in model.continuous_variables:
            uses[row] = uses[row] | model.drift_along(index).axes
    drives = closure(np.array([[k in used for k in indices] for used in uses]) | np.eye(len(indices), dtype=bool))
    for row in np.unique(drives & drives.T, axis=0):
        group = [index for index, is_member in zip(indices, row, strict=True) if is_member]
        free = [index for index in group if isinstance(model.variables[index], Unbounded)]
        runs_away = len(free) == 1 and _escapes(model, free[0], points)
        if runs_away or (free == group and _is_unstable(model, free, points)):
            names = [model.variables[index].name for index in free]
            raise CaseError(
                f"variables.{names[0]}.drift",
                f"nothing confines {' and '.join(names)}: the drift does not pull it back from far away, so there is "
                f"no invariant measure. Add a friction such as -gamma*{names[0]}, or give it walls or a period.",
            )


def _require_variances(model: Model, points: Reals) -> None:
    """A variable that grows in some state has tails like a power, however seldom the particle enters that state."""
    for index in (k for k, axis in model.variables.items() if isinstance(axis, Unbounded)):
        for number, (state, at) in enumerate(zip(joint_states(model), _in_states(model, points), strict=True)):
            leaving = total(each.rate for each in transitions(model) if each.source == number)
            for far in (-_FAR, _FAR) if state else ():
                drift, rate = evaluate([model.drift_along(index), leaving], moved_to(at, index, far)).T
                if 2 * (drift / far).min() > rate.max():
                    name = model.variables[index].name
                    raise CaseError(
                        f"variables.{name}.drift",
                        f"with {state_text(model, state)}, the square of {name} grows faster than the particle leaves "
                        f"that state, so {name} has no finite variance. Add a friction that grows with {name}, such "
                        f"as -{name}^3, or give it walls.",
                    )


def _escapes(model: Model, index: int, points: Reals) -> bool:
    """Whether the drift, far out on one side, points inward nowhere."""
    sides = (side * evaluate([model.drift_along(index)], moved_to(points, index, side * _FAR)) for side in (-1, 1))
    return any((outward >= 0).all() for outward in sides)


def _is_unstable(model: Model, indices: Sequence[int], points: Reals) -> bool:
    """Whether the drift of these variables contracts no volume, or is linear with a motion that does not decay."""
    drifts = [*map(model.drift_along, indices)]
    if has_function(drifts):  # only its values are known
        below, above = (evaluate(drifts, moved_to(points, indices[0], side * _FAR)) for side in (-1, 1))
        return len(indices) == 1 and bool((above >= below).all())
    # A step has no slope, and may yet pull back.
    steps = axes_of(node for node in nodes(drifts) if may_jump(node.operation))
    if steps.intersection(indices):
        return False
    slopes = [derivative(drift, k, 1.0) for drift in drifts for k in indices]
    if axes_of(slopes):
        return bool((evaluate([total(slopes[:: len(indices) + 1])], points) >= 0).all())
    rates = np.linalg.eigvals(np.reshape([slope.value for slope in slopes], (len(indices), -1)))
    return bool(rates.real.max() >= -1e-13 * np.abs(rates).max())


def _require_spreading(model: Model, points: Reals) -> None:
    """Raises CaseError if a linear combination of the coordinates moves without any chance.

    The directions that the noise reaches are those of the diffusion, and those in which the drift changes if the
    particle jumps or moves along a direction that was reached before. For a linear drift this is Kalman's condition.
    """
    motions, domain, material = _motions(model), model.domain, model.fluids[0]
    axes, n = list(motions), model.unit_cell.dimension
    sides, drifts = np.array(domain.sides)[axes], [drift for _, drift in motions.values()]
    columns = [(*row, *[ZERO] * (len(axes) - n)) for row in material.diffusion_along_edges]
    columns += [tuple(motions[k][0] if k == index else ZERO for k in axes) for index in axes[n:]]
    unreached = np.eye(len(axes))  # rows that vanish on all the directions reached, with lengths in sides
    for column in columns:
        noise = evaluate(column, points) / sides
        unreached = _blind_to(unreached, noise, np.abs(noise))
    here, partners = evaluate(drifts, points) / sides, np.roll(points, 1, axis=0)
    jumps = [k for k, axis in model.variables.items() if isinstance(axis, States)]
    for _ in axes:
        if not len(unreached):
            return
        reached = np.eye(len(axes)) - np.linalg.pinv(unreached) @ unreached
        moved = points.copy()
        moved[:, axes] += (partners - points)[:, axes] / sides @ np.where(np.abs(reached) > _RANK, reached, 0) * sides
        moved[:, jumps] = partners[:, jumps]
        for k in axes:
            if not isinstance(axis := domain.axes[k], Unbounded):
                is_outside = (moved[:, k] < axis.origin) | (moved[:, k] > axis.origin + axis.length)
                moved[is_outside, k] = axis.origin + (moved[is_outside, k] - axis.origin) % axis.length
        there = evaluate(drifts, moved) / sides
        unreached = _blind_to(unreached, there - here, np.abs(there) + np.abs(here))
    if len(unreached):
        names = [_name(model, k) for k, part in zip(axes, unreached[0], strict=True) if abs(part) > _RANK]
        subject = names[0] if len(names) == 1 else f"a combination of {listed(names, 6)}"
        raise CaseError(
            "variables",
            f"the noise does not spread to {subject}, which has no diffusion, and no drift that depends on anything "
            "random. So where the particle starts is never forgotten, and there is no single invariant measure. "
            "Give it a diffusion, let its drift use a variable that has noise, or leave that axis out.",
        )


def _refuse_streamlines(model: Model, points: Reals) -> None:
    """Raises CaseError if the variables only change the speed along curves that are fixed in space."""
    material, n = model.fluids[0], model.unit_cell.dimension
    if n == 1 or any(entry is not ZERO for entry in entries(material.diffusion)):
        return
    others = np.hstack([points[:, :n], np.roll(points[:, n:], 2, axis=0)])
    with np.errstate(all="ignore"):
        products = evaluate(material.full_drift, points)[:, :, None] * evaluate(material.full_drift, others)[:, None]
        turns = np.abs(products - products.transpose(0, 2, 1)) > _RANK * np.abs(products)
    if not turns.any():
        raise CaseError(
            "variables",
            "the noise does not spread across the streamlines of the drift, whose direction at each place is always "
            "the same. So the particle stays on the one where it starts. Give it a diffusion in space.",
        )


def _blind_to(rows: Reals, vectors: Reals, sizes: Reals) -> Reals:
    """The combinations of `rows` that vanish on all `vectors`. Their `sizes` tell round-off from a small value."""
    sound = np.isfinite(sizes).all(axis=1)
    values, scales = vectors[sound] @ rows.T, sizes[sound] @ np.abs(rows).T
    values = np.where(np.abs(values) > _RANK * scales, values, 0.0)
    sees = values.any(axis=0)
    if not sees.any():
        return rows
    units = np.array([np.median(np.abs(column[column != 0])) for column in values.T[sees]])
    values, scales = values[:, sees] / units, scales[:, sees] / units
    values /= scales.max(axis=1, keepdims=True).clip(1e-300)
    _, strengths, combinations = np.linalg.svd(values, full_matrices=False)
    blind = combinations[strengths < _RANK] / units @ rows[sees]
    return np.vstack([rows[~sees], blind / np.abs(blind).max(axis=1, keepdims=True, initial=0)])


def _refuse_barriers(model: Model, index: int, diffusion: Expression, drift: Expression, points: Reals) -> None:
    """Raises CaseError if planes across that axis, on which it has no diffusion, hold the particle."""
    axis, name = model.domain.axes[index], _name(model, index)
    grid = np.arange(_PLANES + 1) / _PLANES
    zeros = [_zeros(model, index, formula, points[0], grid) for formula in (diffusion, drift) if index in formula.axes]
    fractions = np.concatenate([grid[:-1], *zeros, [1]])
    inward = np.where(fractions < 1, 1, -1)

    a, b = _limits(model, index, (diffusion, drift), points, fractions, inward)
    stops_rising, stops_falling = ((a == 0) & (b <= 0)).all(axis=1), ((a == 0) & (b >= 0)).all(axis=1)
    if isinstance(axis, Walled) and ((a[[0, -1]] == 0) & (b[[0, -1]] * inward[[0, -1], None] < 0)).any():
        raise CaseError(
            axis.diffusion_key,
            f"it is 0 at a wall towards which {name} drifts, so particles gather there and have no density. "
            "A reflecting wall needs a diffusion.",
        )
    in_space = index < model.unit_cell.dimension
    holds = stops_rising & (stops_falling.any() if in_space else stops_falling)
    if holds.any():
        place = axis.origin + axis.length * fractions[holds.argmax()]
        raise CaseError(
            "variables",
            f"the noise does not spread along {name}. At {name} = {place:.6g} there is no diffusion, and no drift "
            "ever carries the particle across, so it is trapped where it starts. Give it a diffusion there.",
        )


def _zeros(model: Model, index: int, formula: Expression, point: Reals, grid: Reals) -> Reals:
    """The fractions of an axis at which the formula is nearest to 0, on the line through that point."""

    def sizes(fractions: Reals) -> Reals:
        line = moved_to(point, index, model.domain.axes[index].points(fractions.ravel()))
        return np.abs(evaluate([formula], line)).reshape(fractions.shape)

    values = np.pad(sizes(grid), 1, constant_values=np.inf)
    found, reach = grid[(values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:])], grid[1]
    while len(found) and reach > _ON / 10:
        near = (found[:, None] + reach * (2 * grid - 1)).clip(0, 1)
        found, reach = near[np.arange(len(found)), sizes(near).argmin(axis=1)], 2 * reach * grid[1]
    return found[(found > _BESIDE) & (found < 1 - _BESIDE)]


def _refuse_sticky_steps(model: Model, index: int, diffusion: Expression, drift: Expression) -> None:
    """Raises CaseError if the drift carries particles to a step, and neither it nor a diffusion takes them on."""
    axis, name = model.domain.axes[index], _name(model, index)
    if index not in drift.axes | diffusion.axes or not (ends := Breaks(model).ends.get(index)):
        return
    points = scattered_points(model.domain, _POINTS)
    for k, found in find_ranges(model).items():
        visited = found.low - _VISITED * found.width, found.high + _VISITED * found.width
        points[:, k] = np.interp(points[:, k], model.domain.axes[k].points(np.array([0, 1])), visited)
    steps = (np.array(ends[0 if axis.is_periodic else 1 : -1]) - axis.origin) / axis.length
    a_below, below = _limits(model, index, (diffusion, drift), points, np.where(steps > 0, steps, 1), -_PAST_A_STEP)
    a_above, above = _limits(model, index, (diffusion, drift), points, steps, _PAST_A_STEP)
    if (sticks := (a_below == 0) & (a_above == 0) & (below >= 0) & (above <= 0) & (below > above)).any():
        step, point = np.argwhere(sticks)[0]
        place = moved_to(points[point], index, axis.points(steps[step]))
        raise CaseError(
            "variables",
            f"at {model.domain.point_text(place)} the drift along {name} jumps from {below[step, point]:.3g} to "
            f"{above[step, point]:.3g}, and there is no diffusion. So particles gather on that step, and have no "
            "density. Give them a small diffusion, and check that a smaller one changes nothing.",
        )


def _limits(
    model: Model, index: int, formulas: Sequence[Expression], points: Reals, fractions: Reals, side: ArrayLike
) -> Reals:
    """(formula, plane, point): the values on one side of the planes at these fractions of an axis."""

    def at(gap: float) -> Reals:
        heights = model.domain.axes[index].points(fractions + gap * np.asarray(side))
        on_planes = moved_to(points, index, heights[:, None]).reshape(-1, points.shape[1])
        return evaluate(formulas, on_planes).T.reshape(len(formulas), len(heights), len(points))

    values = at(_ON)
    return np.where(np.abs(values) <= _VANISHING * np.abs(at(_BESIDE)), 0.0, values)


def _name(model: Model, index: int) -> str:
    if index in model.variables:
        return model.variables[index].name
    return f"the position {model.domain.axis_text(index)}" if model.unit_cell.lattice else "xyz"[index]
