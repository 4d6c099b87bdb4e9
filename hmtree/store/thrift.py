"""Thrift's compact protocol, in which Parquet writes its footer and the headers of its pages."""

import numpy as np

from hmtree.kernels import helper
from hmtree.store.bits import Int, copy_into, get_varint, get_zigzag, put_varint

I32, I64, BINARY, LIST, STRUCT = 5, 6, 8, 9, 12
# In place of a field's number, for an item of a list.
ITEM = 0
_DEEPEST = 8
# A buffer, and a cursor: the bytes used, and each open struct's last field as a hexadecimal digit.
Out = tuple[np.ndarray, np.ndarray]


@helper
def new_out(room: Int) -> Out:
    """An empty buffer. Nothing checks that what is put in it fits."""
    return np.empty(room, np.uint8), np.zeros(2, np.int64)


@helper
def put_int(out: Out, field: int, kind: int, value: Int) -> None:
    """Fields must come in order, and be below 16. No value is negative."""
    _put_head(out, field, kind)
    out[1][0] = put_varint(out[0], out[1][0], np.int64(2 * value))


@helper
def put_binary(out: Out, field: int, value: np.ndarray) -> None:
    """A string or a blob."""
    _put_head(out, field, BINARY)
    out[1][0] = put_varint(out[0], out[1][0], len(value))
    put_bytes(out, value)


@helper
def put_bytes(out: Out, content: np.ndarray) -> None:
    """Bytes as they are."""
    copy_into(content, out[0][out[1][0] :])
    out[1][0] += len(content)


@helper
def open_list(out: Out, field: int, kind: int, count: Int) -> None:
    """Start a list. It ends by itself, after so many items."""
    _put_head(out, field, LIST)
    _put_byte(out, min(count, 15) << 4 | kind)
    if count >= 15:
        out[1][0] = put_varint(out[0], out[1][0], np.int64(count))


@helper
def open_struct(out: Out, field: int) -> None:
    """Start a struct. An outermost one is an `ITEM`."""
    _put_head(out, field, STRUCT)
    out[1][1] <<= 4


@helper
def close_structs(out: Out, count: int) -> None:
    """End the innermost open structs."""
    for _ in range(count):
        _put_byte(out, 0)
        out[1][1] >>= 4


@helper
def _put_head(out: Out, field: int, kind: int) -> None:
    if field != ITEM:
        step = field - (out[1][1] & 15)
        _put_byte(out, step << 4 | kind)
        out[1][1] += step


@helper
def _put_byte(out: Out, byte: Int) -> None:
    out[0][out[1][0]] = byte
    out[1][0] += 1


@helper
def flatten(content: np.ndarray, at: Int, found: np.ndarray) -> tuple[int, Int]:
    """List what a struct that was written here holds. Gives the number of rows, and where it ends.

    A row of `found` is a path, with a hexadecimal digit for each field on the way, and an integer
    or else the place and the length of a binary. Each takes at least a byte of the struct.
    """
    # For each open struct: its last field, and how many items of that field's list are to come.
    last, left, kinds = np.zeros((3, _DEEPEST), np.int64)
    depth = count = parents = 0
    while depth >= 0:
        if left[depth]:
            kind, left[depth] = kinds[depth], left[depth] - 1
        else:
            kind, last[depth], at = content[at] & 15, last[depth] + (content[at] >> 4), at + 1
        path = parents << 4 | last[depth]
        if kind == 0:
            depth, parents = depth - 1, parents >> 4
        elif kind == STRUCT:
            depth, parents = depth + 1, path
            last[depth] = 0
        elif kind == LIST:
            kinds[depth], left[depth], at = content[at] & 15, content[at] >> 4, at + 1
            if left[depth] == 15:
                left[depth], at = get_varint(content, at)
        elif kind == BINARY:
            length, at = get_varint(content, at)
            found[count, 0], found[count, 1], found[count, 2] = path, at, length
            count, at = count + 1, at + length
        else:
            found[count, 0] = path
            found[count, 1], at = get_zigzag(content, at)
            count += 1
    return count, at
