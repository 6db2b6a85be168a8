"""The panels of the further quantities that are more than a few numbers. They need no fields."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from driftcell.base.arrays import Reals
from driftcell.results.further import parts_of
from driftcell.results.pictures.figure import AXIS_NAMES
from driftcell.results.pictures.panels import Panel

_WIDE = 100  # a ratio that takes a logarithmic axis
_MARKERS = "os^v"


def further_panels(report: Mapping[str, Any]) -> dict[str, list[Panel]]:
    """By subject."""
    drawings = {"times": ("diffusion_at_times", _draw_times), "rates": ("relaxation_rates", _draw_rates)}
    return {subject: [partial(draw, report)] for subject, (key, draw) in drawings.items() if key in report}


def _errors(report: Mapping[str, Any], key: str) -> Reals:
    """In the shape of the quantity, and 0 where there is no estimate."""
    errors = [error or np.zeros_like(values) for steps, values, error in parts_of(report) if steps[0] == key]
    return np.reshape(errors, np.shape(report[key]))


def _draw_times(report: Mapping[str, Any], axes: Axes) -> None:
    order = np.argsort(report["times"])
    times, values = np.array(report["times"])[order], np.array(report["diffusion_at_times"])[order]
    errors = _errors(report, "diffusion_at_times")[order]
    for i, name in enumerate(AXIS_NAMES[: report["dimension"]]):
        style: dict[str, Any] = {"color": f"C{i}", "marker": _MARKERS[i], "fillstyle": "none", "linewidth": 1}
        axes.errorbar(times, values[:, i, i], errors[:, i, i], label=f"along {name}", capsize=2, **style)
        if limit := report["effective_diffusion"][i][i]:
            axes.axhline(limit, color=f"C{i}", linestyle=":", linewidth=1)
    diagonal = values.diagonal(axis1=1, axis2=2)
    axes.set(xscale="log", yscale="log" if 0 < _WIDE * diagonal.min() < diagonal.max() else "linear")
    axes.set(xlabel="t", ylabel="covariance / 2t")
    axes.set_title("Diffusion in time (dotted: its limit)", fontsize=10)
    if report["dimension"] > 1:
        axes.legend()


def _draw_rates(report: Mapping[str, Any], axes: Axes) -> None:
    (real, imaginary), errors = np.transpose(report["relaxation_rates"]), _errors(report, "relaxation_rates")
    for sign in (1, -1):
        axes.errorbar(real, sign * imaginary, errors[:, 1], errors[:, 0], "o", color="C0")
    axes.axhline(0, color="0.7", linewidth=0.8, zorder=0)
    if 0 < _WIDE * real.min() < real.max():
        axes.set_xscale("log")
    else:
        axes.set_xlim(left=0)
    axes.set(xlabel="rate of decay", ylabel="angular frequency")
    axes.set_title("Slowest relaxation rates", fontsize=10)
