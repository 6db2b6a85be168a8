"""The public face of a case."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from driftcell.case.source_map import TOP, SourceMap
from driftcell.case.spec import Spec
from driftcell.case.values import mapping


class Case:
    """A cell problem, given by the keys of a case file as a mapping or as keywords.

    `diffusion`, `noise`, `drift`, `potential` and `source` may also be functions of points of shape (m, n).
    The entries of `data` may be arrays, which are copied.
    """

    spec: Spec  # for the rest of the package; it may change

    def __init__(self, keys: Mapping[str, Any] | None = None, /, **keywords: Any) -> None:
        given = {**mapping({} if keys is None else keys, TOP), **keywords}
        self.spec = Spec.read(given, "case", Path.cwd(), SourceMap())

    @classmethod
    def from_mapping(cls, keys: Mapping[str, Any]) -> Case:
        return cls(keys)

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> Case:
        from driftcell.case.reader import read_document

        path = Path(path)
        document, source_map = read_document(path)
        return cls._of(Spec.read(document, path.stem, path.absolute().parent, source_map))

    def with_parameters(self, values: Mapping[str, Any] | None = None, /, **keywords: Any) -> Case:
        """The same case with other values for some of its parameters."""
        return self._of(self.spec.with_parameters({**(values or {}), **keywords}))

    def to_mapping(self) -> dict[str, Any]:
        """The keys of the case, from which `Case` builds it again."""
        return self.spec.to_mapping()

    @classmethod
    def _of(cls, spec: Spec) -> Case:
        case = cls.__new__(cls)
        case.spec = spec
        return case
