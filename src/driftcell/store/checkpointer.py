"""The observer that saves solves, restores them, and stops a run when asked to."""

from __future__ import annotations

import json
import math
import os
import signal
import time
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from mpi4py import MPI

from driftcell.base.arrays import Reals
from driftcell.base.caller import spelt
from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.base.errors import Stopped, StoppedUnsaved
from driftcell.base.signals import received_signal
from driftcell.base.text import counted
from driftcell.linalg.observer import Iterate, Observer, SolveRecord
from driftcell.mesh.mesh import Geometry, Vertices
from driftcell.parallel.collective import reduced, together
from driftcell.parallel.ordering import Ordering
from driftcell.parallel.petsc import event
from driftcell.results.layout import CHECKPOINT_FOLDER
from driftcell.store.checkpoint import checkpoint_name, write_checkpoint
from driftcell.store.checksums import Damaged
from driftcell.store.folder import RunFolder, damaged_checkpoint
from driftcell.store.repeated import Repeated

DEFAULT_INTERVAL = 600.0  # seconds
_WORTH_A_SYNC = 10.0  # seconds of work; less is sooner done again than waited for on the disk
_DIVERGING = 1e3  # an iterate whose residual has grown so much must not replace a better one
_PAUSE = 0.25  # seconds between two looks for a stop file, each of which may be a request to a file server


