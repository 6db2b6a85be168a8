"""Errors against the mesh spacing, on logarithmic axes. Needs neither MPI nor PETSc."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from driftcell.case.inputs import Inputs
from driftcell.results.pictures.figure import new_figure, plain


def fitted_order(spacings: Sequence[float], errors: Sequence[float]) -> float:
    """The slope through the three finest meshes, which come last."""
    return float(np.polyfit(np.log(spacings[-3:]), np.log(errors[-3:]), 1)[0])


def label_spacings(axes: Axes, spacings: Sequence[float]) -> None:
    axes.set_xticks(spacings, [f"1/{1 / spacing:.0f}" for spacing in spacings])
    axes.set_xticks([], minor=True)
    axes.set_xlabel("mesh spacing / side of the cell")
    axes.grid(alpha=0.3)


def study_figure(keys: Mapping[str, Any], inputs: Inputs) -> Figure:
    rows = [row for row in keys["meshes"] if row["error"]]
    spacings, errors = [row["spacing"] for row in rows], [row["error"] for row in rows]
    figure = new_figure(inputs=inputs)
    axes = figure.subplots()
    axes.set(title=plain(keys["name"]), ylabel="relative error of the effective diffusion")
    if rows:
        slope = f", slope {fitted_order(spacings, errors):.2f}" if len(rows) > 1 else ""
        has_order = keys["basis"] == "p1"  # the error of the Fourier basis falls faster than any power
        label = f"{keys['method']} scheme{slope}" if has_order else "Fourier basis"
        axes.loglog(spacings, errors, "o-", label=label, zorder=3)
        if has_order:
            for order, style in ((1, ":"), (2, "--")):
                guide = errors[-1] * (np.array(spacings) / spacings[-1]) ** order
                axes.loglog(spacings, guide / 1.5, style, color="grey", label=f"order {order}")
        if keys["reference_error"]:
            axes.axhline(keys["reference_error"], color="tab:red", linewidth=0.8, label="uncertainty of the reference")
        label_spacings(axes, spacings[:: 1 + len(spacings) // 9])
        axes.legend(title=f"reference: {keys['reference_source']}")
    else:
        axes.text(0.5, 0.5, "every mesh gives the reference", ha="center", transform=axes.transAxes)
    return figure
