"""The public functions that solve. The commands call them too."""

from __future__ import annotations

import os
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from driftcell.base.caller import is_command, spelt
from driftcell.base.errors import InputError, SolveError
from driftcell.base.paths import PathLike, user_path
from driftcell.case.case import Case, CaseLike
from driftcell.linalg.observer import Observer
from driftcell.parallel.runtime import start_mpi
from driftcell.results.check import Check
from driftcell.results.report import doubts_of
from driftcell.results.study import Study
from driftcell.results.sweep import Sweep
from driftcell.workflows.call import observing, output_folder, running, warn_of
from driftcell.workflows.kept import kept_texts
from driftcell.workflows.result import Result
from driftcell.workflows.sweep.plan import Plan, Point

if TYPE_CHECKING:
    from mpi4py import MPI

# The workflows import PETSc, so each function imports its own once that is running.


def solve(
    case: CaseLike,
    *,
    resolution: int | Sequence[int] | None = None,
    refine: int | None = None,
    tolerance: float | None = None,
    method: str | None = None,
    basis: str | None = None,
    estimate: bool = True,
    fields: bool = True,
    output: PathLike | bool | None = None,
    resume: bool = False,
    overwrite: bool = False,
    checkpoint_interval: float | None = None,
    wall_time: float | None = None,
    stop_files: Sequence[PathLike] = (),
    progress: bool | Observer = False,
    comm: MPI.Comm | None = None,
) -> Result:
    """Solve a cell problem, as `driftcell run` does.

    Nothing is printed or written unless you ask for it. The first five keywords take the place of what the case says.

    Parameters
    ----------
    case : Case, mapping or path
        A case, its keys, or its file.
    resolution : int or sequence of int, optional
        Solve on this one grid: the cells along each side, as one number or one for each axis.
    refine : int, optional
        Solve on a mesh file or an image with every edge halved so often.
    tolerance : float, optional
        The relative error to reach, on meshes that driftcell chooses. If no mesh is asked for, the default is 1e-3,
        with about a minute's work at most.
    method : {"auto", "regular", "cordes"}, optional
        The finite element scheme.
    basis : {"auto", "p1", "fourier"}, optional
        Finite elements or Fourier modes. "auto" is "p1", unless a run that refines finds the medium smooth.
    estimate : bool
        Whether to estimate the error, which takes a few more solves. A run without it keeps to one mesh.
    fields : bool
        Whether to compute the density, the current and the correctors. Without them a large run needs less memory.
    output : str, Path or True, optional
        The folder for the result and the checkpoints. True takes the one under `out/` that the command would.
    resume : bool
        Whether to continue from the checkpoints in `output`.
    overwrite : bool
        Whether to replace a different case in `output`, or files that driftcell did not write; both are otherwise
        refused. Without it, a result with a tighter tolerance or macroscopic numbers is kept, with a warning.
    checkpoint_interval : float, optional
        The seconds between checkpoints during a long solve. The default is 600.
    wall_time : float, optional
        The seconds after which to write a checkpoint and raise `Stopped`.
    stop_files : sequence of paths
        The run also stops in that way once one of these files exists.
    progress : bool
        Whether to show a progress bar on standard error.
    comm : mpi4py communicator, optional
        The ranks that call this together, with the same arguments. By default they are all the ranks.

    Raises
    ------
    InputError
        If the case or a keyword is at fault.
    SolveError
        If there is no trustworthy result, or a tolerance that was asked for was missed. The default one counts as
        missed only with an error above 10 %, or with no estimate. The best values are in its `result`.

    Warns
    -----
    AccuracyWarning
        If the numbers are in doubt.

    Examples
    --------
    Layers conduct with their arithmetic mean along x, and with their harmonic mean across, along y:

    >>> layers = np.array([[0, 0], [1, 1]])
    >>> materials = {0: {"diffusion": 1}, 1: {"diffusion": 3}}
    >>> result = driftcell.solve({"form": "divergence", "mesh": {"image": layers}, "materials": materials})
    >>> result.effective_diffusion.diagonal().round(6)
    array([2. , 1.5])
    """
    spec = Case(case).spec.with_options(resolution, refine, method, basis)
    _require_output(output, resume=resume, checkpoint_interval=checkpoint_interval is not None)
    with running(comm, spec, tolerance=tolerance) as ranks, observing(progress, ranks) as observer:
        from driftcell.discrete.problem import Problem
        from driftcell.store.fingerprint import fingerprint
        from driftcell.store.folder import default_folder
        from driftcell.workflows.run import RunSettings, run_problem

        started = time.monotonic()
        settings = RunSettings(
            estimate=estimate,
            tolerance=tolerance,
            resume=resume,
            overwrite=overwrite,
            checkpoint_interval=checkpoint_interval,
            wall_time=wall_time,
            fields=fields,
            progress=observer,
            stop_files=_paths(stop_files),
            returns_fields=not is_command(),
        )
        problem = Problem.prepare(spec, ranks)
        identity = fingerprint(problem)
        settings = replace(settings, output=output_folder(output, default_folder(spec, identity)))
        result = run_problem(problem, settings, started, identity)
    warn_of(kept_texts(result.report), UserWarning)
    warn_of(doubts_of(result.report))
    return result


