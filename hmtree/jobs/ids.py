"""Halo IDs in arrays, which cannot hold NULL."""

import numpy as np
import pyarrow as pa

NONE = -1


def ids_of(column: pa.ChunkedArray) -> np.ndarray:
    """A column of halo IDs as an array, with `NONE` for NULL."""
    return (column.fill_null(NONE) if column.null_count else column).to_numpy()


def or_null(ids: np.ndarray) -> pa.Array:
    """The inverse of `ids_of`."""
    buffers = np.packbits(ids != NONE, bitorder="little"), np.ascontiguousarray(ids, np.int64)
    return pa.Array.from_buffers(pa.int64(), len(ids), list(map(pa.py_buffer, buffers)))
