"""`ingest/share.sql` as a compiled hash join, which does both gaps in one pass.

Most tracers are in a halo at one epoch after another. So a tracer carries, as its *rider*, the halo
that held it an epoch before, and one match gives its haloes at both earlier epochs. Only the few
that found no tracer to ride on, the *strays*, are matched a second time.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from hmtree.association.ranges import Join
from hmtree.association.tracers import Tracers
from hmtree.intrinsics import prefetch
from hmtree.jobs.ids import NONE
from hmtree.jobs.workspace import Workspace
from hmtree.kernels import kernel
from hmtree.sorting import sort_keys

_SHARES = ("halo_id", "progenitor_id", "n_shared", "shared_weight")
_STRETCH = 12288
_TRACERS_A_PATH, _LEAST_PATHS = 5, 2**16
_TABLE_BITS, _CACHE_BITS, _PAIR_BITS = 16, 18, 12
_LOT = 256
_MIX, _OTHER_MIX, _RIDER_MIX = 0x2545F4914F6CDD1D, 0x5851F42D4C957F2D, 0x14057B7EF767814F


class _Epoch(NamedTuple):
    """An epoch's tracers. One that `is_placed` must not ride on a later tracer again."""

    tracers: Tracers
    rider: np.ndarray
    is_placed: np.ndarray


def shares_by_numba(join: Join, workspace: Workspace) -> Iterator[tuple[int, pa.Table]]:
    """What each snapshot's haloes share with those of the two before, in one or more tables."""

    def read(snapshot: int) -> _Epoch:
        tracers = Tracers.read(join, snapshot, workspace)
        count = len(tracers.particle_id)
        return _Epoch(tracers, np.empty(count, np.int64), np.zeros(count, bool))

    for snapshot, scale in join.scales.items():
        if snapshot - 1 not in join.scales:
            strays, last = _strays(read(snapshot - 2)), read(snapshot - 1)
            last.rider[:] = NONE
        now = read(snapshot)
        for paths in _paths(now, (last, strays), scale):
            yield snapshot, pa.table(list(_pairs(paths, sort_keys(paths[:, 0])[1])), _SHARES)
        strays, last = _strays(last), now


def _strays(epoch: _Epoch) -> _Epoch:
    ids, halos, ends = _unplaced(*epoch.tracers[:2], epoch.tracers.ends, epoch.is_placed)
    tracers = Tracers(ids, halos, np.empty(0, np.float32), ends)
    return _Epoch(tracers, np.full(len(ids), NONE), np.ones(len(ids), bool))


