"""A generated module on another target: the same model's code, with another `Machine`."""

from types import ModuleType
from typing import Any

from ..emit.cache import cached_module
from ..runtime.data.arguments import one_of
from ..runtime.host.machine import Machine

TARGETS = ("cpu", "c", "cuda")
_OWN_MACHINE = "\n_MACHINE = Machine()\n"


def machine_for(target: Any) -> Machine:
    """The machine of a target. It raises an error that says what is missing, if that cannot run."""
    if one_of("target", target, TARGETS) == "c":  # imported here, so that Numba does not wait
        from .machines.compiler import CMachine

        return CMachine()
    if target == "cuda":
        from .machines.gpu import GpuMachine

        return GpuMachine()
    return Machine()


def on_target(module: ModuleType, target: str) -> ModuleType:
    """A module from the cache, as one whose kernels run on this target."""
    if target == "cpu":
        return module
    return cached_module(f"{module.__name__} {target}", lambda: retargeted(module._source, target))


def retargeted(source: str, target: str) -> str:
    """A module's source for a target. It imports the runtime, which the back ends must share."""
    from ..emit.frame import without_runtime
    from .text.naming import NAMING_IMPORTS, with_naming

    machine = [NAMING_IMPORTS, f"from {__name__} import machine_for as _machine_for"]
    machine.append(f"_MACHINE = _machine_for({target!r})")
    before, _, after = with_naming(without_runtime(source)).rpartition(_OWN_MACHINE)
    return "\n".join([before, *machine, after])
