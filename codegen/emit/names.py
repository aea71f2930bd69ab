"""Users' names as identifiers, and their text as text. Nothing else writes either into source."""

import builtins
import keyword
import re
import textwrap
import unicodedata
from collections.abc import Collection


class Names:
    """Hands out identifiers that are plain ASCII, distinct, and none of the reserved ones."""

    def __init__(self, reserved: Collection[str]) -> None:
        self.reserved = reserved
        self.taken = {*reserved, *keyword.kwlist, *dir(builtins), "I", "O", "l"}
        self.counts: dict[str, int] = {}

    def fresh(self, wish: str, numbered: bool = False, longest: int = 16) -> str:
        stem = re.sub(r"[^A-Za-z0-9]+", "_", "".join(map(_spelled, wish)))[:longest].strip("_")
        stem = stem if stem[:1].isalpha() else f"x{stem}"
        name = stem
        while name in self.taken or (numbered and name == stem):
            self.counts[stem] = self.counts.get(stem, 0) + 1
            name = f"{stem}{'' if numbered else '_'}{self.counts[stem]}"
        self.taken.add(name)
        return name


def _spelled(character: str) -> str:
    plain = unicodedata.normalize("NFKD", character)[0]
    words = unicodedata.name(plain, "").split()
    return words[-1].lower() if words[:1] == ["GREEK"] else plain


def literal(text: str) -> str:
    """A string literal, cut into adjacent ones if it is long."""
    parts = [text[i : i + 32] for i in range(0, len(text), 32)] or [""]
    quoted = [ascii(part) for part in parts]
    quoted = [f'"{q[1:-1]}"' if '"' not in q and "\\'" not in q else q for q in quoted]
    return quoted[0] if len(quoted) == 1 else "(\n" + "\n".join(quoted) + "\n)"


def prose(text: str, indent: str = "") -> str:
    """Text that is safe inside a docstring, wrapped."""
    escaped = "".join(c if c.isascii() and c.isprintable() else ascii(c)[1:-1] for c in text)
    lines = textwrap.wrap(escaped, 88, initial_indent=indent, subsequent_indent=indent + "    ")
    return "\n".join(line.replace("\\", "\\\\").replace('"', '\\"') for line in lines)