@kernel
def _unplaced(
    ids: np.ndarray, halos: np.ndarray, ends: np.ndarray, is_placed: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    count = len(ids)
    for row in range(len(ids)):
        count -= is_placed[row]
    kept, kept_ends = np.empty((2, count + 1), np.int64), np.empty(len(ends), np.int64)
    at = np.uint64(0)
    for file in range(len(ends)):
        for row in range(np.uint64(ends[file - 1] if file else 0), np.uint64(ends[file])):
            kept[0, at], kept[1, at] = ids[row], halos[row]
            at += np.uint64(not is_placed[row])
        kept_ends[file] = at
    return kept[0, :count], kept[1, :count], kept_ends


def _paths(now: _Epoch, earlier: tuple[_Epoch, ...], scale: float) -> Iterator[np.ndarray]:
    """Rows of (halo, earlier halo, rider, tracers, their scaled weight). A path may have several.

    The rows come in lots of bounded size, each written over the last. `now` gets its riders.
    """
    edges = now.tracers.edges(_STRETCH)
    others = tuple((*e.tracers[:2], e.rider, e.is_placed, e.tracers.cuts(edges)) for e in earlier)
    own, cuts, stretch = (*now.tracers[:3], now.rider), now.tracers.cuts(edges), 0
    most = max(len(now.rider) // _TRACERS_A_PATH, _LEAST_PATHS)
    paths = np.empty((most + _LEAST_PATHS, 5), np.int64)
    while stretch < len(cuts) - 1:
        rows, stretch = _join(own, cuts, others, scale, stretch, most, paths)
        yield rows


@kernel
def _join(
    own: tuple[np.ndarray, ...],
    cuts: np.ndarray,
    others: tuple[tuple[np.ndarray, ...], ...],
    scale: float,
    stretch: int,
    most: int,
    paths: np.ndarray,
) -> tuple[np.ndarray, int]:
    """Join from this stretch on, until there are `most` paths. Gives them and the next stretch."""
    heads, cache = np.empty(2**_TABLE_BITS, np.int32), np.zeros(2**_CACHE_BITS, np.uint32)
    ids = own[0]
    chain, matches = np.empty(len(ids) + 1, np.int32), np.empty((1024, 2), np.int32)
    paths[0, 0], count = -1, np.int64(0)
    while stretch < len(cuts) - 1 and count < most:
        _fill(heads, chain, ids, own[3], cuts[stretch], cuts[stretch + 1])
        for other in others:
            starts, stops = other[4][stretch], other[4][stretch + 1]
            found = _probe(heads, chain, ids, other[0], starts, stops, matches)
            while found < 0:
                matches = np.empty((2 * len(matches), 2), np.int32)
                found = _probe(heads, chain, ids, other[0], starts, stops, matches)
            while count + found > len(paths):
                paths = np.concatenate((paths, paths))
            count = _tally(matches[:found], own, other, scale, cache, paths, count)
        stretch += 1
    return paths[:count], stretch


@kernel
def _slot(mixed: int, bits: int) -> np.uint64:
    return np.uint64(mixed) >> np.uint64(64 - bits)


@kernel
def _fill(
    heads: np.ndarray,
    chain: np.ndarray,
    ids: np.ndarray,
    seats: np.ndarray,
    starts: np.ndarray,
    stops: np.ndarray,
) -> None:
    """Put these rows in the table, seats empty. A slot heads a chain of rows that ends in -1."""
    heads[:] = -1
    for file in range(len(starts)):
        for row in range(np.uint64(starts[file]), np.uint64(stops[file])):
            slot = _slot(ids[row] * _MIX, _TABLE_BITS)
            chain[row], heads[slot], seats[row] = heads[slot], row, NONE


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
    own: tuple[np.ndarray, ...],
    earlier: tuple[np.ndarray, ...],
    scale: float,
    cache: np.ndarray,
    paths: np.ndarray,
    count: np.int64,
) -> np.int64:
    """Seat the riders, add matches to the first `count` rows of `paths`, and give the new count.

    A tracer rides at most once and carries at most one, so a particle in several haloes is still
    counted once for each pair of them.

    A path's row is looked for in one slot of a small cache. If another path has taken the slot,
    it gets a second row, which costs nothing: rows are added up later in any case.

    Each step goes over a lot of matches before the next, so that their waits for memory overlap.
    """
    (_, halos, weights, seats), (_, other_halos, riders, is_placed, _) = own, earlier
    lot = np.empty((_LOT, 6), np.int64)
    for first in range(0, len(matches), _LOT):
        some = matches[first : first + _LOT]
        for i in range(len(some)):
            mine, theirs = np.uint64(some[i, 0]), np.uint64(some[i, 1])
            halo, other, rider = halos[mine], other_halos[theirs], riders[theirs]
            if not is_placed[theirs] and seats[mine] == NONE:
                seats[mine], is_placed[theirs] = other, True
            lot[i, 0], lot[i, 1], lot[i, 2] = halo, other, rider
            lot[i, 3] = np.int64(np.ceil(np.float64(weights[mine]) * scale))
            lot[i, 4] = _slot(halo * _MIX + other * _OTHER_MIX + rider * _RIDER_MIX, _CACHE_BITS)
            prefetch(cache, lot[i, 4])
        for i in range(len(some)):
            lot[i, 5] = cache[np.uint64(lot[i, 4])]
            prefetch(paths, 5 * lot[i, 5])
        for i in range(len(some)):
            halo, other, rider, row = lot[i, 0], lot[i, 1], lot[i, 2], np.uint64(lot[i, 5])
            if (paths[row, 0] ^ halo) | (paths[row, 1] ^ other) | (paths[row, 2] ^ rider):
                row = np.uint64(cache[np.uint64(lot[i, 4])])
                if (paths[row, 0] ^ halo) | (paths[row, 1] ^ other) | (paths[row, 2] ^ rider):
                    row, cache[np.uint64(lot[i, 4])], count = np.uint64(count), count, count + 1
                    paths[row, 0], paths[row, 1], paths[row, 2] = halo, other, rider
                    paths[row, 3] = paths[row, 4] = 0
            paths[row, 3] += 1
            paths[row, 4] += lot[i, 3]
    return count


@kernel
def _pairs(paths: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The columns of `_SHARES`, from paths in this order. Rows are cached as in `_tally`."""
    pairs, cache = np.empty((4, 2 * len(paths) + 1), np.int64), np.zeros(2**_PAIR_BITS, np.uint32)
    pairs[0, 0], count = NONE, 0
    for k in range(len(order)):
        i = order[k]
        prefetch(paths, 5 * order[min(k + 16, len(order) - 1)])
        for step in (1, 2):
            halo, other = paths[i, 0], paths[i, step]
            if other != NONE:
                slot = _slot(other * _MIX, _PAIR_BITS)
                row = cache[slot]
                if pairs[0, row] != halo or pairs[1, row] != other:
                    row, cache[slot], count = np.uint32(count), count, count + 1
                    pairs[0, row], pairs[1, row], pairs[2, row], pairs[3, row] = halo, other, 0, 0
                pairs[2, row] += paths[i, 3]
                pairs[3, row] += paths[i, 4]
    return pairs[:, :count]
