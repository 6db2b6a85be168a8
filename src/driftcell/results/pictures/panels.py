"""The parts of a picture: a field on a section, the lines of a current, the ellipse of a matrix."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, LogNorm, Normalize

from driftcell.base.arrays import Reals
from driftcell.results.pictures.figure import AXIS_NAMES
from driftcell.results.pictures.sections import Section

Panel = Callable[[Axes], None]

_SOLID_COLOUR = "0.55"
_MOST_UNEQUAL = 4.0  # beyond this ratio of its sides, a plane is not drawn to scale
_FIXED_POINT = (-3, 4)  # powers of ten between which ticks are written out


@dataclass(frozen=True)
class Scale:
    """How the values of one field are shown, on all its sections."""

    low: float
    high: float
    colours: str | Colormap
    logarithmic: bool = False
    has_bar: bool = True

    @classmethod
    def positive(cls, samples: Sequence[Reals], faintest: float = 0.0) -> Scale:
        """Logarithmic where a linear scale would leave much of the cell black, down to `faintest` of the peak."""
        values = finite(samples)
        if not (values > 0).any():
            return cls(0.0, 1.0, "viridis")
        high, positive = float(values.max()), values[values > 0]
        if high > 200 * np.quantile(positive, 0.25):
            return cls(max(float(positive.min()), faintest * high), high, "viridis", True)
        if values.min() > (1 - 1e-6) * high:  # uniform, but for round-off
            return cls(0.0, 1.5 * high, "viridis")
        return cls(float(values.min()), high, "viridis")

    @classmethod
    def signed(cls, samples: Sequence[Reals], noise: float) -> Scale:
        """About zero, and never so fine that `noise` looks like a field."""
        size = max(float(np.abs(finite(samples)).max(initial=0)), 100 * noise) or 1.0
        return cls(-size, size, "RdBu_r")


def finite(samples: Sequence[Reals]) -> Reals:
    return np.concatenate([values[np.isfinite(values)] for values in samples])


def draw_field(axes: Axes, section: Section, values: Reals, scale: Scale, title: str) -> None:
    axes.set_xlabel(f"${AXIS_NAMES[section.axes[0]]}$")
    axes.ticklabel_format(scilimits=_FIXED_POINT)
    fixed = {AXIS_NAMES[axis]: value for axis, value in section.held.items()} | {"t": section.time}
    held = ", ".join(f"${name}$ = {value:.4g}" for name, value in fixed.items() if value is not None)
    notes = [held] if held else []
    if np.isnan(values).any():
        notes.append("grey is solid")
    axes.set_title(f"{title}\n{'; '.join(notes)}" if notes else title, fontsize=10)
    if len(section.axes) == 1:
        _draw_curve(axes, section, values, scale)
        return
    left, right, bottom, top = section.extent
    image = axes.imshow(
        np.clip(values, scale.low, scale.high),
        cmap=scale.colours,
        norm=(LogNorm if scale.logarithmic else Normalize)(scale.low, scale.high),
        origin="lower",
        extent=(left, right, bottom, top),
        aspect="auto",
        interpolation="nearest",
    )
    if section.outline is not None:
        axes.plot(*section.outline.T, color="black", linewidth=1, linestyle="--", zorder=3)
    axes.set(ylabel=f"${AXIS_NAMES[section.axes[1]]}$", facecolor=_SOLID_COLOUR, xlim=(left, right), ylim=(bottom, top))
    axes.set_box_aspect(np.clip((top - bottom) / (right - left), 1 / _MOST_UNEQUAL, _MOST_UNEQUAL))
    axes.locator_params(axis="x", nbins=4 if top - bottom < 2 * (right - left) else 1)
    bar = axes.figure.colorbar(image, ax=axes, shrink=0.75)
    bar.ax.set_visible(scale.has_bar)  # its place is kept, so that the panels line up
    if not scale.logarithmic:
        bar.ax.ticklabel_format(scilimits=_FIXED_POINT, useOffset=False)
        bar.ax.yaxis.set_offset_position("left")


def _draw_curve(axes: Axes, section: Section, values: Reals, scale: Scale) -> None:
    axes.plot(section.ticks[0], values)
    axes.set_xlim(section.extent[0], section.extent[1])
    if scale.logarithmic:
        axes.set_yscale("log")
    else:
        axes.set_ylim(1.05 * min(scale.low, 0), 1.05 * scale.high)
    axes.grid(alpha=0.3)


def draw_current(axes: Axes, section: Section, current: Reals, largest: float, colour: str = "white") -> None:
    """The lines of its part within the plane, thicker where that is stronger."""
    u, v = np.ma.masked_invalid(np.moveaxis(current[..., section.axes] / largest, -1, 0))
    speed = np.hypot(u, v).filled(0)
    if speed.max() < 1e-3:  # it crosses this plane at right angles
        return
    widths = 0.15 + 1.15 * np.sqrt(speed.clip(max=1))
    x, y = section.ticks
    axes.streamplot(x, y, u, v, density=1.1, color=colour, linewidth=widths, arrowsize=0.7)


def draw_ellipse(axes: Axes, diffusion: Reals, drift: Reals, plane: Sequence[int], is_whole: bool) -> None:
    """The outline of a spreading cloud as seen on `plane`: its semi-axes are the roots of Ā's eigenvalues there.

    Unless the matrix `is_whole`, only its diagonal was computed.
    """
    eigenvalues, directions = np.linalg.eigh(diffusion[np.ix_(plane, plane)])
    eigenvalues = np.where(eigenvalues > 1e-12 * np.linalg.norm(diffusion), eigenvalues, 0)
    semi_axes, angles = directions * np.sqrt(eigenvalues), np.linspace(0, 2 * np.pi, 200)
    axes.fill(*(semi_axes @ [np.cos(angles), np.sin(angles)]), facecolor="#d3e4f3", edgecolor="C0", linewidth=2)
    if eigenvalues[0] < 0.99 * eigenvalues[1]:  # a circle has no axes
        for x, y in semi_axes.T:
            axes.plot([-x, x], [-y, y], color="C0", linewidth=0.7)
    reach = 1.2 * np.sqrt(max(diffusion.diagonal().max(), 0)) or 1.0
    if drift.any() and np.linalg.norm(tip := 0.8 * reach * drift[list(plane)] / np.linalg.norm(drift)) > 0.05 * reach:
        axes.annotate("", tuple(tip), (0, 0), arrowprops={"arrowstyle": "-|>", "color": "C3"})
        axes.text(1.1 * tip[0], 1.1 * tip[1], r"$\bar b$", color="C3", ha="center", va="center")
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), box_aspect=1)
    axes.set(xlabel=rf"$\sqrt{{\bar A}}$ along ${AXIS_NAMES[plane[0]]}$", ylabel=f"along ${AXIS_NAMES[plane[1]]}$")
    axes.ticklabel_format(scilimits=_FIXED_POINT)
    axes.locator_params(nbins=5)
    axes.grid(alpha=0.3)
    where = " in this plane" if len(diffusion) > 2 else ""
    if is_whole:
        values = f"eigenvalues {eigenvalues[1]:.3g}, {eigenvalues[0]:.3g}"
    else:
        values = "diagonal alone: " + ", ".join(f"{diffusion[axis, axis]:.3g}" for axis in plane)
    axes.set_title(f"Effective diffusion $\\bar A${where}\n{values}", fontsize=10)
