"""Text for a stream of any encoding: what it cannot encode is spelled out in ASCII."""

import re
import sys
import unicodedata
from typing import TextIO

_SPELLINGS = {
    **dict.fromkeys("┌┬┐├┼┤└┴┘", "+"),
    **dict.fromkeys("─–−", "-"),
    "│": "|",
    "½": "1/2",
    "→": "->",
    "∞": "oo",
    "∂": "d",
    "×": "x",
    "∘": " o ",
    "≤": "<=",
    "≥": ">=",
    "±": "+-",
    "√": "sqrt ",
    "λ": "\\lambda",  # Unicode spells it lamda
}
_SUPERSCRIPTS = re.compile("[⁰¹²³⁴⁵⁶⁷⁸⁹ʲᵐ]+")


def spelled_for(stream: TextIO | None, text: str) -> str:
    """Return the text in a form that the stream can encode."""
    if _fits(text, encoding := getattr(stream, "encoding", None) or "utf-8"):
        return text
    return "\n".join(_spelled_lines(text.split("\n"), encoding))


def for_print(text: str) -> str:
    """Return the text in a form that `print` can write, which `__str__` must see to."""
    return spelled_for(sys.stdout, text)


def _fits(text: str, encoding: str) -> bool:
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        return False
    return True


def _spelled_lines(lines: list[str], encoding: str) -> list[str]:
    """Spellings are longer than what they replace, so the report's table is laid out again."""
    rows = {
        i: [_spelled(cell.rstrip(), encoding) for cell in row.groups()]
        for i, line in enumerate(lines)
        if (row := re.fullmatch("│ (.*?)│ (.*)│", line))
    }
    spelled = [_spelled(line, encoding) for line in lines]
    if rows:
        left, right = (max(map(len, column)) for column in zip(*rows.values(), strict=True))
        for i, line in enumerate(lines):
            if i in rows:
                spelled[i] = f"| {rows[i][0]:{left}} | {rows[i][1]:{right}} |"
            elif line.startswith(("┌", "├", "└")):
                spelled[i] = f"+-{'-' * left}-+-{'-' * right}-+"
    return spelled


def _spelled(text: str, encoding: str) -> str:
    text = _SUPERSCRIPTS.sub(lambda run: "^" + unicodedata.normalize("NFKD", run[0]), text)
    return "".join(c if _fits(c, encoding) else _in_ascii(c) for c in text)


def _in_ascii(character: str) -> str:
    if character in _SPELLINGS:
        return _SPELLINGS[character]
    name = unicodedata.name(character, "")
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", name):
        # As in LaTeX, so that a field σ stays apart from a parameter named sigma.
        return "\\" + (greek[2].lower() if greek[1] == "SMALL" else greek[2].title())
    base = unicodedata.normalize("NFD", character)[0]
    return base if base.isascii() else ascii(character)[1:-1]
