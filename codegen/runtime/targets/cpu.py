"""The processor that Numba compiles for, as a `Target`."""

from __future__ import annotations

import contextlib
import re
import warnings
from functools import cache

import numba
from llvmlite import binding

from .target import Target

JIT_DISABLED = (
    "NUMBA_DISABLE_JIT is set, but this model's code is written as vector instructions and has no "
    "plain Python form. Unset it for the process that simulates"
)
PATH_LANES = 16  # enough to hide the latency of a sum; with 8, a link took half as long again


@cache
def processor() -> tuple[str, str]:
    """Return its name and features: the host's, unless Numba's settings name others."""
    name, features = (getattr(numba.config, key, None) for key in ("CPU_NAME", "CPU_FEATURES"))
    if features is None:
        with contextlib.suppress(RuntimeError):  # LLVM cannot list them on every system
            features = binding.get_host_cpu_features().flatten()
        if not getattr(numba.config, "ENABLE_AVX", True):
            features = (features or "").replace("+avx", "-avx")
    return binding.get_host_cpu_name() if name is None else name, features or ""


@cache
def cpu_target() -> Target:
    """Return the facts of that processor."""
    has_fma = True
    with contextlib.suppress(Exception):  # a change in llvmlite must not stop a run for a hint
        has_fma = _has_fma()
    return Target(
        register_lanes=8 if "+avx512f" in processor()[1] else 4,
        short_steps=(400, 1500),
        has_fma=has_fma,
        counters_ahead=16,  # so that a lone path's noise is drawn in full vectors too
        inlined_uses=24,  # LLVM takes minutes on a thousand copies
        stack_bytes=2**17,  # a thread may have only 1 MB, and spilled registers need most of that
        spill_bytes=2**19,  # the rest of a step near the size limit spills 0.3 MB
        alignment=64,  # a cache line
        path_lanes=PATH_LANES,
    )


def _has_fma() -> bool:
    """Whether it fuses multiply-adds. A name can imply that, so LLVM may have to compile one."""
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
    """Warn, once, if the processor has no fused multiply-add."""
    if not cpu_target().has_fma:
        warnings.warn(
            f"Numba compiles for the processor {processor()[0]!r} without fused multiply-add "
            "(FMA). Results are the same, but take 10 to several hundred times as long. Unset "
            "NUMBA_CPU_NAME and NUMBA_CPU_FEATURES; in a virtual machine or an emulator, expose "
            "the host's processor or use a native Python",
            stacklevel=2,
        )
