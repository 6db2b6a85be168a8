"""macro.png: ū, u_ε for the smallest ε, their difference, and the distances against ε."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from matplotlib.axes import Axes

from driftcell.base.arrays import Reals
from driftcell.results.pictures.figure import AXIS_NAMES, new_figure, plain, save

_MOST_UNEQUAL = 3.0  # beyond this ratio of its sides, the box is not drawn to scale


def draw(data: Path, report: Mapping[str, Any], target: Path) -> None:
    """Draw the picture from macro.h5 and the keys of result.json."""
    rows, sides, resolution = report["epsilon"], report["homogenized"]["box"], report["homogenized"]["resolution"]
    titles = {"homogenized": r"$\bar u$"}
    if rows:
        k, least = min(enumerate(rows, 1), key=lambda entry: entry[1]["epsilon"])
        at = rf", $\varepsilon$ = {least['epsilon']:.4g}"
        titles |= {f"oscillating_{k}": rf"$u_\varepsilon${at}", f"difference_{k}": rf"$u_\varepsilon - \bar u${at}"}
    with h5py.File(data, "r", locking=False) as file:
        planes = [_middle_plane(file[f"fields/{name}"], resolution) for name in titles]

    figure = new_figure(8.4, 6.8) if rows else new_figure(5.2, 4.2)
    panels = figure.subplots(2, 2).ravel() if rows else [figure.subplots()]
    shared = min(plane.min() for plane in planes[:2]), max(plane.max() for plane in planes[:2])
    for axes, (name, title), plane in zip(panels, titles.items(), planes, strict=False):
        signed = name.startswith("difference")
        size = np.abs(plane).max() or 1.0
        _draw_plane(axes, plane, sides, (-size, size) if signed else shared, "RdBu_r" if signed else "viridis")
        axes.set_title(title)
    if rows:
        _draw_distances(panels[3], rows)
    held = [
        f", ${AXIS_NAMES[j]}$ = {sides[j] * (count // 2) / count:.4g}" for j, count in enumerate(resolution) if j > 1
    ]
    figure.suptitle(plain(report["name"]) + "".join(held))
    save(figure, target)


def _middle_plane(dataset: Any, resolution: Sequence[int]) -> Reals:
    """Reads that plane alone."""
    shape = [count + 1 for count in resolution]
    size = int(np.prod(shape[:2]))
    start = size * sum(count // 2 * int(np.prod(shape[2:j])) for j, count in enumerate(resolution) if j > 1)
    return np.reshape(dataset[start : start + size], shape[:2][::-1])


def _draw_plane(axes: Axes, values: Reals, sides: Sequence[float], limits: tuple[float, float], colours: str) -> None:
    axes.set_xlabel("$x$")
    axes.ticklabel_format(scilimits=(-3, 4))
    if values.ndim == 1:
        axes.plot(np.linspace(0, sides[0], len(values)), values)
        axes.grid(alpha=0.3)
        return
    x, y = (side / (2 * count - 2) for side, count in zip(sides, values.shape[::-1], strict=False))
    stride = [max(1, count // 1500) for count in values.shape]
    image = axes.imshow(
        values[:: stride[0], :: stride[1]],
        cmap=colours,
        vmin=limits[0],
        vmax=limits[1],
        origin="lower",
        extent=(-x, sides[0] + x, -y, sides[1] + y),  # a pixel is centred on its vertex
        aspect="auto",
    )
    axes.set(ylabel="$y$", xlim=(0, sides[0]), ylim=(0, sides[1]))
    axes.set_box_aspect(np.clip(sides[1] / sides[0], 1 / _MOST_UNEQUAL, _MOST_UNEQUAL))
    axes.figure.colorbar(image, ax=axes, shrink=0.85)


def _draw_distances(axes: Axes, rows: Sequence[Mapping[str, Any]]) -> None:
    rows = sorted(rows, key=lambda row: row["epsilon"])
    epsilons = np.array([row["epsilon"] for row in rows])
    for key, label, order, slope in (
        ("h1_difference", "from the reconstruction, in $H^1$", 0.5, r"$\varepsilon^{1/2}$"),
        ("l2_difference", r"from $\bar u$, in $L^2$", 1, r"$\varepsilon$"),
    ):
        distances = np.array([row[key] for row in rows])
        (line,) = axes.plot(epsilons, distances, "o-", label=label)
        if len(rows) > 1 and distances.all():
            guide = 0.7 * distances[0] * (epsilons / epsilons[0]) ** order
            axes.plot(epsilons, guide, ":", color=line.get_color(), label=rf"$\propto$ {slope}")
    positive = all(row["l2_difference"] and row["h1_difference"] for row in rows)
    axes.set(xscale="log", yscale="log" if positive else "linear", xlabel=r"$\varepsilon$")
    axes.set_title(r"Distance of $u_\varepsilon$")
    shown = epsilons[:: -(-len(rows) // 5)]
    axes.set_xticks(shown, [f"{epsilon:.3g}" for epsilon in shown])
    axes.set_xticks([], minor=True)
    axes.grid(alpha=0.3)
    axes.legend(fontsize=8, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.16), frameon=False)
