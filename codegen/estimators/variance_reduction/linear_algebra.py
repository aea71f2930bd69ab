"""Linear algebra for the fits, with BLAS held to one thread."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

_KEPT_BITS = 20  # of a fitted weight: LAPACKs differ only in later ones, and no gain rests on those
_turn = threading.RLock()

if hasattr(os, "register_at_fork"):  # or a child could inherit the lock and the limit for good
    os.register_at_fork(
        before=_turn.acquire, after_in_parent=_turn.release, after_in_child=_turn.release
    )


@contextmanager
def one_thread() -> Iterator[None]:
    """Run the block's BLAS on one thread: on a busy machine, more take 50 times as long.

    Callers take turns, which is brief as their matrices are small. The limit may be the whole
    process's, so one that entered during another's turn would find 1, and restore that.
    """
    with _turn, _controller().limit(limits=1, user_api="blas"):
        yield


@cache
def _controller() -> Any:
    return ThreadpoolController()


def regression(regressors: np.ndarray, payoffs: np.ndarray, ridge: float) -> np.ndarray:
    """Ridge weights, (payoff, regressor), rounded so that every LAPACK gives the same."""
    with one_thread():
        gram = regressors @ regressors.T
        gram += ridge * gram.diagonal().mean() * np.eye(len(gram))
        weights = np.linalg.solve(gram, regressors @ (payoffs.T - payoffs.mean(1))).T
    return rounded(weights)


def rounded(weights: np.ndarray) -> np.ndarray:
    """Rows of weights, without the last bits in which LAPACKs differ."""
    unit = 2.0 ** (np.frexp(abs(weights).max(1, keepdims=True))[1] - _KEPT_BITS)
    return np.asarray(np.round(weights / unit) * unit)
