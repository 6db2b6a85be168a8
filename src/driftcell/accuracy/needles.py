"""Finding, from the formulas, features too narrow for any sample of points to hit."""

from __future__ import annotations

import numpy as np

from driftcell.accuracy.features import Features
from driftcell.arrays import Reals
from driftcell.case.derivative import derivative
from driftcell.case.expression import Evaluator, Expression, nodes

_STARTS = 32
_STEPS = 20
_MOST_GATES = 48
_COMPARISONS = ("less", "less_equal", "min", "max")
_SWITCHES_AT_ZERO = ("sign", "heaviside", "exp", "tanh", "erf", "arctan", "cosh")


def needle_heights(features: Features) -> Reals:
    """By column, how far it goes beyond all that the sample of points saw."""
    gates = [gate for gate in dict.fromkeys(map(_gate, features.formulas)) if gate is not None and gate.axes]
    gates = [gate for gate in gates if all(node.operation != "opaque" for node in nodes([gate]))]
    if not gates or not features.columns:
        return np.zeros(len(features.columns))
    values = features(np.concatenate([_newton_path(gate, features) for gate in gates[:_MOST_GATES]]))
    beyond = np.fmax(np.fmax.reduce(values) - features.high, features.low - np.fmin.reduce(values))
    # The top of a peak that the sample did see is a little higher too.
    return np.nan_to_num(np.where(beyond > 0.1 * (features.high - features.low), beyond, 0.0))


def _gate(node: Expression) -> Expression | None:
    """An expression near whose zeros `node` may change abruptly."""
    if node.operation in _COMPARISONS:
        return node.arguments[0] - node.arguments[1]
    if node.operation in _SWITCHES_AT_ZERO:
        return node.arguments[0]
    return node.arguments[1] if node.operation == "divide" else None


def _newton_path(gate: Expression, features: Features) -> Reals:
    """All iterates of Newton's method, which is made to overshoot so that it visits both sides of a zero."""
    box = features.box
    evaluator = Evaluator([gate, *(derivative(gate, k, side) * side for k, side in enumerate(box.sides))])
    path, overshoot = [features.fractions(_STARTS)], np.linspace(1.1, 1.5, _STARTS)
    for _ in range(_STEPS):
        value, *slopes = np.broadcast_arrays(*evaluator(list((box.origin + path[-1] * box.sides).T)))
        gradient = np.stack(slopes, axis=1)
        with np.errstate(all="ignore"):
            step = gradient * (overshoot * value / (gradient**2).sum(axis=1))[:, None]
        path.append((path[-1] - np.where(np.isfinite(step), step, 0.0)) % 1)
    return np.concatenate(path)
