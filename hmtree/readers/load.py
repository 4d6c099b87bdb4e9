"""Checking a reader's batches, and writing them as `halos` and `memberships`."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa

from hmtree._version import __version__
from hmtree.errors import HmtreeError
from hmtree.jobs.job import Job, collect, digest
from hmtree.jobs.workspace import Workspace
from hmtree.kernels import frozen, kernel
from hmtree.readers.base import Batch, Epoch, Slab, origin_of
from hmtree.readers.checks import unreadable
from hmtree.sorting import (
    Buckets,
    NegativeKeyError,
    buckets_for,
    deal,
    pair_at,
    sort_bucket,
    sort_keys,
)
from hmtree.store.manifest import Output

_HALO_COLUMNS = {
    "halo_id": np.int64,
    "snapshot": np.int32,
    "redshift": np.float64,
    "n_particles": np.int64,
    "n_tracers": np.int64,
    "mass": np.float64,
    **dict.fromkeys(("x", "y", "z", "vx", "vy", "vz", "vmax"), np.float32),
    "host_id": np.int64,
    "source_id": np.int64,
    "total_weight": np.float64,
}
# A file of memberships is cut into this many ranges of particle ID, none smaller than this.
_ROW_GROUPS, _LEAST_ROW_GROUP = 512, 32768
# Larger batches are no faster, and would leave the later steps too few blocks to share.
_ENOUGH_HALOS = 2_000_000


@dataclass(frozen=True)
class _Place:
    snapshot: int
    redshift: float
    box_size: float


def load_epochs(job: Job, epochs: dict[int, Epoch]) -> None:
    """Add a stage `catalogue/N` for each snapshot, reading only those whose files have changed."""
    simulation = job.manifest.simulation
    keys, tasks = {}, {}
    for snapshot, epoch in epochs.items():
        place = _Place(snapshot, epoch.redshift, simulation["box_size"])
        prints = [digest(__version__, place, simulation, _fingerprint(s)) for s in epoch.slabs]
        keys[snapshot] = digest(prints)
        if stage := job.published(f"catalogue/{snapshot}", keys[snapshot]):
            job.manifest.stages[f"catalogue/{snapshot}"] = stage
        else:
            for key, slab in zip(prints, epoch.slabs, strict=True):
                tasks[key] = slab, place
    step = job.step("Reading catalogues", "", len(tasks))
    files = [slab.files for slab, _ in tasks.values()]
    outputs = step.run([partial(_load_slab, *task) for task in tasks.values()], list(tasks), files)
    by_snapshot: dict[int, list[Output]] = {}
    for (_, place), output in zip(tasks.values(), outputs, strict=True):
        by_snapshot.setdefault(place.snapshot, []).append(output)
    for snapshot, made in by_snapshot.items():
        facts = {
            "max_total_weight": max(output.facts["max_total_weight"] for output in made),
            "x_extents": {k: v for output in made for k, v in output.facts["x_extents"].items()},
            "files": [str(path) for slab in epochs[snapshot].slabs for path in slab.files],
        }
        stage = Output(collect(made, "halos", "memberships"), facts, keys[snapshot])
        job.manifest.stages[f"catalogue/{snapshot}"] = stage


def _fingerprint(slab: Slab) -> tuple[str, list[tuple[int, int, int]]]:
    try:
        return repr(slab), stamps(slab.files)
    except OSError as error:
        raise unreadable(origin_of(slab), error) from None


def stamps(paths: Iterable[Path]) -> list[tuple[int, int, int]]:
    """The files' sizes and times, by which a later ingest knows that they have changed."""
    return [(s.st_size, s.st_mtime_ns, s.st_ctime_ns) for s in map(Path.stat, paths)]


