"""A stable radix sort, several times faster than numpy's on particle IDs."""

import numpy as np

from hmtree.intrinsics import prefetch
from hmtree.kernels import frozen, kernel

_DIGIT_BITS = 12
# Keys are first dealt into buckets of about this many, which are sorted within the cache.
_BUCKET, _MOST_BUCKET_BITS = 2048, 10


class NegativeKeyError(ValueError):
    """A key is below 0."""


def sort_keys(keys: np.ndarray, values: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Non-negative int64 keys in order, with their int64 values: by default, their positions."""
    values = np.arange(len(keys)) if values is None else values
    if len(values) != len(keys):
        raise ValueError("there must be one value for each key")
    keys, values = (frozen(np.ascontiguousarray(array)) for array in (keys, values))
    low, high = _extremes(keys) if len(keys) else (0, 0)
    if low < 0:
        raise NegativeKeyError
    bits = min((len(keys) // _BUCKET).bit_length(), _MOST_BUCKET_BITS)
    shift = max(0, (high - low).bit_length() - bits)
    return _sort(keys, values, low >> shift, (high >> shift) - (low >> shift) + 1, shift)


@kernel
def _extremes(keys: np.ndarray) -> tuple[int, int]:
    low = high = keys[0]
    for i in range(len(keys)):
        low, high = min(low, keys[i]), max(high, keys[i])
    return low, high


@kernel
def _sort(
    keys: np.ndarray, values: np.ndarray, first: int, n_buckets: int, shift: int
) -> tuple[np.ndarray, np.ndarray]:
    ends, start, largest = np.zeros(n_buckets, np.int64), 0, 0
    for i in range(len(keys)):
        ends[np.uint64((keys[i] >> shift) - first)] += 1
    for k in range(n_buckets):
        ends[k], start, largest = start, start + ends[k], max(largest, ends[k])
    dealt, beside = np.empty(len(keys), np.int64), np.empty(len(keys), np.int64)
    for i in range(len(keys)):
        bucket = np.uint64((keys[i] >> shift) - first)
        at = np.uint64(ends[bucket])
        # The processor cannot foresee so many streams of writes.
        prefetch(dealt, at + np.uint64(8))
        prefetch(beside, at + np.uint64(8))
        dealt[at], beside[at], ends[bucket] = keys[i], values[i], ends[bucket] + 1
    words, spare, start = np.empty(largest, np.int64), np.empty(largest, np.int64), 0
    for k in range(n_buckets):
        _sort_bucket(dealt[start : ends[k]], beside[start : ends[k]], words, spare)
        start = ends[k]
    return dealt, beside


@kernel
def _sort_bucket(
    keys: np.ndarray, values: np.ndarray, words: np.ndarray, spare: np.ndarray
) -> None:
    """Only the bits that vary are sorted, which skips the gaps between Abacus's three fields.

    They are packed into a word with the key's position, lowest first and as many as fit at a time.
    """
    count, varying, index_bits, shift = len(keys), 0, 1, 0
    for i in range(count):
        varying |= keys[i] ^ keys[0]
    while count > 1 << index_bits:
        index_bits += 1
    while varying >> shift:
        for i in range(count):
            words[i] = i
        used = index_bits
        while varying >> shift and used < 63:
            width = 0
            while varying >> (shift + width) & 1 and used + width < 63:
                width += 1
            if width:
                for i in range(count):
                    words[i] |= (keys[i] >> shift & (1 << width) - 1) << used
            shift, used = shift + max(width, 1), used + width
        passes = -((index_bits - used) // _DIGIT_BITS)
        width = -((index_bits - used) // passes)
        for at in range(index_bits, used, width):
            _sort_by_digit(words[:count], spare, at, width)
            words, spare = spare, words
        for array in (keys, values):
            for i in range(count):
                spare[i] = array[np.uint64(words[i] & (1 << index_bits) - 1)]
            for i in range(count):
                array[i] = spare[i]


@kernel
def _sort_by_digit(words: np.ndarray, out: np.ndarray, shift: int, width: int) -> None:
    places, mask, total = np.zeros(1 << width, np.uint32), (1 << width) - 1, 0
    for i in range(len(words)):
        places[np.uint64(words[i] >> shift & mask)] += 1
    for digit in range(len(places)):
        places[digit], total = total, total + places[digit]
    for i in range(len(words)):
        slot = np.uint64(words[i] >> shift & mask)
        out[places[slot]] = words[i]
        places[slot] += 1


def permuted(values: np.ndarray, order: np.ndarray) -> np.ndarray:
    """`values[order]`, without numpy's checks."""
    out = np.empty(len(order), values.dtype)
    copy_rows(values, order, out, order[:0])
    return out


def copy_rows(values: np.ndarray, rows: np.ndarray, out: np.ndarray, where: np.ndarray) -> None:
    """`out[where] = values[rows]` for arrays of one type, unchecked. No `where` means in turn."""
    bits = f"i{values.itemsize}"  # so that few kinds are compiled
    source = frozen(np.ascontiguousarray(values).view(bits))
    rows, where = (frozen(np.ascontiguousarray(array, np.int64)) for array in (rows, where))
    _copy_rows(source, rows, out.view(bits), where)


@kernel
def _copy_rows(values: np.ndarray, rows: np.ndarray, out: np.ndarray, where: np.ndarray) -> None:
    for i in range(len(rows)):
        out[np.uint64(where[i] if len(where) else i)] = values[np.uint64(rows[i])]
