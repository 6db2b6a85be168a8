"""The public face of a case."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from driftcell.base.errors import CaseError, InputError
from driftcell.base.paths import PathLike, user_path
from driftcell.case.arrays import array_text, function_text
from driftcell.case.paths import anchored, with_paths
from driftcell.case.source_map import TOP, SourceMap
from driftcell.case.spec import Spec
from driftcell.case.values import mapping
from driftcell.readers.sources import Grid, ImageFile, MeshFile


class Case:
    """A cell problem: the cell, the coefficients and the mesh. It is checked when it is made, and never changes.

    Two cases are equal if they have the same keys and values. A number equals the same number written as text,
    an array is compared by its values, and a Python function equals only itself.

    Parameters
    ----------
    keys : mapping, path or Case, optional
        The keys of a case file, or the path of such a file.
    **keywords
        More keys, which take the place of those in `keys`. `diffusion`, `noise`, `drift`, `potential` and `source`
        may be NumPy functions. `mesh.image` and the entries of `data` may be arrays, which are copied.

    Raises
    ------
    InputError
        If a key is unknown or has a bad value.

    Examples
    --------
    >>> case = driftcell.Case(dimension=1, parameters={"D": "1/4"}, diffusion="D", drift=["sin(2*pi*x)"])
    >>> case
    Case(dimension=1, parameters={'D': '1/4'}, diffusion='D', drift=['sin(2*pi*x)'])
    >>> case == driftcell.Case(case.to_mapping())
    True
    """

    spec: Spec  # for the rest of the package; it may change

    def __init__(self, keys: CaseLike | None = None, /, **keywords: Any) -> None:
        origin = None
        if isinstance(keys, Case | str | os.PathLike):
            self.spec = keys.spec if isinstance(keys, Case) else _read_file(keys)
            if not keywords:
                return
            # The paths among keywords start from here, and those of a file from its folder.
            given, name = anchored(self.spec.to_mapping(), self.spec.folder), self.spec.name
            origin = self.spec.source_map.origin
        else:
            given, name = dict(mapping({} if keys is None else keys, TOP)), "case"
        self.spec = Spec.read({**given, **keywords}, name, Path.cwd(), SourceMap(origin=origin))

    @classmethod
    def from_mapping(cls, keys: Mapping[str, Any]) -> Case:
        """The case with these keys. This is the same as `Case(keys)`.

        Parameters
        ----------
        keys : mapping
            The keys of a case file. Relative paths start from the current folder.

        Examples
        --------
        >>> driftcell.Case.from_mapping({"dimension": 2, "diffusion": 1})
        Case(dimension=2, diffusion=1)
        """
        return cls(keys)

    @classmethod
    def from_file(cls, path: PathLike) -> Case:
        """The case in a YAML or JSON file. This is the same as `Case(path)`.

        Parameters
        ----------
        path : str or Path
            The file. Relative paths inside it start from its folder.

        Examples
        --------
        >>> driftcell.Case.from_file("input/cellular-2d.yaml").dimension
        2
        """
        return cls(path)

    @property
    def dimension(self) -> int:
        """The number of axes of space. If the case leaves it to a mesh file or an image, that file is opened.

        Examples
        --------
        >>> driftcell.Case("input/grains-3d.yaml").dimension
        3
        """
        mesh = self.spec.mesh
        if isinstance(mesh, Grid):
            return mesh.unit_cell.dimension
        with self.spec.source_map.locating():
            return mesh.dimension or _dimension_in_file(mesh)

    @property
    def parameters(self) -> dict[str, Any]:
        """The parameters as numbers, by name. A parameter that depends on position or time stays as it is written.

        Examples
        --------
        >>> driftcell.Case(dimension=1, parameters={"T": "1/4", "D": "2*T"}, diffusion="D").parameters
        {'T': 0.25, 'D': 0.5}
        """
        return self.spec.parameters

    def with_parameters(self, values: Mapping[str, Any] | None = None, /, **keywords: Any) -> Case:
        """The same case with other values for some of its parameters.

        Parameters
        ----------
        values : mapping, optional
            Numbers or formulas, by the name of the parameter.
        **keywords
            The same, as keywords.

        Examples
        --------
        >>> case = driftcell.Case(dimension=1, parameters={"T": 1, "D": "2*T"}, diffusion="D")
        >>> case.with_parameters(T=3).parameters
        {'T': 3.0, 'D': 6.0}
        """
        return self.of(self.spec.with_parameters({**(values or {}), **keywords}))

    def to_mapping(self) -> dict[str, Any]:
        """The keys of the case, from which `Case` builds it again. Paths stay as they were written.

        Examples
        --------
        >>> driftcell.Case(dimension=2, diffusion=1).to_mapping()
        {'dimension': 2, 'diffusion': 1}
        """
        return self.spec.to_mapping()

    @classmethod
    def of(cls, spec: Spec) -> Case:
        """For the rest of the package. The case of a spec."""
        case = cls.__new__(cls)
        case.spec = spec
        return case

    def __repr__(self) -> str:
        return f"Case({', '.join(f'{key}={_shown(value)}' for key, value in self.spec.to_mapping().items())})"

    def __eq__(self, other: object) -> bool:
        return self._meaning() == other._meaning() if isinstance(other, Case) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._meaning())

    def _meaning(self) -> Any:
        return _comparable(
            with_paths(self.to_mapping(), lambda path: os.path.realpath(self.spec.folder / os.path.expanduser(path)))
        )


CaseLike = Case | Mapping[str, Any] | PathLike


def _read_file(path: PathLike) -> Spec:
    from driftcell.case.reader import read_document

    file = user_path(path, "case")
    document, source_map = read_document(file)
    return Spec.read(document, file.stem, file.absolute().parent, source_map)


def _dimension_in_file(mesh: MeshFile | ImageFile) -> int:
    if isinstance(mesh, ImageFile):
        from driftcell.readers.images.labels import read_header

        return len(read_header(mesh.array).shape)
    from driftcell.readers.meshes.formats import read_contents

    try:
        return read_contents(mesh.path).dimension
    except (InputError, OSError) as error:
        raise CaseError("mesh.file", f"{mesh.path}: {error}") from None


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{{', '.join(f'{name!r}: {_shown(entry)}' for name, entry in value.items())}}}"
    if isinstance(value, list):
        return f"[{', '.join(map(_shown, value))}]"
    if isinstance(value, np.ndarray):
        return f"<array of shape {value.shape}>"
    return f"<{function_text(value)}>" if callable(value) else repr(value)


def _comparable(value: Any) -> Any:
    """A hashable form of the value, the same whether it came from a file, where all is text, or from Python."""
    if isinstance(value, dict):
        return frozenset((name, _comparable(entry)) for name, entry in value.items())
    if isinstance(value, list):
        return tuple(map(_comparable, value))
    if isinstance(value, np.ndarray):
        return array_text(value)
    if callable(value):
        return id(getattr(value, "__self__", None)), id(getattr(value, "__func__", value))  # a method is made anew
    with suppress(ValueError):
        if not isinstance(value, bool) and math.isfinite(number := float(str(value))):
            return number
    return str(value).lower() if isinstance(value, bool) else " ".join(str(value).split())
