"""The picture of a sweep."""

from __future__ import annotations

import itertools
import math
import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from driftcell.base.arrays import Reals, entry_scales
from driftcell.case.inputs import Inputs
from driftcell.results.pictures.figure import new_figure, plain
from driftcell.results.report import is_upper_bound
from driftcell.results.sweep_columns import further_groups, value_text

_WIDE = 30.0  # the ratio of the values beyond which their axis is logarithmic
_CROWDED = 8.0  # the ratio of the top of a map to its median, beyond which its colours are logarithmic
_MARKERS = "os^Dv>"
_FEW = 4  # values; so few along the side of a map are each named
_DENSE = 50  # points; more are drawn as a line in a band
_MOST_NAMES, _LONGEST_NAME = 24, 28  # on an axis; and its letters
_IN_A_ROW, _MOST_PANELS = 3, 12
_SUBSCRIPTS = str.maketrans("1234", "₁₂₃₄")  # Matplotlib is slow to set up its own formulas
_DIFFUSION, _POROSITY, _TORTUOSITY = "Effective diffusion", "Porosity", "Tortuosity"

Point = Mapping[str, Any]  # of sweep.json


class _Curve(NamedTuple):
    heights: Reals  # NaN where a point has none
    errors: Reals  # for each point, or in two rows: downwards and upwards. NaN where there is no estimate


Panels = dict[str, dict[str, _Curve]]  # by title and label


def sweep_figure(summary: Mapping[str, Any], inputs: Inputs) -> Figure:
    """`summary` holds the contents of sweep.json, in which some point is done."""
    done, names = [point for point in summary["points"] if point["status"] == "done"], summary["parameters"]
    is_numeric = len(names) == 1 and not any(isinstance(point["value"], str) for point in done)
    if is_numeric:
        done.sort(key=lambda point: point["value"])
    panels = _of_cell(done) | _of_samples(done) | _of_further_quantities(done)
    panels = dict([(title, curves) for title, curves in panels.items() if curves][:_MOST_PANELS])
    if len(names) == 2:
        maps = [(title, *each) for title, curves in panels.items() for each in curves.items()][:_MOST_PANELS]
        figure, places = _sheet(len(maps), inputs)
        for axes, (title, label, curve) in zip(places, maps, strict=True):
            _draw_map(axes, summary, done, curve.heights)
            axes.set_title(label if label.startswith(title) else f"{title} {label}", fontsize=10)
    else:
        has_law = _TORTUOSITY in panels and "bruggeman" in summary
        figure, places = _sheet(len(panels) + has_law, inputs)
        if has_law:
            _draw_law(places.pop(), panels, summary["bruggeman"])
        for axes, (title, curves) in zip(places, panels.items(), strict=True):
            axes.set(xlabel=plain(summary["parameter"]), ylabel=title)
            _draw_panel(axes, done, curves, is_numeric, title == _DIFFUSION)
    figure.suptitle("; ".join([plain(summary["name"]), *_notes(summary, done)]), fontsize=10, wrap=True)
    return figure


def _notes(summary: Mapping[str, Any], done: Sequence[Point]) -> list[str]:
    notes, is_map = [], len(summary["parameters"]) == 2
    if absent := len(summary["points"]) - len(done):
        notes.append(f"{absent} of {len(summary['points'])} points are not done")
    estimates = [point["error_estimate"] for point in done]
    if None in estimates:
        notes.append("some points have no error estimate" if is_map else "hollow: no error estimate")
    elif is_map:
        notes.append(f"the largest error estimate is {max(estimates):.1e}")
    if any("lower_bound" in point for point in done) and not is_map:
        notes.append("the bars on the diagonal end at its bounds")
    if any(map(is_upper_bound, done)):
        notes.append("only the upper bound was computed")
    return notes


def _sheet(count: int, inputs: Inputs) -> tuple[Figure, list[Axes]]:
    columns = 2 if count == 4 else min(count, _IN_A_ROW)
    rows = math.ceil(count / columns)
    figure = new_figure(1.2 + 4.0 * columns, 3.8 * rows, inputs)
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _padded(rows: Sequence[Any]) -> Reals:
    """Vectors or matrices as one array, with NaN where one has fewer dimensions than the others."""
    arrays = [np.array(row, float) for row in rows]
    padded = np.full((len(arrays), *max(array.shape for array in arrays)), math.nan)
    for whole, array in zip(padded, arrays, strict=True):
        whole[tuple(map(slice, array.shape))] = array
    return padded


def _numbers(done: Sequence[Point], key: str) -> Reals:
    return np.array([point.get(key) for point in done], float)  # NaN where there is none


def _label(symbol: str, *axes: int) -> str:
    return symbol + "".join(str(axis + 1) for axis in axes).translate(_SUBSCRIPTS)


