"""The processor that Numba compiles for, and whether kernels can run well on it."""

from __future__ import annotations

import contextlib
import re
import warnings
from functools import cache

import numba
from llvmlite import binding

WIDEST = 32  # callers cut their paths into multiples of this

JIT_DISABLED = (
    "NUMBA_DISABLE_JIT is set, but this model's code is written as vector instructions and has no "
    "plain Python form. Unset it for the process that simulates"
)


@cache
def processor() -> tuple[str, str]:
    """Its name and features: the host's, unless Numba's settings name others."""
    name, features = (getattr(numba.config, key, None) for key in ("CPU_NAME", "CPU_FEATURES"))
    if features is None:
        with contextlib.suppress(RuntimeError):  # LLVM cannot list them on every system
            features = binding.get_host_cpu_features().flatten()
        if not getattr(numba.config, "ENABLE_AVX", True):
            features = (features or "").replace("+avx", "-avx")
    return binding.get_host_cpu_name() if name is None else name, features or ""


def best_width(operations: int, registers: int = 0) -> int:
    """Paths per vector: several registers' worth hides latency, until the code grows too long.

    A step that is known to need more `registers` than its length suggests gets those.
    """
    register = 8 if "+avx512f" in processor()[1] else 4
    usual = 4 if operations <= 400 else 2 if operations <= 1500 else 1
    return min(register * max(usual, registers), WIDEST)


def _has_fma() -> bool:
    """A name can imply features, so unless they list it, see what LLVM makes of one."""
    name, features = processor()
    if "+fma" in features.split(","):
        return True
    binding.initialize_native_target()  # Numba has not, before its first function
    binding.initialize_native_asmprinter()
    module = binding.parse_assembly(
        "declare double @llvm.fma.f64(double, double, double) define double @f(double %x) {"
        "%y = call double @llvm.fma.f64(double %x, double %x, double %x) ret double %y }"
    )
    target = binding.Target.from_triple(binding.get_process_triple())
    code = target.create_target_machine(cpu=name, features=features).emit_assembly(module)
    return not re.search(r"\b_?fma\b", code)  # a call of the C library


@cache
def warn_without_fma() -> None:
    lacks_fma = False
    with contextlib.suppress(Exception):  # a change in llvmlite must not stop a run for a hint
        lacks_fma = not _has_fma()
    if lacks_fma:
        warnings.warn(
            f"Numba compiles for the processor {processor()[0]!r} without fused multiply-add "
            "(FMA). Results are the same, but take 10 to several hundred times as long. Unset "
            "NUMBA_CPU_NAME and NUMBA_CPU_FEATURES; in a virtual machine or an emulator, expose "
            "the host's processor or use a native Python",
            stacklevel=2,
        )
