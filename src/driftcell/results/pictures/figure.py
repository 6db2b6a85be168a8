"""Matplotlib without pyplot: no display is needed, and a calling program's figures and settings are left alone."""

from __future__ import annotations

import io
import warnings
from pathlib import Path

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from driftcell.base.atomic import replace_file
from driftcell.base.errors import InputError
from driftcell.base.text import printable

AXIS_NAMES = "xyzw"  # as formulas name them
_WIDEST_IN_A_NOTEBOOK = 1000  # pixels


class Picture(Figure):
    """A figure that can be shown, although pyplot does not know it."""

    def show(self, warn: bool = True) -> None:
        """In a window, or wherever pyplot shows its own."""
        from matplotlib import pyplot

        pyplot.figure(FigureClass=lambda **_: self)  # type: ignore[arg-type]
        pyplot.show()

    def _repr_png_(self) -> bytes:
        return _drawn(self, "png", min(self.dpi, _WIDEST_IN_A_NOTEBOOK / self.get_figwidth()))


def new_figure(width: float = 6.4, height: float = 4.4) -> Figure:
    """An empty figure, in inches, that arranges its own axes. Add them with `.subplots()`."""
    figure = Picture(figsize=(width, height), dpi=130, layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def save(figure: Figure, path: Path, dpi: float | None = None) -> None:
    """In the format of the file's extension. Raises InputError if it cannot be written."""
    content = _drawn(figure, path.suffix[1:].lower(), dpi or figure.dpi)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        replace_file(path, content)
    except OSError as error:
        raise InputError(f"cannot write the picture {path}: {error.strerror}.") from None


def _drawn(figure: Figure, format: str, dpi: float) -> bytes:
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in another script is drawn as boxes
        figure.savefig(content, format=format, dpi=dpi)
    return content.getvalue()


def plain(text: str) -> str:
    """A user's text as a label, in which Matplotlib finds no formula."""
    return printable(text).replace("$", r"\$")
