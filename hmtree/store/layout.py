"""Where the pages lie in a Parquet file that `write_parquet` made, and how to decode one.

A job opens a file many times. pyarrow would parse its whole footer into objects each time, and
takes several times as long to decode. Nothing here checks bounds, so a file must have passed its
checksum.
"""

import os
import re
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hmtree.kernels import frozen, helper, kernel
from hmtree.store.bits import Int, get_int64
from hmtree.store.encodings import get_deltas, get_indexed
from hmtree.store.pages import DOUBLE, FLOAT, INT32, INT64
from hmtree.store.thrift import flatten

# What is known of a column in a row group. It starts at its dictionary, if it has one, or else at
# its data. The bounds hold only for 64-bit integers.
ROWS, SIZE, DATA, START, LEAST, GREATEST = range(6)
# The paths of those in the footer, as `flatten` gives them, and then the others that are read.
_FIELDS = 0x4135, 0x4137, 0x4139, 0x413B, 0x413C6, 0x413C5
_KIND, _IS_OPTIONAL, _NAME, _CHUNK = 0x21, 0x23, 0x24, 0x412
_TYPES = {INT32: np.int32, INT64: np.int64, FLOAT: np.float32, DOUBLE: np.float64}
# How `write_parquet` ends a file that it does not leave to pyarrow.
_OUR_END = re.compile(rb"\x06hmtree\x19.{1,3}(\x1c\x00\x00)+\x00\Z", re.DOTALL)
_OVERREAD = 8  # decoders read a word at a time; a footer always follows the pages


class Layout(NamedTuple):
    """A file's columns of numbers without NULLs, each with its type and its chunks by row group."""

    n_columns: int
    types: dict[str, type]
    chunks: dict[str, np.ndarray]


@lru_cache(maxsize=1024)
def layout_of(path: Path) -> Layout:
    """A file that pyarrow wrote has no such columns. The store's files never change."""
    with path.open("rb") as file:
        file.seek(-8, os.SEEK_END)
        length = int.from_bytes(file.read(4), "little")
        file.seek(-8 - length, os.SEEK_END)
        footer = file.read()
    if not _OUR_END.search(footer[-1024:-8]):
        return Layout(0, {}, {})
    found, chunks = _parse(np.frombuffer(footer, np.uint8))
    kinds, optional, names = (found[found[:, 0] == p, 1:] for p in (_KIND, _IS_OPTIONAL, _NAME))
    layout = Layout(len(kinds), {}, {})
    for k, (start, length) in enumerate(names[1:].tolist()):  # the first is the schema's own
        if kinds[k, 0] in _TYPES and not optional[k, 0]:
            name = footer[start : start + length].decode()
            layout.types[name], layout.chunks[name] = _TYPES[kinds[k, 0]], chunks[k]
    return layout


@kernel
def _parse(footer: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of `flatten` up to the first chunk, and the chunks by column and row group."""
    found = np.empty((len(footer), 3), np.int64)
    found, n_columns, n_chunks, first = found[: flatten(footer, np.int64(0), found)[0]], 0, 0, 0
    for i in range(len(found)):
        n_columns += found[i, 0] == _KIND
        n_chunks += found[i, 0] == _CHUNK
        first += n_chunks == 0
    chunks, k = np.zeros((n_columns, n_chunks // n_columns, len(_FIELDS)), np.int64), -1
    for i in range(first, len(found)):
        k += found[i, 0] == _CHUNK
        for field in range(len(_FIELDS)):
            if found[i, 0] == _FIELDS[field]:
                value = found[i, 1] if field < LEAST else get_int64(footer, found[i, 1])
                chunks[k % n_columns, k // n_columns, field] = value
                if field == DATA:
                    chunks[k % n_columns, k // n_columns, START] = value
    return found[:first], chunks


def read_pages(descriptor: int, start: int, stop: int) -> np.ndarray:
    """A stretch of a file, to be decoded."""
    content, done = np.empty(stop + _OVERREAD - start, np.uint8), 0
    while done < len(content):
        count = os.preadv(descriptor, [content[done:].data], start + done)
        if not count:
            raise OSError("a file has been cut short while the job ran")
        done += count
    return frozen(content)


@helper
def body_of(content: np.ndarray, at: Int) -> Int:
    """The place after the header of the page that starts here."""
    return flatten(content, at, np.empty((8, 3), np.int64))[1]


@helper
def get_integers(content: np.ndarray, at: Int, out: np.ndarray) -> None:
    """Decode a page of integers, until `out` is full."""
    get_deltas(content, body_of(content, at), out, 2**63 - 1)


@helper
def get_floats(content: np.ndarray, at: Int, dictionary: Int, first: Int, out: np.ndarray) -> None:
    """Decode the bits of floats from a page's `first` on. With no dictionary, give `at` twice."""
    values = body_of(content, dictionary)
    if dictionary == at:
        for i in range(len(out)):
            out[i] = get_int64(content, values + out.itemsize * (first + i))
    else:
        get_indexed(content, body_of(content, at), values, first, out)
