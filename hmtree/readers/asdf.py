"""Reading the arrays of an ASDF file a range of rows at a time.

The asdf library takes some 27 ms to open a file and decompresses an array whole. An Abacus box has
thousands of files, with arrays of gigabytes, so this reads the little of the format that it uses.
"""

import hashlib
import math
import os
import re
import struct
from bisect import bisect_right
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, Self

import numpy as np
import yaml
from numcodecs import blosc

from hmtree.errors import HmtreeError

BLOCK_MAGIC = b"\xd3BLK"
# Flags, compression, allocated size, stored size, size when decompressed, MD5.
BLOCK_HEADER = struct.Struct(">I4sQQQ16s")
_MAX_TREE_BYTES = 2**26
# Abacus writes frames of a few MB; this keeps a damaged size from being allocated.
_MAX_FRAME_BYTES = 2**30
_TYPES = {f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)}
_TYPES |= {"float32", "float64", "bool8"}
# An entry of `data` as the asdf library writes it.
_ARRAY = re.compile(
    r"  ([A-Za-z]\w*): !core/ndarray-[\d.]+\n    source: (0|[1-9]\d*)\n    datatype: (\w+)\n"
    r"    byteorder: (\w+)\n    shape: \[((?:0|[1-9]\d*)(?:, [1-9]\d*)*)\]\n",
    re.ASCII,
)

blosc.use_threads = False  # tasks are the threads


class _TreeLoader(getattr(yaml, "CSafeLoader", yaml.SafeLoader)):  # type: ignore[misc]
    """Reads ASDF's tagged nodes as plain ones."""


def _untagged(loader: Any, _: str, node: yaml.Node) -> Any:
    if isinstance(node, yaml.MappingNode):
        return loader.construct_mapping(node, deep=True)
    if isinstance(node, yaml.SequenceNode):
        return loader.construct_sequence(node, deep=True)
    return loader.construct_scalar(node)


_TreeLoader.add_multi_constructor("tag:stsci.edu:asdf/", _untagged)


def _parse_tree(text: bytes) -> Any:
    """Parse the tree. The files of an epoch end in the same header, which is parsed only once."""
    start, _, header = text.partition(b"\nheader:\n")
    if not header or any(mark in header for mark in (b"!", b"*")):  # tags or aliases need the rest
        return yaml.load(text, _TreeLoader)
    return (_plain_data(start) or yaml.load(start, _TreeLoader) or {}) | _parse_header(header)


def _plain_data(text: bytes) -> dict[str, Any] | None:
    """The `data` that ends this text, if it is all plain arrays. YAML is far slower."""
    entries = text.partition(b"\ndata:\n")[2].decode("latin-1") + "\n"
    if _ARRAY.sub("", entries):
        return None
    return {
        "data": {
            name: {
                "source": int(source),
                "datatype": kind,
                "byteorder": order,
                "shape": list(map(int, shape.split(","))),
            }
            for name, source, kind, order, shape in _ARRAY.findall(entries)
        }
    }


@lru_cache(maxsize=64)
def _parse_header(text: bytes) -> Any:
    return yaml.load(b"header:\n" + text, _TreeLoader)


@dataclass(frozen=True)
class _Block:
    start: int
    stored: int
    size: int
    compression: bytes
    md5: bytes


