"""The one way in which hmtree compiles a function."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile with numba: cached, and free of the GIL so that threads run it side by side.

    Where the install is read-only, numba caches in the user's cache folder. Where that is
    read-only too, the function is compiled on each run. The cache watches only the function's own
    file: after changing a kernel that another module's kernels call, delete `__pycache__`.
    """
    compiled: Any = numba.njit(function, nogil=True, error_model="numpy")
    with suppress(RuntimeError):
        compiled.enable_caching()
    return cast(F, compiled)


def helper(function: F) -> F:
    """A part of a kernel. It is compiled once for all constant arguments, and with its caller."""
    jitable: Any = register_jitable
    return cast(F, jitable(error_model="numpy")(function))


def frozen(array: np.ndarray) -> np.ndarray:
    """A read-only view. Arrow's arrays are read-only, and numba compiles for each kind anew."""
    view = array.view()
    view.flags.writeable = False
    return view
