"""Mathematics as it is typed or pasted: its plain spelling, and its tokens."""

from __future__ import annotations

import itertools
import re
import unicodedata
from typing import NamedTuple

DASHES = str.maketrans(dict.fromkeys("−–—‐‑‒", "-"))
_SIGNS = DASHES | str.maketrans(
    dict.fromkeys("×·⋅∙•∗✕", "*") | dict.fromkeys("÷⁄∕", "/") | {"≤": "<=", "≥": ">=", "≠": "!=", "ˆ": "^"}
)
_CURLY_QUOTES = "“”„‘’‚"  # which a word processor puts around a formula, and YAML takes for a part of it
_NAME = r"[^\W\d][\w\u0300-\u036f]*"
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?)"
    rf"|(?:(?:np|numpy|jnp|math|sp|sympy|(?:scipy\.)?special)\.)?(?P<name>{_NAME})"
    r"|\.?(?P<operator>\*\*|[*^]|/+)"  # MATLAB's .* is our *
    r"|(?P<sign>[<>=!]=|&&|\|\||\S)"
)
_OPERATORS = {"**": "^", "&": "and", "&&": "and", "|": "or", "||": "or", "and": "and", "or": "or", "not": "not"}


class Token(NamedTuple):
    kind: str  # number, name or end; for a sign, the sign in its usual spelling
    text: str
    start: int
    end: int


def plain(text: str) -> str:
    """`text` on one line, with typographic signs spelt in ASCII."""
    if not text.isascii():
        # NFKC alone would read x² as the name x2.
        runs = ((form, unicodedata.normalize("NFKC", "".join(run))) for form, run in itertools.groupby(text, _form))
        text = "".join({"<super>": "^({})", "<fraction>": "({})"}.get(form, "{}").format(run) for form, run in runs)
        text = "".join(sign for sign in text.translate(_SIGNS) if unicodedata.category(sign) != "Cf")
        if len(text := text.strip()) > 1 and text[0] in _CURLY_QUOTES and text[-1] in _CURLY_QUOTES:
            text = text[1:-1]
    return " ".join(text.split())


def _form(sign: str) -> str:
    return unicodedata.decomposition(sign).partition(" ")[0]


def plain_name(text: str) -> str | None:
    """The name under which formulas know `text`, so that µ is μ and y₁ is y1; None if it is no name."""
    name = plain(text)
    if not re.fullmatch(_NAME, name) or name.lower() in _OPERATORS:
        return None
    return "pi" if name == "π" else name


def tokens(text: str) -> list[Token]:
    """The tokens of plain text. The last has the kind `end`."""
    found = []
    for match in _TOKEN.finditer(text):
        kind = str(match.lastgroup)
        word = match[kind]
        kind = _OPERATORS.get(word.lower(), kind if kind in ("number", "name") else word)
        found.append(Token(kind, "pi" if word == "π" else word, *match.span()))
    return [*found, Token("end", "", len(text), len(text))]
