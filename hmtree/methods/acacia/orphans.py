"""Orphans, the most bound particles of merged haloes, and the jumpers that they lead to."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from hmtree.association.ranges import Join, plan_ranges
from hmtree.jobs.blocks import Block, aligned, of_snapshots, overlapping, rows_of
from hmtree.jobs.budget import Budget
from hmtree.jobs.job import Job, collect
from hmtree.jobs.workspace import Workspace
from hmtree.kernels import frozen, kernel
from hmtree.methods.acacia.matching import Matches, pair_off
from hmtree.store.manifest import Output, Part, Span


def follow_orphans(
    job: Job,
    key: str,
    blocks: Sequence[Block],
    matches: Sequence[Matches],
    orphans: Sequence[Part],
    tracers: Output,
    max_jump: int | None,
) -> Output:
    """Find the orphans at all later snapshots, and the `claims` to them of haloes with no past."""
    ranges = _ranges(tracers.parts["members"], orphans, job.workspace.budget)
    count = len(job.manifest.snapshots)
    tasks = [partial(_follow, piece, orphans, count, max_jump) for piece in ranges]
    followed = collect(job.run("Following orphans", key, tasks), "acacia_orphans", "sightings")
    sightings = followed.pop("sightings")
    claims = [
        partial(_claim, block, overlapping(of_snapshots(sightings, block.snapshot), block.span), m)
        for block, m in zip(blocks, matches, strict=True)
    ]
    claimed = collect(job.run("Placing orphans", key, claims), "acacia_sightings", "claims")
    return Output(followed | claimed)


def find_jumpers(job: Job, key: str, claims: Sequence[Part]) -> list[Part]:
    """Grant the claims snapshot by snapshot, since an orphan that has jumped is one no more."""
    count = len(job.manifest.snapshots)
    step, jumpers = job.step("Finding jumpers", key, count), list[Part]()
    for snapshot in range(count):
        task = partial(_jump, snapshot, of_snapshots(claims, snapshot), list(jumpers))
        jumpers.append(step.run([task])[0]["acacia_jumpers"])
    return jumpers


def _ranges(members: list[Part], orphans: Sequence[Part], budget: Budget) -> list[Join]:
    """The join's ranges, run together: a task holds all its orphans, but one file's members."""
    ranges = plan_ranges(Join({}, members), budget)
    count = max(budget.threads, math.ceil(sum(part.rows for part in orphans) / budget.halos))
    groups = np.array_split(np.arange(len(ranges)), min(count, len(ranges)))
    return [replace(ranges[group[0]], high=ranges[group[-1]].high) for group in groups]


def _follow(
    join: Join, files: Sequence[Part], n_snapshots: int, max_jump: int | None, workspace: Workspace
) -> Output:
    inputs = {"orphans": workspace.load_range(files, "particle_id", Span(join.low, join.high))}
    orphans = workspace.sql("acacia/lifetimes", inputs, max_jump=max_jump, last=n_snapshots - 1)
    sightings = []
    for snapshot in range(n_snapshots):
        earlier = orphans.filter(np.asarray(orphans["last_snapshot"]) < snapshot)
        members = _sift(join, snapshot, np.asarray(earlier["particle_id"]), workspace)
        inputs = {"orphans": earlier, "memberships": members}
        found = workspace.sql("acacia/sight", inputs, snapshot=snapshot)
        sightings.append(workspace.spill(snapshot, found))
    written = workspace.write("acacia_orphans", None, orphans, key="particle_id")
    return Output({"acacia_orphans": [written], "sightings": sightings})


def _sift(join: Join, snapshot: int, particles: np.ndarray, workspace: Workspace) -> pa.Table:
    """The members that are these particles, which are sorted."""
    parts, found = join.files_of(snapshot), []
    for part in parts if len(particles) else parts[:1]:
        table = join.read(part, workspace)
        found.append(table.take(_among(frozen(table["particle_id"].to_numpy()), frozen(particles))))
    return pa.concat_tables(found)


@kernel
def _among(ids: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The rows of the IDs that are wanted. Both are sorted."""
    rows, count, k = np.empty(len(ids), np.int64), 0, 0
    for i in range(len(ids)):
        while k < len(wanted) and wanted[np.uint64(k)] < ids[i]:
            k += 1
        if k < len(wanted) and wanted[np.uint64(k)] == ids[i]:
            rows[count], count = i, count + 1
    return rows[:count]


def _claim(block: Block, files: Sequence[Part], matches: Matches, workspace: Workspace) -> Output:
    sightings = workspace.load_range(files, "halo_id", block.span)
    halos = workspace.load_all(block.parts, "halo_id", "n_tracers")
    arriving = workspace.load_range(matches.arriving, "halo_id", block.span)
    ids, mains = halos["halo_id"].to_numpy(), arriving.filter(arriving["is_main"])
    halos = halos.append_column("main_id", aligned(ids, mains["halo_id"], mains["progenitor_id"]))
    hosts = halos.take(rows_of(ids, sightings["halo_id"].to_numpy()))
    inputs = {"sightings": sightings, "hosts": hosts}
    placed = workspace.sql("acacia/place", inputs)
    kept = placed.drop_columns(["is_claimed", "binding_rank", "weight"])
    return Output(
        {
            "acacia_sightings": [workspace.write("acacia_sightings", block.snapshot, kept)],
            "claims": [workspace.spill(block.snapshot, placed.filter(placed["is_claimed"]))],
        }
    )


def _jump(
    snapshot: int, claims: Sequence[Part], earlier: Sequence[Part], workspace: Workspace
) -> Output:
    table = workspace.load_all(claims)
    inputs = {"claims": table, "jumpers": earlier or table[:0]}
    jumpers = pair_off(workspace.sql("acacia/jump", inputs)).sort_by("halo_id")
    return Output({"acacia_jumpers": [workspace.write("acacia_jumpers", snapshot, jumpers)]})
