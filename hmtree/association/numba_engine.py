"""`ingest/share.sql` as a compiled hash join. Each epoch is read once, for both gaps.

Every file is sorted by particle ID, so a stretch of IDs is a slice of each. The join goes a stretch
at a time, which keeps its table within the processor's cache and needs no sort.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from hmtree.association.ranges import Join
from hmtree.intrinsics import prefetch
from hmtree.jobs.workspace import Workspace
from hmtree.kernels import kernel
from hmtree.sorting import permuted, sort_keys

_SHARES = ("halo_id", "progenitor_id", "n_shared", "shared_weight")
# A stretch is cut from this many samples, taken this many tracers apart.
_SAMPLES, _SAMPLING = 32, 256
_TRACERS_A_PAIR, _LEAST_PAIRS = 5, 2**16
_TABLE_BITS, _CACHE_BITS = 15, 19
_LOT = 256
_MIX, _OTHER_MIX = 0x2545F4914F6CDD1D, 0x5851F42D4C957F2D


class _Tracers(NamedTuple):
    """An epoch's files one after another, with the row at which each ends."""

    particle_id: np.ndarray
    halo_id: np.ndarray
    weight: np.ndarray
    ends: np.ndarray

    def cuts(self, edges: np.ndarray) -> np.ndarray:
        """For each stretch and each file, the row at which it starts; and then the files' ends."""
        starts = np.append(0, self.ends[:-1])
        inner = [
            start + np.searchsorted(self.particle_id[start:end], edges)
            for start, end in zip(starts, self.ends, strict=True)
        ]
        return np.ascontiguousarray(np.column_stack([starts, np.array(inner), self.ends]).T)


def shares_by_numba(join: Join, workspace: Workspace) -> Iterator[tuple[int, pa.Table]]:
    """What each snapshot's haloes share with those of the two before, in one or more tables."""
    recent: dict[int, _Tracers] = {}
    for snapshot, scale in join.scales.items():
        wanted = range(max(0, snapshot - 2), snapshot + 1)
        recent = {s: recent[s] for s in wanted if s in recent}
        recent |= {s: _read(join, s, workspace) for s in wanted if s not in recent}
        for pairs in _share(recent[snapshot], [recent[s] for s in wanted[:-1]], scale):
            yield snapshot, _by_halo(pairs)


def _read(join: Join, snapshot: int, workspace: Workspace) -> _Tracers:
    (ids, halos, weights), ends = join.read_epoch(snapshot, workspace, "halo_id", "weight")
    return _Tracers(ids, halos, weights, ends)


def _by_halo(pairs: np.ndarray) -> pa.Table:
    owners, order = sort_keys(pairs[:, 0])
    columns = (permuted(pairs.ravel()[i:], 4 * order) for i in (1, 2, 3))
    return pa.table([owners, *columns], _SHARES)


