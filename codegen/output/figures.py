"""Access to Matplotlib, which is an extra."""

from functools import partial
from importlib import import_module
from typing import Any


def subplots(*shape: int, **options: Any) -> tuple[Any, Any]:
    """A new figure and its axes, as from pyplot."""
    figure, axes = _pyplot().subplots(*shape, layout="constrained", **options)
    figure._repr_mimebundle_ = partial(_leave_pyplot, figure)
    return figure, axes


def _leave_pyplot(figure: Any, **_: Any) -> None:
    """Close a figure that a notebook shows as a cell's value, or it would be shown again.

    This gives no data of its own, and IPython goes on to draw the figure as it does any other.
    """
    if "inline" in _pyplot().get_backend():
        _pyplot().close(figure)


def _pyplot() -> Any:
    try:
        return import_module("matplotlib.pyplot")
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            "Plots need Matplotlib, which nvsde's `plot` extra brings: pip install matplotlib",
            name=error.name,
        ) from error


def literal(text: str) -> str:
    """The text with its dollar signs escaped, as Matplotlib would read TeX between them."""
    return text.replace("$", r"\$")
