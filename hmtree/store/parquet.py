"""Writing Parquet files of plain numbers.

pyarrow takes some 40 ns for a row of memberships, which made it the costliest part of an ingest;
this takes a fifth of that, and holds the GIL only between bands of row groups. It leaves any table
with other types to pyarrow. Field numbers are those of `parquet.thrift`.
"""

import struct

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from hmtree.kernels import helper, kernel
from hmtree.store import pages
from hmtree.store.bits import Int
from hmtree.store.files import Draft
from hmtree.store.pages import COLUMN, DICTIONARY, PLAIN, RLE, Chunk, put_pages, room_for
from hmtree.store.thrift import (
    BINARY,
    I32,
    I64,
    ITEM,
    STRUCT,
    Out,
    close_structs,
    new_out,
    open_list,
    open_struct,
    put_binary,
    put_int,
)

# Small enough that one halo is found in a few milliseconds, large enough for short footers.
ROW_GROUP = 65536
_TYPES = {
    pa.bool_(): pages.BOOLEAN,
    pa.int32(): pages.INT32,
    pa.int64(): pages.INT64,
    pa.float32(): pages.FLOAT,
    pa.float64(): pages.DOUBLE,
}
# Beside the integers, the columns whose ranges let a query skip row groups.
_FILTERED_ON = ("redshift", "mass", "x", "y", "z", "ra", "dec", "comoving_distance")
_VALUES_AT_ONCE = 2**20
_ENTRY_BYTES = 160  # the most that the footer takes for a column in a row group, without its name
# Texts in UTF-8, one after another, and the place at which each starts and the last ends.
_Texts = tuple[np.ndarray, np.ndarray]
_SCHEMA, _CREATOR = -2, -1  # among the texts, after the columns' names


def write_parquet(draft: Draft, table: pa.Table, row_group: int) -> None:
    """Write a table. Deltas and dictionaries do the work of compression at far less cost."""
    if not all(kind in _TYPES for kind in table.schema.types):
        with pa.PythonFile(draft, "w") as sink:
            pq.write_table(table, sink, row_group_size=row_group, store_schema=False)
        return
    arrays = [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns]
    columns = np.array(list(map(_described, table.column_names, arrays)), COLUMN)
    names = [name.encode() for name in (*table.column_names, "schema", "hmtree")]
    texts = np.frombuffer(bytearray().join(names), np.uint8), np.cumsum([0, *map(len, names)])
    footer = _open_footer(columns, texts, len(table), -(-len(table) // row_group))
    draft.write(b"PAR1")
    band = row_group * max(1, _VALUES_AT_ONCE // len(columns) // row_group)
    for first in range(0, len(table), band):
        last = min(first + band, len(table))
        draft.write(_row_groups(columns, texts, first, last, row_group, draft.size, footer).data)
    content = _close_footer(footer, texts, len(columns)).tobytes()
    draft.write(content + struct.pack("<I", len(content)) + b"PAR1")


def _described(name: str, array: pa.Array) -> tuple[int, ...]:
    validity, values = (buffer.address if buffer else 0 for buffer in array.buffers())
    validity = validity if array.null_count else 0
    return _TYPES[array.type], values, validity, array.offset, name in _FILTERED_ON


@helper
def _text(texts: _Texts, k: int) -> np.ndarray:
    return texts[0][texts[1][:-1][k] : texts[1][1:][k]]


@kernel
def _open_footer(columns: np.ndarray, texts: _Texts, rows: int, n_groups: int) -> Out:
    """The footer as far as its row groups, with room for the rest."""
    footer = new_out((n_groups + 2) * (len(texts[0]) + _ENTRY_BYTES * len(columns)))
    open_struct(footer, ITEM)
    put_int(footer, 1, I32, 2)
    open_list(footer, 2, STRUCT, 1 + len(columns))
    open_struct(footer, ITEM)
    put_binary(footer, 4, _text(texts, _SCHEMA))
    put_int(footer, 5, I32, len(columns))
    close_structs(footer, 1)
    for k in range(len(columns)):
        open_struct(footer, ITEM)
        put_int(footer, 1, I32, columns[k]["kind"])
        put_int(footer, 3, I32, np.int64(columns[k]["validity"] != 0))
        put_binary(footer, 4, _text(texts, k))
        close_structs(footer, 1)
    put_int(footer, 3, I64, rows)
    open_list(footer, 4, STRUCT, n_groups)
    return footer


@kernel
def _close_footer(footer: Out, texts: _Texts, n_columns: int) -> np.ndarray:
    put_binary(footer, 6, _text(texts, _CREATOR))
    open_list(footer, 7, STRUCT, n_columns)
    for _ in range(n_columns):  # each is ordered as its type is
        open_struct(footer, ITEM)
        open_struct(footer, 1)
        close_structs(footer, 2)
    close_structs(footer, 1)
    return footer[0][: footer[1][0]]


@kernel
def _row_groups(
    columns: np.ndarray, texts: _Texts, first: int, last: int, size: int, place: int, footer: Out
) -> np.ndarray:
    """The row groups of these rows, for this place in the file. They are added to the footer."""
    out = new_out(len(columns) * room_for(min(size, last - first)) * -((first - last) // size))
    for start in range(first, last, size):
        rows, before = min(size, last - start), out[1][0]
        open_struct(footer, ITEM)
        open_list(footer, 1, STRUCT, len(columns))
        for k in range(len(columns)):
            at = out[1][0]
            chunk = put_pages(out, columns[k], start, rows)
            places = place + at, place + chunk.data_start, place + out[1][0]
            _put_entry(footer, _text(texts, k), columns[k]["kind"], rows, chunk, places)
        put_int(footer, 2, I64, out[1][0] - before)
        put_int(footer, 3, I64, rows)
        close_structs(footer, 1)
    return out[0][: out[1][0]]


@helper
def _put_entry(
    footer: Out, name: np.ndarray, kind: int, rows: Int, chunk: Chunk, places: tuple[int, ...]
) -> None:
    """Describe a column's pages, given where they start, where the data does, and their end."""
    start, data_start, end = places
    has_dictionary, width = chunk.encoding == DICTIONARY, len(chunk.bounds) // 2
    open_struct(footer, ITEM)
    put_int(footer, 2, I64, 0)
    open_struct(footer, 3)
    put_int(footer, 1, I32, kind)
    open_list(footer, 2, I32, 2 + has_dictionary)
    put_int(footer, ITEM, I32, RLE)
    if has_dictionary:
        put_int(footer, ITEM, I32, PLAIN)
    put_int(footer, ITEM, I32, chunk.encoding)
    open_list(footer, 3, BINARY, 1)
    put_binary(footer, ITEM, name)
    put_int(footer, 4, I32, 0)
    put_int(footer, 5, I64, rows)
    put_int(footer, 6, I64, end - start)
    put_int(footer, 7, I64, end - start)
    put_int(footer, 9, I64, data_start)
    if has_dictionary:
        put_int(footer, 11, I64, start)
    open_struct(footer, 12)
    put_int(footer, 3, I64, chunk.n_nulls)
    if width:
        put_binary(footer, 5, chunk.bounds[width:])
        put_binary(footer, 6, chunk.bounds[:width])
    close_structs(footer, 3)
