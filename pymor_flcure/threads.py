"""How many threads to use."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

# Held by the one call that has limited BLAS, which notes whether the user's own limit allowed more threads.
_limiting = threading.Lock()
_was_parallel = False


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api='blas')


def second_thread_allowed() -> bool:
    """Follow the user's limit on BLAS threads, not our own."""
    return _was_parallel if _limiting.locked() else _is_parallel()


def _is_parallel() -> bool:
    return (os.cpu_count() or 1) > 1 and all(pool['num_threads'] > 1 for pool in _blas().info())


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep OpenBLAS to one thread.

    NumPy and SciPy each bring a thread pool. When short calls alternate between them, the idle threads of one hold
    up the other, and the work takes two or three times as long as on a single thread.
    """
    global _was_parallel
    # The limit is for the whole process, and only the thread that set it may lift it. So nested and overlapping calls
    # leave it alone.
    if not _limiting.acquire(blocking=False):
        yield
        return
    try:
        _was_parallel = _is_parallel()
        with _blas().select(internal_api='openblas').limit(limits=1):
            yield
    finally:
        _limiting.release()
