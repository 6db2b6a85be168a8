"""Derivatives of Ā and b̄ by a parameter from differences, for where no formula gives them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from driftcell.base.arrays import Reals, distance
from driftcell.base.errors import CaseError, InputError
from driftcell.quantities.effective_drift import EffectiveDrift
from driftcell.quantities.quantity import title
from driftcell.quantities.value import Value

Outcome = Mapping[str, tuple[Reals, float]]  # by quantity, its value and the length of its error

_TRIES = 4
_STEP_CHANGE = (0.05, 1000.0)  # from one try to the next
_WIDER = {2: 50.0, 3: 2.0}  # by the reach: how far a step may grow once a derivative shows
_SAFETY = 2.0
# Of the differences over 1, 2, … steps each way, by the number of those steps.
_WEIGHTS = {1: [1 / 2], 2: [2 / 3, -1 / 12], 3: [3 / 4, -3 / 20, 1 / 60]}


class Scales(NamedTuple):
    """What the derivatives by one parameter are judged beside, where they vanish."""

    diffusion: Reals  # Ā
    length: float  # of the cell
    size: float  # a change of the parameter that makes another medium
    share: float = 0.01  # see `Value.signed`

    def judged(self, name: str, derivative: Reals) -> Value:
        unit = float(np.abs(self.diffusion).max()) / self.size / (self.length if name == EffectiveDrift.name else 1.0)
        return Value.signed(derivative, unit, self.share)


def by_differences(
    name: str,
    at: Callable[[float], Outcome],
    step: float,
    reach: int,
    scales: Scales,
    aim: float,
    middle: Outcome | None = None,
) -> dict[str, Value]:
    """Collective. `at` takes a change of the parameter `name`, by up to `reach` steps each way.

    The error is judged by the difference that leaves out the outermost values. The step changes until that meets `aim`.
    Central differences are blind to a kink. Where there may be one, give the outcome in the `middle`.
    """
    widest = _WIDER[reach] * step
    best: tuple[float, dict[str, Value]] | None = None
    kinks: dict[str, tuple[float, float]] = {}  # of the last try, with its step
    for _ in range(_TRIES):
        try:
            pairs = [(at(count * step), at(-count * step)) for count in range(reach, 0, -1)][::-1]
        except InputError as refusal:
            if best:
                break
            cause, step = str(refusal), step / 10
            continue
        values, balances = {}, {}
        for key in pairs[0][0]:
            rises = np.array([(above[key][0] - below[key][0]) / step for above, below in pairs])
            fine, rough = (np.tensordot(_WEIGHTS[count], rises[:count], 1) for count in (reach, reach - 1))
            noise = float(np.abs(_WEIGHTS[reach]) @ [above[key][1] + below[key][1] for above, below in pairs]) / step
            truncation = _SAFETY * distance(fine, rough)
            if middle:
                kink = _kink([middle[key], *(side[key] for pair in pairs for side in pair)]) / step
                before, wider = kinks.get(key, (0.0, 0.0))
                if wider > 2 * step and before / 1.5 < kink < 1.5 * before:
                    raise no_derivative(name, f"the {title(key)} has a kink there")
                kinks[key], truncation = (kink, step), truncation + kink
            values[key] = replace(scales.judged(key, fine), own_error=truncation + noise)
            # The one goes with a power of the step, and the other with its inverse.
            balances[key] = (noise / ((2 * reach - 2) * truncation + 1e-300)) ** (1 / (2 * reach - 1))
        errors = {key: value.relative(value.own_error) for key, value in values.items()}
        worst = max(errors, key=errors.__getitem__)
        if best and not errors[worst] < best[0]:
            break
        best = errors[worst], values
        if errors[worst] <= aim or 0.7 < balances[worst] < 1.4 or balances[worst] == math.inf:
            break
        # A step may grow beyond its parameter only where that is next to 0, and nothing has been seen yet.
        limit = _STEP_CHANGE[1] if values[worst].own_error > values[worst].norm else max(1.0, widest / step)
        if 1 <= (factor := min(max(balances[worst], _STEP_CHANGE[0]), limit)) < 1.4:
            break
        step *= factor
    if best is None:
        raise CaseError(
            "compute.derivatives",
            f"the derivative by {name} takes runs on both sides of its value, but one of them is refused: {cause}",
        )
    return best[1]


def no_derivative(name: str, cause: str) -> CaseError:
    cure = "Take a value a little to the side that you mean."
    return CaseError("compute.derivatives", f"there is none by {name} at this value, since {cause}. {cure}")


def _kink(outcomes: list[tuple[Reals, float]]) -> float:
    """Half the jump of the slope, by step, that the errors do not explain. For the steps 0, 1, −1, 2, −2, …"""
    reach = len(outcomes) // 2
    counts = (np.arange(len(outcomes)) + 1) // 2
    weights = np.array([(-1) ** count * math.comb(2 * reach, reach + count) for count in counts])
    values, errors = zip(*outcomes, strict=True)
    highest = float(np.linalg.norm(np.tensordot(weights, values, 1)))  # the central difference of the highest order
    return float(max(highest - np.abs(weights) @ errors, 0.0) / abs(weights @ counts))
