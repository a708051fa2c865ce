"""Keeps NumPy's linear algebra from starting threads of its own inside ours."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """On small matrices BLAS threads only wait for each other, and on a busy machine they do so for minutes.

    It takes effect where threadpoolctl is installed, as it is with scikit-learn.
    """
    if not find_spec("threadpoolctl"):
        yield
        return
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1, user_api="blas"):
        yield
