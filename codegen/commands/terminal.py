"""Writing to a terminal of any encoding, and keeping other output out of ours."""

import contextlib
import os
import re
import sys
import unicodedata
from collections.abc import Iterator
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


@contextlib.contextmanager
def stdout_diverted() -> Iterator[None]:
    """Send to standard error whatever a model file, or a process that it starts, prints."""
    with contextlib.ExitStack() as undo:
        _flush()
        with contextlib.suppress(OSError):  # one of the two may be closed
            saved = os.dup(1)
            undo.callback(os.close, saved)
            undo.callback(os.dup2, saved, 1)
            os.dup2(2, 1)
        undo.callback(_flush)
        undo.enter_context(contextlib.redirect_stdout(sys.stderr))
        yield


def _flush() -> None:
    if sys.stdout is not None:
        sys.stdout.flush()


def show(text: str, stream: TextIO | None) -> None:
    """Print the text, if any, spelling out in ASCII what the stream cannot encode."""
    if not text or stream is None:
        return
    if not _fits(text, encoding := stream.encoding or "utf-8"):
        text = "\n".join(_spelled_lines(text.split("\n"), encoding))
    try:
        print(text, file=stream, flush=True)
    except OSError as error:
        # Python would fail to flush it again on exit, and change the status.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        if not isinstance(error, BrokenPipeError):  # a reader such as `head` may leave early
            raise


def remark(text: str) -> None:
    """Print to standard error. A failure there has nowhere to be reported."""
    with contextlib.suppress(OSError):
        show(text, sys.stderr)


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
