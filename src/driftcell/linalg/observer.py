"""How progress displays and checkpoints follow a computation that knows nothing of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from driftcell.base.arrays import Reals

if TYPE_CHECKING:
    from driftcell.mesh.mesh import Geometry, Vertices


@dataclass(frozen=True)
class SolveRecord:
    name: str
    iterations: int
    residual: float  # true and relative
    restored: bool = False
    energy_error: float | None = None  # relative and by estimate, if this ended the solve and not the residual


@dataclass(frozen=True)
class Iterate:
    """A solve on its way."""

    name: str
    count: int  # of its iterations
    residual: float  # relative
    target: float  # likewise
    values: Callable[[], Reals]  # collective


class Observer:
    """Does nothing. Every method is called on all ranks together, and may raise `Stopped`.

    Values have a row for each owned vertex of the latest mesh. Names of solves are unique on a mesh.
    """

    def part_begun(self, name: str) -> None:
        """What follows is one of several runs, such as a point of a sweep."""

    def part_ended(self, outcome: str) -> None:
        """Such a run has ended, or was found done."""

    def close(self) -> None:
        """The work has ended, in whatever way."""

    def mesh_built(self, geometry: Geometry, mesh: Vertices) -> None:
        """What follows happens on `mesh`. A run may go through several meshes, and return to one."""

    def step(self, description: str) -> None:
        """A long piece of work other than a solve begins."""

    def stored(self, name: str) -> tuple[Reals, int] | None:
        """Values to start the solve `name` from, with the iterations that they took."""
        return None

    def iteration(self, *solves: Iterate) -> None:
        """Solves that share their passes over the matrix have made one more."""

    def solved(self, record: SolveRecord, values: Reals) -> None:
        """A solve has been verified."""

    def concluded(self, name: str, outcome: Any, solves: Sequence[SolveRecord]) -> None:
        """These solves served only to find `outcome`, which has JSON values. They are not needed again."""

    def conclusion(self, name: str) -> Any:
        """The outcome that an earlier run found, or None."""


class Aside(Observer):
    """For solves that are neither shown nor stored. The run's own observer can still stop it before each."""

    def __init__(self, observer: Observer) -> None:
        self._observer = observer

    def stored(self, name: str) -> None:
        self._observer.stored("aside")  # which is never there, and is asked only to let it look up
