"""Checks on what callers pass, and its conversion to what kernels read."""

from __future__ import annotations

import difflib
import math
import operator
import os
import secrets
from collections.abc import Collection

import numpy as np

from .labels import UserData, dense_array, label_name, labelled_items

NOTHING = np.empty(0)  # in place of an array that a kernel will not read
PerPath = float | np.ndarray  # one number for all paths, or one for each


def real_number(name: str, value: UserData) -> float:
    """Return the argument as a finite float, or raise an error that names it."""
    if type(value) is float and math.isfinite(value):
        return value
    try:
        if isinstance(value, str | bytes | complex) or np.ndim(value):
            raise TypeError
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        fix = ". Declare its symbol complex=True" * isinstance(value, complex)
        raise TypeError(f"{name} must be a real number, not {value!r}{fix}") from None
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, not {number}")
    return number


def whole_number(name: str, value: UserData, least: int, most: int = 2**62) -> int:
    """Return the argument as an int between `least` and `most`, or raise."""
    if isinstance(value, bool | np.bool_) or not hasattr(value, "__int__"):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    try:
        number = operator.index(value)
    except TypeError:
        number = int(real_number(name, value))
        if number != float(value):
            raise ValueError(f"{name} must be a whole number, not {value!r}") from None
    if not least <= number <= most:
        bound = f"at least {least}" if number < least else f"at most {most}"
        raise ValueError(f"{name} must be {bound}, not {number}")
    return number


def real_array(name: str, value: UserData) -> np.ndarray:
    """Return a finite, C-ordered, writable float64 array, copied only if it is not one already."""
    few = type(value) in (list, tuple) and len(value) < 32  # NumPy's checks outlast a short call
    if few and all(type(x) is float and math.isfinite(x) for x in value):
        return np.array(value)
    try:
        array = dense_array(value)
        if array.dtype.kind == "O" and not any(
            isinstance(x, str | bytes | None) for x in array.flat
        ):
            array = array.astype(float)
        if array.dtype.kind not in "fiub":
            raise TypeError
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a rectangular array of real numbers") from None
    array = np.require(array, float, ("C", "W", "A"))
    if array.size and not (math.isfinite(array.min()) and math.isfinite(array.max())):
        raise ValueError(f"{name} must be finite, but holds NaN, an infinity or a masked entry")
    return array


def number_or_sweep(name: str, value: UserData, paths: int | None) -> PerPath:
    """Return a float, or an array with a value for each path."""
    if type(value) is float and math.isfinite(value):
        return value
    if not isinstance(value, list | tuple) and not np.ndim(value):
        return real_number(name, value)
    if paths is None:
        raise ValueError(f"{name} must be one number here, not an array")
    array = real_array(name, value)
    if array.shape != (paths,):
        raise ValueError(
            f"{name} has shape {array.shape}; give one number, or one for each of the {paths} paths"
        )
    return array


def one_of(name: str, value: UserData, options: Collection[str]) -> str:
    """Return the argument if it is one of the options, or raise."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return value


def by_name(what: str, given: UserData, known: Collection[str]) -> dict[str, UserData]:
    """Return a mapping or labelled data as a dict by name. Its keys may be symbols or names."""
    if (items := labelled_items(given, known)) is None:
        raise TypeError(
            f"give each {what} by name, in a dict or a Series; got {type(given).__name__} "
            "without names"
        )
    named = {}
    for key, value in items:
        name = label_name(key)
        if name not in known:
            near = difflib.get_close_matches(name, known, 1)
            hint = f"Did you mean {near[0]!r}? " if near else ""
            raise ValueError(f"unknown {what} {name!r}. {hint}The model has: {list(known)!r:.2000}")
        if name in named:
            raise ValueError(f"{what} {name!r} is given twice. Keep one")
        named[name] = value
    return named


def seed_key(seed: UserData) -> int:
    """Return the seed as a signed 64-bit word. None draws a fresh one."""
    key = secrets.randbits(64) if seed is None else whole_number("seed", seed, 0, 2**64 - 1)
    return key - 2**64 if key >= 2**63 else key


def chosen_seed(seed: UserData) -> int:
    """Return the seed, or a fresh one to be reported: of 53 bits, which any JSON reader keeps."""
    return seed_key(secrets.randbits(53) if seed is None else seed) % 2**64


def empty_output(*shape: int) -> np.ndarray:
    """Return an empty array, or raise if it exceeds the machine's memory.

    np.empty would succeed, and the process be killed on writing.
    """
    size = 8 * math.prod(shape)
    if size > 2**28 and hasattr(os, "sysconf"):
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        if size > memory:
            raise ValueError(
                f"the output, of shape {shape}, needs {size / 2**30:,.0f} GiB of memory and this "
                f"machine has {memory / 2**30:,.0f}. Ask for fewer paths or times in one call"
            )
    return np.empty(shape)
