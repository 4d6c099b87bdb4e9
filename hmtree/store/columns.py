"""Reading whole columns of the store's files, for a job."""

import mmap
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from hmtree.kernels import kernel
from hmtree.store.layout import DATA, ROWS, START, get_floats, get_integers, layout_of


def read_columns(path: Path, names: Sequence[str]) -> pa.Table:
    """These columns, or else all. pyarrow reads any that are not numbers without NULLs."""
    layout, found = layout_of(path), {}
    if not names and len(layout.types) == layout.n_columns:
        names = list(layout.types)
    if not names or not layout.types.keys() >= set(names):
        with pq.ParquetFile(path, pre_buffer=False) as file:
            others = [name for name in names if name not in layout.types]
            table = file.read(others or None, use_threads=False)
        found = dict(zip(table.column_names, table.columns, strict=True))
    if ours := [name for name in names if name not in found]:
        with path.open("rb", buffering=0) as plain:
            mapped = mmap.mmap(plain.fileno(), 0, access=mmap.ACCESS_READ)
        for name in ours:
            chunks = layout.chunks[name]
            found[name] = values = np.empty(chunks[:, ROWS].sum(), layout.types[name])
            bits, is_float = values.view(f"i{values.itemsize}"), values.dtype.kind == "f"
            _decode(np.frombuffer(mapped, np.uint8), chunks, is_float, bits)
    return pa.table({name: found[name] for name in names or found})


@kernel
def _decode(content: np.ndarray, chunks: np.ndarray, is_float: bool, out: np.ndarray) -> None:
    at = 0
    for chunk in chunks:
        rows, at = out[at : at + chunk[ROWS]], at + chunk[ROWS]
        if is_float:
            get_floats(content, chunk[DATA], chunk[START], 0, rows)
        else:
            get_integers(content, chunk[DATA], rows)