def _of_cell(done: Sequence[Point]) -> Panels:
    diffusion, drift = (_padded([point[key] for point in done]) for key in ("effective_diffusion", "effective_drift"))
    sizes, n = np.linalg.norm(np.nan_to_num(diffusion), axis=(1, 2)), drift.shape[1]
    scales = _padded([entry_scales(np.array(point["effective_diffusion"])) for point in done])
    errors = _numbers(done, "error_estimate")[:, None, None] * scales
    noise = np.fmax(errors, 1e-4 * scales)
    drift_errors = _numbers(done, "drift_error")
    drift_noise = np.fmax(drift_errors, 1e-4 * sizes / [max(point["cell"]) for point in done])
    return {
        _DIFFUSION: {_label("Ā", i, i): _Curve(diffusion[:, i, i], _bars(done, i, errors[:, i, i])) for i in range(n)},
        "Off its diagonal": {
            _label("Ā", i, j): _Curve(diffusion[:, i, j], errors[:, i, j])
            for i, j in itertools.combinations(range(n), 2)
            if (np.abs(diffusion[:, i, j]) > noise[:, i, j]).any()
        },
        "Effective drift": {
            _label("b̄", i): _Curve(drift[:, i], drift_errors)
            for i in range(n)
            if (np.abs(drift[:, i]) > drift_noise).any()
        },
    }


def _of_samples(done: Sequence[Point]) -> Panels:
    """Nothing unless some point has solid."""
    if not ((porosity := _numbers(done, "porosity")) < 1).any():
        return {}
    curves = {}
    for axis, heights in enumerate(_padded([point.get("tortuosity", []) for point in done]).T):
        bars = np.array([heights, heights]) * _numbers(done, "error_estimate")
        for k, point in enumerate(done):
            if any(ends := point.get("tortuosity_bounds", ())[axis : axis + 1]):
                bars[:, k] = np.abs(np.array(ends[0], float) - heights[k])
        if np.isfinite(heights).any():
            curves[_label("τ", axis)] = _Curve(heights, bars)
    return {_POROSITY: {_POROSITY: _Curve(porosity, np.zeros(len(done)))}, _TORTUOSITY: curves}


def _of_further_quantities(done: Sequence[Point]) -> Panels:
    """Each panel has the first entries that are not zero within their errors, or else the very first."""
    panels: Panels = defaultdict(dict)
    for k, point in enumerate(done):
        for name, group in further_groups(point).items():
            title = plain(name.replace("_", " "))
            for column, value, error in group:
                empty = _Curve(*np.full((2, len(done)), math.nan))
                curve = panels[title].setdefault(plain(column.replace("_", " ")), empty)
                curve.heights[k], curve.errors[k] = value, error
    for title, curves in panels.items():
        seen = [label for label, curve in curves.items() if (np.abs(curve.heights) > np.nan_to_num(curve.errors)).any()]
        panels[title] = {label: curves[label] for label in seen[: len(_MARKERS)] or list(curves)[:1]}
    return panels


def _bars(points: Sequence[Mapping[str, Any]], axis: int, errors: Reals) -> Reals:
    """The errors of a diagonal entry, downwards and upwards. Where it has bounds, they reach just those."""
    bars = np.array([errors, errors])
    for k, point in enumerate(points):
        if axis < len(point.get("lower_bound", ())):
            value = point["effective_diffusion"][axis][axis]
            bars[:, k] = value - point["lower_bound"][axis], point["upper_bound"][axis][axis] - value
    return bars.clip(min=0)


def _draw_panel(
    axes: Axes, done: Sequence[Point], curves: Mapping[str, _Curve], is_numeric: bool, is_diffusion: bool
) -> None:
    values = _numbers(done, "value") if is_numeric else np.arange(len(done), dtype=float)
    _draw_curves(axes, values, curves, is_joined=is_numeric)
    if not is_numeric:
        _name_places(axes, "x", [", ".join(map(value_text, point["values"].values())) for point in done])
    elif _is_wide(values):
        axes.set_xscale("log")
    if is_diffusion:
        _choose_scale(axes, values, np.array([curve.heights for curve in curves.values()]))
    if list(curves) != [axes.get_ylabel()]:
        axes.legend(fontsize=8 if max(map(len, curves)) > _LONGEST_NAME / 2 else None)
    axes.grid(alpha=0.3)


def _draw_curves(axes: Axes, values: Reals, curves: Mapping[str, _Curve], is_joined: bool) -> None:
    for k, (label, (heights, errors)) in enumerate(curves.items()):
        style: dict[str, Any] = {"color": f"C{k}", "marker": _MARKERS[k], "markersize": max(6 - 1.5 * k, 3)}
        if is_joined and len(values) > _DENSE:
            down, up = np.broadcast_to(errors, (2, len(values)))
            axes.plot(values, heights, color=f"C{k}", label=label)
            axes.fill_between(values, heights - down, heights + up, color=f"C{k}", alpha=0.3, linewidth=0)
        else:
            line = "-" if is_joined else "none"
            axes.errorbar(values, heights, errors, linestyle=line, linewidth=1, capsize=4, label=label, **style)
        if (unsure := np.isnan(np.atleast_2d(errors)).any(axis=0)).any():
            axes.plot(values[unsure], heights[unsure], linestyle="", markerfacecolor="white", zorder=3, **style)


