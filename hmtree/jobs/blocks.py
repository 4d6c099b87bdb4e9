"""Blocks, the unit of work on haloes, and finding the files that hold given haloes.

Halo IDs rise with the snapshot and the row, so a file is a range of IDs, and a task can tell from
the manifest alone which files it needs.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import pyarrow as pa

from hmtree.errors import HmtreeError
from hmtree.jobs.budget import Budget
from hmtree.jobs.ids import NONE, ids_of, or_null
from hmtree.jobs.workspace import Workspace
from hmtree.kernels import frozen, kernel
from hmtree.sorting import copy_rows, permuted
from hmtree.store.manifest import Output, Part, Span

_WORTH_SHARING = 50_000  # haloes; a smaller block spends more time starting than working
_LOT = 64


@dataclass(frozen=True)
class Block:
    """Consecutive haloes of one snapshot, few enough for one task, and the files that hold them."""

    snapshot: int
    parts: tuple[Part, ...]

    @property
    def span(self) -> Span:
        """The range of its IDs."""
        filled = [part for part in self.parts if part.rows] or self.parts
        return Span(filled[0].low, filled[-1].high)


def plan_blocks(halos: Sequence[Part], budget: Budget) -> list[Block]:
    """Group files of haloes into blocks of like size. Every snapshot has at least one."""
    blocks = []
    for snapshot, group in groupby(halos, lambda part: part.snapshot or 0):
        parts = list(group)
        rows = sum(part.rows for part in parts)
        count = max(1, math.ceil(rows / budget.halos), min(budget.threads, rows // _WORTH_SHARING))
        share, held = rows / count, [parts[0]]
        for part in parts[1:]:
            size = sum(p.rows for p in held)
            is_full = size + part.rows / 2 > share or size + part.rows > budget.halos
            if size and part.rows and is_full:
                blocks.append(Block(snapshot, tuple(held)))
                held = []
            held.append(part)
        blocks.append(Block(snapshot, tuple(held)))
    return blocks


def waves(items: Sequence[Block] | Sequence[Part]) -> list[list[int]]:
    """The positions of blocks or files, grouped by snapshot from the earliest."""
    return [list(group) for _, group in groupby(range(len(items)), lambda i: items[i].snapshot)]


def of_snapshots(parts: Sequence[Part], *snapshots: int) -> list[Part]:
    """The files of these snapshots."""
    return [part for part in parts if part.snapshot in snapshots]


def overlapping(parts: Sequence[Part], span: Span) -> list[Part]:
    """The files that may hold keys in this range; at least one, so that SQL knows the columns."""
    return [p for p in parts if p.rows and p.low <= span.high and p.high >= span.low] or list(
        parts[:1]
    )


def places(parts: Sequence[Part] | Sequence[Span], ids: np.ndarray) -> list[int]:
    """The positions of the files or spans that hold any of these IDs."""
    filled, _, counts = _assign(parts, ids)
    return filled[counts[1:] > 0].tolist()


def reaching(outputs: Sequence[Output], relation: str) -> defaultdict[int, list[Part]]:
    """For each block, the files of the tasks that list it in their fact `reaches`."""
    found = defaultdict[int, list[Part]](list)
    for output in outputs:
        for place in output.facts["reaches"]:
            found[place] += output.parts[relation]
    return found


def holding(parts: Sequence[Part], ids: np.ndarray) -> list[Part]:
    """The files that may hold any of these IDs; at least one, so that SQL knows the columns."""
    return [parts[i] for i in places(parts, ids)] or list(parts[:1])


def rows_of(ids: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where the wanted haloes are among sorted IDs, which mostly run on without gaps."""
    rows = _rows_of(_frozen(ids), _frozen(wanted))
    _check_all_found(wanted, rows != NONE)
    return rows


