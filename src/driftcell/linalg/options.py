"""PETSc's options for each solve: prefixes, precedence, and noticing the ones that nothing reads."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from petsc4py import PETSc

from driftcell.base.errors import InputError
from driftcell.parallel.petsc import error_cause, option_was_used

Settings = dict[str, str | None]

ROLES = ("measure", "corrector", "macro")
SOLVER_PREFIXES = ("ksp_", "pc_", "mg_", "sub_", "redundant_")
_PROGRAM_WIDE = re.compile(r"(log_|options_|malloc|memory_view|citations|objects_dump|no_signal_handler|use_gpu_aware)")
_ONLY_WATCHES = re.compile(r"ksp_rtol$|.*(monitor|view|converged_reason|converged_rate)")


class SolverOptions:
    """A later layer wins: the case, PETSC_OPTIONS, the command line. In each, a role's prefix wins."""

    def __init__(self, case_words: Sequence[str], folder: Path) -> None:
        database = _contents(PETSc.Options())
        environment = _parsed(os.environ.get("PETSC_OPTIONS", ""))
        inherited = {name: value for name, value in database.items() if environment.get(name, "") == value}
        self.from_case = _case_settings(case_words, folder)
        self._layers = [self.from_case, inherited, {k: v for k, v in database.items() if k not in inherited}]
        self._used: set[str] = set()
        self._roles: set[str] = set()  # that have been applied

    @property
    def given(self) -> Settings:
        return {name: value for layer in self._layers for name, value in layer.items()}

    def of(self, role: str) -> Settings:
        """The user's options for one role, without its prefix."""
        settings: Settings = {}
        for layer in self._layers:
            general = (name for name in layer if name.split("_")[0] not in ROLES and not _PROGRAM_WIDE.match(name))
            settings.update({name: layer[name] for name in general})
            settings.update({k.removeprefix(f"{role}_"): v for k, v in layer.items() if k.startswith(f"{role}_")})
        return settings

    def chooses_method(self, role: str) -> bool:
        """Whether the user has set more than a tolerance and what to print."""
        return any(name.startswith(SOLVER_PREFIXES) and not _ONLY_WATCHES.match(name) for name in self.of(role))

    @contextmanager
    def applied(self, role: str, settings: Mapping[str, str | None]) -> Iterator[None]:
        """Put `settings` in PETSc's database under the role's prefix, and then restore it."""
        self._roles.add(role)
        database = PETSc.Options()
        before = _contents(database)
        changed = {
            f"{role}_{name}": value for name, value in settings.items() if before.get(f"{role}_{name}", "") != value
        }
        for name, value in changed.items():
            database.setValue(name, value)
        try:
            yield
        finally:
            used = [name for name in settings if option_was_used(f"{role}_{name}")]
            for name in changed:
                if name in before:
                    database.setValue(name, before[name])
                else:
                    database.delValue(name)
            for name in (*used, *(f"{role}_{name}" for name in used)):
                self._used.add(name)
                database.hasName(name)  # so that -options_left agrees

    def unused(self, case_only: bool) -> list[str]:
        names = list(self.from_case if case_only else self.given)
        if "macro" not in self._roles:  # a case serves several commands, and may hold options for another
            names = [name for name in names if not (name.startswith("macro_") and name in self.from_case)]
        return [
            name for name in names if not (name in self._used or _PROGRAM_WIDE.match(name) or option_was_used(name))
        ]


def _contents(database: PETSc.Options) -> Settings:
    return {name.lower(): value or None for name, value in database.getAll().items()}


def _parsed(text: str) -> Settings:
    database = PETSc.Options().create()
    try:
        database.insertString(text)
        return _contents(database)
    finally:
        database.destroy()


def _case_settings(words: Sequence[str], folder: Path) -> Settings:
    words = [str(folder / word) if k and words[k - 1] == "-options_file" else word for k, word in enumerate(words)]
    try:
        return _parsed(" ".join(f'"{word}"' if " " in word else word for word in words))
    except PETSc.Error as error:
        raise InputError(f"petsc: {error_cause(error)}") from None


def relative_tolerance(user: Settings, default: float) -> float:
    """Raises InputError."""
    try:
        rtol = float(user.get("ksp_rtol") or default)
    except ValueError:
        rtol = math.nan
    if not 0 <= rtol < 1:
        raise InputError(f"-ksp_rtol must be a number from 0 to below 1, not '{user['ksp_rtol']}'.")
    return rtol
