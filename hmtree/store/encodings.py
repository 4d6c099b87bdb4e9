"""Parquet's delta and dictionary encodings, compiled."""

import numpy as np

from hmtree.kernels import helper
from hmtree.store.bits import (
    Int,
    get_int64,
    get_packed,
    get_varint,
    get_zigzag,
    put_packed,
    put_varint,
)

_BLOCK, _MINIBLOCK = 512, 128
MAX_DICTIONARY = 4096


@helper
def put_deltas(out: np.ndarray, at: Int, values: np.ndarray, size: int) -> tuple[Int, Int, Int]:
    """Write a DELTA_BINARY_PACKED body. Gives its end, the least value and the greatest.

    Differences wrap round at the column's `size` in bytes, as the format asks.
    """
    deltas, sign = np.empty(_BLOCK, np.int64), 1 << (8 * size - 1)
    low = high = first = np.int64(values[0])
    for number in (_BLOCK, _BLOCK // _MINIBLOCK, len(values), first << 1 ^ first >> 63):
        at = put_varint(out, at, np.int64(number))
    for start in range(1, len(values), _BLOCK):
        now, before = values[start : start + _BLOCK], values[start - 1 :]
        least, changes = np.int64(2**63 - 1), 0
        for i in range(len(now)):
            changes |= now[i] ^ before[i]
        if not changes:
            out[at : at + 1 + _BLOCK // _MINIBLOCK] = 0
            at += 1 + _BLOCK // _MINIBLOCK
            continue
        for i in range(len(now)):
            deltas[i] = ((now[i] - before[i] + sign) & (2 * sign - 1)) - sign
            least, low, high = min(least, deltas[i]), min(low, now[i]), max(high, now[i])
        deltas[len(now) :] = least
        widths = put_varint(out, at, least << 1 ^ least >> 63)
        at = widths + _BLOCK // _MINIBLOCK
        for k in range(_BLOCK // _MINIBLOCK):
            miniblock, bits = deltas[k * _MINIBLOCK : (k + 1) * _MINIBLOCK], 0
            for i in range(_MINIBLOCK):
                miniblock[i] -= least
                bits |= miniblock[i]
            width = np.int64(0)
            for step in (32, 16, 8, 4, 2, 1, 1):
                width += step * (bits >> (width + step - 1) != 0)
            out[widths + k] = width
            if width:
                at = put_packed(out, at, miniblock, width)
    return at, low, high


@helper
def get_deltas(content: np.ndarray, at: Int, out: np.ndarray, high: Int) -> int:
    """Decode a body of `put_deltas` until `out` is full, or a miniblock ends above `high`.

    Gives the number decoded.
    """
    for _ in range(3):
        at = get_varint(content, at)[1]
    value, at = get_zigzag(content, at)
    out[0], done = value, 1
    while done < len(out):
        least, widths = get_zigzag(content, at)
        at = widths + _BLOCK // _MINIBLOCK
        for k in range(_BLOCK // _MINIBLOCK):
            miniblock, width = out[done : done + _MINIBLOCK], np.int64(content[widths + k])
            bit = np.uint64(8 * at)
            for i in range(len(miniblock)):
                value += get_packed(content, bit, width) + least
                miniblock[i], bit = value, bit + np.uint64(width)
            at, done = at + width * _MINIBLOCK // 8, done + len(miniblock)
            if value > high:
                return done
    return done


@helper
def index_values(bits: np.ndarray, keys: np.ndarray, indices: np.ndarray) -> int:
    """Number bit patterns in order of appearance. Gives their count, or 0 if they seldom repeat."""
    slots, count = np.full(8 * MAX_DICTIONARY, -1, np.int16), 0
    most = min(MAX_DICTIONARY, len(bits) // 2)
    for i in range(len(bits)):
        slot = np.uint64(bits[i] * 0x2545F4914F6CDD1D) >> np.uint64(49)
        while slots[slot] >= 0 and keys[np.uint64(slots[slot])] != bits[i]:
            slot = (slot + np.uint64(1)) & np.uint64(8 * MAX_DICTIONARY - 1)
        if slots[slot] < 0:
            if count == most:
                return 0
            slots[slot], keys[count] = count, bits[i]
            count += 1
        indices[i] = slots[slot]
    return count


@helper
def put_indices(out: np.ndarray, at: Int, indices: np.ndarray, length: int, count: int) -> Int:
    """Write an RLE_DICTIONARY body, as one run. It spoils 64 indices beyond the `length`."""
    width = 1
    while count > 1 << width:
        width += 1
    out[at] = width
    if count == 1:
        at = put_varint(out, at + 1, length << 1)
        out[at] = 0
        return at + 1
    groups = (length + 63) // 64 * 8
    indices[length : 8 * groups] = 0
    return put_packed(out, put_varint(out, at + 1, groups << 1 | 1), indices[: 8 * groups], width)


@helper
def get_indexed(content: np.ndarray, at: Int, keys: Int, first: Int, out: np.ndarray) -> None:
    """Decode a body of `put_indices` from its `first` index on, by the dictionary at `keys`."""
    run, start = get_varint(content, at + 1)
    width = np.int64(content[at]) * (run & 1)
    bit = np.uint64(8 * start + first * width)
    for i in range(len(out)):
        out[i] = get_int64(content, keys + out.itemsize * get_packed(content, bit, width))
        bit += np.uint64(width)
