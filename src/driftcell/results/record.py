"""What the answers of all the public functions have in common."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from driftcell.base.text import suggestion
from driftcell.results.tables.printout import Printout


class Record(ABC):
    """The keys of a JSON file as attributes, with a table for a terminal and for a notebook."""

    _ARRAYS: tuple[str, ...] = ()  # the keys that are given as NumPy arrays

    def __init__(self, report: Mapping[str, Any], folder: Path | None = None) -> None:
        self.report = report  # for the rest of the package
        self.folder = folder

    def __getattr__(self, key: str) -> Any:
        if key not in vars(self).get("report", ()):
            hint = "" if key.startswith("_") else suggestion(key, dir(self))
            raise AttributeError(f"this {type(self).__name__.lower()} has no '{key}'.{hint}")
        value = self.report[key]
        return _with_arrays(value) if self._is_array(key) else value

    def __getitem__(self, key: str) -> Any:
        if key not in self.report:
            raise KeyError(key)
        return getattr(self, key)

    def __contains__(self, key: object) -> bool:
        return key in self.report

    __iter__ = None  # or Python would try to count through `__getitem__`

    def __dir__(self) -> list[str]:
        return list({*super().__dir__(), *vars(self).get("report", ())})

    def __str__(self) -> str:
        return self._with_warnings().text()

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._with_warnings().html()

    def to_dict(self) -> dict[str, Any]:
        """All the keys, with the plain values that `--json` prints on the command line.

        Examples
        --------
        >>> driftcell.check("input/cellular-2d.yaml").to_dict()["method"]
        'regular'
        """
        return copy.deepcopy(dict(self.report))

    @abstractmethod
    def table(self) -> Printout:
        """For the rest of the package. It leaves out the warnings, which a command prints elsewhere."""

    def _is_array(self, key: str) -> bool:
        return key in self._ARRAYS

    def _warnings(self) -> list[str]:
        return list(self.report["warnings"])

    def _with_warnings(self) -> Printout:
        table = self.table()
        return replace(table, blocks=[*table.blocks, *(f"Warning: {text}" for text in self._warnings())])


def _with_arrays(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_arrays(entry) for key, entry in value.items()}
    return np.array(value) if isinstance(value, list) else value
