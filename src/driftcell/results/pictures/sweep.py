"""The picture of a sweep."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from driftcell.base.arrays import Reals, entry_scales
from driftcell.case.inputs import Inputs
from driftcell.results.pictures.figure import new_figure, plain
from driftcell.results.report import is_upper_bound

_WIDE = 30.0  # the ratio of the values beyond which their axis is logarithmic
_MARKERS = "os^Dv>"


class _Curve(NamedTuple):
    heights: Reals
    errors: Reals  # for each point, or in two rows: downwards and upwards. NaN where there is no estimate


def sweep_figure(summary: Mapping[str, Any], inputs: Inputs) -> Figure:
    """`summary` holds the contents of sweep.json, in which some point is done."""
    done = sorted((point for point in summary["points"] if point["status"] == "done"), key=lambda point: point["value"])
    values = np.array([point["value"] for point in done])
    diffusion = np.array([point["effective_diffusion"] for point in done])
    drift = np.array([point["effective_drift"] for point in done])
    sizes, n = np.linalg.norm(diffusion, axis=(1, 2)), drift.shape[1]
    estimates = np.array([point["error_estimate"] for point in done], dtype=float)  # NaN where there is none
    scales = np.array([entry_scales(matrix) for matrix in diffusion])
    errors = estimates[:, None, None] * scales
    noise = np.fmax(errors, 1e-4 * scales)

    diagonal = {
        rf"$\bar A_{{{i + 1}{i + 1}}}$": _Curve(diffusion[:, i, i], _bars(done, i, errors[:, i, i])) for i in range(n)
    }
    panels = {"Effective diffusion": diagonal}
    panels["Off its diagonal"] = {
        rf"$\bar A_{{{i + 1}{j + 1}}}$": _Curve(diffusion[:, i, j], errors[:, i, j])
        for i, j in zip(*np.triu_indices(n, 1), strict=True)
        if (np.abs(diffusion[:, i, j]) > noise[:, i, j]).any()
    }
    drift_errors = np.array([point["drift_error"] for point in done], dtype=float)
    drift_noise = np.fmax(drift_errors, 1e-4 * sizes / [max(point["cell"]) for point in done])
    panels["Effective drift"] = {
        rf"$\bar b_{i + 1}$": _Curve(drift[:, i], drift_errors)
        for i in range(n)
        if (np.abs(drift[:, i]) > drift_noise).any()
    }
    panels = {title: curves for title, curves in panels.items() if curves}

    figure = new_figure(1.2 + 4.0 * len(panels), 3.8, inputs)
    absent = [point["value"] for point in summary["points"] if point["status"] != "done"]
    notes = []
    if absent:
        notes.append(f"{len(absent)} of {len(summary['points'])} points are not done")
    if np.isnan(errors).any():
        notes.append("hollow: no error estimate")
    if any("lower_bound" in point for point in done):
        notes.append("the bars on the diagonal end at its bounds")
    if any(map(is_upper_bound, done)):
        notes.append("only the upper bound was computed")
    figure.suptitle("; ".join([plain(summary["name"]), *notes]), fontsize=10, wrap=True)
    for k, (title, curves) in enumerate(panels.items()):
        axes = figure.add_subplot(1, len(panels), k + 1, xlabel=plain(summary["parameter"]), ylabel=title)
        _draw_curves(axes, values, curves)
        if _is_wide(values):
            axes.set_xscale("log")
        if k == 0:
            _choose_scale(axes, values, np.array([curve.heights for curve in curves.values()]))
        axes.legend()
        axes.grid(alpha=0.3)
    return figure


def _bars(points: Sequence[Mapping[str, Any]], axis: int, errors: Reals) -> Reals:
    """The errors of a diagonal entry, downwards and upwards. Where it has bounds, they reach just those."""
    bars = np.array([errors, errors])
    for k, point in enumerate(points):
        if "lower_bound" in point:
            value = point["effective_diffusion"][axis][axis]
            bars[:, k] = value - point["lower_bound"][axis], point["upper_bound"][axis][axis] - value
    return bars.clip(min=0)


def _draw_curves(axes: Axes, values: Reals, curves: Mapping[str, _Curve]) -> None:
    for k, (label, curve) in enumerate(curves.items()):
        style: dict[str, Any] = {"color": f"C{k}", "marker": _MARKERS[k], "markersize": max(6 - 1.5 * k, 3)}
        axes.errorbar(values, curve.heights, curve.errors, linewidth=1, capsize=4, label=label, **style)
        unsure = np.isnan(np.atleast_2d(curve.errors)).any(axis=0)
        axes.plot(values[unsure], curve.heights[unsure], linestyle="", markerfacecolor="white", zorder=3, **style)


def _choose_scale(axes: Axes, values: Reals, diagonal: Reals) -> None:
    """On logarithmic axes a power law is a line, and the slope at its low end is worth stating."""
    crowded = diagonal.max() > _WIDE * np.median(diagonal)  # a linear axis would show half the points as zero
    if diagonal.min() <= 0 or not (crowded or (_is_wide(values) and diagonal.max() > 4 * diagonal.min())):
        return
    axes.set_yscale("log")
    if _is_wide(values) and len(values) > 2:
        slopes = np.diff(np.log(diagonal[0, :3])) / np.diff(np.log(values[:3]))
        if abs(slopes[0]) > 0.1 and abs(slopes[1] / slopes[0] - 1) < 0.05:
            ends = values[[0, -1]]
            line = diagonal[0, 0] * (ends / values[0]) ** slopes[0]
            axes.plot(ends, line, "k:", linewidth=1, scaley=False, label=f"slope {slopes[0]:.2f}")


def _is_wide(values: Reals) -> bool:
    return bool(values.min() > 0 and values.max() > _WIDE * values.min())
