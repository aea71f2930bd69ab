"""`generate` and `compile`."""

import os
from pathlib import Path
from types import ModuleType
from typing import cast

import sympy as sp

from ..emit.cache import cached_module
from ..emit.files import write_module
from ..emit.interface import CompiledModule
from ..model.digest import digest
from ..model.nesting import refusing_deep_nesting
from ..model.sde import SDE, check_model, fingerprint


def cache_key(sde: SDE, *options: object) -> str | None:
    """What names the source made from a model and these options; None if nothing safely can."""
    model = fingerprint(sde)
    return model and digest((model, options, sp.__version__))


@refusing_deep_nesting()
def source_of(sde: SDE, scheme: str = "nv", flows: str = "auto") -> str:
    from .driver import module_source  # a warm start needs neither the analysis nor Jinja

    check_model(sde)
    return module_source(sde, scheme, flows)


def generate(
    sde: SDE, path: str | os.PathLike[str], *, scheme: str = "nv", flows: str = "auto"
) -> Path:
    """Write the model's module, which needs only NumPy and Numba, and return its path.

    A file that nvsde did not generate is never overwritten.

    >>> import tempfile
    >>> x = sp.Symbol("x")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     generate(SDE(x, -x, 1), f"{folder}/decay_nv.py").name
    'decay_nv.py'
    """
    write_module(Path(path), source_of(sde, scheme, flows))
    return Path(path)


def compile(sde: SDE, *, scheme: str = "nv", flows: str = "auto") -> CompiledModule:
    """The model's module, imported through the user's cache.

    Args:
        sde: the model.
        scheme: "nv", "nn", "strang32", "stiff", "gs" or "euler".
        flows: "auto" for closed forms where they are found, "exact" to insist on them, or one of
            "rk3", "rk4", "rk5" and "rk4h".

    >>> x = sp.Symbol("x")
    >>> compile(SDE(x, -x, 1, x0=0)).simulate(T=1.0, steps=8, paths=1000, seed=1).shape
    (1000, 1)
    """
    return cast(CompiledModule, module_of(sde, scheme, flows))


@refusing_deep_nesting()
def module_of(sde: SDE, scheme: str, flows: str) -> ModuleType:
    """The module that `compile` gives, with the private members that the studies read."""
    check_model(sde)
    return cached_module(cache_key(sde, scheme, flows), lambda: source_of(sde, scheme, flows))
