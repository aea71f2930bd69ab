"""What is raised for a model that cannot be used."""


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