def _share(now: _Tracers, earlier: list[_Tracers], scale: float) -> Iterator[np.ndarray]:
    """Rows of (halo, progenitor, tracers shared, their scaled weight). A pair may have several.

    The rows come in lots of bounded size, each written over the last.
    """
    if not earlier:
        yield np.zeros((0, 4), np.int64)
        return
    edges = np.sort(now.particle_id[::_SAMPLING])[_SAMPLES::_SAMPLES]
    others = [(other.particle_id, other.halo_id, other.cuts(edges)) for other in earlier]
    both, cuts, stretch = (others[0], others[-1]), now.cuts(edges), 0
    most = max(len(now.particle_id) // _TRACERS_A_PAIR, _LEAST_PAIRS)
    pairs = np.empty((most + _LEAST_PAIRS, 4), np.int64)
    while stretch < len(cuts) - 1:
        rows, stretch = _join(*now[:3], cuts, both, len(others), scale, stretch, most, pairs)
        yield rows


@kernel
def _join(
    ids: np.ndarray,
    halos: np.ndarray,
    weights: np.ndarray,
    cuts: np.ndarray,
    others: tuple[tuple[np.ndarray, np.ndarray, np.ndarray], ...],
    n_others: int,
    scale: float,
    stretch: int,
    most: int,
    pairs: np.ndarray,
) -> tuple[np.ndarray, int]:
    """Join from this stretch on, until there are `most` pairs. Gives them and the next stretch."""
    heads, cache = np.empty(2**_TABLE_BITS, np.int32), np.zeros(2**_CACHE_BITS, np.uint32)
    chain, matches = np.empty(len(ids) + 1, np.int32), np.empty((1024, 2), np.int32)
    pairs[0, 0], count = -1, np.int64(0)
    while stretch < len(cuts) - 1 and count < most:
        _fill(heads, chain, ids, cuts[stretch], cuts[stretch + 1])
        for other in range(n_others):
            other_ids, other_halos, other_cuts = others[other]
            starts, stops = other_cuts[stretch], other_cuts[stretch + 1]
            found = _probe(heads, chain, ids, other_ids, starts, stops, matches)
            while found < 0:
                matches = np.empty((2 * len(matches), 2), np.int32)
                found = _probe(heads, chain, ids, other_ids, starts, stops, matches)
            while count + found > len(pairs):
                pairs = np.concatenate((pairs, pairs))
            count = _tally(matches[:found], halos, weights, other_halos, scale, cache, pairs, count)
        stretch += 1
    return pairs[:count], stretch


@kernel
def _slot(mixed: int, bits: int) -> np.uint64:
    return np.uint64(mixed) >> np.uint64(64 - bits)


@kernel
def _fill(
    heads: np.ndarray, chain: np.ndarray, ids: np.ndarray, starts: np.ndarray, stops: np.ndarray
) -> None:
    """Put these rows in the table: a slot heads a chain of rows, which ends in -1."""
    heads[:] = -1
    for file in range(len(starts)):
        for row in range(np.uint64(starts[file]), np.uint64(stops[file])):
            slot = _slot(ids[row] * _MIX, _TABLE_BITS)
            chain[row], heads[slot] = heads[slot], row


@kernel
def _probe(
    heads: np.ndarray,
    chain: np.ndarray,
    ids: np.ndarray,
    others: np.ndarray,
    starts: np.ndarray,
    stops: np.ndarray,
    matches: np.ndarray,
) -> int:
    """List the (row, other row) with equal IDs and count them, or give -1 if there is no room.

    `matches` is also the queue of pairs to look at, which spares branches that would be guessed
    wrong half the time.
    """
    end, at, found, room = np.uint64(0), np.uint64(0), np.uint64(0), np.uint64(len(matches))
    for file in range(len(starts)):
        if np.int64(end) + stops[file] - starts[file] >= len(matches):
            return -1
        for other in range(np.uint64(starts[file]), np.uint64(stops[file])):
            matches[end, 0], matches[end, 1] = (
                heads[_slot(others[other] * _MIX, _TABLE_BITS)],
                other,
            )
            end += np.uint64(1)
    count, end = end, np.uint64(0)
    for i in range(count):
        row, other = matches[i, 0], matches[i, 1]
        matches[end, 0], matches[end, 1] = row, other
        end += np.uint64(row >= 0)
    while at < end < room:
        row, other = matches[at, 0], matches[at, 1]
        following = chain[np.uint64(row)]
        matches[end, 0], matches[end, 1] = following, other
        matches[found, 0], matches[found, 1] = row, other
        end, at = end + np.uint64(following >= 0), at + np.uint64(1)
        found += np.uint64(ids[np.uint64(row)] == others[np.uint64(other)])
    return int(np.int64(found)) if at == end else -1


@kernel
def _tally(
    matches: np.ndarray,
    halos: np.ndarray,
    weights: np.ndarray,
    other_halos: np.ndarray,
    scale: float,
    cache: np.ndarray,
    pairs: np.ndarray,
    count: np.int64,
) -> np.int64:
    """Add matches to the first `count` rows of `pairs`, and give the new count.

    A pair's row is looked for in one slot of a small cache. If another pair has taken the slot,
    it gets a second row, which costs nothing: rows are added up later in any case.

    Each step goes over a lot of matches before the next, so that their waits for memory overlap.
    """
    lot = np.empty((_LOT, 5), np.int64)
    for first in range(0, len(matches), _LOT):
        some = matches[first : first + _LOT]
        for i in range(len(some)):
            halo, other = halos[np.uint64(some[i, 0])], other_halos[np.uint64(some[i, 1])]
            lot[i, 0], lot[i, 1] = halo, other
            lot[i, 2] = np.int64(np.ceil(np.float64(weights[np.uint64(some[i, 0])]) * scale))
            lot[i, 3] = _slot(halo * _MIX + other * _OTHER_MIX, _CACHE_BITS)
        for i in range(len(some)):
            lot[i, 4] = cache[np.uint64(lot[i, 3])]
            prefetch(pairs, 4 * lot[i, 4])
        for i in range(len(some)):
            halo, other, weight, row = lot[i, 0], lot[i, 1], lot[i, 2], np.uint64(lot[i, 4])
            if pairs[row, 0] != halo or pairs[row, 1] != other:
                row = np.uint64(cache[np.uint64(lot[i, 3])])
                if pairs[row, 0] != halo or pairs[row, 1] != other:
                    row, cache[np.uint64(lot[i, 3])], count = np.uint64(count), count, count + 1
                    pairs[row, 0], pairs[row, 1], pairs[row, 2], pairs[row, 3] = halo, other, 0, 0
            pairs[row, 2] += 1
            pairs[row, 3] += weight
    return count