class Checkpointer(Observer):
    """Passes everything on to `progress`. Without a folder it only stops.

    `deadline` is on the clock of `time.monotonic`. It counts only once something new has been
    computed, so that a chain of runs advances however short each is.
    """

    def __init__(
        self,
        folder: RunFolder | None,
        comm: MPI.Comm,
        progress: Observer,
        interval: float,
        deadline: float,
        stop_files: Sequence[Path],
    ) -> None:
        self._folder, self._comm, self._progress = folder, comm, progress
        self._interval, self._deadline = interval, deadline
        self._stop_files = StopFiles(stop_files, comm)
        self._started = self._last_write = time.monotonic()
        self._advanced = False
        self._failure = ""  # of the latest write
        self._residuals: dict[str, float] = {}  # of what is on disk, by file name
        self._part = ""
        self._files: list[tuple[SolveRecord, str]] = []  # the name of the checkpoint of each finished solve

    def part_begun(self, name: str) -> None:
        """Parts of one medium may have the same mesh, so each has its own files."""
        self._part = name

    def mesh_built(self, geometry: Geometry, mesh: Vertices) -> None:
        self._progress.mesh_built(geometry, mesh)
        if self._folder:
            self._geometry, self._vertices = geometry, mesh
            vars(self).pop("_ordering", None)

    def step(self, description: str) -> None:
        self.stop_if_asked()
        self._progress.step(description)

    def stored(self, name: str) -> tuple[Reals, int] | None:
        self.stop_if_asked()  # the solver's set-up comes next
        if not self._folder:
            return None
        file = self._file_name(name)
        checkpoint = self._folder.checkpoints.get(file) or self._folder.repeated.get(file)
        if checkpoint is None:
            return None
        try:
            with event("CheckpointRead"):
                if isinstance(checkpoint, Repeated):
                    values = checkpoint.values(self._vertices)
                else:
                    values = checkpoint.values(self._ordering)
        except (Damaged, OSError) as error:
            self._folder.diagnostics.append(damaged_checkpoint(checkpoint.path, error))
            return None
        self._residuals[file] = checkpoint.residual
        return values, checkpoint.iterations

    def iteration(self, *solves: Iterate) -> None:
        with together(self._comm):  # a rank that left alone would wait inside PETSc for ever
            self._progress.iteration(*solves)
        # Below its target, a restored solve is only being refined.
        self._advanced |= any(solve.residual > solve.target for solve in solves)
        cause, due = self._poll()
        if self._folder and (cause or due):
            for solve in solves:
                self._save_unless_diverging(self._folder, solve)
        if cause:
            name, count = solves[0].name, solves[0].count
            self._stop(cause, f" in the solve '{name}', after {counted(count, 'iteration')}")

    def solved(self, record: SolveRecord, values: Reals) -> None:
        self._advanced |= not record.restored
        if self._folder:
            file = self._file_name(record.name)
            self._files.append((record, file))
            # The fields from which a solve was restored may go before this run has any of its own.
            if not record.restored or (file in self._folder.repeated and file not in self._folder.checkpoints):
                self._save(self._folder, record, values, finished=True)
        self._progress.solved(record, values)

    def concluded(self, name: str, outcome: Any, solves: Sequence[SolveRecord]) -> None:
        if self._folder:
            self._save(self._folder, SolveRecord(name, 0, 0.0), np.empty(0), True, outcome)
            if not self._failure:
                self._folder.discard_checkpoints(self.files_of(solves))

    def conclusion(self, name: str) -> Any:
        checkpoint = self._folder.checkpoints.get(self._file_name(name)) if self._folder else None
        return checkpoint and checkpoint.outcome

    def files_of(self, solves: Sequence[SolveRecord]) -> dict[str, SolveRecord]:
        """Those of these very records that it has been shown, by the names of their checkpoints."""
        return {file: record for record, file in self._files if any(record is solve for solve in solves)}

    def stop_if_asked(self) -> None:
        """Collective. Stop if there is cause. Call it between solves, when all that is known has been saved."""
        cause, _ = self._poll()
        if cause:
            self._stop(cause, "")

    @cached_property
    def _ordering(self) -> Ordering:
        return Ordering(self._vertices.vertex_ids(), self._vertices.total, self._comm)

    def _file_name(self, solve: str) -> str:
        return checkpoint_name(self._geometry, f"{self._part} {solve}".lstrip())

    def _poll(self) -> tuple[str, bool]:
        """Why to stop, if any rank has cause, and whether a checkpoint is due."""
        now = time.monotonic()
        is_late, is_due = self._advanced and now >= self._deadline, now - self._last_write >= self._interval
        own = [received_signal(), self._stop_files.found(), is_late, is_due]
        number, file, late, due = map(int, reduced(self._comm, own, MPI.MAX))
        if number:
            return f"on {signal.Signals(number).name}", bool(due)
        if file:
            return self._stop_files.cause(file), bool(due)
        return "at the wall time" if late else "", bool(due)

    def _save_unless_diverging(self, folder: RunFolder, solve: Iterate) -> None:
        best = min(1.0, self._residuals.get(self._file_name(solve.name)) or 1.0)
        if solve.residual <= _DIVERGING * best:
            values = solve.values()
            if self._comm.allreduce(bool(np.isfinite(values).all()), op=MPI.LAND):
                self._save(folder, SolveRecord(solve.name, solve.count, solve.residual), values, finished=False)

    def _save(self, folder: RunFolder, record: SolveRecord, values: Reals, finished: bool, outcome: Any = None) -> None:
        path = folder.path / CHECKPOINT_FOLDER / self._file_name(record.name)
        state = {"solve": record.name, "iterations": record.iterations, "residual": record.residual}
        state |= {"finished": int(finished), **({"outcome": json.dumps(outcome)} if outcome else {})}
        ordering = Ordering(range(0), 0, self._comm) if outcome else self._ordering
        # A file that replaces a good one must not be lost with the node.
        durable = self._comm.bcast(time.monotonic() - self._started > _WORTH_A_SYNC) or path.name in folder.checkpoints
        try:
            with event("CheckpointWrite"):
                folder.claim()
                write_checkpoint(path, folder.case, ordering, values, state, durable)
            self._failure, self._residuals[path.name] = "", record.residual
            folder.checkpoints.pop(path.name, None)  # what was found at the start is no longer there
        except OSError as error:
            self._failure = error.strerror or str(error)
            folder.diagnostics.append(
                Diagnostic(
                    Code.CHECKPOINT_NOT_WRITTEN, f"A checkpoint could not be written to {path.parent}: {self._failure}."
                )
            )
        self._last_write = time.monotonic()

    def _stop(self, cause: str, where: str) -> NoReturn:
        if not self._folder:
            raise Stopped(f"stopped {cause}{where}. There is no output folder, so nothing was saved.")
        resume = spelt("--resume", "resume=True")
        if self._failure:
            raise StoppedUnsaved(
                f"stopped {cause}{where}, but the checkpoint could not be written to {self._folder.path}: "
                f"{self._failure}. Make room; {resume} then continues from the last one that was."
            )
        advice = f"To continue from the checkpoints in {self._folder.path}, run again with {resume}."
        remarks = dict.fromkeys(diagnostic.text for diagnostic in self._folder.diagnostics)
        raise Stopped(" ".join([f"stopped {cause}{where}.", *remarks, advice]))


class StopFiles:
    """Requests to stop, by a file. Unlike a signal, it need not pass through a launcher.

    Only the first rank looks. The files are the user's, and are never removed.
    """

    def __init__(self, paths: Sequence[Path], comm: MPI.Comm) -> None:
        self._paths, self._next_look = paths, -math.inf if comm.rank == 0 else math.inf

    def found(self) -> int:
        """The number of a file that exists, from 1, or else 0. Not collective: the caller tells the other ranks."""
        if (now := time.monotonic()) < self._next_look:
            return 0
        self._next_look = now + _PAUSE
        return next((number for number, path in enumerate(self._paths, 1) if os.path.exists(path)), 0)

    def cause(self, number: int) -> str:
        """Completes "stopped ..."."""
        return f"on the stop file {self._paths[number - 1]} (which stops every run until it is removed)"
