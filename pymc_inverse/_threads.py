"""Keep BLAS to one thread: on small matrices, more cost more than they gain."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401 (loads SciPy's BLAS, which need not be NumPy's)
from threadpoolctl import ThreadpoolController


def one_blas_thread() -> AbstractContextManager[Any]:
    return _libraries().limit(limits=1)


@cache
def _libraries() -> ThreadpoolController:
    """Finding them takes milliseconds, which `threadpool_limits` would spend on every call."""
    return ThreadpoolController().select(user_api="blas")
