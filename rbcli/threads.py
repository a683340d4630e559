"""NumPy, SciPy and torch each keep a pool of spinning threads. Small work is faster without."""

from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits


@contextmanager
def one_thread() -> Iterator[None]:
    with threadpool_limits(1, user_api="blas"):
        yield
