"""The files that a case reads, which nothing may replace."""

from __future__ import annotations

import glob
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from driftcell.base.caller import is_command
from driftcell.base.errors import InputError
from driftcell.case.array_file import read_array_file
from driftcell.case.coefficients import constants_scope
from driftcell.case.option_words import environment_words, option_files
from driftcell.case.paths import paths_in, with_paths
from driftcell.case.spec import Spec
from driftcell.readers.sources import ArrayFile


@dataclass(frozen=True)
class Inputs:
    """The inputs are known by their identity on the disk, so links and other spellings of a path lead to them too."""

    keys: Mapping[str, Any]  # of the case
    folders: tuple[Path, ...]  # a relative path starts from the first of these that has its file
    others: tuple[str, ...] = ()  # the paths that are not among the keys, such as that of the case file
    dimension: int | None = None

    @classmethod
    def of(cls, spec: Spec, *others: Path) -> Inputs:
        files = [*other_inputs(spec), *map(os.path.abspath, others)]
        return cls(spec.to_mapping(), (spec.folder,), tuple(files))

    @classmethod
    def picklable(cls, spec: Spec, *others: Path) -> Inputs:
        """The same without the case's arrays and Python functions, for a record that keeps them."""
        return replace(cls.of(spec, *others), keys=spec.to_json())

    @classmethod
    def of_report(cls, report: Mapping[str, Any], run_folder: Path | None) -> Inputs:
        """The inputs of a result. If they have moved, they are sought from here and from the folders above the run."""
        folders = [Path(report["case_folder"])] if "case_folder" in report else []
        folders.append(Path.cwd())
        if run_folder:
            folders += [run_folder.absolute(), *run_folder.absolute().parents]
        # Release 0.2.0 kept only the name of the case, which by default is that of its file.
        guessed = [f"{report['name']}{suffix}" for suffix in (".yaml", ".yml", ".json")]
        return cls(report["case"], tuple(folders), tuple(report.get("other_inputs", guessed)), report["dimension"])

    def __contains__(self, path: Path) -> bool:
        identity = _identity(path)
        return identity is not None and identity in self._identities

    def protect(self, path: Path) -> None:
        """Refuse to write `path` if it is an input."""
        if path in self:
            raise InputError(f"{path} is an input of the case, and is never replaced. Write somewhere else.")

    @cached_property
    def _identities(self) -> set[tuple[int, int] | None]:
        return set(map(_identity, self.files()))

    def files(self) -> Iterator[Path]:
        """Also those to which others refer, such as the slices of an image. They need not exist."""
        from driftcell.readers.references import files_of_array, files_of_mesh, linked_from_hdf5

        keys = with_paths(self.keys, self._located)
        files = [Path(path) for path in (*paths_in(keys), *map(self._located, self.others))]
        if mesh_file := keys.get("mesh", {}).get("file"):
            files += files_of_mesh(Path(mesh_file))
        for array in self._arrays(keys):
            files += files_of_array(array)
        for file in files:
            yield file
            if file.suffix.lower() not in (".png", ".tif", ".tiff", ".bmp"):  # slices come in thousands
                yield from linked_from_hdf5(file)

    def _arrays(self, keys: Mapping[str, Any]) -> Iterator[ArrayFile]:
        entries = [entry if isinstance(entry, dict) else {"file": entry} for entry in keys.get("data", {}).values()]
        sources = [(entry, entry.get("file", entry.get("values"))) for entry in entries]
        sources.append((keys.get("mesh", {}), keys.get("mesh", {}).get("image")))
        for options, path in sources:
            if not isinstance(path, str):
                continue
            file = ArrayFile(Path(path))
            with suppress(InputError):  # the keys that an earlier release took may be refused now
                file = read_array_file(options, file.path, file.key, self.dimension, constants_scope(keys, None))
            yield file

    def _located(self, written: str) -> str:
        path = os.path.expanduser(written)
        for folder in self.folders:
            if os.path.exists(folder / path) or glob.glob(path, root_dir=folder):
                return str(folder / path)
        return str(self.folders[0] / path)


def other_inputs(spec: Spec) -> list[str]:
    """The case file, and the files of PETSc's options that the command line or the environment names."""
    words = environment_words()
    if is_command():  # which also takes -option=value
        words += [part for word in sys.argv for part in (word.split("=", 1) if word.startswith("-") else [word])]
    files = [spec.source_map.origin] if spec.source_map.origin else []
    return [str(file) for file in (*files, *option_files(words))]


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = os.stat(os.path.realpath(path))
    except OSError:
        return None
    return status.st_dev, status.st_ino
