"""What to tell someone whose formula cannot be read."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from driftcell.base.text import quoted, suggestion
from driftcell.formulas.decimal_comma import decimal_comma_in
from driftcell.formulas.lexer import Token

_CURES = {
    ":": "For a ratio, write /.",
    "=": "To compare, write ==. A name is defined under parameters.",
    "[": "Group with round brackets. The coordinates are y1, y2, y3 and y4.",
    "{": "Group with round brackets.",
    "or": "For an absolute value, write abs(...).",
    "!": "To negate a test, write not.",
    "~": "To negate a test, write not.",
    "//": "Write floor(a/b).",
    ";": "Separate entries with commas, and write decimals with a point.",
    ",": "A list stands in square brackets.",
    "#": "Put a space before the # of a comment.",
    "\\": "LaTeX is not read: write pi, sin(x) and a/b.",
    "°": "Angles are in radians.",
    "if": "Write where(test, a, b).",
}


@dataclass(frozen=True)
class ParseErrors:
    """Each method gives the end of a sentence about the token at `position`."""

    text: str
    tokens: Sequence[Token]
    names: Collection[str]
    functions: Collection[str]

    def unexpected(self, position: int) -> str:
        token, previous = self.tokens[position], self.tokens[position - 1]
        if token.kind in (",", ";") and (cause := decimal_comma_in(self.text)):
            return cause
        if token.kind == "end":
            unclosed = self.text.count("(") > self.text.count(")")
            return "a parenthesis is not closed." if unclosed else f"something must follow '{previous.text}'."
        if previous.kind == "number" and re.fullmatch(r"(x\d+)+", token.text):
            return "x is no sign. Write * for a product, or [a, b] for a value per axis."
        if token.text not in _CURES and self._is_product(previous, token):
            if token.kind == "name" and not self._factors(token.text) and token.text.lower() not in self.functions:
                return (
                    f"a * is missing before {quoted(token.text)}, and {self.unknown(position)} Numbers take no units."
                )
            if previous.kind == token.kind == "number":
                return f"two numbers follow each other, in {quoted(self.text[previous.start : token.end])}."
            return f"a * is missing. Write {quoted(self._with_products(), 400)}."
        cure = _CURES.get(token.text) or _CURES.get(token.kind, "")
        return f"{quoted(token.text)} is not allowed at character {token.start + 1}. {cure}".rstrip()

    def unknown(self, position: int) -> str:
        name, following = self.tokens[position].text, self.tokens[position + 1]
        if name.lower() in self.functions:
            if following.kind == "^":
                return f"a power follows the argument: write {name}(x)^2. Inverses have names such as arcsin."
            return f"the function {name} needs its argument in round brackets, as in {name}(x)."
        if following.kind == "(":
            hint = _CURES.get(name.lower()) or suggestion(name.lower(), sorted(self.functions))
            return f"the function {quoted(name)} is unknown. {hint.strip()}".rstrip()
        if re.fullmatch("[yzw]|y[2-9]", name):
            return f"the name '{name}' is unknown: it is no parameter, and the cell has no such axis."
        if name == "t":
            return "the name 't' is unknown. If it is the time, give the period with which it repeats: 'period: 2*pi'."
        if self._factors(name):
            return f"the name {quoted(name)} is unknown. For a product, write {quoted(self._with_products(), 400)}."
        alike = [
            known for known in sorted(self.names) if known.lower() in (name.lower(), re.sub("^x_?|^y_", "y", name))
        ]
        hint = f" Did you mean '{alike[0]}'?" if alike else suggestion(name, sorted(self.names))
        return f"the name {quoted(name)} is unknown.{hint or ' Define it under parameters.'}"

    def _is_product(self, left: Token, right: Token) -> bool:
        is_call = left.text.lower() in self.functions and right.kind == "("
        return left.kind in ("number", "name", ")") and right.kind in ("number", "name", "(", "√") and not is_call

    def _factors(self, name: str) -> list[str]:
        """The known names that `name` runs together, such as πx; empty if there are none."""
        if name in self.names:
            return [name]
        for cut in range(min(len(name), 12) - 1, 0, -1):
            head = name[:cut].replace("π", "pi")
            if len(name) <= 12 and head in self.names and (rest := self._factors(name[cut:].replace("π", "pi"))):
                return [head, *rest]
        return []

    def _with_products(self) -> str:
        pieces = []
        for left, token in zip([self.tokens[-1], *self.tokens], self.tokens[:-1], strict=False):
            factors = self._factors(token.text) if token.kind == "name" else []
            pieces.append("*" if self._is_product(left, token) else self.text[left.end : token.start])
            pieces.append("*".join(factors) or self.text[token.start : token.end])
        return "".join(pieces)
