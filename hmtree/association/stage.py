"""Making `associations`: a join for each range of particle IDs, then a sum for each block.

Cutting by particle ID needs no assumption about how far haloes move, and lets one task go through
all the epochs, reading each tracer once.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from hmtree._version import __version__
from hmtree.association.numba_engine import shares_by_numba
from hmtree.association.numba_sums import sums_by_numba
from hmtree.association.ranges import Join, plan_ranges
from hmtree.association.sql_engine import shares_by_sql
from hmtree.errors import HmtreeError
from hmtree.jobs.blocks import Block, holding, load_within, of_snapshots, overlapping, plan_blocks
from hmtree.jobs.budget import Budget
from hmtree.jobs.job import Job, collect, content_of, digest
from hmtree.jobs.workspace import Workspace
from hmtree.store.manifest import Output, Part

ENGINES = ("auto", "sql", "numba")
_SHARES_A_HALO = 6  # what a halo's part of the budget has room for


def choose_engine(engine: str) -> str:
    """The engine to run. Numba is the faster at every size, once it is compiled."""
    if engine not in ENGINES:
        raise HmtreeError(f"There is no engine {engine!r}. Choose from {', '.join(ENGINES)}.")
    return "numba" if engine == "auto" else engine


def associate(job: Job, engine: str) -> list[int]:
    """Add a stage `associations/N` for each snapshot. Returns the snapshots that were joined."""
    stages, keys = job.manifest.stages, {}
    for snapshot in range(len(job.manifest.snapshots)):
        recent = range(max(0, snapshot - 2), snapshot + 1)
        inputs = content_of(*(stages[f"catalogue/{s}"].files() for s in recent))
        key = digest(__version__, inputs, job.manifest.simulation["box_size"])
        if stage := job.published(f"associations/{snapshot}", key):
            stages[f"associations/{snapshot}"] = stage
        else:
            keys[snapshot] = key
    if not keys:
        return []
    key = digest(keys, engine)
    made = job.once(key, partial(_join_and_sum, job, key, engine, list(keys))).parts["associations"]
    for snapshot, key in keys.items():
        parts = {"associations": of_snapshots(made, snapshot)}
        stages[f"associations/{snapshot}"] = Output(parts, {"engine": engine}, key)
    return list(keys)


def _join_and_sum(job: Job, key: str, engine: str, snapshots: list[int]) -> Output:
    halos, memberships = job.manifest.parts("halos"), job.manifest.parts("memberships")
    join = Join(
        {s: _weight_scale(job.manifest.stages[f"catalogue/{s}"]) for s in snapshots},
        [
            part
            for part in memberships
            if any(part.snapshot == s - g for s in snapshots for g in (0, 1, 2))
        ],
    )
    job.check(
        join.memberships + of_snapshots(halos, *{part.snapshot or 0 for part in join.memberships})
    )
    tasks = [
        partial(join_range, engine, piece) for piece in plan_ranges(join, job.workspace.budget)
    ]
    shares = collect(job.run("Joining particles", key, tasks), "shares")["shares"]
    blocks = [
        block
        for snapshot in snapshots
        for block in _blocks(
            of_snapshots(halos, snapshot), of_snapshots(shares, snapshot), job.workspace.budget
        )
    ]
    sums = [
        partial(
            _sum_block,
            engine,
            block,
            overlapping(of_snapshots(shares, block.snapshot), block.span),
            of_snapshots(halos, block.snapshot - 2, block.snapshot - 1) or list(block.parts),
            join.scales[block.snapshot],
            job.manifest.simulation["box_size"],
        )
        for block in blocks
    ]
    summed = job.run("Associating haloes", key, sums, [block.parts for block in blocks])
    return Output(collect(summed, "associations"))


def _blocks(halos: Sequence[Part], shares: Sequence[Part], budget: Budget) -> list[Block]:
    """An epoch's blocks. They are smaller where the ranges cut each halo into many shares."""
    n_halos, n_shares = (sum(part.rows for part in parts) for parts in (halos, shares))
    excess = max(1.0, n_shares / max(n_halos, 1) / _SHARES_A_HALO)
    return plan_blocks(halos, replace(budget, task_bytes=int(budget.task_bytes / excess)))


def _weight_scale(catalogue: Output) -> float:
    """The power of two that turns weights into the largest integers whose sums fit in 63 bits.

    Integer sums do not depend on the order of their terms, so ties come out the same on both
    engines and for any number of tasks.
    """
    return 2.0 ** (61 - math.frexp(catalogue.facts["max_total_weight"])[1])


def join_range(engine: str, join: Join, workspace: Workspace) -> Output:
    """Write the `shares` of a range of particles. A pair of haloes may have several rows."""
    shares = (shares_by_numba if engine == "numba" else shares_by_sql)(join, workspace)
    return Output({"shares": [workspace.spill(snapshot, table) for snapshot, table in shares]})


def _sum_block(
    engine: str,
    block: Block,
    shares: Sequence[Part],
    earlier: Sequence[Part],
    scale: float,
    box_size: float,
    workspace: Workspace,
) -> Output:
    mine = load_within(workspace, shares, "halo_id", block.span)
    if engine == "numba":
        table = sums_by_numba(mine, block, earlier, scale, box_size, workspace)
    else:
        earlier = holding(earlier, mine["progenitor_id"].to_numpy())
        inputs = {"shares": mine, "halos": block.parts, "earlier_halos": earlier}
        with workspace.joining_as_written():
            table = workspace.sql("associate", inputs, scale=scale, box_size=box_size)
    return Output({"associations": [workspace.write("associations", block.snapshot, table)]})
