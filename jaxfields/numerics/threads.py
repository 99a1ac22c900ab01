"""Keeping BLAS to one thread round the host's many small solves."""

import contextlib
import threading
from collections.abc import Iterator

import scipy.linalg  # noqa: F401  (it loads SciPy's own BLAS, so that the limit finds that too)
import threadpoolctl

_lock = threading.Lock()
_users: list[threadpoolctl.threadpool_limits | None] = []  # the first holds the limit


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """On matrices of a few hundred rows, BLAS threads spend most of their time waiting for each other.

    The limit holds for the whole process, so the last of several threads to leave is the one that lifts it.
    """
    with _lock:
        _users.append(None if _users else threadpoolctl.threadpool_limits(1, "blas"))
    try:
        yield
    finally:
        with _lock:
            if (limit := _users.pop()) is not None:
                limit.restore_original_limits()
