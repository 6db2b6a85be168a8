"""Reading a case file into plain mappings, lists and text.

Only YAML's parser is used. Its loaders would turn `no` into False and 010 into 8, keep the last of two equal
keys, and expand aliases without bound.
"""

from __future__ import annotations

import json
import re
from pathlib import Path
from typing import Any, NoReturn

import yaml

from driftcell.base import limits
from driftcell.base.errors import InputError
from driftcell.base.text import quoted
from driftcell.case.source_map import TOP, SourceMap, child
from driftcell.formulas.decimal_comma import decimal_comma

_UNREADABLE = "\ufffd"  # stands for bytes of an unknown code page, which do no harm in a comment
_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_PLAIN_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "null", "seq", "map")}
_ADVICE = {
    r"^ *\t|[^\S \t]": "Indent and separate with plain spaces, and not with tabs or no-break spaces.",
    r"^ *```": "Remove the lines with ```.",
    r"^ *[^\W\d]\w*:[^\s]": "Put a space after the colon.",
    r"^ *\w+ *=": "Write 'key: value', with a colon.",
    r"^ *(%|;|!|//)": "A comment starts with #.",
    r"^ *[–—−•] ": "An entry of a list starts with a plain hyphen.",
    r"[:,\[] +[-*|>!&%@`] ": "Put a formula in quotes if it starts with a sign and a space.",
    r'"[^"]*\\': "Write a path with / or in single quotes.",
}


def read_document(path: Path) -> tuple[Any, SourceMap]:
    """The contents of the file, in which every scalar is text, and the line of each key."""
    try:
        return _document(path)
    except InputError:
        from driftcell.readers.images.first_case import first_case

        if advice := first_case(path):
            raise InputError(advice) from None
        raise


def _document(path: Path) -> tuple[Any, SourceMap]:
    text = _text(path)
    try:
        reader = _Reader(text, str(path))
        return reader.document(), SourceMap(str(path), reader.lines, path.absolute())
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(error, text, path) from None
    except yaml.reader.ReaderError as error:
        raise InputError(
            f"{path}: this is not a text file, as it has the character {error.character:#x}. "
            "A case file is YAML or JSON, and names its mesh or image."
        ) from None