@kernel
def _rows_of(ids: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Each is looked for first where it would be if no IDs were skipped since the last."""
    rows, offset = np.empty(len(wanted), np.int64), 0
    for i in range(len(wanted)):
        row = wanted[i] - offset
        if not 0 <= row < len(ids) or ids[row] != wanted[i]:
            row, end = 0, len(ids)
            while row < end:
                middle = (row + end) // 2
                row, end = (middle + 1, end) if ids[middle] < wanted[i] else (row, middle)
            offset = wanted[i] - row
            if row == len(ids) or ids[row] != wanted[i]:
                row = NONE
        rows[i] = row
    return rows


def _frozen(ids: np.ndarray) -> np.ndarray:
    return frozen(np.ascontiguousarray(ids, np.int64))


def aligned(ids: np.ndarray, halos: pa.ChunkedArray, links: pa.ChunkedArray) -> pa.Array:
    """For each of sorted IDs, the link beside its last mention among `halos`, or else NULL."""
    values = np.full(len(ids), NONE)
    copy_rows(ids_of(links), np.arange(len(links)), values, rows_of(ids, halos.to_numpy()))
    return or_null(values)


def rows_within(ids: np.ndarray, span: Span) -> slice:
    """The stretch of sorted IDs that lies within a span."""
    return slice(int(np.searchsorted(ids, span.low)), int(np.searchsorted(ids, span.high, "right")))


def load_within(workspace: Workspace, parts: Sequence[Part], key: str, span: Span) -> pa.Table:
    """The rows within a span, of scratch files that are each sorted by `key`."""
    pieces = []
    for table in map(workspace.load, overlapping(parts, span)):
        rows = table[rows_within(table[key].to_numpy(), span)]
        # A copy, since a file that stays mapped holds far more in memory than the rows read.
        pieces.append(pa.table([c.combine_chunks() for c in rows.columns], schema=rows.schema))
    return pa.concat_tables(pieces)


def split_by_file(parts: Sequence[Part], ids: np.ndarray) -> Iterator[tuple[Part, np.ndarray]]:
    """Each file whose range holds some of these IDs, with the positions of those IDs."""
    filled, which, counts = _assign(parts, ids)
    ends = np.cumsum(counts)
    order = _dealt(which, ends - counts)
    for k in np.flatnonzero(counts[1:]):
        yield parts[filled[k]], order[ends[k] : ends[k + 1]]


def gather(
    workspace: Workspace, parts: Sequence[Part], ids: np.ndarray, *columns: str
) -> dict[str, np.ndarray]:
    """Look up columns for these haloes, a file at a time. `NONE` gives `NONE`."""
    found: dict[str, np.ndarray] = {}
    first = min((part.low for part in parts if part.rows), default=2**63 - 1)
    _check_all_found(ids, (ids >= first) | (ids == NONE))
    for part, where in split_by_file(parts, ids):
        table = workspace.load(part, "halo_id", *columns)
        rows = rows_of(table["halo_id"].to_numpy(), permuted(ids, where))
        for name in columns:
            values = ids_of(table[name])
            if name not in found:
                found[name] = np.full(len(ids), NONE, values.dtype)
            copy_rows(values.astype(found[name].dtype, copy=False), rows, found[name], where)
    return found or {name: np.full(len(ids), NONE) for name in columns}


def _assign(parts: Sequence[Part] | Sequence[Span], ids: np.ndarray) -> tuple[np.ndarray, ...]:
    """The places of the non-empty files, each ID's file among those, and each file's count of IDs.

    Those files count from 1, and 0 is for the IDs before them all.
    """
    filled = [i for i in range(len(parts)) if parts[i].low <= parts[i].high]
    lows = np.array([0, *(parts[i].low for i in filled)], np.int64)
    return np.array(filled, np.int64), *_search(lows, _frozen(ids))


@kernel
def _search(lows: np.ndarray, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    which, counts = np.empty(len(ids), np.uint32), np.zeros(len(lows), np.int64)
    for first in range(0, len(ids), _LOT):
        some, found = ids[first : first + _LOT], which[first : first + _LOT]
        least, greatest = np.uint64(some[0]), some[0]  # as unsigned, NONE is never the least
        for i in range(len(some)):
            least, greatest = min(least, np.uint64(some[i])), max(greatest, some[i])
        file = _file_of(lows, greatest)
        if least >= np.uint64(lows[file]):  # IDs that are near each other mostly share a file
            count = 0
            for i in range(len(some)):
                found[i], count = file * (some[i] >= 0), count + (some[i] >= 0)
            counts[file] += count
            counts[0] += len(some) - count
        else:
            for i in range(len(some)):
                found[i] = _file_of(lows, some[i])
            for i in range(len(some)):
                counts[found[i]] += 1
    return which, counts


@kernel
def _file_of(lows: np.ndarray, halo_id: int) -> int:
    file, left = 0, len(lows)
    while left > 1:
        file += (left >> 1) * (lows[np.uint64(file + (left >> 1))] <= halo_id)
        left -= left >> 1
    return file


@kernel
def _dealt(which: np.ndarray, starts: np.ndarray) -> np.ndarray:
    order = np.empty(len(which), np.int64)
    for i in range(len(which)):
        order[np.uint64(starts[which[i]])] = i
        starts[which[i]] += 1
    return order


def _check_all_found(ids: np.ndarray, found: np.ndarray) -> None:
    if not found.all():
        raise HmtreeError(
            f"A link points to halo {ids[~found][0]}, which is not a halo of an epoch on that "
            "side. Check that the links and the catalogue come from the same run."
        )
