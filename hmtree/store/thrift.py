"""Thrift's compact protocol, in which Parquet writes its footer and the headers of its pages."""

from functools import lru_cache

import numpy as np

from hmtree.kernels import kernel
from hmtree.store.bits import Int, get_varint, get_zigzag

I32, I64, BINARY, LIST, STRUCT = 5, 6, 8, 9, 12
_DEEPEST = 8


def struct_of(*fields: tuple[int, int, int | bytes]) -> bytes:
    """Fields are (number, type, value), in order, and not negative."""
    out, last = [], 0
    for number, kind, value in fields:
        out.append(_field(number - last, kind, value))
        last = number
    return b"".join(out) + b"\0"


@lru_cache(maxsize=1024)
def _field(step: int, kind: int, value: int | bytes) -> bytes:
    head = bytes([step << 4 | kind])
    if isinstance(value, int):
        return head + varint(2 * value)
    return head + (varint(len(value)) + value if kind == BINARY else value)


def list_of(kind: int, items: list[bytes]) -> bytes:
    """A list of items that are encoded already."""
    count = len(items)
    head = bytes([count << 4 | kind]) if count < 15 else bytes([0xF0 | kind]) + varint(count)
    return head + b"".join(items)


@lru_cache(maxsize=4096)
def varint(number: int) -> bytes:
    """Seven bits a byte, the lowest first."""
    out = bytearray()
    while number >= 128:
        out.append(number & 127 | 128)
        number >>= 7
    out.append(number)
    return bytes(out)


@kernel
def flatten(content: np.ndarray, at: Int, found: np.ndarray) -> tuple[int, Int]:
    """List what a struct of `struct_of` holds. Gives the number of rows, and where it ends.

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
