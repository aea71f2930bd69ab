"""The templates, and the frame that puts a module's code and its runtime in one file."""

import hashlib
from functools import cache
from typing import Any

import jinja2

from .files import BANNER
from .interface import head_of
from .paste import imports_for, paste_for


@cache
def _environment() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("nvsde.templates", "."),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )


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
    return (
        _environment()
        .get_template("frame.py.jinja")
        .render(
            banner=BANNER,
            head=head.strip(),
            imports=imports,
            code=code.strip(),
            runtime=runtime,
            digest=digest,
            tail=tail.strip(),
        )
    )
