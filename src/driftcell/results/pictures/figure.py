"""Matplotlib without pyplot: no display is needed, and a calling program's figures and settings are left alone."""

from __future__ import annotations

import io
import warnings
from pathlib import Path

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from driftcell.base.atomic import replace_file
from driftcell.base.errors import InputError


def new_figure(width: float = 6.4, height: float = 4.4) -> Figure:
    """An empty figure, in inches, that arranges its own axes. Add them with `.subplots()`."""
    figure = Figure(figsize=(width, height), dpi=130, layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def save(figure: Figure, path: Path, dpi: float | None = None) -> None:
    """In the format of the file's extension. Raises InputError if it cannot be written."""
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in another script is drawn as boxes
        figure.savefig(content, format=path.suffix[1:].lower(), dpi=dpi or figure.dpi)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        replace_file(path, content.getvalue())
    except OSError as error:
        raise InputError(f"cannot write the picture {path}: {error.strerror}.") from None


def plain(text: str) -> str:
    """A user's text as a label, in which Matplotlib finds no formula."""
    return "".join(letter if letter.isprintable() else " " for letter in text).replace("$", r"\$")
