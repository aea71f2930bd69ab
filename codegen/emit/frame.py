"""The templates, and the frame that puts a module's code and its runtime in one file."""

import hashlib
import re
from functools import cache
from typing import Any

import jinja2

from .files import BANNER
from .interface import head_of
from .paste import imports_for, paste_for

_FUTURE = "\nfrom __future__ import annotations\n"
_IMPORTS = re.compile(r"\A(?:\s*(?:from \S+ )?import (?:\([^)]*\)|.*))*")


@cache
def _environment() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("nvsde.templates", "."),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )


def filled_template(template: str, **values: Any) -> str:
    """The text of a template, with these values in it."""
    return _environment().get_template(template).render(values)


def framed(template: str, stands_alone: bool = True, **values: Any) -> str:
    """The template's head, the runtime that its code needs, and its tail.

    A module that need not stand alone imports that runtime.
    """
    parts = _environment().get_template(template).make_module({"head_of": head_of, **values})
    head, code, tail = (str(getattr(parts, name)) for name in ("head", "code", "tail"))
    imports, runtime = paste_for(code + tail)
    digest = hashlib.sha256(f"{code}{tail}{runtime}".encode()).hexdigest()[:16]
    if not stands_alone:
        imports, runtime = imports_for(code + tail), ""
    return filled_template(
        "frame.py.jinja",
        banner=BANNER,
        head=head.strip(),
        imports=imports,
        code=code.strip(),
        runtime=runtime,
        digest=digest,
        tail=tail.strip(),
    )


def without_runtime(source: str) -> str:
    """A module that stands alone, as one that imports the runtime."""
    head, _, rest = source.partition(_FUTURE)
    code, *_, tail = re.split(r"(?m)^# ={20,}$", rest)
    own = re.sub(_IMPORTS, "", code) + tail
    return f"{head}{_FUTURE}\n{imports_for(own)}\n\n{own}"