def check(
    case: CaseLike,
    *,
    resolution: int | Sequence[int] | None = None,
    refine: int | None = None,
    tolerance: float | None = None,
    method: str | None = None,
    basis: str | None = None,
    fields: bool = True,
    comm: MPI.Comm | None = None,
) -> Check:
    """Validate a case without solving it, and say which scheme would run and how much memory it needs.

    Parameters
    ----------
    case : Case, mapping or path
        A case, its keys, or its file.
    resolution, refine, tolerance, method, basis, comm
        As for `solve`.
    fields : bool
        Whether the run would compute the fields. This affects only the memory.

    Raises
    ------
    InputError
        Where `solve` would, except that a case which is too large only gets a warning.

    Examples
    --------
    >>> driftcell.check("input/paper-b.yaml").method
    'cordes'
    """
    spec = Case(case).spec.with_options(resolution, refine, method, basis)
    with running(comm, spec) as ranks:
        from driftcell.workflows.check import run_check

        return Check(run_check(spec, ranks, tolerance, fields))


def study(
    case: CaseLike,
    *,
    resolutions: Sequence[int] | str | None = None,
    refine: Sequence[int] | str | None = None,
    reference: ArrayLike | Result | PathLike | None = None,
    method: str | None = None,
    basis: str | None = None,
    output: PathLike | bool | None = None,
    overwrite: bool = False,
    progress: bool | Observer = False,
    comm: MPI.Comm | None = None,
) -> Study:
    """Solve a case on a series of meshes, and measure how the error of the effective diffusion falls.

    Parameters
    ----------
    case : Case, mapping or path
        A case, its keys, or its file.
    resolutions : sequence of int, optional
        For a uniform grid, the cells along a side. By default they are those of the case and three coarser.
    refine : sequence of int, optional
        For a mesh file or an image, the values of `mesh.refine`.
    reference : array_like, Result or path, optional
        The exact effective diffusion: a number, the diagonal, the matrix, a result or its folder. By default it
        is extrapolated from the meshes, which takes at least three.
    method, basis
        As for `solve`.
    output : str, Path or True, optional
        The folder for `study.json`, `study.csv` and `study.png`. True takes one under `out/`.
    overwrite : bool
        Whether to replace the study of a different case in `output`, or files that driftcell did not write.
    progress, comm
        As for `solve`.

    Examples
    --------
    >>> case = driftcell.Case(dimension=1, form="divergence", diffusion="2 + cos(2*pi*x)")
    >>> study = driftcell.study(case, resolutions=[32, 64], reference=np.sqrt(3))
    >>> round(study.meshes[1]["order"], 1)
    2.0
    """
    spec = Case(case).spec.with_options(method=method, basis=basis)
    with running(comm, spec, resolutions=resolutions, refine=refine) as ranks, observing(progress, ranks) as observer:
        from driftcell.workflows.study import run_study

        found = run_study(spec, ranks, observer, resolutions, refine, reference, output, overwrite)
    warn_of(doubts_of(found.report))
    return found


