"""Cutting the join into ranges of particle ID that each fit in a task's memory."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from hmtree.jobs.blocks import of_snapshots, overlapping
from hmtree.jobs.budget import Budget
from hmtree.jobs.workspace import Workspace
from hmtree.store.manifest import Part, Span
from hmtree.store.members import COLUMNS, read_members

LAST_ID = 2**63 - 1
# A range of this many tracers of an epoch is joined within the processor's cache. Ranges are
# made larger, memory allowing, where there would be more of them than a file has row groups.
_FITS_CACHE, _FEW_RANGES = 1_000_000, 48
_MOST_PIECES = 64
_ROOM = 1.15


@dataclass(frozen=True)
class Join:
    """The join of the particles from `low` to `high`, both included."""

    # The snapshots to join with the two before them, and the scale of each one's weights.
    scales: dict[int, float]
    memberships: list[Part]
    low: int = 0
    high: int = LAST_ID
    size: int = 0  # roughly the most tracers that one epoch has in the range

    def files_of(self, snapshot: int) -> list[Part]:
        """The files of this snapshot that may hold particles of the range."""
        return overlapping(of_snapshots(self.memberships, snapshot), Span(self.low, self.high))

    def read(self, part: Part, workspace: Workspace, *columns: str) -> pa.Table:
        """A file's rows within the range: all its columns, or these, `particle_id` among them."""
        workspace.trim()
        with pq.ParquetFile(workspace.root / part.path, pre_buffer=False) as file:
            footer, column = file.metadata, file.schema.names.index("particle_id")
            every = range(footer.num_row_groups if part.rows else 0)

            def bounds(group: int) -> pq.Statistics:
                return footer.row_group(group).column(column).statistics

            first = bisect_left(every, self.low, key=lambda group: bounds(group).max)
            last = bisect_right(every, self.high, first, key=lambda group: bounds(group).min)
            table = file.read_row_groups(every[first:last], columns or None, use_threads=False)
        ids = table["particle_id"].to_numpy()
        start, stop = np.searchsorted(ids, self.low), np.searchsorted(ids, self.high, "right")
        return pa.table(table.columns, table.column_names)[start:stop]

    def read_epoch(
        self, snapshot: int, workspace: Workspace, *columns: str
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """An epoch's particle IDs and these columns, file after file, and where each file ends."""
        workspace.trim()
        # Every epoch gets as much room, so that each fits where an earlier one has been freed.
        room = int(_ROOM * self.size)
        arrays = {name: np.empty(room, COLUMNS[name]) for name in ("particle_id", *columns)}
        ends = [0]
        for part in self.files_of(snapshot):
            while (stop := self._read_into(arrays, ends[-1], part, workspace)) > room:
                room = int(_ROOM * stop)
                for name in arrays:
                    arrays[name] = np.resize(arrays[name], room)
            ends.append(stop)
        return [array[: ends[-1]] for array in arrays.values()], np.array(ends[1:] or ends)

    def _read_into(
        self, arrays: dict[str, np.ndarray], at: int, part: Part, workspace: Workspace
    ) -> int:
        """`read_members`, for any file."""
        stop = read_members(workspace.root / part.path, Span(self.low, self.high), arrays, at)
        if stop is None:
            table = self.read(part, workspace, *arrays)
            stop = at + len(table)
            for name, array in arrays.items():
                if stop <= len(array):
                    array[at:stop] = table[name].to_numpy()
        return stop


def plan_ranges(join: Join, budget: Budget) -> list[Join]:
    """Cut the IDs so that no epoch has much more than its share of tracers in any range."""
    filled = [part for part in join.memberships if part.rows]
    epochs = [of_snapshots(filled, s) for s in {part.snapshot or 0 for part in filled}]
    largest = max((sum(part.rows for part in parts) for parts in epochs), default=0)
    most = min(budget.tracers, max(_FITS_CACHE, largest / max(_FEW_RANGES, 2 * budget.threads)))
    count = math.ceil(largest / most)
    starts = [0]
    if count > 1:
        count = math.ceil(count / budget.threads) * budget.threads
        spreads = [_spread(parts, count) for parts in epochs]
        while True:
            limits = [_after(starts[-1], largest / count, *spread) for spread in spreads]
            if min(limits) > LAST_ID:
                break
            starts.append(min(limits))
    ends = [start - 1 for start in starts[1:]] + [LAST_ID]
    light = [replace(part, fences=[]) for part in join.memberships]  # tasks may go over a network
    size = largest // max(count, 1)
    return [Join(join.scales, light, a, b, size) for a, b in zip(starts, ends, strict=True)]


def _spread(parts: Sequence[Part], n_ranges: int) -> tuple[np.ndarray, np.ndarray]:
    """Sorted IDs, and about how many of an epoch's tracers lie below each.

    Between a file's fences, its IDs are taken to be spread evenly.
    """
    ids, sizes = [], []
    for part in parts:
        pieces = min(math.ceil(8 * n_ranges / len(part.fences)), _MOST_PIECES)
        fences = np.array(part.fences, np.int64)
        steps = np.diff(fences, append=part.high) // pieces
        ids.append((fences[:, None] + steps[:, None] * np.arange(pieces)).ravel())
        sizes.append(np.full(len(ids[-1]), part.rows / len(ids[-1])))
    order = np.argsort(np.concatenate(ids), kind="stable")
    thinning = max(1, len(order) // (64 * n_ranges))
    below = np.cumsum(np.concatenate(sizes)[order]) - np.concatenate(sizes)[order]
    return np.concatenate(ids)[order][::thinning].copy(), below[::thinning].copy()


def _after(start: int, share: float, ids: np.ndarray, below: np.ndarray) -> int:
    """The first ID beyond a share of tracers from `start`, or more than any if fewer are left."""
    first = min(int(np.searchsorted(ids, start)), len(ids) - 1)
    end = max(np.searchsorted(below, below[first] + share), np.searchsorted(ids, start, "right"))
    return int(ids[end]) if end < len(ids) else LAST_ID + 1
