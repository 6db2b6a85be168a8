"""The `petsc` key as command-line words, without those that would make PETSc run code."""

from __future__ import annotations

import re
import shlex
from pathlib import Path
from typing import Any

from driftcell.base import limits
from driftcell.base.errors import CaseError
from driftcell.base.text import quoted
from driftcell.case.keys import NO, NOTHING, YES
from driftcell.case.values import mapping
from driftcell.formulas.decimal_comma import decimal_comma_in
from driftcell.formulas.lexer import DASHES

_OPTION = re.compile(r"-[A-Za-z]\w*", re.ASCII)
VIEWER = re.compile(r".*(monitor|view|converged_reason|converged_rate)")  # of the name of an option
_TYPE = re.compile(r".*(ksp|pc|solver|hypre|gamg)_type")
# These load Python or a library, start a program, open a connection, or bring in options that are not seen here.
_RUNS_CODE = re.compile(
    r"-.*(python|dll_|debugger|debug_terminal|emacs|mpiexec|saws|socket|matlab|draw_save|prefix_p|options_.*yaml).*"
    r"|(python|pyvista|socket|saws|matlab|mathematica)(:.*)?|alias|.*\.gz.*",
    re.IGNORECASE,
)
_FOR_A_SHELL = re.compile(r"""[;|&$`<>(){}*?!"'\\\x00-\x1f]""")  # PETSc passes some file names to one


def petsc_words(value: Any, folder: Path) -> list[str]:
    """The words of a command line, from a mapping, an option string, or a list of such strings."""
    is_text = isinstance(value, str | list) and all(isinstance(entry, str) for entry in value)
    words = split_options(value) if is_text else _from_mapping(value)
    for k, word in enumerate(words):
        previous = words[k - 1] if k else ""
        if _OPTION.fullmatch(word) or _TYPE.fullmatch(previous):
            words[k] = word.lower()
        _check(word)
        if not _OPTION.fullmatch(word) and not _OPTION.fullmatch(previous):
            raise CaseError("petsc", f"an option is one dash and a name, such as -ksp_rtol, but found {quoted(word)}.")
        is_real = re.fullmatch(r".*(tol|threshold|omega|scale)", previous)
        if is_real and word.count(",") == 1 and (cause := decimal_comma_in(word)):
            raise CaseError("petsc", cause)
        if previous == "-options_file":
            _check_file(folder / word)
    return words


def split_options(text: str | list[str]) -> list[str]:
    try:
        return shlex.split((text if isinstance(text, str) else " ".join(text)).translate(DASHES))
    except ValueError as error:
        raise CaseError("petsc", f"cannot read the options: {error}.") from None


def _from_mapping(value: Any) -> list[str]:
    words: list[str] = []
    seen = set()
    for name, setting in mapping(value, "petsc").items():
        option = "-" + name.translate(DASHES).strip().lstrip("-").lower()
        if isinstance(setting, list | dict):
            raise CaseError(f"petsc.{name}", f"expected one value, but found {quoted(setting)}.")
        if option in seen:
            raise CaseError("petsc", f"the key {quoted(name)} is given twice.", name)
        seen.add(option)
        # A viewer would take `true` or `false` for the name of a file to write.
        text = "" if setting in NOTHING else str(setting).translate(DASHES)
        if text.lower() in ("", *YES):
            words.append(option)
        elif not (text.lower() in NO and VIEWER.match(option)):
            words += [option, text]
    return words


def _check(word: str, where: str = "") -> None:
    if len(word) > 500:
        raise CaseError("petsc", f"{where}{quoted(word)} is too long for PETSc.")
    if _FOR_A_SHELL.search(word) or any(map(_RUNS_CODE.fullmatch, word.split())):
        raise CaseError(
            "petsc",
            f"{where}{quoted(word)} could make PETSc run code, which a case may not do. "
            "If you mean it, give the option on the command line.",
        )


def _check_file(path: Path) -> None:
    """A missing file is left to the solver to report: a stored case must load without it."""
    try:
        with path.open(encoding="latin-1", newline="\n") as file:
            text = file.read(limits.FILE_BYTES + 1)
    except OSError:
        return
    where = f"in {path}: "
    if len(text) > limits.FILE_BYTES or path.suffix.lower() in (".yaml", ".yml") or re.match(r"%YAML|---", text):
        raise CaseError(
            "petsc", f"{where}a case takes a plain file of options, of at most {limits.FILE_BYTES:,} bytes."
        )
    for word in re.sub("#.*", "", text).split():
        _check(word, where)
        if word.lower() == "-options_file":
            raise CaseError("petsc", f"{where}a file of options that a case names may not name another.")
