"""`ingest/associate.sql` with lookups by position in place of its joins."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from hmtree.jobs.blocks import Block, gather, rows_of
from hmtree.jobs.workspace import Workspace
from hmtree.kernels import frozen, kernel
from hmtree.sorting import permuted
from hmtree.store.manifest import Part


def sums_by_numba(
    shares: pa.Table,
    block: Block,
    earlier: Sequence[Part],
    scale: float,
    box_size: float,
    workspace: Workspace,
) -> pa.Table:
    """A block's associations, from its shares of all the ranges of particles."""
    halos = workspace.load_all(block.parts, "halo_id", "total_weight", *"xyz")
    ids = halos["halo_id"].to_numpy()
    row, progenitor, n_shared, weight = _add_up(
        rows_of(ids, shares["halo_id"].to_numpy()),
        frozen(shares["progenitor_id"].to_numpy()),
        frozen(shares["n_shared"].to_numpy()),
        frozen(shares["shared_weight"].to_numpy()),
        len(ids),
    )
    other = gather(workspace, earlier, progenitor, "snapshot", "n_tracers", *"xyz")
    f_match, distance, order = _rank(
        row,
        weight,
        frozen(halos["total_weight"].to_numpy()),
        scale,
        tuple(np.array(halos[axis], np.float32) for axis in "xyz"),
        tuple(other[axis].astype(np.float32, copy=False) for axis in "xyz"),
        box_size,
    )
    n_shared, n_tracers = permuted(n_shared, order), permuted(other["n_tracers"], order)
    return pa.table(
        {
            "snapshot": np.full(len(row), block.snapshot, np.int32),
            "halo_id": permuted(ids, row),
            "progenitor_id": permuted(progenitor, order),
            "gap": permuted(block.snapshot - other["snapshot"].astype(np.int32, copy=False), order),
            "n_shared": n_shared,
            "f_donate": n_shared / n_tracers,
            "f_match": permuted(f_match, order),
            "distance": permuted(distance, order),
            "progenitor_n_tracers": n_tracers,
        }
    )


@kernel
def _add_up(
    row: np.ndarray, progenitor: np.ndarray, n_shared: np.ndarray, weight: np.ndarray, n_halos: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """One entry for each pair, in the order of the halo's row and then of the progenitor."""
    ends = np.zeros(n_halos + 1, np.int64)
    for halo in row:
        ends[halo + 1] += 1
    ends, order = np.cumsum(ends), np.empty(len(row), np.int64)
    for i in range(len(row)):
        order[ends[row[i]]] = i
        ends[row[i]] += 1
    out, count, start = np.empty((4, len(row)), np.int64), 0, np.int64(0)
    for halo in range(n_halos):
        _sort_stretch(order, start, ends[halo], progenitor, progenitor)
        for k in range(start, ends[halo]):
            i = order[k]
            if k == start or out[1, count - 1] != progenitor[i]:
                out[0, count], out[1, count], out[2, count], out[3, count] = (
                    halo,
                    progenitor[i],
                    0,
                    0,
                )
                count += 1
            out[2, count - 1] += n_shared[i]
            out[3, count - 1] += weight[i]
        start = ends[halo]
    return out[0, :count], out[1, :count], out[2, :count], out[3, :count]


@kernel
def _rank(
    row: np.ndarray,
    weight: np.ndarray,
    total_weight: np.ndarray,
    scale: float,
    here: tuple[np.ndarray, ...],
    there: tuple[np.ndarray, ...],
    box_size: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """f_match, the distance, and the order that puts each halo's best match first."""
    worseness, distance, order = np.empty(len(row)), np.empty(len(row)), np.arange(len(row))
    start = np.int64(0)
    for i in range(len(row)):
        whole, square = total_weight[row[i]], 0.0
        worseness[i] = -(0.0 if whole == 0 else min(1.0, weight[i] / scale / whole))
        for axis in range(3):
            step = abs(np.float64(there[axis][i]) - here[axis][row[i]])
            square += min(step, box_size - step) * min(step, box_size - step)
        distance[i] = np.sqrt(square)
        if i + 1 == len(row) or row[i + 1] != row[i]:
            _sort_stretch(order, start, i + 1, worseness, distance)
            start = np.int64(i + 1)
    return -worseness, distance, order


@kernel
def _sort_stretch(
    order: np.ndarray, start: np.int64, stop: int, first: np.ndarray, second: np.ndarray
) -> None:
    """Shell-sort a stretch of `order` by two keys, and then by its own values. Most are short."""
    gap = 1
    while 9 * gap < stop - start:
        gap = 3 * gap + 1
    while gap:
        for k in range(start + gap, stop):
            i = order[k]
            while k - gap >= start:
                j = order[k - gap]
                if (first[j], second[j], j) < (first[i], second[i], i):
                    break
                order[k] = j
                k -= gap
            order[k] = i
        gap //= 3
