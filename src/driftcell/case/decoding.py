"""From the bytes of a case file, as any editor saves them, to text that YAML can read."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

from driftcell.base import limits
from driftcell.base.errors import InputError

UNREADABLE = "\ufffd"  # stands for bytes of an unknown code page, which do no harm in a comment

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SPACE = "[\xa0\u1680\u2000-\u200a\u202f\u205f\u3000]"
_TYPOGRAPHY = (
    ("[\ufeff\u200b-\u200f\u202a-\u202e\u2060\u2066-\u2069\xad]", ""),  # invisible
    (rf"(?<!\w){_SPACE}|{_SPACE}(?!\w)", " "),  # inside a word it may belong to a file's name
    ("[\u2028\u2029]", "\n"),
    ("[“”„]", '"'),
    (r"(?<!\w)[‘‚]([^‘’‚\n]*)[’‘](?!\w)", r"'\1'"),
    ("： ?", ": "),
    ("，", ","),
)


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(limits.FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the case file {path}: {getattr(error, 'strerror', error)}.") from None
    if len(data) > limits.FILE_BYTES:
        raise InputError(f"{path}: a case file may have {limits.FILE_BYTES:,} bytes, and this one has more.")
    text = data.decode(_encoding(data), errors="replace").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file. A case file is YAML or JSON, and names its mesh or image.")
    text = re.sub("\r+\n?", "\n", text).replace("\f", " ")
    text = re.sub(r"(?m)^([ \t]*)(?://|```)", r"\1#", text)  # a comment in JSON, or a fence copied from Markdown
    for pattern, plain in () if text.isascii() else _TYPOGRAPHY:
        text = re.sub(pattern, plain, text)
    return re.sub("[\0-\x08\x0b-\x1f\x7f-\x9f]", UNREADABLE, text).replace("\uffff", "").replace("\ufffe", "")


def without_tabs(text: str, width: int) -> str:
    """YAML allows no tab in an indentation, and few elsewhere."""
    return re.sub(r"(?m)^[ \t]+", lambda indent: indent[0].expandtabs(width), text).replace("\t", " ")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero that it puts beside each ASCII character.
    even, odd = (data.rstrip(b"\0")[start::2].count(0) for start in (0, 1))
    if abs(even - odd) > len(data) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
