"""The pages of one column in one row group: uncompressed, and one of each kind.

Field numbers are those of `parquet.thrift`.
"""

from typing import NamedTuple

import numba
import numpy as np

from hmtree.intrinsics import pointer_to, put_word
from hmtree.kernels import helper
from hmtree.store.bits import Int, put_varint
from hmtree.store.encodings import MAX_DICTIONARY, index_values, put_deltas, put_indices
from hmtree.store.thrift import I32, ITEM, Out, close_structs, open_struct, put_bytes, put_int

BOOLEAN, INT32, INT64, FLOAT, DOUBLE = 0, 1, 2, 4, 5
PLAIN, RLE, DELTA, DICTIONARY = 0, 3, 5, 8
# An Arrow array, by the addresses of its buffers. `validity` is 0 if it has no NULL.
COLUMN = np.dtype(
    [(name, np.int64) for name in ("kind", "values", "validity", "offset", "is_filtered_on")]
)
_DATA_PAGE, _DICTIONARY_PAGE = 0, 2


class Chunk(NamedTuple):
    """What the footer says of a column's pages. `bounds` are the least value and the greatest."""

    encoding: int
    data_start: int
    n_nulls: int
    bounds: np.ndarray


@helper
def room_for(rows: Int) -> Int:
    """The most bytes that so many rows of a column take, with what the encoders spoil."""
    return 10 * rows + 2048


@helper
def put_pages(out: Out, column: np.void, first: int, rows: int) -> Chunk:
    """Append a column's pages for these rows."""
    kind, start = column["kind"], column["offset"] + first
    width = 8 if kind in (INT64, DOUBLE) else 4
    values = _widened(column["values"], start, rows, 0 if kind == BOOLEAN else width)
    body = np.empty(room_for(rows), np.uint8)
    at: Int = np.int64(0)
    if column["validity"]:
        is_valid = _widened(column["validity"], start, rows, 0)
        at = _put_bits(body, put_varint(body, np.int64(4), (rows + 7) // 8 << 1 | 1), is_valid)
        for k in range(4):
            body[k] = (at - 4) >> 8 * k
        values = _present(values, is_valid)
    encoding, bounds, is_bounded = PLAIN, np.empty(2, np.int64), False
    if kind == BOOLEAN:
        at = _put_bits(body, at, values)
    elif len(values) and kind in (INT32, INT64):
        at, bounds[0], bounds[1] = put_deltas(body, at, values, width)
        encoding, is_bounded = DELTA, True
    elif len(values):
        keys, indices = np.empty(MAX_DICTIONARY, np.int64), np.empty(len(values) + 64, np.int64)
        count = index_values(values, keys, indices)
        if count:
            _put_page(out, _DICTIONARY_PAGE, count, PLAIN, _plain(keys[:count], width))
            at, encoding = put_indices(body, at, indices, len(values), count), DICTIONARY
        else:
            at = _put_plain(body, at, values, width)
        if column["is_filtered_on"]:
            is_bounded = _bound(keys[:count] if count else values, width, bounds)
    data_start = out[1][0]
    _put_page(out, _DATA_PAGE, rows, encoding, body[:at])
    return Chunk(encoding, data_start, rows - len(values), _plain(bounds[: 2 * is_bounded], width))


@helper
def _put_page(out: Out, kind: int, count: Int, encoding: int, body: np.ndarray) -> None:
    open_struct(out, ITEM)
    put_int(out, 1, I32, kind)
    put_int(out, 2, I32, len(body))
    put_int(out, 3, I32, len(body))
    open_struct(out, 5 if kind == _DATA_PAGE else 7)
    put_int(out, 1, I32, count)
    put_int(out, 2, I32, encoding)
    if kind == _DATA_PAGE:
        put_int(out, 3, I32, RLE)
        put_int(out, 4, I32, RLE)
    close_structs(out, 2)
    put_bytes(out, body)


@helper
def _widened(address: Int, start: int, rows: int, width: int) -> np.ndarray:
    """Rows of a buffer as int64, so that one kind is compiled. A width of 0 is for a bitmap."""
    if width == 8:
        return numba.carray(pointer_to(address + 8 * start), rows, np.int64)
    values = np.empty(rows, np.int64)
    if width:
        narrow = numba.carray(pointer_to(address + 4 * start), rows, np.int32)
        for i in range(rows):
            values[i] = narrow[i]
    else:
        packed = numba.carray(pointer_to(address), (start + rows + 7) // 8, np.uint8)
        for i in range(rows):
            values[i] = packed[np.uint64((start + i) >> 3)] >> ((start + i) & 7) & 1
    return values


@helper
def _present(values: np.ndarray, is_valid: np.ndarray) -> np.ndarray:
    kept, count = np.empty(len(values), np.int64), 0
    for i in range(len(values)):
        kept[np.uint64(count)] = values[i]
        count += is_valid[i]
    return kept[:count]


@helper
def _bound(patterns: np.ndarray, width: int, bounds: np.ndarray) -> bool:
    """Find the least and the greatest of floats, from their bits. Gives False if one is a NaN."""
    magnitude, infinity = (2**63 - 1, 0x7FF << 52) if width == 8 else (2**31 - 1, 0xFF << 23)
    low, high = 2**63 - 1, -(2**63 - 1)
    for i in range(len(patterns)):
        rank = patterns[i] ^ (patterns[i] >> 63 & magnitude)  # rises with the float
        low, high = min(low, rank), max(high, rank)
    bounds[0], bounds[1] = low ^ (low >> 63 & magnitude), high ^ (high >> 63 & magnitude)
    return bool(~infinity <= low and high <= infinity)


@helper
def _plain(values: np.ndarray, width: int) -> np.ndarray:
    content = np.empty(width * len(values) + 8, np.uint8)
    return content[: _put_plain(content, 0, values, width)]


@helper
def _put_plain(body: np.ndarray, at: Int, values: np.ndarray, width: int) -> Int:
    for i in range(len(values)):
        put_word(body, at + width * i, values[i])
    return at + width * len(values)


@helper
def _put_bits(body: np.ndarray, at: Int, flags: np.ndarray) -> Int:
    for start in range(0, len(flags), 8):
        byte = 0
        for i in range(min(8, len(flags) - start)):
            byte |= flags[np.uint64(start + i)] << i
        body[at], at = byte, at + 1
    return at