class AsdfFile:
    """An open file with a `header` of parameters and a `data` of arrays, as Abacus writes them."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._file = path.open("rb")
        try:
            self._length = os.fstat(self._file.fileno()).st_size
            tree, end = self._read_tree()
            self.header: dict[str, Any] = tree["header"]
            self.columns: dict[str, Any] = tree["data"]
            self._blocks = self._find_blocks(end)
        except BaseException:
            self._file.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def damaged(self, cause: str) -> HmtreeError:
        """The error for a fault in this file."""
        return HmtreeError(f"{self.path} is damaged: {cause}. Fetch it again.")

    def array(self, name: str, *, verify: bool = False) -> "AsdfArray":
        """An array of `data`. With `verify`, it is first checked against its MD5, if it has one."""
        node = self.columns.get(name)
        if not isinstance(node, dict):
            raise self.damaged(f"it has no array {name}")
        source, shape, kind = node.get("source"), node.get("shape"), node.get("datatype")
        if not isinstance(source, int) or not 0 <= source < len(self._blocks):
            raise self.damaged(f"the data of {name} is missing, so it is probably truncated")
        is_shape = isinstance(shape, list) and all(isinstance(n, int) and n >= 0 for n in shape)
        if not is_shape or not shape or str(kind) not in _TYPES or "strides" in node:
            raise self.damaged(f"{name} is not a plain array of numbers")
        order = {"little": "<", "big": ">"}.get(str(node.get("byteorder")))
        block, offset = self._blocks[source], node.get("offset", 0)
        dtype = np.dtype("bool" if kind == "bool8" else str(kind))
        size = math.prod(shape) * dtype.itemsize
        if not order or not isinstance(offset, int) or not 0 <= offset <= block.size - size:
            raise self.damaged(f"the layout of {name} does not fit its data")
        array = AsdfArray(self, block, offset, dtype.newbyteorder(order), tuple(shape))  # type: ignore[arg-type]
        if verify and any(block.md5) and not array.matches_md5():
            raise self.damaged(f"{name} does not match its checksum")
        return array

    def read_bytes(self, start: int, count: int) -> bytes:
        """Exactly these bytes of the file."""
        if start + count > self._length:
            raise self.damaged(f"it is truncated at {self._length:,} bytes")
        self._file.seek(start)
        return self._file.read(count)

    def _read_tree(self) -> tuple[dict[str, Any], int]:
        text = self._file.read(2**15)
        if not text.startswith(b"#ASDF "):
            raise self.damaged("it does not start as ASDF does" if text else "it is empty")
        while (end := text.find(b"\n...\n")) < 0:
            more = self._file.read(len(text))
            if not more or len(text) > _MAX_TREE_BYTES:
                raise self.damaged("it is truncated within its header")
            text += more
        try:
            tree = _parse_tree(text[: end + 1])
        except (yaml.YAMLError, ValueError, TypeError, RecursionError):
            raise self.damaged("its header is not valid YAML") from None
        if not isinstance(tree, dict) or any(
            not isinstance(tree.get(name), dict) for name in ("header", "data")
        ):
            raise self.damaged("it lacks the header and the data that Abacus writes")
        return tree, end + 5

    def _find_blocks(self, position: int) -> list[_Block]:
        padding = self.read_bytes(position, min(2**16, self._length - position)).find(BLOCK_MAGIC)
        position += max(padding, 0)
        blocks = []
        while position + 6 <= self._length:
            head = os.pread(self._file.fileno(), 6 + BLOCK_HEADER.size, position)
            if not head.startswith(BLOCK_MAGIC):
                break
            if len(head) < 6 + BLOCK_HEADER.size:
                raise self.damaged(f"it is truncated at {self._length:,} bytes")
            start = position + 6 + int.from_bytes(head[4:6], "big")
            _, compression, allocated, stored, size, md5 = BLOCK_HEADER.unpack_from(head, 6)
            if start + max(allocated, stored) > self._length:
                raise self.damaged(f"it is truncated at {self._length:,} bytes")
            blocks.append(_Block(start, stored, size, compression.strip(b"\0"), md5))
            position = start + allocated
        return blocks


class AsdfArray:
    """An array in a file. It keeps one decompressed frame, so reading in order costs least."""

    def __init__(
        self, file: AsdfFile, block: _Block, offset: int, dtype: np.dtype, shape: tuple[int, ...]
    ) -> None:
        self.dtype, self.shape = dtype, shape
        self._file, self._block, self._offset = file, block, offset
        # Where each frame lies in the file, and where its content starts in the array's bytes.
        self._frames: list[tuple[int, int]] = []
        self._starts = [0]
        self._kept = -1, np.zeros(0, np.uint8)
        if block.compression == b"blsc":
            self._find_frames()
        elif block.compression:
            raise HmtreeError(
                f"{file.path} is compressed with {block.compression!r}. hmtree reads Abacus's "
                "blsc, or no compression: write the file again with one of those."
            )
        if (self._starts[-1] if block.compression else block.stored) != block.size:
            raise file.damaged("an array's size differs from what its block says")

    def __len__(self) -> int:
        return self.shape[0]

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """These rows, in the machine's byte order."""
        stop = len(self) if stop is None else stop
        row = math.prod(self.shape[1:]) * self.dtype.itemsize
        content = self._bytes(self._offset + start * row, self._offset + stop * row)
        values = content.view(self.dtype).reshape(stop - start, *self.shape[1:])
        return values.astype(self.dtype.newbyteorder("="), copy=False)

    def matches_md5(self) -> bool:
        """Whether the block has its MD5. Writers take it before compression, or after."""
        block = self._block
        stored, plain = hashlib.md5(usedforsecurity=False), hashlib.md5(usedforsecurity=False)
        for at in range(0, block.stored, 2**22):
            stored.update(self._file.read_bytes(block.start + at, min(2**22, block.stored - at)))
        if stored.digest() != block.md5:
            for frame in range(len(self._frames)):
                plain.update(self._frame(frame).data)
        return block.md5 in (stored.digest(), plain.digest())

    def _find_frames(self) -> None:
        position, end = self._block.start, self._block.start + self._block.stored
        while position < end:
            head = self._file.read_bytes(position, 20)
            length = int.from_bytes(head[:4], "big")
            size, _, stored = struct.unpack("<III", head[8:])
            if stored != length or position + 4 + length > end or size > _MAX_FRAME_BYTES:
                raise self._file.damaged("a compressed frame has impossible sizes")
            self._frames.append((position + 4, length))
            self._starts.append(self._starts[-1] + size)
            position += 4 + length

    def _frame(self, index: int) -> np.ndarray:
        if self._kept[0] != index:
            content = np.empty(self._starts[index + 1] - self._starts[index], np.uint8)
            self._decompress(index, content)
            self._kept = index, content
        return self._kept[1]

    def _decompress(self, index: int, out: np.ndarray) -> None:
        try:
            if len(out):
                blosc.decompress(self._file.read_bytes(*self._frames[index]), out)
        except (RuntimeError, ValueError):
            raise self._file.damaged("a compressed frame cannot be decoded") from None

    def _bytes(self, start: int, stop: int) -> np.ndarray:
        if not self._block.compression:
            content = self._file.read_bytes(self._block.start + start, stop - start)
            return np.frombuffer(content, np.uint8).copy()
        out = np.empty(stop - start, np.uint8)
        position = start
        while position < stop:
            index = bisect_right(self._starts, position) - 1
            first, end = self._starts[index : index + 2]
            piece = out[position - start : end - start]
            if len(piece) == end - first:
                self._decompress(index, piece)
            else:
                piece[:] = self._frame(index)[position - first :][: len(piece)]
            position += len(piece)
        return out
