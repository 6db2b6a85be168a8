"""The command line: our options have two dashes, and any with one dash is PETSc's."""

from __future__ import annotations

import argparse
import importlib
import os
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, NoReturn

from driftcell.base.errors import InputError
from driftcell.base.text import suggestion
from driftcell_cli.about import show_petsc_help, show_version

if TYPE_CHECKING:
    from driftcell.case.case import Case

# The module of each has the functions NAME(arguments) and add_NAME_arguments(parser). It is imported only when needed.
COMMANDS = {
    "run": ("solving", "solve a cell problem"),
    "check": ("solving", "validate a case, and say which scheme would run and what it needs"),
    "study": ("solving", "show how the error falls as the mesh is refined"),
    "sweep": ("solving", "solve for several values of parameters or keys"),
    "macro": ("solving", "solve the homogenized problem, and the oscillating ones beside it"),
    "plot": ("files", "draw the fields of a finished run"),
    "export": ("files", "write the fields of a finished run for other programs"),
    "init": ("files", "write a commented example case"),
}
_PETSC_OPTION = re.compile(r"-(?!h$)[A-Za-z][\w-]*($|=)")
_CASE_FILE = re.compile(r".*\.(ya?ml|json)$", re.IGNORECASE)
_PETSC_HELP = (
    "Options with one dash go to PETSc: -ksp_monitor, -pc_type hypre, -log_view, -options_file F, -help. "
    "The prefixes -measure_ and -corrector_ confine a solver option to one kind of solve."
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")


def parse(words: Sequence[str]) -> argparse.Namespace:
    """The arguments of a command, with its function as `execute` and PETSc's words as `petsc`."""
    ours, petsc = _split([_undo_typography(word) for word in words])
    if "--version" in ours:
        return argparse.Namespace(execute=show_version, petsc=[])
    parser = _Parser(prog="driftcell", description="Drift and diffusion in periodic media.", epilog=_PETSC_HELP)
    parser.add_argument("--version", action="store_true", help="show the versions and the PETSc build")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    parsers = {
        name: commands.add_parser(name, help=text, description=f"{text.capitalize()}.", allow_abbrev=False)
        for name, (_, text) in COMMANDS.items()
    }
    chosen = parser
    if ours and not ours[0].startswith("-"):
        if ours[0] not in COMMANDS:
            hint = suggestion(ours[0].lower(), COMMANDS) or f" The commands are: {', '.join(COMMANDS)}."
            hint = f" To solve a case: driftcell run {ours[0]}" if _CASE_FILE.match(ours[0]) else hint
            raise InputError(f"there is no command '{ours[0]}'.{hint}")
        name, chosen = ours[0], parsers[ours[0]]
        module = importlib.import_module(f"driftcell_cli.{COMMANDS[name][0]}")
        getattr(module, f"add_{name}_arguments")(chosen)
        chosen.set_defaults(execute=getattr(module, name))
    if "-help" in petsc:
        return argparse.Namespace(execute=show_petsc_help, petsc=petsc, usage=chosen.format_help())
    if not ours:
        raise InputError(f"give a command: {', '.join(COMMANDS)}. 'driftcell init NAME' writes a case to start from.")
    _check_dashes(ours, petsc, chosen)
    arguments = parser.parse_args(ours)
    arguments.petsc = petsc
    return arguments


def _undo_typography(word: str) -> str:
    """A word processor turns -- into one long dash, and - into a minus sign."""
    match = re.match("[-–—−]*[–—−]-?(?=[A-Za-z])", word)
    if match is None:
        return word
    name = word[match.end() :]
    return f"-{name}" if "_" in name.partition("=")[0] else f"--{name}"


def _check_dashes(ours: Sequence[str], petsc: Sequence[str], parser: argparse.ArgumentParser) -> None:
    known = parser._option_string_actions  # noqa: SLF001  (argparse has no public list of them)
    for word in petsc:
        # PETSc would pass over `-resolution 64`, and the run would use another mesh.
        if f"-{word}" in known:
            raise InputError(f"options with one dash are PETSc's. Did you mean '-{word}'?")
        # None of PETSc's has one letter. Passed over, `-o DIR` would write elsewhere, and `-n 4` use one rank.
        if re.fullmatch("-[A-Za-z]|-np", word):
            alike = [f"'{name}'" for name in sorted(known) if name.startswith(f"-{word}")]
            hint = f"Did you mean {' or '.join(alike)}?" if alike else f"See '{parser.prog} --help'."
            hint = f"For several ranks: mpirun -n N {parser.prog} ..." if word in ("-n", "-np", "-j") else hint
            raise InputError(f"there is no option '{word}': those with one dash are PETSc's, and ours have two. {hint}")
    for word in ours:
        name = word.partition("=")[0]
        if re.fullmatch(r"--[\w-]+", name) and name not in known:
            hint = suggestion(name.lower(), known) or f" See '{parser.prog} --help'."
            if re.match(r"--(ksp|pc|mg|log|options|measure|corrector|macro)_", name):
                hint = f" PETSc's options have one dash: {name[1:]}."
            raise InputError(f"unknown argument '{word}'.{hint}")


def _split(words: Sequence[str]) -> tuple[list[str], list[str]]:
    ours: list[str] = []
    petsc: list[str] = []
    # PETSc would take -ksp_rtol=1e-8 for the name of an option.
    words = [part for word in words for part in (word.split("=", 1) if _PETSC_OPTION.match(word) else [word])]
    for previous, word in zip(["", *words], words, strict=False):
        # In `-ksp_monitor case.yaml` the file is ours, although it stands where a value would.
        takes_file = "_file" in previous or word.startswith(":")
        is_ours = word.startswith("--") or word == "-h" or (not ours and word in COMMANDS)
        is_value = _PETSC_OPTION.match(previous) and not is_ours and (takes_file or not _CASE_FILE.match(word))
        (petsc if _PETSC_OPTION.match(word) or is_value else ours).append(word)
        if previous == "-options_file" and not os.path.isfile(word):
            raise InputError(f"-options_file: there is no file {word}.")
    return ours, petsc


def add_case_arguments(parser: argparse.ArgumentParser, mesh: bool = True) -> None:
    """The case file, and the options that change it."""
    parser.epilog = _PETSC_HELP
    parser.add_argument("case", metavar="CASE", help="the case file")
    if mesh:
        accuracy = "the relative error to refine to; 1e-3 with bounded effort, unless a mesh is asked for"
        parser.add_argument("--tolerance", metavar="T", type=float, help=accuracy)
        parser.add_argument("--resolution", metavar="N", help="solve on one grid: its cells per side, or N1,N2,...")
        parser.add_argument("--refine", metavar="K", help="for a mesh file or an image: halve every edge K times")
    change = "change a parameter, or any key of the case, as in mesh.image=scan.tif"
    parser.add_argument("--set", metavar="NAME=VALUE", action="append", default=[], help=change)
    parser.add_argument("--method", metavar="M", help="auto, regular or cordes")
    parser.add_argument("--basis", metavar="B", help="auto, p1 or fourier; on a mesh that you ask for, auto is p1")


def read_case(arguments: argparse.Namespace) -> Case:
    """The case as the options change it. This comes before PETSc starts, which may write files at once."""
    from driftcell.case.case import Case
    from driftcell.case.changes import is_text, key_named, with_values
    from driftcell.case.reader import read_value
    from driftcell.results.writing.destination import protect_from_petsc

    case = Case(arguments.case)
    protect_from_petsc(case.spec, arguments.petsc)
    values = {}
    for assignment in arguments.set:
        name, equals, value = assignment.partition("=")
        key = key_named(case.spec, name.strip()) if equals else ""
        is_formula = key in case.parameters
        if not equals or ((is_formula or not is_text(key)) and re.search(r"[,; ]\s*[^\W\d][\w.]*=(?!=)", value)):
            raise InputError(f"--set takes one NAME=VALUE, not '{assignment}'. Repeat it for each parameter.")
        values[key] = value if is_formula or is_text(key) else read_value(value, f"--set {key}")
    if values:
        case = Case.of(with_values(case.spec, values))
        protect_from_petsc(case.spec, arguments.petsc)
    resolution = getattr(arguments, "resolution", None)
    if resolution is not None and len(counts := re.split(r",|(?<=\d) ?[xX×] ?(?=\d)", resolution.strip("[]"))) > 1:
        resolution = counts
    return Case.of(
        case.spec.with_options(resolution, getattr(arguments, "refine", None), arguments.method, arguments.basis)
    )
