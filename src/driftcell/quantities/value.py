"""The value of a quantity, and how its errors are measured."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from driftcell.base.arrays import Reals, entry_scales

USELESS = 0.7  # a relative error above which not even the size of a value is known
_NO_DIGIT = 0.1  # of a value: an error that leaves its first digit open
_NEAR_ZERO = 0.1  # of its natural size: a greater value is never taken for zero
_ROUND_OFF = 1e-9  # times the reach of a value: what may be left where its terms cancel


@dataclass(frozen=True)
class Value:
    """A quantity on one level, or in the limit. Its errors are lengths, as `length` measures them."""

    array: Reals
    unit: float = 0.0  # a natural size that it is judged beside where it is zero
    reach: float = 0.0  # a natural size that its errors go with, however small it is itself
    proven_error: float | None = None  # if bounds prove one, or it is exact. Otherwise it must settle on the levels
    own_error: float = 0.0  # of the iteration or the differences that gave it, which other levels do not show

    @staticmethod
    def signed(array: Reals | float, natural: float, share: float = 0.01) -> Value:
        """One whose terms may cancel, and have that `natural` size. A zero is judged beside a `share` of it."""
        is_small = np.linalg.norm(array) <= _NEAR_ZERO * natural
        return _Signed(np.asarray(array), share * natural if is_small else 0.0, natural)

    def scaled(self, change: Reals) -> Reals:
        """Each entry of a change, over the scale of that entry."""
        return change

    def length(self, change: Reals) -> float:
        return math.hypot(*np.ravel(change))

    def distance(self, other: Value) -> float:
        return self.length(other.array - self.array)

    @property
    def norm(self) -> float:
        return self.length(self.array)

    @property
    def scale(self) -> float:
        """A relative error in Ā goes with this many times as much here."""
        return self.norm + self.reach

    def widened(self, error: float) -> float:
        """The error that is stated. A value that may well be zero is given one that says so."""
        may_be_zero = error > _NO_DIGIT * self.norm or self.norm < _ROUND_OFF * self.reach
        return max(error, self.norm) if self.unit and may_be_zero else error

    def relative(self, error: float, uncertainty: float | None = None) -> float:
        """`error` over the least true value that `uncertainty` allows, which is by default the same. May be infinite.

        A value that is zero within its error is measured against its unit.
        """
        error = self.widened(error)
        if self.unit and error >= self.norm:
            return error / self.unit
        if uncertainty is None:
            uncertainty = error
        if uncertainty < USELESS * self.norm:
            return error / (self.norm - uncertainty)
        return math.inf if error else 0.0


class _Signed(Value):
    def widened(self, error: float) -> float:
        """It is taken for zero only where that says more than its own digits do."""
        has_digits = error < USELESS * self.norm and error * self.unit < self.norm * (self.norm - error)
        return error if has_digits else super().widened(error)


class Tensor(Value):
    """A positive semidefinite matrix. Each entry is judged beside its own row and column, so its norm is 1."""

    @cached_property
    def _scales(self) -> Reals:
        return entry_scales(self.array) if self.array.any() else np.ones_like(self.array)

    def scaled(self, change: Reals) -> Reals:
        return change / self._scales

    def length(self, change: Reals) -> float:
        """The largest scaled entry, or else the relative Frobenius norm, so that an estimate covers both."""
        whole = super().length(self.array) or 1.0
        return max(float(np.abs(self.scaled(change)).max()), super().length(change) / whole)

    def relative(self, error: float, uncertainty: float | None = None) -> float:
        """That all axes are blocked is not for a comparison of levels to say."""
        return super().relative(error, uncertainty) if self.norm else math.inf
