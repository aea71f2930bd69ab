"""A file that `generate` wrote in C or CUDA, built and called as its header says."""

import ctypes
import re
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

STRICT = ("-std=c11", "-Wall", "-Wextra", "-pedantic", "-Werror")


class Run(ctypes.Structure):
    _fields_ = [
        ("T", ctypes.c_double),
        ("steps", ctypes.c_int64),
        ("paths", ctypes.c_int64),
        ("seed", ctypes.c_uint64),
        ("x0", ctypes.c_void_p),
        ("save_at", ctypes.c_void_p),
        ("saves", ctypes.c_int64),
        ("t0", ctypes.c_double),
        ("first_path", ctypes.c_int64),
        ("first_step", ctypes.c_int64),
    ]


def _address(array: np.ndarray | None) -> ctypes.c_void_p:
    return ctypes.c_void_p(None if array is None else array.ctypes.data)


class CFile:
    """Each method returns the name of a status, such as "OK", and then its results."""

    def __init__(
        self, path: Path, command: Sequence[str] = ("cc", *STRICT, "-DNVSDE_PORTABLE")
    ) -> None:
        built = path.with_name(f"{path.name}.so")
        shared = ["-shared", *["-Xcompiler"] * (command[0] == "nvcc"), "-fPIC"]
        subprocess.run([*command, *shared, path, "-o", built, "-lm"], check=True)
        self.library, self.prefix = ctypes.CDLL(str(built)), path.stem
        lines = path.with_suffix(".h").read_text().splitlines()
        pairs = re.findall(rf"{self.prefix.upper()}_(\w+) = (-?\d+)", "\n".join(lines))
        self.constants = {name: int(value) for name, value in pairs}
        self.parameter_count = sum(x.startswith("    double ") and '// "' in x for x in lines) or 1
        self.packed_size = int(next(x for x in lines if "numbers[" in x).strip("double nmrs[];"))

    def function(self, name: str, returns: Any = ctypes.c_int) -> Any:
        function = self.library[f"{self.prefix}_{name}"]
        function.restype = returns
        return function

    def status(self, name: str, *arguments: Any) -> str:
        code = self.function(name)(*arguments)
        return [known for known, value in self.constants.items() if value == code][-1]

    def parameters(self, params: Mapping[Any, float] | None = None) -> Any:
        class Parameters(ctypes.Structure):
            _fields_ = [("values", ctypes.c_double * self.parameter_count)]

        given = ctypes.pointer(self.function("defaults", Parameters)())
        for name, value in (params or {}).items():
            if self.status("set", given, str(name).encode(), ctypes.c_double(value)) != "OK":
                raise KeyError(name)
        return given

    def bad_parameter(self, params: Mapping[Any, float] | None = None) -> str | None:
        name = self.function("bad_parameter", ctypes.c_char_p)(self.parameters(params))
        return name and name.decode()

    def _call(self, name: str, results: Sequence[Any], params: Any = None, **run: Any) -> str:
        lists = {k: run.pop(k, None) for k in ("x0", "save_at")}
        arrays = {k: np.array(x, float) for k, x in lists.items() if x is not None}
        pointers = {k: _address(x) for k, x in arrays.items()}
        own = Run(**run, **pointers, saves=len(arrays.get("save_at", ())))
        return self.status(name, self.parameters(params), ctypes.byref(own), *results)

    def _filled(self, name: str, shape: Sequence[int], **call: Any) -> tuple[str, np.ndarray]:
        out = np.full([max(size, 0) for size in shape], np.nan)
        return self._call(name, [_address(out), ctypes.c_size_t(out.size)], **call), out

    def simulate(self, T: float, steps: int, paths: int, **call: Any) -> tuple[str, np.ndarray]:
        times = [len(call["save_at"])] if call.get("save_at") is not None else []
        shape = [paths, *times, self.constants["VARIABLES"]]
        return self._filled("simulate", shape, T=T, steps=steps, paths=paths, **call)

    def sample(self, T: float, steps: int, paths: int, **call: Any) -> tuple[str, np.ndarray]:
        shape = [paths, self.constants["PAYOFFS"]]
        return self._filled("sample", shape, T=T, steps=steps, paths=paths, **call)

    def price(self, T: float, steps: int, paths: int, **call: Any) -> tuple[str, Any, Any]:
        mean, error = np.zeros((2, self.constants["PAYOFFS"]))
        results = [_address(mean), _address(error)]
        return self._call("price", results, T=T, steps=steps, paths=paths, **call), mean, error

    def step(
        self, x: Any, t: float, h: float, dW: Any, eta: Any, params: Any = None
    ) -> tuple[str, np.ndarray]:
        packed, (x, dW, eta) = (
            np.zeros(self.packed_size),
            (np.array(a, float) for a in (x, dW, eta)),
        )
        if (status := self.status("pack", self.parameters(params), _address(packed))) != "OK":
            return status, x
        second = _address(eta) if eta.ndim else ctypes.c_double(float(eta))
        times = ctypes.c_double(t), ctypes.c_double(h)
        return self.status("step", _address(packed), _address(x), *times, _address(dW), second), x
