"""Reading a range of particle IDs from a file of memberships, straight into the join's arrays.

The join opens each file once for each range. pyarrow would parse the whole footer into objects
each time, and decode whole row groups into arrays of its own, at four times the cost.
"""

import mmap
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hmtree.kernels import kernel
from hmtree.store.bits import Int, copy_into, get_int64
from hmtree.store.encodings import get_deltas, get_indices
from hmtree.store.manifest import Span
from hmtree.store.thrift import flatten

COLUMNS = {"particle_id": np.int64, "halo_id": np.int64, "weight": np.float32}
_NAMES = tuple(np.frombuffer(name.encode(), np.uint8) for name in COLUMNS)
# How `write_parquet` ends a file that it does not leave to pyarrow.
_OUR_END = re.compile(rb"\x06hmtree\x19.{1,3}(\x1c\x00\x00)+\x00.{4}PAR1\Z", re.DOTALL)
# Paths in the footer, as `flatten` gives them.
_NAME, _CHUNK, _ROWS, _DATA, _DICTIONARY = 0x24, 0x412, 0x4135, 0x4139, 0x413B
_GREATEST, _LEAST = 0x413C5, 0x413C6


def read_members(path: Path, span: Span, arrays: Mapping[str, np.ndarray], at: int) -> int | None:
    """Put the rows within the span into arrays of some of `COLUMNS`, from their row `at` on.

    Gives the row after the last. If that is beyond the arrays, they are left incomplete. Gives None
    for a file that pyarrow wrote. The file must have passed its checksum.
    """
    with path.open("rb", buffering=0) as file:
        content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    if not _OUR_END.search(content[-1024:]):
        return None
    ids, halos, weights = (arrays.get(name, np.empty(0, kind)) for name, kind in COLUMNS.items())
    return _read(np.frombuffer(content, np.uint8), _NAMES, *span, ids, halos, weights, at)


@kernel
def _read(
    content: np.ndarray,
    names: tuple[np.ndarray, ...],
    low: int,
    high: int,
    ids: np.ndarray,
    halos: np.ndarray,
    weights: np.ndarray,
    at: int,
) -> int:
    chunks, header = _chunks(content, names), np.empty((16, 3), np.int64)
    scratch = np.empty(chunks[0, 0, 0] if len(chunks) else 0, np.int64)
    for group in chunks:
        if group[0, 3] > high or group[0, 4] < low:
            continue
        bodies = [flatten(content, group[k, 1], header)[1] for k in range(3)]
        count = group[0, 0]
        is_whole = low <= group[0, 3] and group[0, 4] <= high and at + count <= len(ids)
        own = ids[at : at + count] if is_whole else scratch[:count]
        own = own[: get_deltas(content, bodies[0], own, high)]
        start, stop = _count_up_to(own, low - 1), _count_up_to(own, high)
        rows, at = slice(at, at + stop - start), at + stop - start
        if start == stop or at > len(ids):
            continue
        if not is_whole:
            copy_into(own[start:stop], ids[rows])
        if len(halos):
            own = halos[rows] if is_whole else scratch[:stop]
            get_deltas(content, bodies[1], own, np.int64(2**63 - 1))
            if not is_whole:
                copy_into(own[start:], halos[rows])
        if len(weights):
            bits, indices = weights[rows].view(np.uint32), scratch[: stop - start]
            if group[2, 2]:
                get_indices(content, bodies[2], start, indices)
                values = flatten(content, group[2, 2], header)[1]
                for i in range(len(bits)):
                    bits[i] = get_int64(content, values + 4 * indices[i])
            else:
                for i in range(len(bits)):
                    bits[i] = get_int64(content, bodies[2] + 4 * (start + i))
    return at


@kernel
def _chunks(content: np.ndarray, names: tuple[np.ndarray, ...]) -> np.ndarray:
    """By row group and name: the rows, the data's place, the dictionary's or 0, and the bounds."""
    length = get_int64(content, len(content) - 8) & 0xFFFFFFFF
    found = np.empty((length, 3), np.int64)
    found = found[: flatten(content, len(content) - 8 - length, found)[0]]
    wanted, n_chunks = [0][:0], 0  # for each of the file's columns, its place among the names
    for i in range(len(found)):
        n_chunks += found[i, 0] == _CHUNK
        if found[i, 0] == _NAME:
            wanted.append(_place_of(content[found[i, 1] : found[i, 1] + found[i, 2]], names))
    del wanted[0]  # the schema's own name
    chunks = np.zeros((n_chunks // len(wanted), len(names) + 1, 5), np.int64)
    n_chunks = group = column = 0
    for i in range(len(found)):
        path, value = found[i, 0], found[i, 1]
        if path == _CHUNK:
            group, column = n_chunks // len(wanted), wanted[n_chunks % len(wanted)]
            n_chunks += 1
        for k, field in enumerate((_ROWS, _DATA, _DICTIONARY, _LEAST, _GREATEST)):
            if path == field:
                chunks[group, column, k] = get_int64(content, value) if k > 2 else value
    return chunks


@kernel
def _place_of(name: np.ndarray, names: tuple[np.ndarray, ...]) -> int:
    for k in range(len(names)):
        same = 0
        while same < min(len(name), len(names[k])) and name[same] == names[k][same]:
            same += 1
        if same == len(name) == len(names[k]):
            return k
    return len(names)


@kernel
def _count_up_to(ids: np.ndarray, high: Int) -> int:
    count, end = 0, len(ids)
    while count < end:
        middle = (count + end) // 2
        count, end = (middle + 1, end) if ids[middle] <= high else (count, middle)
    return count
