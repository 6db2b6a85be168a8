"""PETSc's options for each solve: prefixes, precedence, and noticing the ones that nothing reads."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

from driftcell.base.errors import InputError
from driftcell.case.petsc_options import VIEWER
from driftcell.linalg.viewers import appending
from driftcell.parallel.petsc import error_cause, option_was_used, options_in

Settings = dict[str, str | None]

FLOW = "flow"
ROLES = ("measure", "corrector", "macro", FLOW)
SOLVER_PREFIXES = ("ksp_", "pc_", "mg_", "sub_", "redundant_", "fieldsplit_")
_PROGRAM_WIDE = re.compile(r"(log_|options_|malloc|memory_view|citations|objects_dump|no_signal_handler|use_gpu_aware)")
_ONLY_WATCHES = re.compile(rf"ksp_rtol$|{VIEWER.pattern}")
_NEEDS_ENTRIES = re.compile(r"(pc|mg|sub|redundant|mat|vec|dm_mat|dm_vec)_|ksp_(view_|diagonal_scale)")
_FOR_THE_MESH = re.compile(r"dm_view|petscpartitioner_")
# Options that PETSc knows and a run may have no use for, with the reason.
_NO_USE = {
    "ksp_initial_guess_nonzero": "every solve already starts from the best values that are known",
    "petscpartitioner_type": "only a mesh file is divided by a partitioner. Grids and images are cut into blocks",
}


class SolverOptions:
    """A later layer wins: the case, PETSC_OPTIONS, the command line. In each, a role's prefix wins."""

    def __init__(self, case_words: Sequence[str], folder: Path) -> None:
        database = options_in()
        environment = options_in(os.environ.get("PETSC_OPTIONS", ""))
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
            # A method or a tolerance that suits the scalar systems does not suit the saddle point of a flow.
            settings.update({name: layer[name] for name in general if role != FLOW or VIEWER.match(name)})
            settings.update({k.removeprefix(f"{role}_"): v for k, v in layer.items() if k.startswith(f"{role}_")})
        settings.pop("ksp_initial_guess_nonzero", None)  # a KSP finds a correction, which starts from 0
        return settings

    def chooses_method(self, role: str) -> bool:
        """Whether the user has set more than a tolerance and what to print."""
        return any(name.startswith(SOLVER_PREFIXES) and not _ONLY_WATCHES.match(name) for name in self.of(role))

    @contextmanager
    def applied(self, role: str, settings: Mapping[str, str | None], comm: MPI.Comm) -> Iterator[None]:
        """Collective. Put `settings` in PETSc's database under the role's prefix, if there is one, for a while."""
        self._roles.add(role)
        prefix = f"{role}_" if role else ""
        values = {prefix + name: appending(name, value, comm) for name, value in settings.items()}
        # We hand the preconditioner its level count. Given it as an option, PETSc would throw the levels away.
        with _in_database(values, without=f"{prefix}pc_mg_levels"):
            try:
                yield
            finally:
                used = [name for name in settings if option_was_used(prefix + name)]
                if settings.get("pc_type") in ("mg", "gamg"):
                    used.append("pc_mg_levels")
                self._used.update(used, (prefix + name for name in used))
        for name in self._used:
            PETSc.Options().hasName(name)  # so that -options_left agrees

    def for_mesh(self, comm: MPI.Comm) -> AbstractContextManager[None]:
        """Collective. Applies the options that concern the building of a mesh."""
        return self.applied("", {name: value for name, value in self.given.items() if _FOR_THE_MESH.match(name)}, comm)

    def unused(self, case_only: bool) -> list[str]:
        names = list(self.from_case if case_only else self.given)
        if "macro" not in self._roles:  # a case serves several commands, and may hold options for another
            names = [name for name in names if not (name.startswith("macro_") and name in self.from_case)]
        return [
            name for name in names if not (name in self._used or _PROGRAM_WIDE.match(name) or option_was_used(name))
        ]


@contextmanager
def _in_database(values: Mapping[str, str | None], without: str) -> Iterator[None]:
    """Give PETSc's database these values, and then restore it."""
    database, before = PETSc.Options(), options_in()
    changed = {name: value for name, value in values.items() if before.get(name, "") != value}
    for name, value in changed.items():
        database.setValue(name, value)
    database.delValue(without)
    try:
        yield
    finally:
        for name in (*changed, without):
            if name in before:
                database.setValue(name, before[name])
            else:
                database.delValue(name)


def needing_entries(user: Settings) -> list[str]:
    """Those of the options that only an assembled matrix can serve."""
    return [name for name in user if _NEEDS_ENTRIES.match(name)]


def why_unused(name: str) -> str | None:
    """The reason why an option that is spelt right has no effect, if one is known. It may have a role's prefix."""
    return next((reason for option, reason in _NO_USE.items() if name.endswith(option)), None)


def _case_settings(words: Sequence[str], folder: Path) -> Settings:
    words = [str(folder / word) if k and words[k - 1] == "-options_file" else word for k, word in enumerate(words)]
    try:
        return options_in(" ".join(f'"{word}"' if " " in word else word for word in words))
    except PETSc.Error as error:
        raise InputError(f"petsc: {error_cause(error)}") from None


def relative_tolerance(user: Settings, default: float) -> float:
    """The residual to reach. Raises InputError.

    A KSP sees right-hand sides of norm 1, so its absolute tolerance is a relative one too.
    """
    rtol, atol = _number(user, "ksp_rtol", default), _number(user, "ksp_atol", 0)
    if not 0 <= rtol < 1:
        raise InputError(f"-ksp_rtol must be a number from 0 to below 1, not '{user['ksp_rtol']}'.")
    return atol if rtol < atol < 1 else rtol  # from 1 on, it would call any values a solution


def level_count(settings: Settings) -> int | None:
    """The number of multigrid levels, if the user has chosen it. Raises InputError."""
    if "pc_mg_levels" not in settings:
        return None
    if not re.fullmatch(r"0*[1-9]\d*", text := settings["pc_mg_levels"] or "", re.ASCII):
        raise InputError(f"-pc_mg_levels must be a whole number from 1 on, not '{text}'.")
    return int(text)


def _number(user: Settings, name: str, default: float) -> float:
    try:
        return float(user.get(name) or default)
    except ValueError:
        return math.nan
