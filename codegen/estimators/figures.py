"""Access to Matplotlib, which is an extra."""

from importlib import import_module
from typing import Any


def pyplot() -> Any:
    try:
        return import_module("matplotlib.pyplot")
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            "Plots need Matplotlib, which nvsde's `plot` extra brings: pip install matplotlib",
            name=error.name,
        ) from error


def literal(text: str) -> str:
    """Matplotlib would read what lies between two dollar signs as TeX."""
    return text.replace("$", r"\$")
