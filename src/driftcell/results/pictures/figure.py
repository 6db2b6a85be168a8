"""Matplotlib without pyplot: no display is needed, and a calling program's figures and settings are left alone."""

from __future__ import annotations

import io
import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from driftcell.base.atomic import replace_file
from driftcell.base.errors import InputError
from driftcell.base.text import printable
from driftcell.case.inputs import Inputs

AXIS_NAMES = "xyzw"  # as formulas name them
_WIDEST_IN_A_NOTEBOOK = 1000  # pixels


class Picture(Figure):
    """A figure that can be shown, although pyplot does not know it."""

    inputs: Inputs | None = None  # of the case that it shows

    def savefig(self, fname: Any, **options: Any) -> None:
        """Save the figure as Matplotlib does, but never over an input of the case."""
        if self.inputs and isinstance(fname, str | os.PathLike):
            path = Path(fname)
            if not (path.suffix or options.get("format")):  # Matplotlib then adds an extension
                path = Path(f"{path}.{self.canvas.get_default_filetype()}")
            self.inputs.protect(path)
        super().savefig(fname, **options)

    def show(self, warn: bool = True) -> None:
        """Show the figure in a window, or wherever pyplot shows its own."""
        from matplotlib import pyplot

        pyplot.figure(FigureClass=lambda **_: self)  # type: ignore[arg-type]
        pyplot.show()

    def _repr_png_(self) -> bytes:
        return drawn(self, "png", min(self.dpi, _WIDEST_IN_A_NOTEBOOK / self.get_figwidth()))


def new_figure(width: float = 6.4, height: float = 4.4, inputs: Inputs | None = None) -> Picture:
    """An empty figure, in inches, that arranges its own axes. Add them with `.subplots()`."""
    figure = Picture(figsize=(width, height), dpi=130, layout="constrained")
    figure.inputs = inputs and replace(inputs)  # a copy looks at the disk anew
    FigureCanvasAgg(figure)
    return figure


def save(figure: Figure, path: Path, dpi: float | None = None) -> None:
    """Save a figure in the format of the file's extension. Raises InputError if it cannot be written."""
    content = drawn(figure, path.suffix[1:].lower(), dpi)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        replace_file(path, content)
    except OSError as error:
        raise InputError(f"cannot write the picture {path}: {error.strerror}.") from None


def drawn(figure: Figure, format: str = "png", dpi: float | None = None) -> bytes:
    """The contents of the figure's file."""
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in another script is drawn as boxes
        figure.savefig(content, format=format, dpi=dpi or figure.dpi)
    return content.getvalue()


def plain(text: str) -> str:
    """A user's text as a label, in which Matplotlib finds no formula."""
    return printable(text).replace("$", r"\$")
