"""Reading a range of particle IDs from a file of memberships, straight into the join's arrays."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hmtree.kernels import helper, kernel
from hmtree.store.bits import Int, copy_into
from hmtree.store.encodings import get_deltas
from hmtree.store.layout import (
    DATA,
    GREATEST,
    LEAST,
    ROWS,
    SIZE,
    START,
    body_of,
    get_floats,
    get_integers,
    layout_of,
    read_pages,
)
from hmtree.store.manifest import Span

COLUMNS = {"particle_id": np.int64, "halo_id": np.int64, "weight": np.float32}


def read_members(path: Path, span: Span, arrays: Mapping[str, np.ndarray], at: int) -> int | None:
    """Put the rows within the span into arrays of some of `COLUMNS`, from their row `at` on.

    Gives the row after the last. If that is beyond the arrays, they are left incomplete. Gives None
    for a file that pyarrow wrote. The file must have passed its checksum.
    """
    layout = layout_of(path)
    if not layout.chunks:
        return None
    keys = layout.chunks["particle_id"]
    first = keys[:, GREATEST].searchsorted(span.low)
    last = keys[:, LEAST].searchsorted(span.high, "right")
    if first == last:
        return at
    chunks = tuple(layout.chunks[name][first:last] for name in COLUMNS)
    start = min(int(column[0, START]) for column in chunks)
    stop = max(int(column[-1, START] + column[-1, SIZE]) for column in chunks)
    descriptor = os.open(path, os.O_RDONLY)
    try:
        content = read_pages(descriptor, start, stop)
    finally:
        os.close(descriptor)
    ids, halos, weights = (arrays.get(name, np.empty(0, kind)) for name, kind in COLUMNS.items())
    return _read(content, start, chunks, *span, ids, halos, weights.view(np.int32), at)


@kernel
def _read(
    content: np.ndarray,
    place: int,
    chunks: tuple[np.ndarray, ...],
    low: int,
    high: int,
    ids: np.ndarray,
    halos: np.ndarray,
    weights: np.ndarray,
    at: int,
) -> int:
    """`content` is the file from this place on."""
    of_ids, of_halos, of_weights = chunks
    room = np.empty(of_ids[0, ROWS], np.int64)
    for k in range(len(of_ids)):
        count = of_ids[k, ROWS]
        is_whole = low <= of_ids[k, LEAST] and of_ids[k, GREATEST] <= high
        is_whole &= at + count <= len(ids)
        own = ids[at : at + count] if is_whole else room[:count]
        own = own[: get_deltas(content, body_of(content, of_ids[k, DATA] - place), own, high)]
        start, stop = _count_up_to(own, low - 1), _count_up_to(own, high)
        rows, at = slice(at, at + stop - start), at + stop - start
        if start == stop or at > len(ids):
            continue
        if not is_whole:
            copy_into(own[start:stop], ids[rows])
        if len(halos):
            get_integers(content, of_halos[k, DATA] - place, room[:stop] if start else halos[rows])
            if start:
                copy_into(room[start:stop], halos[rows])
        if len(weights):
            data, dictionary = of_weights[k, DATA] - place, of_weights[k, START] - place
            get_floats(content, data, dictionary, start, weights[rows])
    return at


@helper
def _count_up_to(ids: np.ndarray, high: Int) -> int:
    count, end = 0, len(ids)
    while count < end:
        middle = (count + end) // 2
        count, end = (middle + 1, end) if ids[middle] <= high else (count, middle)
    return count
