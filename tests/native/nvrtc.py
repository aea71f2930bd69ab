"""Compiling CUDA for an H100 with NVIDIA's NVRTC, which needs no GPU."""

import re
from typing import NamedTuple

import pytest
from nvsde.native.machines.gpu import NVRTC_OPTIONS


class Resources(NamedTuple):
    registers: int
    spilled_bytes: int
    warnings: list[str]


def compiled_for_sm90(source):
    nvrtc = pytest.importorskip("cuda.bindings.nvrtc", reason="NVRTC is for Linux and Windows")
    options = [x.encode() for x in (*NVRTC_OPTIONS, "-arch=sm_90", "--ptxas-options=-v")]
    _, program = nvrtc.nvrtcCreateProgram(source.encode(), b"kernel.cu", 0, [], [])
    [status] = nvrtc.nvrtcCompileProgram(program, len(options), options)
    nvrtc.nvrtcGetProgramLog(program, raw := b" " * nvrtc.nvrtcGetProgramLogSize(program)[1])
    nvrtc.nvrtcDestroyProgram(program)
    log = raw.decode()
    assert status == nvrtc.nvrtcResult.NVRTC_SUCCESS, log
    spills = re.findall(r"(\d+) bytes spill", log)
    assert spills, log
    registers = int(re.search(r"Used (\d+) registers", log)[1])
    return Resources(registers, sum(map(int, spills)), re.findall(r".*warning.*", log))