def sweep(
    case: CaseLike,
    vary: Mapping[str, Iterable[Any] | str],
    *,
    resolution: int | Sequence[int] | None = None,
    refine: int | None = None,
    tolerance: float | None = None,
    method: str | None = None,
    basis: str | None = None,
    estimate: bool = True,
    fields: bool = True,
    output: PathLike | bool | None = None,
    resume: bool = False,
    overwrite: bool = False,
    checkpoint_interval: float | None = None,
    wall_time: float | None = None,
    stop_files: Sequence[PathLike] = (),
    index: int | None = None,
    collect: bool = False,
    progress: bool | Observer = False,
    comm: MPI.Comm | None = None,
) -> Sweep:
    """Solve a case for several values of its parameters, or of any of its keys.

    A point that fails does not end the sweep. It gets the status `failed`, no numbers, and a warning.

    Parameters
    ----------
    case : Case, mapping or path
        A case, its keys, or its file.
    vary : mapping
        Parameters and their values, as in `{"D": [0.1, 0.2]}`. Every combination is solved. The text `"0:3:7"` stands
        for 7 evenly spaced values from 0 to 3, and `"0.001:1:4:log"` for 4 values in equal ratios. Any key of the case
        may be named too, with dots, as in `{"mesh.image": "scans/*.tif"}`, which takes each file that matches.
    resolution, refine, tolerance, method, basis, estimate, fields, checkpoint_interval
        As for `solve`. They apply to every point.
    output : str, Path or True, optional
        The folder for `sweep.json`, `sweep.csv`, `sweep.png` and a run for each value. Points that it already holds
        are not solved again. True takes a folder under `out/`. Without `output` only the numbers are kept.
    overwrite : bool
        Whether to start again in `output`, also over a different case, points with a tighter tolerance, or files that
        driftcell did not write. With `collect`, whether to replace such tables.
    resume : bool
        With `overwrite`, whether to keep the points that belong to this case.
    wall_time, stop_files
        As for `solve`, but for the whole sweep. They need an `output`.
    index : int, optional
        Solve only this point, counted from 0, as one task of a job array does.
    collect : bool
        Solve nothing, and gather the points that `output` holds. One process calls this alone.
    progress, comm
        As for `solve`.

    Raises
    ------
    InputError
        If the case is at fault whatever the value. Nothing is then written.
    SolveError
        If no point has a result.

    Warns
    -----
    AccuracyWarning
        If a point has no result, or its numbers are in doubt.

    Examples
    --------
    >>> case = driftcell.Case(dimension=1, parameters={"D": 1}, diffusion="D", potential="cos(2*pi*x)")
    >>> [round(row["effective_diffusion_11"], 3) for row in driftcell.sweep(case, {"D": [1, 2]}).records()]
    [0.624, 1.248]
    """
    from driftcell.workflows.sweep import summary

    spec = Case(case).spec.with_options(resolution, refine, method, basis)
    plan = Plan.of(spec, vary, output_folder(output, None))
    options = {"resolution": resolution, "refine": refine, "tolerance": tolerance, "method": method, "basis": basis}
    plan.require_in_force(options)
    folder, timed = plan.output or (plan.folder if output else None), checkpoint_interval is not None
    _require_output(
        folder, resume=resume, checkpoint_interval=timed, collect=collect, wall_time=wall_time, stop_files=stop_files
    )
    if collect:
        if index is not None:
            other = spelt("--index", "index")
            raise InputError(f"{spelt('--collect', 'collect')} solves nothing, so it does not go with {other}.")
        found = summary.collect(plan, overwrite, _with_edited_functions(plan))
    else:
        with (
            running(comm, spec, tolerance=tolerance, vary=[point.name for point in plan.points], index=index) as ranks,
            observing(progress, ranks) as observer,
        ):
            from driftcell.workflows.run import RunSettings
            from driftcell.workflows.sweep.solving import run_sweep

            resume = folder is not None and (resume or not overwrite)
            settings = RunSettings(
                output=folder,
                estimate=estimate,
                tolerance=tolerance,
                resume=resume,
                overwrite=overwrite,
                checkpoint_interval=checkpoint_interval,
                wall_time=wall_time,
                fields=fields,
                progress=observer,
                stop_files=_paths(stop_files),
                returns_fields=False,
            )
            found = run_sweep(plan, index, ranks, settings)
    if not found.has_results:
        raise SolveError(found.shortfall, found)
    warn_of([text for point in found.points for text in kept_texts(point)], UserWarning)
    warn_of(found.doubts)
    return found


def macro(
    case: CaseLike,
    *,
    resolution: int | Sequence[int] | None = None,
    refine: int | None = None,
    tolerance: float | None = None,
    method: str | None = None,
    basis: str | None = None,
    output: PathLike | bool | None = None,
    overwrite: bool = False,
    progress: bool | Observer = False,
    comm: MPI.Comm | None = None,
) -> Result:
    """Solve the homogenized problem under the `macro` key of a case, and the oscillating problem for each ε.

    Parameters
    ----------
    case : Case, mapping or path
        A case, its keys, or its file.
    resolution, refine, tolerance, method, basis
        As for `solve`. They apply to the cell, and not to the macroscopic box.
    output : str, Path or True, optional
        The folder for the result, the fields and `macro.png`. A finished run of the same cell in it is used again.
        True takes the folder under `out/` that the command would.
    overwrite : bool
        Whether to replace a different case or another macroscopic problem in `output`, a run to a tolerance, or files
        that driftcell did not write.
    progress, comm
        As for `solve`.

    Returns
    -------
    Result
        That of the cell, with the attributes `homogenized` and `epsilon` added.

    Examples
    --------
    >>> case = driftcell.Case(dimension=1, diffusion=2, macro={"load": 16, "resolution": 64})
    >>> round(driftcell.macro(case).homogenized["maximum"], 3)
    1.0
    """
    spec = Case(case).spec.with_options(resolution, refine, method, basis)
    with running(comm, spec, tolerance=tolerance) as ranks, observing(progress, ranks) as observer:
        from driftcell.workflows.macro.run import run_macro

        result = run_macro(spec, ranks, observer, tolerance, output, overwrite)
    warn_of(kept_texts(result.report), UserWarning)
    warn_of(doubts_of(result.report))
    return result


def _with_edited_functions(plan: Plan) -> list[Point]:
    """Only a case that has Python functions needs PETSc to be collected."""
    if not plan.spec.functions:
        return []
    with running(start_mpi().COMM_SELF) as comm:
        from driftcell.workflows.sweep.records import outcome
        from driftcell.workflows.sweep.solving import of_another_case

        return of_another_case(plan, [outcome(plan, point) for point in plan.points], comm)


def _require_output(output: Any, **given: Any) -> None:
    for keyword, value in given.items():
        if value and (output is None or output is False):
            raise InputError(f"{keyword} needs an output folder. Give one, as in output='out/run'.")


def _paths(given: Sequence[PathLike]) -> tuple[Path, ...]:
    return tuple(user_path(path, "stop_files") for path in ([given] if isinstance(given, str | os.PathLike) else given))
