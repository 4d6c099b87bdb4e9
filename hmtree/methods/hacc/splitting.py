"""The walk from the last epoch to the first, which finds descendants and numbers fragments."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from hmtree.association.ranges import Join, plan_ranges
from hmtree.errors import HmtreeError
from hmtree.jobs.blocks import Block, load_within, of_snapshots, overlapping, plan_blocks, waves
from hmtree.jobs.job import Job, Step, collect
from hmtree.jobs.workspace import Workspace
from hmtree.methods.hacc.overlaps import step_back
from hmtree.readers.base import IDS_IN_SLAB, MAX_HALOS_IN_SLAB
from hmtree.store.manifest import Output, Part


@dataclass(frozen=True)
class SplitBlock:
    """A block of the source's haloes, the descendants of the whole ones, and the fragments."""

    block: Block
    whole: Part
    fragments: Part


def split_halos(job: Job, key: str, min_split: int) -> tuple[list[list[SplitBlock]], list[Part]]:
    """The blocks of each snapshot, and the files of the tracers that lesser fragments hold."""
    halos, budget = job.manifest.parts("halos"), job.workspace.budget
    ranges = plan_ranges(Join({}, job.manifest.parts("memberships")), budget)
    blocks = plan_blocks(halos, budget)
    epochs = [[blocks[i] for i in wave] for wave in waves(blocks)]
    step = job.step("Splitting haloes", key, len(ranges) * (len(epochs) + 1) + 2 * len(blocks))
    later: Sequence[Output | None] = [None] * len(ranges)
    split: list[list[SplitBlock]] = []
    moved: list[Part] = []
    for snapshot in reversed(range(-1, len(epochs))):
        fragments = [done.fragments for done in split[0]] if split else []
        own = of_snapshots(halos, snapshot)
        later = matched = step.run(
            [
                partial(step_back, _narrowed(join, snapshot), snapshot, own, before, fragments)
                for join, before in zip(ranges, later, strict=True)
            ]
        )
        moved += collect(matched, "hacc_moved")["hacc_moved"]
        if snapshot >= 0:
            overlaps = collect(matched, "overlaps")["overlaps"]
            split.insert(0, _split_epoch(step, epochs[snapshot], overlaps, min_split))
    return split, [part for part in moved if part.rows] or moved[:1]


def _narrowed(join: Join, snapshot: int) -> Join:
    """The range with the files of one step only, so that a task stays small to send."""
    return replace(join, memberships=of_snapshots(join.memberships, snapshot, snapshot + 1))


def _split_epoch(
    step: Step, blocks: Sequence[Block], overlaps: Sequence[Part], min_split: int
) -> list[SplitBlock]:
    chosen = step.run(
        [partial(_choose, block, overlapping(overlaps, block.span), min_split) for block in blocks]
    )
    taken: Counter[int] = Counter()
    tasks = []
    for output in chosen:
        tasks.append(partial(_number, output["pieces"], dict(taken)))
        taken.update(dict(output.facts["per_slab"]))
    if max(taken.values(), default=0) > IDS_IN_SLAB - MAX_HALOS_IN_SLAB:
        raise HmtreeError(
            f"A file of snapshot {blocks[0].snapshot} splits into {max(taken.values()):,} "
            "fragments, more than there are IDs for. Raise --min-split."
        )
    return [
        SplitBlock(block, output["whole"], numbered["fragments"])
        for block, output, numbered in zip(blocks, chosen, step.run(tasks), strict=True)
    ]


def _choose(block: Block, overlaps: Sequence[Part], min_split: int, workspace: Workspace) -> Output:
    mine = load_within(workspace, overlaps, "halo_id", block.span)
    with workspace.joining_as_written():
        chosen = workspace.sql("hacc/choose", {"overlaps": mine}, min_split=min_split)
    is_split = chosen["n_significant"].is_valid().to_numpy()
    whole = chosen.select(["halo_id", "descendant_id"]).filter(~is_split)
    pieces = chosen.filter(is_split)
    slabs, counts = np.unique(pieces["halo_id"].to_numpy() // IDS_IN_SLAB, return_counts=True)
    return Output(
        {
            "whole": [workspace.spill(block.snapshot, whole)],
            "pieces": [workspace.spill(block.snapshot, pieces)],
        },
        {"per_slab": np.column_stack([slabs, counts]).tolist()},
    )


def _number(pieces: Part, taken: dict[int, int], workspace: Workspace) -> Output:
    """Give fragments the upper half of their slab's IDs, after those that earlier blocks took."""
    table = workspace.load(pieces).rename_columns({"halo_id": "split_from_id"})
    slabs, firsts, which = np.unique(
        table["split_from_id"].to_numpy() // IDS_IN_SLAB, return_index=True, return_inverse=True
    )
    skipped = np.array([taken.get(slab, 0) for slab in slabs.tolist()], np.int64)
    starts = slabs * IDS_IN_SLAB + MAX_HALOS_IN_SLAB + skipped - firsts
    table = table.append_column("halo_id", pa.array(starts[which] + np.arange(len(table))))
    return Output({"fragments": [workspace.spill(pieces.snapshot, table, key="split_from_id")]})
