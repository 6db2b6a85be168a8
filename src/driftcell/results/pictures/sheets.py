"""The pictures of a finished run: which panels there are, and the files they go in."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from driftcell.base.arrays import Reals
from driftcell.base.caller import spelt
from driftcell.base.errors import InputError
from driftcell.base.text import quoted
from driftcell.case.values import Scope
from driftcell.formulas.parser import builtin_names
from driftcell.model.unit_cell import UnitCell
from driftcell.results.fields import Fields
from driftcell.results.layout import PICTURES
from driftcell.results.pictures.conduction import conduction_panels
from driftcell.results.pictures.figure import AXIS_NAMES, drawn, new_figure, plain
from driftcell.results.pictures.flow import flow_panels
from driftcell.results.pictures.further import further_panels
from driftcell.results.pictures.panels import Panel, Scale, draw_current, draw_ellipse, draw_field, finite
from driftcell.results.pictures.sections import Section, sections, spurious_current
from driftcell.results.pictures.variables import variable_panels
from driftcell.results.report import drift_error_of, has_fixed_ends, is_upper_bound
from driftcell.results.run import Run
from driftcell.results.writing.destination import Destination, writing

_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")
_WIDEST = 1400  # pixels
_INSTANTS = 6  # of a period, each in a panel
_ROWS = 256  # the instants of a period in 1D, where they are the rows of one panel
_FAINTEST = 1e-4  # of the peak; where the density moves, less is the error of the steps
_MEANS = {
    "density": "\nmeans over the period",
    "correctors": "\nmeans over the period",
    "all": "\nmeans over the period, unless t is shown",
}
_SOLVER_NOISE = 1e-7  # relative; a little more than the solvers leave


def draw_run(run: Run, output: Path, through: Sequence[str] | None = None, overwrite: bool = False) -> list[Path]:
    """`output` is a folder for a file per subject, or one picture file for everything."""
    if output.suffix.lower() in _FORMATS and not output.is_dir():
        destination = Destination.of_run(run, output.parent, overwrite, named=output.name)
        figures = {output.name: run_figure(run, None, through)}
    else:
        destination = Destination.of_run(run, output, overwrite)
        subjects = _subjects(run, through)
        figures = {PICTURES[subject]: _sheet(run, subject, panels) for subject, panels in subjects.items()}
    contents = {
        name: drawn(figure, Path(name).suffix[1:].lower(), min(figure.dpi, _WIDEST / figure.get_figwidth()))
        for name, figure in figures.items()
    }
    with writing(output):
        destination.write(contents)
    return [destination.folder / name for name in figures]


def run_figure(run: Run, subject: str | None = None, through: Sequence[float | str] | None = None) -> Figure:
    """The figure of one subject, or of all."""
    subjects = _subjects(run, through)
    if subject is None:
        return _sheet(run, "all", [panel for panels in subjects.values() for panel in panels])
    if not isinstance(subject, str) or subject not in subjects:
        raise InputError(f"this result has no picture {quoted(subject)}. It has: {', '.join(subjects)}.")
    return _sheet(run, subject, subjects[subject])


def _subjects(run: Run, through: Sequence[float | str] | None) -> dict[str, list[Panel]]:
    further = further_panels(run.report)
    if further and not run.has_fields:
        return further
    fields = run.fields
    cuts = sections(fields, _point(fields.unit_cell, through))
    noise = max(_least_drift(run), spurious_current(fields, cuts))
    is_open = (run.effective_diffusion.diagonal() > 0).tolist()
    subjects = {
        "density": conduction_panels(fields, cuts, is_open)
        if _is_at_rest(fields, noise) and not fields.dependence
        else _density(run, cuts, noise),
        "flow": flow_panels(fields, cuts),
        "variables": variable_panels(fields, cuts),
        "period": _through_the_period(fields, cuts[0], noise),
        "correctors": _correctors(run, cuts),
        "ellipse": _ellipses(run, cuts, noise),
        "source_solution": _source_solution(run, cuts),
    } | further
    return {subject: panels for subject, panels in subjects.items() if panels}


def _sheet(run: Run, subject: str, panels: list[Panel]) -> Figure:
    columns = len(panels) if len(panels) <= 4 else 3
    rows, size = math.ceil(len(panels) / columns), 1.4 if len(panels) == 1 else 1.0
    figure = new_figure(4.0 * columns * size, 3.4 * rows * size + 0.3, run.inputs)
    means = _MEANS.get(subject, "") if run.has_fields and len(run.fields.times) else ""
    is_bound = subject in ("all", "ellipse") and is_upper_bound(run.report)
    caveat = "\nthe effective diffusion is an upper bound" if is_bound else ""
    figure.suptitle(plain(f"{run.name}, {run.mesh}") + means + caveat, fontsize=11, wrap=True)
    for k, panel in enumerate(panels):
        panel(figure.add_subplot(rows, columns, k + 1))
    return figure


def _least_drift(run: Run) -> float:
    return _SOLVER_NOISE * float(np.linalg.norm(run.effective_diffusion)) / max(run.cell)


def _point(unit_cell: UnitCell, through: Sequence[float | str] | None) -> list[float]:
    n, option = unit_cell.dimension, spelt("--through", "through")
    if through is None:
        return list(unit_cell.to_cartesian(unit_cell.origin + np.divide(unit_cell.sides, 2)))
    if n < 3:
        raise InputError(f"{option}: a {n}D cell is drawn whole, and has no slices.")
    if np.size(through) != n:
        raise InputError(f"{option}: expected {n} coordinates, separated by commas, but found {np.size(through)}.")
    return [Scope(n, builtin_names(n)).number(entry, option) for entry in through]


def _is_at_rest(fields: Fields, noise: float) -> bool:
    """Whether the density is uniform and has no current, so that a picture of it would show nothing."""
    density, current = (fields.arrays[f"fields/{name}"] for name in ("density", "current"))
    is_uniform = np.ptp(density) < 10 * _SOLVER_NOISE * density.max()
    return bool(is_uniform and max(current.max(), -current.min()) <= noise and not len(fields.times))


def _density(run: Run, cuts: list[Section], noise: float) -> list[Panel]:
    error, remark = drift_error_of(run.report), None
    if run.dimension == 1:  # the current is the same everywhere
        least = error if error is not None and "steps" in run.report else noise
        current = run.effective_drift[0]
        remark = f", with current {current:.3g}" if abs(current) > least else ", with no current"
    return _densities([(run.fields, cut) for cut in cuts], noise, remark)


def _through_the_period(fields: Fields, cut: Section, noise: float) -> list[Panel]:
    if not len(fields.times):
        return []
    period = fields.attributes["period"]
    if len(cut.axes) > 1:
        times = (np.arange(_INSTANTS) + 0.5) / _INSTANTS * period
        return _densities([(fields.at(time), replace(cut, time=time)) for time in times], noise)
    times = (np.arange(_ROWS) + 0.5) / _ROWS * period
    values = np.array([*map(fields.frame_weights, times)]) @ [*map(cut.values, fields.frames("fields/density"))]
    plane = replace(cut, axes=(0, 1), ticks=[*cut.ticks, times], extent=(*cut.extent, 0, period))

    def panel(axes: Axes) -> None:
        draw_field(axes, plane, values, Scale.positive([values], _FAINTEST), "Density $r$ over the period")
        axes.set(ylabel="$t$", box_aspect=0.8)

    return [panel]


def _densities(views: list[tuple[Fields, Section]], noise: float, remark: str | None = None) -> list[Panel]:
    """A panel for each view, with its density and its current. All have the same scale."""
    densities = [cut.values(fields.arrays["fields/density"]) for fields, cut in views]
    currents = [cut.values(fields.arrays["fields/current"]) for fields, cut in views]
    speeds = [np.linalg.norm(current, axis=-1) for current in currents]
    flows = remark is None and finite(speeds).size > 0 and finite(speeds).mean() > noise
    largest, values = float(finite(speeds).max(initial=0)), finite(densities)
    uniform = values.size > 0 and np.ptp(values) < 10 * _SOLVER_NOISE * values.max()
    shown, title = densities, f"Uniform density {values[0]:.4g}" if uniform else "Density $r$"
    if flows and uniform:
        shown, title = speeds, "Current (the density is uniform)"
    else:
        title += remark or (f" and current (up to {largest:.2g})" if flows else ", no resolved current")
    scale = Scale.positive(shown, _FAINTEST if len(views[0][0].times) else 0.0)

    def panel(k: int, axes: Axes) -> None:
        draw_field(axes, views[k][1], shown[k], scale, title)
        if flows:
            draw_current(axes, views[k][1], currents[k], largest)

    return [partial(panel, k) for k in range(len(views))]


def _correctors(run: Run, cuts: list[Section]) -> list[Panel]:
    fields = run.fields
    return [
        panel
        for j, corrector in enumerate(fields.by_axis("corrector"))
        for panel in _signed(
            corrector, cuts, rf"Corrector $\chi_{AXIS_NAMES[j]}$", _SOLVER_NOISE * fields.unit_cell.sides[j]
        )
    ]


def _source_solution(run: Run, cuts: list[Section]) -> list[Panel]:
    solution = run.fields.arrays.get("fields/source_solution")
    return [] if solution is None else _signed(solution, cuts, "Solution $u$ for the source", 0.0)


def _signed(field: Reals, cuts: list[Section], title: str, noise: float) -> list[Panel]:
    samples = [cut.values(field) for cut in cuts]
    scale = Scale.signed(samples, noise)
    return [
        partial(draw_field, section=cut, values=values, scale=scale, title=title)
        for cut, values in zip(cuts, samples, strict=True)
    ]


def _ellipses(run: Run, cuts: list[Section], noise: float) -> list[Panel]:
    diffusion, drift = run.effective_diffusion, run.effective_drift
    error = drift_error_of(run.report)
    least = noise if error is None else max(error, _least_drift(run))
    if np.linalg.norm(drift) <= least:
        drift = np.zeros_like(drift)
    ellipse = partial(draw_ellipse, diffusion=diffusion, drift=drift, is_whole=not has_fixed_ends(run.report))
    return [partial(ellipse, plane=cut.axes) for cut in cuts if len(cut.axes) == 2]
