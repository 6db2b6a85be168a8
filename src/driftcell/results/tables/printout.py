"""A table of results, as text or as HTML."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

from driftcell.base.text import printable

_LABEL_WIDTH = 24
_LEFT = "text-align: left; vertical-align: top"
_FIXED = "white-space: pre-wrap; font-family: monospace"


@dataclass(frozen=True)
class Row:
    """Lines beside a label. Without any, the row is left out."""

    label: str
    lines: Sequence[str]

    def text(self) -> list[str]:
        return [f"{'' if k else self.label:<{_LABEL_WIDTH}}{line}" for k, line in enumerate(self.lines)]

    def html(self) -> str:
        lines = escape("\n".join(self.lines))
        return f'<tr><th style="{_LEFT}">{escape(self.label)}</th><td style="{_LEFT}; {_FIXED}">{lines}</td></tr>'


@dataclass(frozen=True)
class Columns:
    """Cells under headings. The first column names the row, and the others are set to the right."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]

    def text(self) -> list[str]:
        rows = [self.headings, *self.rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        sides = [str.rjust if heading and k else str.ljust for k, heading in enumerate(self.headings)]
        return [
            "  ".join(side(cell, width) for side, cell, width in zip(sides, row, widths, strict=True)).rstrip()
            for row in rows
        ]

    def html(self) -> str:
        tagged = [("th", self.headings), *(("td", row) for row in self.rows)]
        return "".join(f"<tr>{''.join(f'<{tag}>{escape(c)}</{tag}>' for c in row)}</tr>" for tag, row in tagged)


Paragraph = Sequence[Row] | Columns | str


@dataclass(frozen=True)
class Printout:
    title: str
    blocks: Sequence[Paragraph]  # with a gap between them

    def text(self) -> str:
        def lines(block: Paragraph) -> list[str]:
            if isinstance(block, str):
                return block.splitlines()
            return block.text() if isinstance(block, Columns) else [line for row in block for line in row.text()]

        return "\n\n".join(filter(None, ("\n".join(lines(block)) for block in (printable(self.title), *self.blocks))))

    def html(self) -> str:
        def element(block: Paragraph) -> str:
            if isinstance(block, str):
                return f"<p>{escape(block)}</p>"
            rows = block.html() if isinstance(block, Columns) else "".join(row.html() for row in block if row.lines)
            return f"<table>{rows}</table>"

        # The classes keep MathJax from reading a $ in a user's text.
        body = "".join(map(element, filter(None, self.blocks)))
        return f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{escape(self.title)}</b></p>{body}</div>'
