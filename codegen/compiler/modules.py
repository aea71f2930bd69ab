"""`generate` and `compile`."""

import math
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import Any, cast

import numpy as np
import sympy as sp

from ..emit.cache import cached_module, with_defaults
from ..emit.files import write_generated
from ..emit.interface import CompiledModule
from ..model.arrays.attributes import KeptArrays, equations_as_text
from ..model.arrays.defaults import ArrayDefaults
from ..model.arrays.system import ArraySystem
from ..model.digest import digest
from ..model.errors import ModelError
from ..model.expressions import listing
from ..model.nesting import refusing_deep_nesting
from ..model.sde import SDE, arrays_of, check_model, fingerprint
from ..native.modules import machine_for, on_target

_C_SUFFIXES, _CUDA_SUFFIX = (".c", ".cc", ".cp", ".cpp", ".cxx", ".c++"), ".cu"
_MOST_WRITTEN = 10_000  # entries of a default in a generated file: a few hundred kilobytes of text


def cache_key(sde: SDE, *options: object) -> str | None:
    """What names the source made from a model and these options; None if nothing safely can."""
    model = fingerprint(sde)
    return model and digest((model, options, sp.__version__))


@refusing_deep_nesting()
def source_of(sde: SDE, scheme: str = "nv", flows: str = "auto") -> str:
    from .driver import module_source  # a warm start needs neither the analysis nor Jinja

    if arrays := arrays_of(sde):
        return _array_source(arrays, scheme, flows, _written_defaults(arrays.defaults))
    check_model(sde)
    return module_source(sde, scheme, flows)


def _array_source(arrays: KeptArrays, scheme: str, flows: str, defaults: ArrayDefaults) -> str:
    from .arrays import array_source

    return array_source(arrays.system, scheme, flows, equations_as_text(arrays.source), defaults)


def _written_defaults(defaults: ArrayDefaults) -> ArrayDefaults:
    """The defaults that are short enough to stand in a file. It warns of the others."""

    def count(value: Any) -> int:
        return sum(map(count, value)) if isinstance(value, tuple) else math.prod(np.shape(value))

    if long := [name for each in defaults for name, x in each.items() if count(x) > _MOST_WRITTEN]:
        warnings.warn(
            f"the defaults of {listing(long)} have more than {_MOST_WRITTEN:,} entries, and are "
            "left out of the file. Pass them to its functions",
            stacklevel=7,
        )
    return ArrayDefaults(*({k: x for k, x in each.items() if k not in long} for each in defaults))


@refusing_deep_nesting()
def files_for(
    sde: SDE, path: Path, scheme: str, flows: str, payoff: Any, params: Any = None
) -> dict[Path, str]:
    """The text of each file that `generate` writes for this path."""
    from .driver import module_text

    is_python = path.suffix.lower() not in (*_C_SUFFIXES, _CUDA_SUFFIX)
    if is_python and payoff is None and params is None:
        return {path: source_of(sde, scheme, flows)}
    if arrays_of(sde):
        raise ModelError(
            "A model with indexed arrays or delays has no file in C or CUDA, and none with a "
            "payoff or params, as its memory is planned in Python for each call. Use compile, "
            'simulate or expectation with target="c" or "cuda", or write its entries out.'
        )
    check_model(sde)
    source, setups = module_text(sde, scheme, flows, payoff=payoff, params=params)
    if is_python:
        return {path: source}
    from ..native.files.source import c_files

    return c_files(path, source, setups, is_cuda=path.suffix.lower() == _CUDA_SUFFIX)


def generate(
    sde: SDE,
    path: str | os.PathLike[str],
    *,
    scheme: str = "nv",
    flows: str = "auto",
    payoff: Any = None,
    params: Any = None,
) -> Path:
    """Write the model's code in a file that stands alone, and return its path.

    The suffix ".c", or one of C++, gives C, and ".cu" gives CUDA. Both have a header beside them.
    Any other gives a Python module, which needs only NumPy and Numba. With a `payoff`, which is an
    expression or a list or dict of them, the file also samples that. `params` gives the file
    further defaults, such as a strike or a table's data.

    A file that nvsde did not generate is never overwritten.

    >>> import tempfile
    >>> x = sp.Symbol("x")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     generate(SDE(x, -x, 1), f"{folder}/decay_nv.py").name
    'decay_nv.py'
    """
    write_generated(files_for(sde, Path(path), scheme, flows, payoff, params))
    return Path(path)


def compile(
    sde: SDE, *, scheme: str = "nv", flows: str = "auto", target: str = "cpu"
) -> CompiledModule:
    """The model's module, imported through the user's cache.

    Args:
        sde: the model.
        scheme: "nv", "split", "nn", "strang32", "stiff", "gs" or "euler".
        flows: "auto" for closed forms where they are found, "exact" to insist on them, or one of
            "rk3", "rk4", "rk5" and "rk4h".
        target: "cpu" for Numba, "c" for the system's C compiler, or "cuda" for an NVIDIA GPU.

    >>> x = sp.Symbol("x")
    >>> compile(SDE(x, -x, 1, x0=0)).simulate(T=1.0, steps=8, paths=1000, seed=1).shape
    (1000, 1)
    """
    return cast(CompiledModule, module_of(sde, scheme, flows, target))


@refusing_deep_nesting()
def module_of(sde: SDE, scheme: str, flows: str, target: str = "cpu") -> ModuleType:
    """The module that `compile` gives, with the private members that the studies read."""
    machine_for(target)  # so that a missing one is refused before any algebra
    if arrays := arrays_of(sde):
        code = arrays.system.fingerprint
        key = code and digest((code, scheme, flows, sp.__version__))
        bare = cached_module(
            key, lambda: _array_source(arrays, scheme, flows, ArrayDefaults({}, {}))
        )
        return with_defaults(on_target(bare, target), *arrays.defaults)
    check_model(sde)
    module = cached_module(cache_key(sde, scheme, flows), lambda: source_of(sde, scheme, flows))
    return on_target(module, target)


def array_estimator(system: ArraySystem, scheme: str, wrt: Sequence[str] | None) -> ModuleType:
    """The module of a system that has payoffs. With `wrt`, it has a reverse pass for those."""

    def source() -> str:
        from .arrays import array_source

        return array_source(system, scheme, "auto", (), ArrayDefaults({}, {}), wrt)

    code = system.fingerprint
    return cached_module(code and digest((code, scheme, wrt, sp.__version__)), source)
