"""Candidates: the pairs of haloes, one snapshot apart, that a tracer leads between."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from hmtree.association.ranges import Join, plan_ranges
from hmtree.association.stage import join_range
from hmtree.jobs.blocks import Block, gather, holding, of_snapshots, overlapping, places
from hmtree.jobs.ids import NONE
from hmtree.jobs.job import Job, Task, collect
from hmtree.jobs.workspace import Workspace
from hmtree.parameters import Values
from hmtree.store.manifest import Output, Part, Span


def find_candidates(
    job: Job, key: str, blocks: Sequence[Block], tracers: Output, parameters: Values
) -> list[Output]:
    """For each block, its haloes' `candidates`, and the blocks that these `reaches` back to.

    A candidate's `choice` is its place in the halo's list, from 1 for the best.
    """
    shares = _join_tracers(job, key, tracers.parts["tracers"])
    sizes = job.manifest.parts("halos")
    particle_mass = job.manifest.simulation["particle_mass"]
    if parameters["merit_mass"] != parameters["source_mass"]:
        step = f"acacia/{parameters['merit_mass']}"
        tasks = [partial(_weigh, step, b, of_snapshots(sizes, b.snapshot)) for b in blocks]
        sizes = collect(job.run("Weighing subhaloes", key, tasks), "sizes")["sizes"]
    files = {
        "associations": job.manifest.parts("associations"),
        "shares": shares,
        "halos": sizes,
        "earlier_halos": sizes,
        "heads": tracers.parts["heads"],
    }
    values = {"merit": parameters["merit"], "particle_mass": particle_mass}
    spans = [block.span for block in blocks]
    return job.run(
        "Weighing candidates",
        key,
        [partial(_candidates, block, _files_for(block, files), spans, values) for block in blocks],
    )


def _join_tracers(job: Job, key: str, tracers: Sequence[Part]) -> list[Part]:
    """Join the tracers of the partial haloes with all the members of the next snapshot."""
    manifest = job.manifest
    memberships, tasks = manifest.parts("memberships"), list[Task]()
    for snapshot in range(1, len(manifest.snapshots)):
        earlier = of_snapshots(tracers, snapshot - 1)
        if any(part.rows for part in earlier):
            engine = manifest.stages[f"associations/{snapshot}"].facts["engine"]
            join = Join({snapshot: 0.0}, earlier + of_snapshots(memberships, snapshot))
            ranges = plan_ranges(join, job.workspace.budget)
            tasks += [partial(join_range, engine, piece) for piece in ranges]
    return collect(job.run("Following tracers", key, tasks), "shares")["shares"]


def _weigh(step: str, block: Block, epoch: Sequence[Part], workspace: Workspace) -> Output:
    sizes = workspace.sql(step, {"halos": block.parts, "epoch": epoch}, **block.span._asdict())
    return Output({"sizes": [workspace.write(workspace.scratch, block.snapshot, sizes)]})


def _files_for(block: Block, files: dict[str, list[Part]]) -> dict[str, list[Part]]:
    before = max(0, block.snapshot - 1)
    return {
        name: of_snapshots(parts, before)
        if name in ("earlier_halos", "heads")
        else overlapping(of_snapshots(parts, block.snapshot), block.span)
        for name, parts in files.items()
    }


def _candidates(
    block: Block,
    files: dict[str, list[Part]],
    spans: Sequence[Span],
    values: Values,
    workspace: Workspace,
) -> Output:
    pair = ("halo_id", "progenitor_id", "n_shared")
    known = workspace.load_range(files["associations"], "halo_id", block.span, *pair, "gap")
    known = known.filter(known["gap"].to_numpy() == 1).select(pair)
    heads = workspace.load_all(holding(files["heads"], known["progenitor_id"].to_numpy()))
    inputs = {
        "associations": known,
        "shares": workspace.load_range(files["shares"], "halo_id", block.span, *pair)
        if files["shares"]
        else known[:0],
        "partial": heads.filter(heads["is_partial"]),
    }
    shared = workspace.sql("acacia/share", inputs)

    def sizes(name: str, column: str) -> pa.Table:
        ids = shared[column].to_numpy()
        return pa.table(gather(workspace, files[name], ids, "n_particles", "mass"))

    inputs = {
        "shared": shared,
        "halos": sizes("halos", "halo_id"),
        "progenitors": sizes("earlier_halos", "progenitor_id"),
    }
    table = workspace.sql("acacia/candidates", inputs, **values)
    rows, is_best = np.arange(len(table)), np.diff(table["halo_id"], prepend=NONE) != 0
    choice = 1 + rows - np.maximum.accumulate(rows * is_best)
    table = table.append_column("choice", [choice.astype(np.int32)])
    return Output(
        {"candidates": [workspace.spill(block.snapshot, table)]},
        {"reaches": places(spans, np.asarray(table["progenitor_id"]))},
    )
