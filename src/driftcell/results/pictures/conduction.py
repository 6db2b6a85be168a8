"""The picture of pure diffusion, whose density is uniform: the medium, and the flux through it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from driftcell.base.arrays import Reals
from driftcell.results.fields import Fields
from driftcell.results.maps import unweighted_flux
from driftcell.results.pictures.figure import AXIS_NAMES
from driftcell.results.pictures.panels import Panel, Scale, draw_current, draw_field, finite
from driftcell.results.pictures.sections import Section, mean_diffusion

_NOISE = 1e-4  # of the largest flux; less is what the solver leaves in closed pores, and gets no lines
_PALE = ListedColormap(colormaps["YlOrRd"](np.linspace(0, 0.65, 256)))  # so that dark lines show on all of it


def conduction_panels(fields: Fields, cuts: list[Section], is_open: Sequence[bool]) -> list[Panel]:
    """`is_open` says for each axis whether anything passes along it."""
    medium = [] if fields.model is None else _medium(fields, cuts)
    if medium and len(is_open) == 1:  # in 1D the flux is the same everywhere
        return medium
    return medium + _fluxes(fields, views_along(cuts, is_open), is_open)


def _medium(fields: Fields, cuts: list[Section]) -> list[Panel]:
    samples = [cut.arranged(mean_diffusion(fields, cut.location)) for cut in cuts]
    values, scale = finite(samples), Scale.positive(samples)
    title = "Medium: diffusion"
    if values.size and not np.ptp(values):
        title, scale = f"{title} {values[0]:.4g}", replace(scale, has_bar=False)
    return [
        partial(draw_field, section=c, values=v, scale=scale, title=title) for c, v in zip(cuts, samples, strict=True)
    ]


def views_along(cuts: list[Section], is_open: Sequence[bool]) -> list[tuple[Section, int]]:
    """The cuts, each with the axis of its mean gradient: one in its plane, and if possible an open and a new one."""
    if len(cuts) == 1:
        return [(cuts[0], axis) for axis in cuts[0].axes]
    axes: list[int] = []
    for cut in cuts:
        axes.append(min(cut.axes, key=lambda axis: (not is_open[axis], axis in axes)))
    return list(zip(cuts, axes, strict=True))


def _fluxes(fields: Fields, views: list[tuple[Section, int]], is_open: Sequence[bool]) -> list[Panel]:
    fluxes = [cut.arranged(unweighted_flux(fields, cut.location, axis)) for cut, axis in views]
    # Along a blocked axis there is only the solver's noise. The product keeps the NaN that marks solid.
    fluxes = [flux if is_open[axis] else 0 * flux for flux, (_, axis) in zip(fluxes, views, strict=True)]
    titles = [
        f"{'Flux' if fields.model else 'Gradient'} for a mean gradient along ${AXIS_NAMES[axis]}$"
        + ("" if is_open[axis] else " (blocked)")
        for _, axis in views
    ]
    return vector_panels([cut for cut, _ in views], fluxes, titles)


def vector_panels(cuts: Sequence[Section], vectors: Sequence[Reals], titles: Sequence[str]) -> list[Panel]:
    """The size and the lines of a field on each cut, with one scale."""
    sizes = [np.linalg.norm(each, axis=-1) for each in vectors]
    # The flux is singular at corners, and those few pixels would leave the rest pale.
    largest = float(np.quantile(found, 0.995)) if (found := finite(sizes)).size else 0.0

    def panel(k: int, axes: Axes) -> None:
        draw_field(axes, cuts[k], sizes[k], Scale(0.0, largest or 1.0, _PALE), titles[k])
        if largest and len(cuts[k].axes) > 1:
            flowing = np.where(sizes[k][..., None] > _NOISE * largest, vectors[k], np.nan)
            draw_current(axes, cuts[k], flowing, largest, colour="0.15")

    return [partial(panel, k) for k in range(len(cuts))]
