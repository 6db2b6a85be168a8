"""The time steps of one period."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.base.errors import CaseError

_FEWEST_STEPS = 3  # in a period; and between two switches, for a mesh to compare with
_DEFAULT_STEPS = {1: 128, 2: 32, 3: 16, 4: 8}  # by dimension
_DEFAULT_BETWEEN, _FEWEST_BETWEEN = 8, 2  # from one switch to the next


@dataclass(frozen=True)
class Steps:
    """The steps of a period. Arrays have an entry for each, in the order of their middles.

    Without switches the steps are equal. A switch leaves a thin layer in time after it in the density, and before it
    in the correctors. So towards a switch the steps shrink as Chebyshev's points do.
    """

    period: float
    counts: tuple[int, ...]  # from each switch to the next; one number if there is no switch
    switches: tuple[float, ...] = ()

    @classmethod
    def planned(cls, period: float, switches: tuple[float, ...], total: int | None, dimension: int) -> Steps:
        """`total` steps, or a default number, divided among the switches. Raises CaseError.

        A short pulse may matter as much as a long rest, so half the steps are shared equally.
        """
        total = total or max(_DEFAULT_STEPS[dimension], _DEFAULT_BETWEEN * len(switches))
        if not switches:
            return cls(period, (total,))
        if total < (least := _FEWEST_BETWEEN * len(switches)):
            raise CaseError(
                "mesh.steps", f"the formulas switch {len(switches)} times in a period, so give at least {least}."
            )
        wanted = total * (np.diff([*switches, switches[0] + period]) / period + 1 / len(switches)) / 2
        counts = np.floor(wanted + 1e-6).astype(int)
        counts[np.argsort((counts - wanted).round(6), kind="stable")[: total - counts.sum()]] += 1
        return cls(period, tuple(counts.tolist()), switches)

    def __len__(self) -> int:
        return sum(self.counts)

    def scaled(self, factor: float) -> Steps | None:
        """`factor` times as many steps, or None unless each count changes: shared steps would hide their error."""
        if math.isclose(factor, 1):
            return self
        counts = tuple(math.ceil(factor * c - 1e-9) if factor > 1 else round(factor * c) for c in self.counts)
        changes = all(new != old for new, old in zip(counts, self.counts, strict=True))
        return replace(self, counts=counts) if changes and (factor > 1 or min(counts) >= _FEWEST_STEPS) else None

    @cached_property
    def ends(self) -> Reals:
        """The start of the first step, and the end of each. The first or the last may lie outside the period."""
        if not self.switches:
            return np.linspace(0, self.period, len(self) + 1)
        starts = np.concatenate(
            [
                start + (end - start) * np.sin(np.pi / 2 * np.arange(count) / count) ** 2
                for (start, end), count in zip(
                    pairwise([*self.switches, self.switches[0] + self.period]), self.counts, strict=True
                )
            ]
        )
        wrapped = starts + np.diff(starts, append=starts[0] + self.period) / 2 >= self.period
        starts = np.concatenate([starts[wrapped] - self.period, starts[~wrapped]])
        return np.append(starts, starts[0] + self.period)

    @cached_property
    def times(self) -> Reals:
        """The middles, at which the coefficients are evaluated."""
        return ((self.ends[1:] + self.ends[:-1]) / 2).clip(0, self.period)

    @cached_property
    def shares(self) -> Reals:
        """The share of the period that each step has."""
        return np.diff(self.ends) / self.period

    def implicitness(self, rate: float) -> Reals:
        """θ: the weight of a step's end in the value that stands for the whole step.

        It is ½, but beside a switch it makes the step exact for a decay at `rate`. That step is so short that the order
        is still 2. If even it is far longer than the decay, θ is 1, which ends the decay where ½ would swing for ever.
        """
        turns = np.subtract.outer(self.ends, self.switches) / self.period
        on_switch = (np.abs(turns - np.rint(turns)) < 1e-14).any(axis=1)
        decay = np.maximum(rate * np.diff(self.ends), 1e-5)  # below it the formula would cancel
        return np.where(on_switch[1:] | on_switch[:-1], -1 / np.expm1(-decay) - 1 / decay, 0.5)