def _load_slab(slab: Slab, place: _Place, workspace: Workspace) -> Output:
    output = Output({"halos": [], "memberships": []}, {"max_total_weight": 0.0, "x_extents": {}})
    for batch in _batches(slab, workspace):
        halos = _checked_halos(batch, place, origin_of(slab))
        memberships, halos["total_weight"] = _memberships(batch, halos, place, origin_of(slab))
        part = workspace.write("halos", place.snapshot, _halo_table(halos))
        row_group = max(_LEAST_ROW_GROUP, -(-len(memberships) // _ROW_GROUPS))
        output.parts["halos"].append(part)
        output.parts["memberships"].append(
            workspace.write(
                "memberships", place.snapshot, memberships, key="particle_id", row_group=row_group
            )
        )
        heaviest = float(halos["total_weight"].max(initial=0))
        output.facts["max_total_weight"] = max(output.facts["max_total_weight"], heaviest)
        output.facts["x_extents"][part.checksum] = x_extent(halos["x"], place.box_size)
        del batch, memberships
    return output


def _batches(slab: Slab, workspace: Workspace) -> Iterator[Batch]:
    budget = workspace.budget
    try:
        yield from slab.batches(min(budget.halos, _ENOUGH_HALOS), budget.tracers)
    except OSError as error:
        raise unreadable(origin_of(slab), error) from None


def _checked_halos(batch: Batch, place: _Place, path: Path | str) -> dict[str, np.ndarray]:
    halos = dict(batch.halos)
    count = len(halos["halo_id"])
    for name in ("mass", "x", "y", "z", "vx", "vy", "vz", "n_particles"):
        if name in halos:
            values = np.ma.filled(halos[name], 0)
            bad = ~(abs(values) < 1e25)
            if name in ("mass", "n_particles"):
                bad |= values < 0
            if bad.any():
                row = int(np.flatnonzero(bad)[0])
                raise HmtreeError(
                    f"{path}: {_name_of(halos, row)} has {name} = {values[row]}. "
                    "Mend the catalogue, or fetch it again."
                )
    for axis in "xyz":
        halos[axis] = wrapped(halos[axis], place.box_size)
    halos["snapshot"] = np.full(count, place.snapshot, np.int32)
    halos["redshift"] = np.full(count, place.redshift)
    halos.setdefault("n_tracers", np.zeros(count, np.int64))
    return halos


def wrapped(x: np.ndarray, box_size: float) -> np.ndarray:
    """Positions as the store has them: 32-bit, and in [0, box_size) even after rounding."""
    x = x.astype(np.float64)
    x = (x - box_size * np.floor(x / box_size)).astype(np.float32)
    x[np.ma.filled((x < 0) | (x >= np.float64(box_size)), False)] = 0
    return x


def _name_of(halos: dict[str, np.ndarray], row: int) -> str:
    if "source_id" in halos:
        return f"the halo with the ID {halos['source_id'][row]}"
    return f"halo {halos['halo_id'][row]}"


def _halo_table(halos: dict[str, np.ndarray]) -> pa.Table:
    count = len(halos["halo_id"])
    columns = {
        name: halos[name].astype(kind, copy=False)
        if name in halos
        else pa.nulls(count, pa.from_numpy_dtype(kind))
        for name, kind in _HALO_COLUMNS.items()
    }
    return pa.table(columns | {name: halos[name] for name in halos if name not in columns})


def _memberships(
    batch: Batch, halos: dict[str, np.ndarray], place: _Place, path: Path | str
) -> tuple[pa.Table, np.ndarray]:
    """The tracers in order of particle ID, and each halo's total weight."""
    further = dict(batch.tracers)
    ids = np.ascontiguousarray(further.pop("particle_id", []), np.int64)
    with np.errstate(over="ignore"):
        given = further.pop("weight") if "weight" in further else np.ones(len(ids))
        weights = np.ascontiguousarray(given, np.float32)
    counts = np.ascontiguousarray(halos["n_tracers"], np.int64)
    try:
        order = sort_keys(ids)[1] if further else None
        buckets = buckets_for(frozen(ids))
    except NegativeKeyError:
        raise HmtreeError(
            f"{path}: a particle ID is not in 0 to 2^63 - 1. Renumber the particles."
        ) from None
    totals, is_sound = _deal_tracers(buckets, frozen(counts), frozen(ids), frozen(weights))
    if not is_sound:
        raise HmtreeError(f"{path}: a particle's weight is negative or not finite. Mend the file.")
    ids, owners, weights, again = _sorted_tracers(
        buckets, len(ids), halos["halo_id"].astype(np.int64)
    )
    if again:
        row = int(np.searchsorted(halos["halo_id"], owners[again]))
        raise HmtreeError(
            f"{path}: {_name_of(halos, row)} holds particle {ids[again]} twice. "
            "Mend the list of members, or fetch it again."
        )
    columns = {
        "snapshot": np.full(len(ids), place.snapshot, np.int32),
        "halo_id": owners,
        "particle_id": ids,
        "weight": weights,
    }
    table = pa.table(columns)
    for name, values in further.items():
        if name in ("x", "y", "z"):
            values = wrapped(values, place.box_size)
        table = table.append_column(name, pa.array(values[order]))
    return table, totals


@kernel
def _deal_tracers(
    buckets: Buckets, counts: np.ndarray, ids: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Deal each ID with one word, of its halo's row and its weight.

    Gives each halo's total weight, and whether all the weights are finite and not negative.
    """
    if not counts.sum() == len(ids) == len(weights):
        raise ValueError("a batch's n_tracers do not add up to its tracers")
    totals, bits, at, is_sound = np.zeros(len(counts)), weights.view(np.uint32), np.uint64(0), True
    for row in range(len(counts)):
        total = 0.0
        for _ in range(counts[row]):
            deal(buckets, ids[at], row << 32 | np.int64(bits[at]))
            total += weights[at]
            is_sound &= weights[at] >= 0
            at += np.uint64(1)
        totals[row] = total
        is_sound &= total < np.inf
    return totals, is_sound


@kernel
def _sorted_tracers(
    buckets: Buckets, count: int, halo_ids: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """The IDs, their haloes and their weights; and a row that repeats the last, or 0."""
    ids, owners, bits = buckets.pairs[:count], np.empty(count, np.int64), np.empty(count, np.uint32)
    at, again, last = np.uint64(0), 0, (-1, -1)
    for bucket in range(len(buckets.starts)):
        for place in sort_bucket(buckets, bucket):
            particle, word = pair_at(buckets, place)
            ids[at], owners[at], bits[at] = particle, halo_ids[np.uint64(word >> 32)], word
            if (particle, word >> 32) == last:
                again = int(np.int64(at))
            at, last = at + np.uint64(1), (particle, word >> 32)
    return ids, owners, bits.view(np.float32), again


def x_extent(x: np.ndarray, box_size: float) -> list[float]:
    """The shortest periodic interval that holds these positions, as its centre and half-width."""
    if not len(x):
        return [0.0, 0.0]
    cells = 1024
    used = np.flatnonzero(np.bincount((x * (cells / box_size)).astype(int) % cells))
    gaps = np.diff(used, append=used[0] + cells)
    start, width = used[(gaps.argmax() + 1) % len(used)], cells - gaps.max() + 1
    return [
        float((start + width / 2) * box_size / cells),
        float((width / 2 + 1) * box_size / cells),
    ]
