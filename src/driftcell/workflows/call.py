"""What every public function does before and after its work."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from driftcell.base.caller import is_command, spelt
from driftcell.base.errors import AccuracyWarning, CaseError, SolveError
from driftcell.base.paths import PathLike, user_path
from driftcell.case.inputs import Inputs
from driftcell.case.keys import LABEL_KEYS
from driftcell.case.paths import paths_in, with_paths
from driftcell.case.spec import Spec
from driftcell.linalg.observer import Observer
from driftcell.parallel.runtime import require_own_launcher, start
from driftcell.results.writing.destination import protect_from_petsc
from driftcell.workflows.progress import ProgressBar

if TYPE_CHECKING:
    from mpi4py import MPI

_petsc_in_use = threading.RLock()  # PETSc has one database of options for the process, and is not safe in threads


@contextmanager
def running(comm: MPI.Comm | None, spec: Spec | None = None, **keywords: Any) -> Iterator[MPI.Comm]:
    """Collective. The communicator to work on, with PETSc running and no other thread in it.

    All ranks must have the same case and `keywords`.
    """
    if spec:
        protect_from_petsc(spec)
    with _petsc_in_use, own_errors():
        ranks = start(comm)
        if comm is None:
            require_own_launcher(ranks)
        from driftcell.linalg.viewers import begin_anew
        from driftcell.parallel.hosts import share_variable, watching_hosts
        from driftcell.parallel.petsc import collect_garbage, hold

        hold(ranks)
        with watching_hosts(ranks):
            share_variable("PETSC_OPTIONS", ranks)  # PETSc itself has taken the first rank's
            if spec and ranks.size > 1:
                _require_one_case(spec, keywords, ranks)
                require_shared_inputs(spec, ranks)
            begin_anew()
            yield ranks
            collect_garbage(ranks)  # this may be the last time that these ranks meet


def require_shared_inputs(spec: Spec, comm: MPI.Comm) -> None:
    """Collective. Refuse unless all ranks find the same contents in the files of the case."""
    from driftcell.parallel.hosts import require_same_files

    if comm.size > 1:
        inputs = Inputs(spec.to_mapping(), (spec.folder,))
        require_same_files([str(spec.folder), *paths_in(inputs.keys)], inputs.files, comm)


@contextmanager
def own_errors() -> Iterator[None]:
    """An error of PETSc's leaves as a SolveError. It may have met only this rank."""
    try:
        yield
    except Exception as error:
        if type(error).__module__ != "petsc4py.PETSc":  # which may not be loaded yet
            raise
        from driftcell.parallel.petsc import error_cause

        raise SolveError(f"PETSc reported: {error_cause(cast(Any, error))}") from None


def _require_one_case(spec: Spec, keywords: Mapping[str, Any], comm: MPI.Comm) -> None:
    """Each rank would solve its part of another problem. Paths may differ, and data are compared once they are read."""
    keys = with_paths(spec.to_json(), lambda _: "") | {name: repr(value) for name, value in keywords.items()}
    first, *others = comm.allgather({key: keys[key] for key in keys if key not in (*LABEL_KEYS, "data")})
    if differing := [key for other in others for key in {**first, **other} if first.get(key) != other.get(key)]:
        cure = spelt(
            "Put the case file in a folder that all the hosts share.",
            "Give each the same, whole arrays, with the same seed if they are random. "
            "For a case on each rank, give comm=MPI.COMM_SELF.",
        )
        raise CaseError(
            differing[0], f"the ranks were given different values, but they solve one case together. {cure}"
        )


def observing(progress: bool | Observer, comm: MPI.Comm) -> AbstractContextManager[Observer]:
    if isinstance(progress, Observer):  # the command's own
        return closing(progress)
    return closing(ProgressBar() if progress and comm.rank == 0 else Observer())


def output_folder(output: PathLike | bool | None, default: Path | None) -> Path | None:
    if output is None or isinstance(output, bool):
        return default if output else None
    return user_path(output, "output")


def warn_of(texts: Iterable[str], category: type[Warning] = AccuracyWarning) -> None:
    """On every rank, so that a filter which turns warnings into errors leaves no rank behind."""
    if is_command():  # which prints all the warnings itself
        return
    for text in texts:
        warnings.warn(text, category, stacklevel=3)
