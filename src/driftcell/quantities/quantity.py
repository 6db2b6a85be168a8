"""What a quantity is, and which ones a case asks for."""

from __future__ import annotations

import importlib
import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar

from driftcell import quantities
from driftcell.base.errors import CaseError, SolveError
from driftcell.base.memory import shortage_text
from driftcell.discrete.discretisation import Discretisation
from driftcell.discrete.generator import Generator
from driftcell.discrete.problem import Problem
from driftcell.parallel.memory import available_memory
from driftcell.quantities.value import Value

_SHARE = 0.03  # of the tolerance, for the error of a quantity's own iteration, which extrapolation magnifies
_ON_ONE_MESH = {"p1": 1e-3, "fourier": 1e-7}  # what stands for the tolerance there
_FINEST = 1e-12


class Quantity(ABC):
    name: ClassVar[str]  # its key in the result
    loosest_rtol: ClassVar[float] = 1e-10  # for the cell problem, whose solves are judged only by their effect on Ā
    vectors: ClassVar[int] = 0  # about how many it holds at once, with its own solvers

    def __init__(self, problem: Problem, tolerance: float | None = None) -> None:
        self.problem, self.asked, self.discretisation = problem, problem.asked, problem.discretisation
        # The relative error that it may have on one level, beside that of the level itself.
        self.aim = max(_SHARE * (tolerance or _ON_ONE_MESH[problem.discretisation.basis]), _FINEST)

    @property
    def is_asked(self) -> bool:
        """Whether the case asks for it. By default every case does."""
        return True

    def check(self) -> None:
        """Collective. Raises CaseError if it cannot be computed for this case."""
        return

    @abstractmethod
    def compute(self, generator: Generator) -> Value | Mapping[str, Value]:
        """Collective. Parts that have errors of their own are named by their paths, as "f.mean" or "0.1" in lists."""

    def values(self, generator: Generator, discretisation: Discretisation) -> dict[str, Value]:
        """Collective. By their paths in the result. `discretisation` has made the generator, and is kept."""
        self.discretisation = discretisation
        if self.vectors:
            self._require_room(generator)
            generator.context.observer.step(f"solving for the {title(self.name)}")
        found = self.compute(generator)
        if isinstance(found, Value):
            return {self.name: found}
        return {f"{self.name}.{path}": value for path, value in found.items()}

    def _require_room(self, generator: Generator) -> None:
        comm, geometry = self.problem.comm, generator.geometry
        needed = self.discretisation.footprint(geometry).memory(geometry, comm.size)
        needed += 8 * self.vectors * generator.level.vertices.total
        if needed > (available := available_memory(comm)):
            raise SolveError(
                f"for the {title(self.name)}, the mesh of {geometry.label} needs {shortage_text(needed, available)}. "
                "Use a smaller mesh, or more hosts."
            )

    def require_steady_generator(self, key: str) -> None:
        """For what needs more than the cell problem itself. `key` is that under `compute`."""
        if self.problem.model.period:
            cause = "it is defined for steady coefficients. With a period, there are observables and derivatives."
            raise CaseError(f"compute.{key}", cause)
        if self.problem.discretisation.method == "cordes":
            raise CaseError(
                f"compute.{key}",
                f"the Cordes scheme was chosen ({self.problem.reason}), and has no generator to solve with. It gives "
                "only the means of observables, and derivatives. Smooth the diffusion, or use form: divergence if you "
                "mean Fick's law.",
            )

    def require_periodic_cell(self, key: str) -> None:
        if self.problem.geometry.fixed_ends:
            cure = "Set mesh.ends: periodic if the sample is one period, or mesh.mirror: true to make an image one"
            raise CaseError(f"compute.{key}", f"it needs a periodic cell, but this one has fixed ends. {cure}.")


def title(name: str) -> str:
    """What a sentence calls the quantity that has a value of that name."""
    return name.partition(".")[0].removeprefix("effective_").replace("_", " ")


def quantities_of(problem: Problem, tolerance: float | None = None) -> list[Quantity]:
    """Collective. Those that the case asks for, with Ā and b̄ first. Raises CaseError."""
    for module in pkgutil.iter_modules(quantities.__path__):
        importlib.import_module(f"{quantities.__name__}.{module.name}")
    asked = [found for kind in Quantity.__subclasses__() if (found := kind(problem, tolerance)).is_asked]
    with problem.spec.source_map.locating():
        for quantity in asked:
            quantity.check()
    return sorted(asked, key=lambda quantity: (not quantity.name.startswith("effective_"), quantity.name))
