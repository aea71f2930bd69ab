"""What runs a module's kernels. A module on another target is given a subclass."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..targets.cpu import cpu_target
from ..targets.target import Target
from .jit import Job, Kernel
from .threads import PathTask, TaskResult, over_paths


class Machine:
    """This processor, through Numba."""

    @property
    def target(self) -> Target:
        """The facts by which its kernels are laid out."""
        return cpu_target()

    def kernel(
        self, name: str, body: Callable[..., None], width: int, models: Sequence[Any]
    ) -> Callable[[Job], None]:
        """Return the kernel that `body` writes, for vectors of so many paths.

        The name must identify its code. Its job has a report for each of the models.
        """
        return Kernel(name, body, self.target)

    def over_paths(
        self,
        task: PathTask[TaskResult],
        paths: int,
        work: float,
        threads: int,
        open_ended: bool = False,
        done: Callable[[int], None] | None = None,
        arrays: Sequence[np.ndarray] = (),
    ) -> Sequence[TaskResult]:
        """Do as the function `over_paths`. Each task takes its paths' share of the `arrays`."""
        return over_paths(task, paths, work, threads, open_ended, done)
