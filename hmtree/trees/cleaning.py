"""Cleaning (Bose et al. 2022, section 4.2): flag, find hosts, and follow chains of hosts."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from hmtree.errors import warn
from hmtree.jobs.blocks import of_snapshots, split_by_file, waves
from hmtree.jobs.ids import NONE, ids_of, or_null
from hmtree.jobs.job import Job, collect, total
from hmtree.jobs.workspace import Workspace
from hmtree.parameters import Values
from hmtree.store.manifest import Output, Part
from hmtree.trees.hosts import BlockFiles, Surroundings, imported_plan, plan_merges

_BLOCKS_A_TASK = 12


def clean(job: Job, method: str, parameters: Values, key: str) -> Output:
    """Write `<method>_merges`, a row for each flagged halo, from the earliest epoch on."""
    manifest, relation = job.manifest, f"{method}_merges"
    trees, histories, runs, progenitors, tree_order = (
        manifest.parts(f"{method}_{name}")
        for name in ("trees", "histories", "runs", "progenitors", "tree_order")
    )
    halos, reach = (
        manifest.halos_of(method),
        manifest.stages[f"{method}/trees"].facts["longest_link"],
    )
    imported = _imported(job, method) if parameters["cleaning_rules"] == "imported" else []
    blocks = [BlockFiles(*files) for files in zip(trees, histories, runs, strict=True)]
    epochs = [_lots(wave, job.workspace.budget.threads) for wave in waves(trees)]
    step = job.step("Cleaning", key, 2 * sum(map(len, epochs)))
    merged: list[Output] = []
    for lots in epochs:
        snapshot = trees[lots[0].start].snapshot or 0
        earlier = range(snapshot - reach, snapshot)
        around = Surroundings(
            of_snapshots(halos, snapshot),
            of_snapshots(runs, snapshot),
            of_snapshots(progenitors, snapshot) or progenitors[:1],
            of_snapshots(trees, *earlier),
            of_snapshots(collect(merged, relation)[relation], *earlier),
            tree_order,
            manifest.stages[f"catalogue/{snapshot}"].facts["x_extents"]
            | manifest.stages[f"{method}/trees"].facts.get("x_extents", {}),
            manifest.simulation["box_size"],
        )
        given = of_snapshots(imported, snapshot)
        tasks = [
            partial(imported_plan, trees[lot], given, around)
            if given
            else partial(plan_merges, blocks[lot], around, parameters)
            for lot in lots
        ]
        planned = step.run(tasks)
        plans = collect(planned, "plan")["plan"]
        merged += step.run([partial(_merge, relation, p.parts["plan"], plans) for p in planned])
    facts = {name: total(merged, name) for name in ("flagged", "merged")}
    return Output(collect(merged, relation), facts)


def _lots(blocks: Sequence[int], threads: int) -> list[slice]:
    """Consecutive blocks for each task: as many as still give every thread as many tasks."""
    count = min(len(blocks), threads * -(-len(blocks) // (threads * _BLOCKS_A_TASK)))
    return [slice(lot[0], lot[-1] + 1) for lot in np.array_split(blocks, count)]


def _imported(job: Job, method: str) -> list[Part]:
    """The source's own merges. The released rules stand in at the epochs that lack them."""
    parts = job.manifest.parts(f"{method}_source_merges")
    later = [row for row in job.manifest.snapshots[1:] if row["n_halos"]]
    if absent := [row["redshift"] for row in later if not of_snapshots(parts, row["snapshot"])]:
        warn(
            f"No cleaning files were imported for z = {', '.join(f'{z:.3f}' for z in absent)}. "
            "hmtree cleans those epochs itself, by the released rules."
        )
    return parts


def _merge(relation: str, own: list[Part], plans: Sequence[Part], workspace: Workspace) -> Output:
    """Follow the chains of hosts from these of an epoch's plans."""
    output = Output({relation: []}, {"flagged": 0, "merged": 0})
    for part in own:
        plan = workspace.load(part)
        ids, host, mass = _reachable(plan, plans, workspace)
        final = final_hosts(ids, host, mass)[np.searchsorted(ids, plan["halo_id"].to_numpy())]
        merges = plan.append_column("merged_into_id", or_null(final))
        merges = merges.append_column("snapshot", [np.full(len(plan), part.snapshot, np.int32)])
        output.parts[relation].append(workspace.write(relation, part.snapshot, merges))
        output.facts["flagged"] += len(plan)
        output.facts["merged"] += int((final != NONE).sum())
    return output


def _reachable(
    plan: pa.Table, plans: Sequence[Part], workspace: Workspace
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """These flagged haloes, their hosts, and the hosts of those: IDs in order, hosts and masses."""
    ids, host, mass = (
        plan["halo_id"].to_numpy(),
        ids_of(plan["direct_host_id"]),
        plan["mass"].to_numpy(),
    )
    while len(new := np.setdiff1d(host[host != NONE], ids)):
        new_host, new_mass = np.full(len(new), NONE), np.zeros(len(new))
        for part, where in split_by_file(plans, new):
            other = workspace.load(part)
            listed = other["halo_id"].to_numpy()
            rows = np.searchsorted(listed, new[where]).clip(max=len(listed) - 1)
            is_listed = listed[rows] == new[where]
            new_host[where[is_listed]] = ids_of(other["direct_host_id"])[rows[is_listed]]
            new_mass[where[is_listed]] = other["mass"].to_numpy()[rows[is_listed]]
        ids, host, mass = np.append(ids, new), np.append(host, new_host), np.append(mass, new_mass)
    order = np.argsort(ids, kind="stable")
    return ids[order], host[order], mass[order]


def final_hosts(ids: np.ndarray, host: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Where each chain of hosts ends, or `NONE` for a halo that survives.

    Of haloes that host each other in a ring, the heaviest survives, and on a tie the lowest ID.
    """
    rows = np.arange(len(ids))
    by_rank = np.lexsort((ids, -mass))
    step, best = np.where(host == NONE, rows, np.searchsorted(ids, host)), np.argsort(by_rank)
    # Each round doubles the stride, so all end on their ring, having seen the whole of it.
    for _ in range(len(ids).bit_length()):
        best, step = np.minimum(best, best[step]), step[step]
    survivor = by_rank[best[step]]
    return np.where(survivor == rows, NONE, ids[survivor])
