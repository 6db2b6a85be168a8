"""The time that is left to a search, and whether its next mesh fits in that."""

from __future__ import annotations

import math
import time

from mpi4py import MPI

from driftcell.mesh.mesh import Geometry

_MARGIN = 2  # on the time per unknown of the last mesh


class Clock:
    """All methods are collective, so that the ranks stop at the same mesh."""

    def __init__(self, comm: MPI.Comm, seconds: float | None) -> None:
        self._comm, self._deadline = comm, math.inf if seconds is None else time.monotonic() + seconds
        self._pace = 0.0  # seconds per unknown

    def left(self) -> float:
        return float(self._comm.allreduce(self._deadline - time.monotonic(), MPI.MIN))

    def note_solve(self, geometry: Geometry, started: float) -> None:
        """`started` is a reading of `time.monotonic`."""
        self._pace = self._comm.allreduce(time.monotonic() - started, MPI.MAX) / geometry.unknowns

    def is_too_late_for(self, geometry: Geometry) -> bool:
        return _MARGIN * self._pace * geometry.unknowns > self.left()