def _draw_law(axes: Axes, panels: Panels, fits: Sequence[Mapping[str, Any] | None]) -> None:
    """The tortuosities against the porosity, each with its fit."""
    porosity = panels[_POROSITY][_POROSITY].heights
    _draw_curves(axes, porosity, panels[_TORTUOSITY], is_joined=False)
    of_open = porosity[np.isfinite([curve.heights for curve in panels[_TORTUOSITY].values()]).any(axis=0)]
    along = np.linspace(0.97 * of_open.min(), min(1.03 * float(of_open.max()), 1.0), 50)
    exponents = {_label("τ", axis): fit["exponent"] for axis, fit in enumerate(fits) if fit}
    for k, label in enumerate(panels[_TORTUOSITY]):
        if label in exponents:
            name = f"Bruggeman, a = {exponents[label]:.3g}"
            axes.plot(along, along ** (1 - exponents[label]), f"C{k}:", linewidth=1, label=name)
    axes.set(xlabel=_POROSITY, ylabel=_TORTUOSITY)
    axes.legend(fontsize=8)
    axes.grid(alpha=0.3)


def _draw_map(axes: Axes, summary: Mapping[str, Any], done: Sequence[Point], heights: Reals) -> None:
    """A patch for each point, with the first key across and the second upwards. Those that are not done stay empty."""
    edges, places = [], []
    for side, name in zip("xy", summary["parameters"], strict=True):
        values = list(dict.fromkeys(point["values"][name] for point in summary["points"]))
        is_numeric = not any(isinstance(value, str) for value in values)
        if is_numeric:
            values.sort()
        if is_numeric and len(values) > _FEW and max(map(abs, values)) < 1e100:
            is_wide = _is_wide(np.array(values)) and values[1] - values[0] < (values[-1] - values[-2]) / 2
            edges.append(np.exp(_edges(np.log(values))) if is_wide else _edges(np.array(values)))
            axes.set(**{f"{side}scale": "log" if is_wide else "linear"})
        else:
            edges.append(np.arange(len(values) + 1) - 0.5)
            _name_places(axes, side, list(map(value_text, values)))
        axes.set(**{f"{side}label": plain(name)})
        place_of = {value: k for k, value in enumerate(values)}
        places.append([place_of[point["values"][name]] for point in done])
    patches = np.full((len(edges[1]) - 1, len(edges[0]) - 1), math.nan)
    patches[places[1], places[0]] = heights
    low, high = np.nanmin(heights), np.nanmax(heights)
    style: dict[str, Any] = {"norm": "log"} if low > 0 and high > _CROWDED * np.nanmedian(heights) else {}
    if min(-low, high) > 0.01 * max(-low, high):  # so that a change of sign stands out
        style = {"cmap": "coolwarm", "vmin": min(low, -high), "vmax": max(-low, high)}
    axes.figure.colorbar(axes.pcolormesh(*edges, patches, **style), ax=axes)


def _edges(centres: Reals) -> Reals:
    middles = (centres[1:] + centres[:-1]) / 2
    return np.array([2 * centres[0] - middles[0], *middles, 2 * centres[-1] - middles[-1]])


def _name_places(axes: Axes, side: str, names: Sequence[str]) -> None:
    """Writes texts at 0, 1, 2, … of that axis, without the folder that they share."""
    is_one_folder = len(set(map(os.path.dirname, names))) == 1 and all(map(os.path.exists, names))
    places = range(0, len(names), math.ceil(len(names) / _MOST_NAMES))
    texts = [os.path.basename(names[k]) if is_one_folder else names[k] for k in places]
    texts = [plain(text if len(text) <= _LONGEST_NAME else f"…{text[1 - _LONGEST_NAME :]}") for text in texts]
    if side == "x":
        axes.set_xticks(places, texts, rotation=35, horizontalalignment="right", rotation_mode="anchor", fontsize=8)
    else:
        axes.set_yticks(places, texts, fontsize=8)


def _choose_scale(axes: Axes, values: Reals, diagonal: Reals) -> None:
    """On logarithmic axes a power law is a line, and the slope at its low end is worth stating."""
    crowded = diagonal.max() > _WIDE * np.median(diagonal)  # a linear axis would show half the points as zero
    if not diagonal.min() > 0 or not (crowded or (_is_wide(values) and diagonal.max() > 4 * diagonal.min())):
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
