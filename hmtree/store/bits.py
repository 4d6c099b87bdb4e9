"""Varints and bit-packed integers in arrays of bytes, compiled. Packing is lowest bit first."""

import numpy as np

from hmtree.intrinsics import put_word, word_at
from hmtree.kernels import helper

Int = int | np.int64
# An integer of up to this many bits lies within the 8 bytes from its first.
_IN_ONE_WORD = 56
_0, _1, _3, _7, _32 = map(np.uint64, (0, 1, 3, 7, 32))


@helper
def get_int64(content: np.ndarray, at: Int) -> np.int64:
    """The little-endian integer at any byte."""
    return np.int64(word_at(content, at))


@helper
def copy_into(source: np.ndarray, target: np.ndarray) -> None:
    """Fill the start of `target`. Numba's assignment of slices is several times slower."""
    for i in range(len(source)):
        target[i] = source[i]


@helper
def put_varint(out: np.ndarray, at: Int, number: Int) -> Int:
    """Write a number, taken as unsigned, and give the place after it."""
    rest = np.uint64(number)
    while rest >= np.uint64(128):
        out[at], rest, at = np.uint8(rest) | 128, rest >> _7, at + 1
    out[at] = rest
    return at + 1


@helper
def get_varint(content: np.ndarray, at: Int) -> tuple[np.int64, Int]:
    """The inverse of `put_varint`: the number, and the place after it."""
    number, shift = np.int64(0), 0
    while content[at] >= 128:
        number, shift, at = number | np.int64(content[at] & 127) << shift, shift + 7, at + 1
    return number | np.int64(content[at]) << shift, at + 1


@helper
def get_zigzag(content: np.ndarray, at: Int) -> tuple[np.int64, Int]:
    """`get_varint`, for a number whose lowest bit is its sign."""
    number, at = get_varint(content, at)
    return np.int64(np.uint64(number) >> _1) ^ -(number & 1), at


@helper
def put_packed(out: np.ndarray, at: Int, values: np.ndarray, width: Int) -> Int:
    """Pack a multiple of 8 values, and give the place after them. It spoils 8 bytes more."""
    state = np.uint64(at), _0, _0
    if width <= _IN_ONE_WORD // 2:
        step = np.uint64(width)
        for i in range(len(values) // 2):
            both = np.uint64(values[2 * i]) | np.uint64(values[2 * i + 1]) << step
            state = _append(out, state, both, step + step)
    elif width <= _IN_ONE_WORD:
        for i in range(len(values)):
            state = _append(out, state, np.uint64(values[i]), np.uint64(width))
    else:
        for i in range(len(values)):
            state = _append(out, state, np.uint64(values[i] & 0xFFFFFFFF), _32)
            state = _append(out, state, np.uint64(values[i]) >> _32, np.uint64(width - 32))
    return np.int64(state[0])


@helper
def _append(out: np.ndarray, state: tuple, value: np.uint64, width: np.uint64) -> tuple:
    """`state` is the place of the unfinished byte, its bits, and their number."""
    at, word, used = state[0], state[1] | value << state[2], state[2] + width
    put_word(out, at, word)
    return at + (used >> _3), word >> (used & ~_7), used & _7


@helper
def get_packed(content: np.ndarray, bit: np.uint64, width: Int) -> np.int64:
    """The value that starts at this bit. It may read 8 bytes beyond it."""
    low = word_at(content, bit >> _3) >> (bit & _7)
    if width <= _IN_ONE_WORD:
        return np.int64(low & (_1 << np.uint64(width)) - _1)
    high = word_at(content, (bit + _32) >> _3) >> (bit & _7) & (_1 << np.uint64(width - 32)) - _1
    return np.int64(low & np.uint64(0xFFFFFFFF) | high << _32)
