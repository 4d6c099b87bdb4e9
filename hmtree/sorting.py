"""A stable radix sort, several times faster than numpy's on particle IDs."""

from typing import NamedTuple

import numpy as np

from hmtree.intrinsics import prefetch
from hmtree.kernels import frozen, helper, kernel

_DIGIT_BITS = 12
# Keys are first dealt into buckets of about this many, which are sorted within the cache.
_BUCKET, _MOST_BUCKET_BITS = 2048, 10
_1 = np.uint64(1)


class NegativeKeyError(ValueError):
    """A key is below 0."""


class Buckets(NamedTuple):
    """Room to sort keys, each with a value. A kernel `deal`s them all, then sorts each bucket.

    Going through the buckets in turn, it may write the sorted keys to the start of `pairs`.
    """

    pairs: np.ndarray
    # The pair at which each bucket starts, and at which it so far ends.
    starts: np.ndarray
    ends: np.ndarray
    # A key's bucket is `(key >> shift) - first`.
    shift: int
    first: int
    words: np.ndarray


def buckets_for(keys: np.ndarray) -> Buckets:
    """Empty buckets for these keys, which must be `frozen` int64."""
    low, high = _extremes(keys) if len(keys) else (0, 0)
    if low < 0:
        raise NegativeKeyError
    bits = min((len(keys) // _BUCKET).bit_length(), _MOST_BUCKET_BITS)
    shift = max(0, (high - low).bit_length() - bits)
    sizes = _sizes(keys, shift, low >> shift, (high >> shift) - (low >> shift) + 1)
    largest = int(sizes.max())
    starts = np.cumsum(sizes) - sizes + (largest + 1) // 2
    pairs, words = np.empty(2 * len(keys) + largest + 1, np.int64), np.empty((2, largest), np.int64)
    return Buckets(pairs, starts, starts.copy(), shift, low >> shift, words)


def sort_keys(keys: np.ndarray, values: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Non-negative int64 keys in order, with their int64 values: by default, their positions."""
    values = np.arange(len(keys)) if values is None else values
    if len(values) != len(keys):
        raise ValueError("there must be one value for each key")
    keys, values = (frozen(np.ascontiguousarray(array)) for array in (keys, values))
    return _sort(keys, values, buckets_for(keys))


@kernel
def _extremes(keys: np.ndarray) -> tuple[int, int]:
    low = high = keys[0]
    for i in range(len(keys)):
        low, high = min(low, keys[i]), max(high, keys[i])
    return low, high


@kernel
def _sizes(keys: np.ndarray, shift: int, first: int, n_buckets: int) -> np.ndarray:
    sizes = np.zeros(n_buckets, np.int64)
    for i in range(len(keys)):
        sizes[np.uint64((keys[i] >> shift) - first)] += 1
    return sizes


@kernel
def _sort(keys: np.ndarray, values: np.ndarray, buckets: Buckets) -> tuple[np.ndarray, np.ndarray]:
    for i in range(len(keys)):
        deal(buckets, keys[i], values[i])
    ordered, beside, at = np.empty(len(keys), np.int64), np.empty(len(keys), np.int64), np.uint64(0)
    for bucket in range(len(buckets.starts)):
        for place in sort_bucket(buckets, bucket):
            ordered[at], beside[at] = pair_at(buckets, place)
            at += _1
    return ordered, beside


@helper
def deal(buckets: Buckets, key: int, value: int | np.int64) -> None:
    """Add a key to its bucket."""
    bucket = np.uint64((key >> buckets.shift) - buckets.first)
    at = np.uint64(2 * buckets.ends[bucket])
    buckets.ends[bucket] += 1
    prefetch(buckets.pairs, at + np.uint64(16))  # the processor cannot foresee so many streams
    buckets.pairs[at], buckets.pairs[at + _1] = key, value


@helper
def pair_at(buckets: Buckets, place: int) -> tuple[int, int]:
    """A key and its value."""
    return buckets.pairs[np.uint64(2 * place)], buckets.pairs[np.uint64(2 * place + 1)]


@helper
def sort_bucket(buckets: Buckets, bucket: int) -> np.ndarray:
    """The places of a bucket's pairs, in order. They last until the next bucket is sorted.

    Only the bits that vary are sorted, which skips the gaps between Abacus's three fields. They
    are packed into a word with the key's position, lowest first and as many as fit at a time.
    """
    start, count = buckets.starts[bucket], buckets.ends[bucket] - buckets.starts[bucket]
    words, spare = buckets.words[0, :count], buckets.words[1, :count]
    varying, index_bits, shift = 0, 1, 0
    while count > 1 << index_bits:
        index_bits += 1
    for i in range(count):
        words[i], spare[i] = i, pair_at(buckets, start + i)[0]
    for i in range(count):
        varying |= spare[i] ^ spare[0]
    while varying >> shift:
        used = index_bits
        while varying >> shift and used < 63:
            width = 0
            while varying >> (shift + width) & 1 and used + width < 63:
                width += 1
            if width:
                for i in range(count):
                    words[i] |= (spare[i] >> shift & (1 << width) - 1) << used
            shift, used = shift + max(width, 1), used + width
        passes = -((index_bits - used) // _DIGIT_BITS)
        width = -((index_bits - used) // passes)
        for at in range(index_bits, used, width):
            _sort_by_digit(words, spare, at, width)
            words, spare = spare, words
        if varying >> shift:
            for i in range(count):
                words[i] &= (1 << index_bits) - 1
                spare[i] = pair_at(buckets, start + words[i])[0]
    for i in range(count):
        words[i] = start + (words[i] & (1 << index_bits) - 1)
    return words


@helper
def _sort_by_digit(words: np.ndarray, out: np.ndarray, shift: int, width: int) -> None:
    places, mask, total = np.zeros(1 << width, np.uint32), (1 << width) - 1, 0
    for i in range(len(words)):
        places[np.uint64(words[i] >> shift & mask)] += 1
    for digit in range(len(places)):
        places[digit], total = total, total + places[digit]
    for i in range(len(words)):
        word, slot = words[i], np.uint64(words[i] >> shift & mask)
        place = places[slot]
        places[slot], out[place] = place + 1, word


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