def read_value(text: str, key: str) -> Any:
    """A value on the command line. Lists and keys are written in brackets, as in a file."""
    if not text.strip().startswith(("[", "{")):
        return text.strip()
    try:
        return _Reader(text, key).document()
    except yaml.YAMLError:
        cure = "Write a list as [1, 2], and keys as {name: value} with a space after the colon"
        raise InputError(f"{key}: {quoted(text)} is not valid YAML. {cure}.") from None


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(limits.FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the case file {path}: {getattr(error, 'strerror', error)}.") from None
    if len(data) > limits.FILE_BYTES:
        raise InputError(f"{path}: a case file may have {limits.FILE_BYTES:,} bytes, and this one has more.")
    text = data.decode(json.detect_encoding(data), errors="replace")  # YAML has the same rules for that as JSON
    # YAML allows tabs on a line that is blank or a comment, but its parser does not.
    return re.sub(r"(?m)^[ \t]+(?=#|\r?$)", lambda blanks: blanks[0].replace("\t", " "), text)


def _syntax_error(error: yaml.MarkedYAMLError, text: str, path: Path) -> InputError:
    lines = text.rstrip("\r\n").splitlines() or [""]
    last = min(error.problem_mark.line if error.problem_mark else 0, len(lines) - 1)
    # A missing bracket or colon is noticed only on a later line.
    unclosed = error.context_mark and re.search("flow|simple key|quoted", error.context or "")
    number = min(error.context_mark.line, last) if error.context_mark and unclosed else last
    advice = "Check the brackets and the indentation."
    for nearby in (number - 1, number) if number else (number,):
        if found := next((cure for sign, cure in _ADVICE.items() if re.search(sign, lines[nearby][:500])), None):
            number, advice = nearby, found
            break
    if _UNREADABLE in lines[number].partition("#")[0]:
        advice = "Save the file as UTF-8."
    return InputError(
        f"{path}, line {number + 1}: {quoted(lines[number].strip())} is not valid YAML ({error.problem}). {advice}"
    )


class _Reader:
    def __init__(self, text: str, file: str) -> None:
        self.lines: dict[str, int] = {}
        self._file = file
        self._is_json = file.lower().endswith(".json") or bool(re.match(r'\s*\{\s*"', text))
        self._events = yaml.parse(text, Loader=_LOADER)
        self._event: Any = None  # the next one
        self._anchors: dict[str, tuple[Any, int, int]] = {}  # a value, and how much it adds to the two counts
        self._values = self._characters = 0
        self._tight: dict[str, str] = {}  # lists that might hold a decimal comma, and the refusal of it

    def document(self) -> Any:
        found = None
        self._take()
        while self._event is not None:
            if isinstance(self._take(), yaml.DocumentStartEvent) and getattr(self._event, "value", None) != "":
                if found is not None:
                    self._refuse(self._event, TOP, "a second document starts here, but a file holds one case.")
                found = self._node(TOP, 0)
        if found is None:
            raise InputError(f"{self._file}: the case file is empty. 'driftcell init NAME' writes an example.")
        return found

    def _take(self) -> Any:
        taken, self._event = self._event, next(self._events, None)
        return taken

    def _refuse(self, event: Any, key: str, cause: str) -> NoReturn:
        subject = "" if key == TOP else f"{key[:120]}: "
        raise InputError(f"{self._file}, line {event.start_mark.line + 1}: {subject}{cause}")

    def _node(self, key: str, depth: int) -> Any:
        event, before = self._take(), (self._values, self._characters)
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                self._refuse(event, key, f"the alias *{event.anchor} refers to no finished anchor above it.")
            value, values, characters = self._anchors[str(event.anchor)]
            self._count(event, key, values, characters)
            return value
        if event.tag and event.tag not in _PLAIN_TAGS:
            self._refuse(event, key, f"the tag {quoted(event.tag)} is not allowed: a case holds only plain values.")
        if depth > limits.NESTING:
            self._refuse(event, key, f"lists and mappings may be nested {limits.NESTING} deep, and these go deeper.")
        self._count(event, key, 1, len(getattr(event, "value", "")))
        if isinstance(event, yaml.ScalarEvent):
            if _UNREADABLE in event.value:
                cause = f"{quoted(event.value)} has a character that cannot be read. Save the file as UTF-8."
                self._refuse(event, key, cause)
            if _is_bare(event) and event.value[:1].isspace():  # a key that looks indented, but is not
                self._refuse(event, key, f"{quoted(event.value)} starts with a no-break space. Use plain spaces.")
            value = event.value
        else:
            value = (self._list if isinstance(event, yaml.SequenceStartEvent) else self._mapping)(event, key, depth + 1)
            self._take()
        if event.anchor:
            self._anchors[event.anchor] = value, self._values - before[0], self._characters - before[1]
        return value

    def _count(self, event: Any, key: str, values: int, characters: int) -> None:
        self._values += values
        self._characters += characters
        if self._values > limits.VALUES or self._characters > limits.CHARACTERS:
            cause = f"a case may have {limits.VALUES:,} values and {limits.CHARACTERS:,} characters"
            self._refuse(event, key, f"{cause}, with its aliases expanded, and this one has more.")

    def _entry(self, parent: Any, key: str, depth: int) -> tuple[Any, Any]:
        """A value and, if it is bare text in brackets, the mark at which it ends.

        There YAML splits `where(a, b, c)` at its commas, so the pieces are joined again.
        """
        event = self._event
        value = self._node(key, depth)
        if not (parent.flow_style and _is_bare(event)):
            return value, None
        end, pieces, unclosed = event.end_mark, [value], value.count("(") - value.count(")")
        while unclosed > 0 and _is_bare(piece := self._event):
            pieces += ["," if _touches(end, piece) else ", ", self._node(key, depth)]
            end, unclosed = piece.end_mark, unclosed + piece.value.count("(") - piece.value.count(")")
            if isinstance(parent, yaml.MappingStartEvent) and self._node(key, depth) != "":
                unclosed = 1  # the piece was the next key
                break
        if unclosed > 0 and len(pieces) > 1:
            self._refuse(event, key, f"a parenthesis of the formula {quoted(value)} is not closed.")
        return "".join(pieces), end

    def _comma_after(self, value: Any, end: Any) -> str:
        """The refusal of the comma after `value`, if it may be a decimal one."""
        if end and _is_bare(self._event) and _touches(end, self._event):
            return decimal_comma(value, self._event.value)
        return ""

    def _list(self, start: Any, key: str, depth: int) -> list[Any]:
        entries: list[Any] = []
        spaced = False
        while not isinstance(self._event, yaml.SequenceEndEvent):
            place = f"{key}[{len(entries) + 1}]"
            self.lines[place] = self._event.start_mark.line + 1
            value, end = self._entry(start, place, depth)
            entries.append(value)
            if cause := self._comma_after(value, end):
                self._tight.setdefault(key, cause)
            elif not isinstance(self._event, yaml.SequenceEndEvent):
                spaced |= bool(end) and not _touches(end, self._event)
        # [1,5] is two entries where the dimension fixes their number, as the other reading would not fit.
        name = key.rpartition(".")[2].lower()
        cause = self._tight.get(key, "")
        if cause and (spaced or any(re.fullmatch(r"0\d+", str(entry)) for entry in entries[1:])):
            self._refuse(start, key, cause)
        if cause and name == "epsilon" and not self._is_json and any(str(entry).isdigit() for entry in entries):
            self._refuse(start, key, cause)
        if name == "noise" and not self._is_json:
            for k, row in enumerate(entries, 1):
                if (cause := self._tight.get(f"{key}[{k}]", "")) and len(row) != len(entries):
                    self._refuse(start, key, cause)
        return entries

    def _mapping(self, start: Any, key: str, depth: int) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        inherited: dict[str, Any] = {}
        cause, previous = "", key
        while not isinstance(event := self._event, yaml.MappingEndEvent):
            name = self._node(key, depth)
            if not isinstance(name, str) or len(name) > 500:
                self._refuse(event, key, f"a key is a name, but found {quoted(name)}.")
            place = child(key, name)
            if name in entries:
                self._refuse(event, key, f"the key {quoted(name)} is given twice, first on line {self.lines[place]}.")
            self.lines[place] = event.start_mark.line + 1
            value, end = self._entry(start, place, depth)
            # In {a: 1,2: 3} a key follows the comma, but in {a: 1,2} that key has no value.
            if cause and value == "":
                self._refuse(event, previous, cause)
            cause, previous = self._comma_after(value, end), place
            if value == "" and _is_bare(event) and re.search("[:=]", name):
                self._refuse(event, key, f"write {quoted(name)} as 'key: value', with a space after the colon.")
            if name == "<<" and _is_bare(event):
                for parent in value if isinstance(value, list) else [value]:
                    if not isinstance(parent, dict):
                        self._refuse(event, key, "<< takes the alias of a mapping.")
                    inherited = parent | inherited
            else:
                entries[name] = value
        return inherited | entries


def _is_bare(event: Any) -> bool:
    return isinstance(event, yaml.ScalarEvent) and not event.style


def _touches(end: Any, following: Any) -> bool:
    """Whether nothing but a comma lies between a mark and an event."""
    return (end.line, end.column + 1) == (following.start_mark.line, following.start_mark.column)
