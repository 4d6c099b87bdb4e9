"""Writing Parquet files of plain numbers.

pyarrow takes some 40 ns for a row of memberships, which made it the costliest part of an ingest;
this takes a fifth of that. It writes one uncompressed page for each column of a row group, and
leaves any table with other types to pyarrow. Field numbers are those of `parquet.thrift`.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from hmtree.kernels import frozen
from hmtree.store.encodings import delta_pages, dictionary_pages
from hmtree.store.files import Draft
from hmtree.store.thrift import BINARY, I32, I64, LIST, STRUCT, list_of, struct_of, varint

# Small enough that one halo is found in a few milliseconds, large enough for short footers.
ROW_GROUP = 65536
_PLAIN, _RLE, _DELTA, _DICTIONARY = 0, 3, 5, 8
_TYPES = {pa.bool_(): 0, pa.int32(): 1, pa.int64(): 2, pa.float32(): 4, pa.float64(): 5}
# Beside the integers, the columns whose ranges let a query skip row groups.
_FILTERED_ON = (b"redshift", b"mass", b"x", b"y", b"z", b"ra", b"dec", b"comoving_distance")
_VALUES_AT_ONCE = 2**20


class _Column(NamedTuple):
    name: bytes
    kind: int
    values: np.ndarray
    is_valid: np.ndarray | None


class _Page(NamedTuple):
    """The values of a column in a row group, without its NULLs."""

    encoding: int
    body: np.ndarray
    dictionary: np.ndarray | None = None
    bounds: np.ndarray | None = None


@dataclass
class _Content:
    """Pages that will be written in one call, and the place in the file at which they end."""

    end: int
    pieces: list[bytes | memoryview] = field(default_factory=list)

    def add_page(self, kind: int, header: bytes, levels: bytes, body: np.ndarray) -> None:
        size = len(levels) + body.nbytes
        written = varint(2 * size)
        head = b"\x15%c\x15%b\x15%b%b\0" % (2 * kind, written, written, header)
        self.pieces += head, levels, body.data
        self.end += len(head) + size


def write_parquet(draft: Draft, table: pa.Table, row_group: int) -> None:
    """Write a table. Deltas and dictionaries do the work of compression at far less cost."""
    if not all(kind in _TYPES for kind in table.schema.types):
        with pa.PythonFile(draft, "w") as sink:
            pq.write_table(table, sink, row_group_size=row_group, store_schema=False)
        return
    columns = [_column(name, table[name]) for name in table.column_names]
    draft.write(b"PAR1")
    groups, band = [], row_group * max(1, _VALUES_AT_ONCE // len(columns) // row_group)
    for first in range(0, len(table), band):
        last = min(first + band, len(table))
        groups += _write_groups(draft, columns, np.append(np.arange(first, last, row_group), last))
    schema = [struct_of((4, BINARY, b"schema"), (5, I32, len(columns)))]
    schema += [
        struct_of((1, I32, c.kind), (3, I32, int(c.is_valid is not None)), (4, BINARY, c.name))
        for c in columns
    ]
    footer = struct_of(
        (1, I32, 2),
        (2, LIST, list_of(STRUCT, schema)),
        (3, I64, len(table)),
        (4, LIST, list_of(STRUCT, groups)),
        (6, BINARY, b"hmtree"),
        (7, LIST, list_of(STRUCT, [struct_of((1, STRUCT, struct_of()))] * len(columns))),
    )
    draft.write(footer + struct.pack("<I", len(footer)) + b"PAR1")


def _column(name: str, column: pa.ChunkedArray) -> _Column:
    is_valid = None
    if column.null_count:
        is_valid = column.is_valid().to_numpy()
        column = column.fill_null(pa.scalar(0).cast(column.type))
    return _Column(name.encode(), _TYPES[column.type], column.to_numpy(), is_valid)


def _write_groups(draft: Draft, columns: list[_Column], starts: np.ndarray) -> list[bytes]:
    """Write the row groups between these rows, and give their entries for the footer."""
    pages = [_pages(column, starts) for column in columns]
    content, groups, rows = _Content(draft.size), [], starts.tolist()
    for k, group in enumerate(zip(*pages, strict=True)):
        span, before = slice(rows[k], rows[k + 1]), content.end
        pairs = zip(columns, group, strict=True)
        chunks = list_of(STRUCT, [_add_chunk(content, *pair, span) for pair in pairs])
        sizes = (2, I64, content.end - before), (3, I64, span.stop - span.start)
        groups.append(struct_of((1, LIST, chunks), *sizes))
    draft.write(b"".join(content.pieces))
    return groups


def _pages(column: _Column, starts: np.ndarray) -> Iterator[_Page]:
    values, rows = column.values[starts[0] : starts[-1]], starts - starts[0]
    if column.is_valid is not None:
        is_valid = column.is_valid[starts[0] : starts[-1]]
        counts = [np.count_nonzero(piece) for piece in _cut(is_valid, rows[1:])]
        values, rows = values[is_valid], np.cumsum([0, *counts])
    pieces = _cut(values, rows[1:])
    if values.dtype == bool:
        return (_Page(_PLAIN, np.packbits(piece, bitorder="little")) for piece in pieces)
    bits = frozen(values.view(f"i{values.itemsize}"))
    if values.dtype.kind == "i":
        out, pages = delta_pages(bits, rows)
        made = zip(pieces, _cut(out, pages[:, 0]), pages[:, 1:], strict=True)
        return (
            _Page(_DELTA, body, None, bounds.astype(values.dtype))
            if len(piece)
            else _Page(_PLAIN, piece)
            for piece, body, bounds in made
        )
    out, keys, pages = dictionary_pages(bits, rows)
    bodies, dictionaries = (
        _cut(out, pages[:, 0]),
        _cut(keys.view(values.dtype), pages[:, 1]),
    )
    return (
        _Page(_DICTIONARY, body, dictionary, _bounds(column, dictionary))
        if len(dictionary)
        else _Page(_PLAIN, piece, None, _bounds(column, piece))
        for piece, body, dictionary in zip(pieces, bodies, dictionaries, strict=True)
    )


def _cut(values: np.ndarray, ends: np.ndarray) -> list[np.ndarray]:
    return [values[start:end] for start, end in pairwise([0, *ends.tolist()])]


def _bounds(column: _Column, values: np.ndarray) -> np.ndarray | None:
    if not len(values) or column.name not in _FILTERED_ON:
        return None
    bounds = np.array([values.min(), values.max()])
    return bounds if bounds[0] <= bounds[1] else None  # not if there is a NaN


def _add_chunk(content: _Content, column: _Column, page: _Page, rows: slice) -> bytes:
    """Add a column's pages for a row group, and give their entry for the footer."""
    count, levels, n_nulls, start = rows.stop - rows.start, b"", 0, content.end
    if column.is_valid is not None:
        n_nulls = count - int(np.count_nonzero(column.is_valid[rows]))
        packed = np.packbits(column.is_valid[rows], bitorder="little").tobytes()
        levels = varint(len(packed) << 1 | 1) + packed
        levels = struct.pack("<I", len(levels)) + levels
    if page.dictionary is not None:
        header = struct_of((1, I32, len(page.dictionary)), (2, I32, _PLAIN))
        content.add_page(2, b"\x4c" + header, b"", page.dictionary)
    data_start = content.end
    before_sizes, header = _constant_fields(column.name, column.kind, page.encoding, count)
    content.add_page(0, header, levels, page.body)
    size, bounds = varint(2 * (content.end - start)), b""
    if page.bounds is not None:
        both, width = page.bounds.tobytes(), page.bounds.itemsize
        bounds = b"\x28%c%b\x18%c%b" % (width, both[width:], width, both[:width])
    dictionary = b"\x3c" if page.dictionary is None else b"\x26%b\x1c" % varint(2 * start)
    # `struct_of` is slow for so many. A field starts with its step from the last and its type:
    # here 6 and 7, the sizes; 9 and 11, the pages' places; and 12, with the NULLs and the bounds.
    return b"%b\x16%b\x16%b\x26%b%b\x36%b%b\0\0\0" % (
        before_sizes,
        size,
        size,
        varint(2 * data_start),
        dictionary,
        varint(2 * n_nulls),
        bounds,
    )


@lru_cache(maxsize=1024)
def _constant_fields(name: bytes, kind: int, encoding: int, count: int) -> tuple[bytes, bytes]:
    """A column chunk's entry as far as its sizes, and the last field of its data page's header."""
    used = [_RLE, _PLAIN, encoding] if encoding == _DICTIONARY else [_RLE, encoding]
    metadata = struct_of(
        (1, I32, kind),
        (2, LIST, list_of(I32, [varint(2 * number) for number in used])),
        (3, LIST, list_of(BINARY, [varint(len(name)) + name])),
        (4, I32, 0),
        (5, I64, count),
    )
    header = struct_of((1, I32, count), (2, I32, encoding), (3, I32, _RLE), (4, I32, _RLE))
    return struct_of((2, I64, 0), (3, STRUCT, metadata))[:-2], b"\x2c" + header
