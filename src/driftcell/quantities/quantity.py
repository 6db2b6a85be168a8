"""What a quantity is, and which ones a case asks for."""

from __future__ import annotations

import importlib
import math
import pkgutil
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from driftcell import quantities
from driftcell.base.arrays import Reals
from driftcell.case.spec import Spec
from driftcell.discrete.generator import Generator

_FAINT, _NONE, _ROUND_OFF = 1e-4, 0.1, 1e-11  # times the unit of a value


@dataclass(frozen=True)
class Value:
    """A quantity on one level, or in the limit."""

    array: Reals
    unit: float = 0.0  # a natural size that it is judged beside where it is small, or zero
    meets_tolerance: bool = True  # if so it must settle by itself. Otherwise it is taken to converge as Ā does
    proven_error: float | None = None  # relative, if bounds prove one
    reach: float = 0.0  # a natural size that errors go with, if that can be larger than `unit`

    @property
    def norm(self) -> float:
        return math.hypot(*np.ravel(self.array))

    @property
    def scale(self) -> float:
        """A relative error in Ā goes with this many times as much here."""
        return self.norm + max(self.unit, self.reach)

    def relative(self, error: float) -> float:
        """What the tolerance sees of an absolute `error`. A value that cannot be told from zero has none of its own."""
        if error <= _ROUND_OFF * self.unit:
            return 0.0
        size = max(self.norm, _FAINT * self.unit) if self.norm > error else _NONE * self.unit
        return error / size if size else math.inf


class Quantity(ABC):
    name: ClassVar[str]  # its key in the result

    @classmethod
    def asked_by(cls, spec: Spec) -> Quantity | None:
        """The quantity as this case asks for it, if it does. By default every case does."""
        return cls()

    @abstractmethod
    def compute(self, generator: Generator) -> Value:
        """Collective."""


def title(name: str) -> str:
    """What a sentence calls the quantity of that name."""
    return name.removeprefix("effective_").replace("_", " ")


def quantities_of(spec: Spec) -> list[Quantity]:
    """Those that the case asks for."""
    for module in pkgutil.iter_modules(quantities.__path__):
        importlib.import_module(f"{quantities.__name__}.{module.name}")
    return [found for kind in Quantity.__subclasses__() if (found := kind.asked_by(spec))]
