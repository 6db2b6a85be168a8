"""The ways a run can end without a result, or with a doubtful one. Each is raised on all ranks together."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class DriftcellError(Exception):
    """The base of all the errors that driftcell raises. The message names the cause and the cure.

    Under MPI an error is raised on every rank.

    Attributes
    ----------
    result : Result, Study, Sweep or None
        What was computed before the error, if it is worth having.
    exit_status : int
        The status with which the command line would exit.

    Examples
    --------
    >>> try:
    ...     driftcell.load("nowhere")
    ... except driftcell.DriftcellError as error:
    ...     print(error.exit_status)
    2
    """

    exit_status = 1
    result: Any = None


class InputError(DriftcellError, ValueError):
    """The case, an option or a file is at fault. This is also a `ValueError`.

    Examples
    --------
    >>> try:
    ...     driftcell.Case(dimension=5, diffusion=1)
    ... except driftcell.InputError as error:
    ...     print(error)
    dimension: must be 1, 2, 3 or 4, not 5.
    """

    exit_status = 2


class CaseError(InputError):
    """A fault in the value of one key. `entry` names the key below it that is at fault, if one is."""

    def __init__(self, key: str, cause: str, entry: str | None = None) -> None:
        super().__init__(key, cause, entry)  # all of them, so that it can be sent to other ranks
        self.key, self.cause, self.entry = key, cause, entry

    def __str__(self) -> str:
        return f"{self.key}: {self.cause}"


class SolveError(DriftcellError, RuntimeError):
    """The computation gave no trustworthy result, or the result could not be stored. This is also a `RuntimeError`.

    Parameters
    ----------
    message : str
        The cause and the cure.
    result : Result, optional
        What was computed, if a tolerance was missed or the disk failed. It is kept as the attribute `result`.

    Examples
    --------
    >>> case = driftcell.Case("input/cellular-2d.yaml", petsc="-pc_type none -ksp_max_it 1")
    >>> try:
    ...     driftcell.solve(case, resolution=32)
    ... except driftcell.SolveError as error:
    ...     print(error.result)
    None
    """

    exit_status = 3

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class NegativeDensity(SolveError):
    """The density is so negative in places that the result is worthless. A finer mesh may cure that."""


class NotStored(SolveError):
    """The numbers were computed, but the disk did not take them."""


class Stopped(DriftcellError):
    """The run stopped at its wall time or on request. With an `output`, `resume=True` continues it.

    Examples
    --------
    >>> try:
    ...     driftcell.solve("input/tilted-1d.yaml", output="out/stopped", wall_time=1e-9)
    ... except driftcell.Stopped:
    ...     result = driftcell.solve("input/tilted-1d.yaml", output="out/stopped", resume=True)
    """

    exit_status = 75


class StoppedUnsaved(DriftcellError):
    """The run stopped on request, but the disk did not take its checkpoint. No other mesh is to be tried."""

    exit_status = 3


class AccuracyWarning(UserWarning):
    """A result was returned, but its numbers are in doubt. The message says why.

    Examples
    --------
    Turn these warnings into errors, so that a script cannot go on with a doubtful number:

    >>> import warnings
    >>> warnings.simplefilter("error", driftcell.AccuracyWarning)
    """


@contextmanager
def keeping(result: Any) -> Iterator[None]:
    """An error in writing `result` takes it along, so that it is not lost."""
    try:
        yield
    except DriftcellError as error:
        error.result = result
        raise
