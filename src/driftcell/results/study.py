"""The answer of `study`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.case.inputs import Inputs
from driftcell.results.record import Record
from driftcell.results.tables.digits import aligned, matrix_entries, uncertain
from driftcell.results.tables.printout import Columns, Printout, Row

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Study(Record):
    """The error of the effective diffusion on a series of meshes. `driftcell.study` returns it.

    Every key of `study.json` is an attribute. These are the most useful.

    Attributes
    ----------
    reference : ndarray
        The matrix from which the errors are measured.
    reference_error : float or None
        The relative error of a reference that the study found itself.
    meshes : list of dict
        For each mesh, its `spacing`, `effective_diffusion`, `error` and `order`.
    folder : Path or None
        Where the study was written.

    Examples
    --------
    >>> study = driftcell.study("input/cellular-2d.yaml", resolutions=[16, 32, 64])
    >>> study.reference.shape
    (2, 2)
    """

    reference: Reals
    reference_error: float | None
    meshes: list[dict[str, Any]]
    _ARRAYS = ("reference",)

    def __init__(self, report: dict[str, Any], inputs: Inputs, folder: Path | None = None) -> None:
        super().__init__(report, folder)
        self._inputs = inputs

    def records(self) -> list[dict[str, Any]]:
        """A flat dict for each mesh, with the columns of `study.csv`. `pandas.DataFrame` takes the list as it is.

        Examples
        --------
        >>> study = driftcell.study("input/cellular-2d.yaml", resolutions=[16, 32, 64])
        >>> round(study.records()[1]["order"])
        2
        """
        return [
            {key: row[key] for key in ("mesh", "spacing", "error", "order")}
            | {f"A{i + 1}{j + 1}": float(entry) for (i, j), entry in np.ndenumerate(row["effective_diffusion"])}
            for row in self.report["meshes"]
        ]

    def plot(self) -> Figure:
        """A Matplotlib figure of the error against the mesh spacing.

        Examples
        --------
        >>> figure = driftcell.study("input/cellular-2d.yaml", resolutions=[16, 32, 64]).plot()
        >>> figure.axes[0].get_yscale()
        'log'
        """
        from driftcell.results.pictures.study import study_figure

        return study_figure(self.report, self._inputs)

    def table(self) -> Printout:
        keys = self.report
        reference, uncertainty, source = keys["reference"], keys["reference_error"], keys["reference_source"]
        doubt = [] if source == "given" else uncertain(uncertainty)
        source += f", with a relative error below {uncertainty:.1e}" if uncertainty else ""
        rows = [
            [
                row["mesh"],
                "reference" if row["error"] is None else f"{row['error']:.2e}",
                "" if row["order"] is None else f"{row['order']:.2f}",
            ]
            for row in keys["meshes"]
        ]
        return Printout(
            f"{keys['name']}: {keys['form']} form, {keys['method']} scheme, {keys['basis']} basis",
            [
                [Row("Reference", [*aligned(matrix_entries(reference, uncertainty)), f"({source})", *doubt])],
                Columns(["Mesh", "Relative error", "Order"], rows),
            ],
        )
