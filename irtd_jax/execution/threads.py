"""Keeping BLAS to one thread. More gain nothing on small products, spin while other work needs the
cores, and make the rounding depend on the machine. A large product is cut into fixed pieces.
"""

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

PIECES, SMALLEST_PIECE = 4, 2**23  # in multiplications, which far outlast the hand-over

_workers = ThreadPoolExecutor(min(PIECES, os.cpu_count() or 1), "irtd-product")
_lock = threading.Lock()
_limits: list[Any] = []  # one for each block that is open, in any thread, the oldest first


@functools.cache
def _libraries(with_scipy: bool) -> Any:
    """The BLAS libraries that are loaded. SciPy brings its own."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def product_in_pieces(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """``left @ right`` for matrices, on several cores, with the same bits on any number of them."""
    if np.may_share_memory(left, right):  # BLAS computes only half of a Gram matrix
        return left @ right
    result = np.empty((len(left), right.shape[1]), np.result_type(left, right))
    a, b, out = (
        (left, right, result) if len(left) >= right.shape[1] else (right.T, left.T, result.T)
    )

    def piece(rows: np.ndarray, place: np.ndarray) -> None:
        with np.errstate(all="ignore"):
            np.matmul(rows, b, out=place)

    count = min(PIECES, 2 + len(a) // 256)  # each piece reads all of the other matrix
    list(_workers.map(piece, np.array_split(a, count), np.array_split(out, count)))
    return result


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is the whole process's, so the last block to end lifts it."""
    with _lock:
        _limits.append(_libraries("scipy.linalg" in sys.modules).limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            _limits.pop().restore_original_limits()
