"""The whitelist: every operation that a formula can perform."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Operation(NamedTuple):
    function: Callable[..., Any]
    arity: int = 1
    may_jump: bool = False


def _test(function: Callable[..., Any], arity: int = 2) -> Operation:
    # Truth values are the numbers 0 and 1, so that they can be added and negated.
    return Operation(lambda *values: function(*values).astype(float), arity, may_jump=True)


def _erf(value: Any) -> Any:
    from scipy.special import erf

    return erf(value)


_SMOOTH = "sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh exp expm1 log log1p log2 log10 sqrt"

FUNCTIONS: dict[str, Operation] = {
    **{name: Operation(getattr(np, name)) for name in _SMOOTH.split()},
    "cbrt": Operation(np.cbrt),
    "erf": Operation(_erf),
    "abs": Operation(np.abs),
    "min": Operation(np.minimum, 2),
    "max": Operation(np.maximum, 2),
    "hypot": Operation(np.hypot, 2),
    "power": Operation(np.power, 2),
    "arctan2": Operation(np.arctan2, 2, may_jump=True),
    "sign": Operation(np.sign, may_jump=True),
    "floor": Operation(np.floor, may_jump=True),
    "ceil": Operation(np.ceil, may_jump=True),
    "round": Operation(np.rint, may_jump=True),
    "heaviside": Operation(lambda value: np.heaviside(value, 0.5), may_jump=True),
    "mod": Operation(np.mod, 2, may_jump=True),
    "where": Operation(lambda test, yes, no: np.where(np.isnan(test), test, np.where(test, yes, no)), 3, may_jump=True),
}

SYNONYMS = {
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    "minimum": "min",
    "maximum": "max",
    "pow": "power",
    "ln": "log",
    "fabs": "abs",
    "absolute": "abs",
    "sgn": "sign",
    "ceiling": "ceil",
    "rint": "round",
}

OPERATIONS: dict[str, Operation] = {
    **FUNCTIONS,
    **{name: Operation(getattr(np, name), 2) for name in ("add", "subtract", "multiply", "divide")},
    "negative": Operation(np.negative),
    **{name: _test(getattr(np, name)) for name in ("less", "less_equal", "equal", "not_equal")},
    "and": _test(np.logical_and),
    "or": _test(np.logical_or),
    "not": _test(np.logical_not, 1),
    # For the chain rule: an argument that stands still contributes nothing, even at an infinite slope.
    "chain": Operation(lambda slope, rate: np.where(rate == 0, 0.0, slope * rate), 2),
}


def may_jump(operation: str) -> bool:
    """False for nodes that are no operation: constants, coordinates, parameters, tables and Python functions."""
    return operation in OPERATIONS and OPERATIONS[operation].may_jump
