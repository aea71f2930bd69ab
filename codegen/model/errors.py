"""What is raised for a model that cannot be used."""

from collections.abc import Iterator
from contextlib import contextmanager


class ModelError(ValueError):
    """A model is malformed or unsupported. The message names the cause and the fix.

    >>> import nvsde
    >>> try:
    ...     nvsde.SDE([], [], [])
    ... except nvsde.ModelError as error:
    ...     print(error)
    state is empty. A model needs at least one state symbol.
    """


class ModelTypeError(ModelError, TypeError):
    """A part of a model has the wrong type, such as a string where an expression belongs."""


class DelayFound(ModelError):
    """A formula holds a delay. Whoever can go on with one catches this."""

    def __init__(self, node: object) -> None:
        super().__init__(
            f"{node} holds a delay. Only a model's equations and events may, and the payoffs of "
            "expectation, quantile and shortfall."
        )


@contextmanager
def as_model_error() -> Iterator[None]:
    """Raise the errors of the runtime's checks of data as `ModelError`, which it does not know."""
    try:
        yield
    except TypeError as error:
        raise ModelTypeError(f"{error}.") from None
    except ValueError as error:
        raise ModelError(f"{error}.") from None
