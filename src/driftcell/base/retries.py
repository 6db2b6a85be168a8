"""The one policy for going on after a failure.

Work can fail at three scales: a recipe for one linear system, one mesh, and a whole discretisation. Each scale only
lists its ways, from the quickest to the most robust. What may be tried again is decided here:

- A `SolveError` is raised on all ranks together, so they can all take the next way.
- Work that the user did not ask for, such as a mesh to compare with, must not end the run. It may also be refused as
  input, or run out of memory. The latter counts only on a single rank, since the others may not have met it.
- Anything else, such as a request to stop, ends the run.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TypeVar

from driftcell.base.errors import InputError, SolveError

T = TypeVar("T")


def attempt(work: Callable[[], T], *, is_optional: bool = False, ranks: int = 1) -> T | Exception:
    """The result of `work`, or its failure if the run may go on after that."""
    survivable: tuple[type[Exception], ...] = (SolveError,)
    if is_optional:
        survivable = (SolveError, InputError, MemoryError) if ranks == 1 else (SolveError, InputError)
    try:
        return work()
    except survivable as error:
        return error.with_traceback(None)  # which would keep the memory of the failed work


def first_success(ways: Iterable[Callable[[], T]]) -> tuple[T, list[Exception]]:
    """The result of the first way that succeeds, and the failures before it. If none does, the last is raised."""
    failures: list[Exception] = []
    for way in ways:
        outcome = attempt(way)
        if not isinstance(outcome, Exception):
            return outcome, failures
        failures.append(outcome)
    raise failures.pop()  # a reference from this frame would keep the memory of its traceback
