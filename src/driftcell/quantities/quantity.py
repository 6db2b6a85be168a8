"""What a quantity is, and which ones a case asks for."""

from __future__ import annotations

import importlib
import pkgutil
from abc import ABC, abstractmethod
from typing import ClassVar

from driftcell import quantities
from driftcell.case.spec import Spec
from driftcell.discrete.generator import Generator
from driftcell.quantities.value import Value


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
