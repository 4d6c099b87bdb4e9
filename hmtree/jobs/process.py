"""Settings of the process that make a job faster, and keep its memory within the budget."""

import ctypes
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.abc import MetaPathFinder

import psutil
import pyarrow as pa

_libc = ctypes.CDLL(None)
_IS_GLIBC = hasattr(_libc, "gnu_get_libc_version")
_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8
_USUAL_MMAP_MAX, _USUAL_TRIM, _USUAL_POOL = 2**16, 2**17, pa.default_memory_pool()
_process = cache(psutil.Process)


def reuse_freed_memory() -> None:
    """Have numpy and Arrow share one heap that keeps what is freed, until `release_memory`.

    Otherwise each large array is mapped afresh, and page faults take a fifth of a job's time.
    This cannot be undone, so only the command line does it.
    """
    if _IS_GLIBC:
        _libc.mallopt(_M_ARENA_MAX, 1)
    keep_freed_memory()


def keep_freed_memory() -> None:
    """The part of `reuse_freed_memory` that can be undone in a Dask worker."""
    if _IS_GLIBC:
        _libc.mallopt(_M_MMAP_MAX, 0)
        _libc.mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)
        pa.set_memory_pool(pa.system_memory_pool())


def stop_keeping_freed_memory() -> None:
    """Leave a Dask worker as its nanny started it, which sets the threshold in the environment."""
    if _IS_GLIBC:
        threshold = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
        _libc.mallopt(_M_MMAP_MAX, _USUAL_MMAP_MAX)
        _libc.mallopt(_M_TRIM_THRESHOLD, int(threshold) if threshold.isdigit() else _USUAL_TRIM)
        pa.set_memory_pool(_USUAL_POOL)
        release_memory(beyond=0)


def release_memory(beyond: int) -> None:
    """Give freed memory back, if the process holds more than this.

    It lies in holes that may fit nothing, and DuckDB has an allocator of its own.
    """
    if _process(os.getpid()).memory_info().rss > beyond:
        pa.default_memory_pool().release_unused()
        if _IS_GLIBC:
            _libc.malloc_trim(0)


@contextmanager
def seldom_collecting() -> Iterator[None]:
    """Keep the garbage collector, which holds the GIL, from going over and over the imports."""
    thresholds = gc.get_threshold()
    gc.set_threshold(200_000)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


@contextmanager
def hiding_idle_packages() -> Iterator[None]:
    """Save the half second in which pyarrow imports pandas, and numba SciPy's linear algebra.

    No job uses either. The two remember what they found, so only the command line does this.
    """
    sys.meta_path.insert(0, finder := _Hiding())
    try:
        yield
    finally:
        sys.meta_path.remove(finder)


class _Hiding(MetaPathFinder):
    def find_spec(self, name: str, *_: object, **__: object) -> None:
        if name in ("pandas", "scipy.linalg"):
            raise ModuleNotFoundError(f"{name} is hidden during a job", name=name)
