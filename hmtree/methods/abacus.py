"""The trees of Bose et al. 2022 (MNRAS 512, 837), section 2.4. The rules are in `ingest/abacus`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from hmtree.jobs.blocks import (
    Block,
    aligned,
    of_snapshots,
    overlapping,
    places,
    plan_blocks,
    reaching,
    rows_of,
    rows_within,
)
from hmtree.jobs.job import Job, collect, digest, total
from hmtree.jobs.workspace import Workspace
from hmtree.methods.base import Method
from hmtree.parameters import Values
from hmtree.store.manifest import Output, Part, Span

_LINK_COLUMNS = [
    "halo_id",
    "mass",
    "main_progenitor_id",
    "main_progenitor_prec_id",
    "descendant_id",
    "is_associated",
    "is_potential_split",
]


def _link(job: Job, key: str, parameters: Values) -> Output:
    """The claims are deleted as soon as the links are made."""
    make = partial(_choose_and_descend, job, key, parameters, job.workspace.scratch)
    return job.once(digest(key, "links", job.workspace.budget), make)


def _choose_and_descend(job: Job, key: str, parameters: Values, scratch: str) -> Output:
    blocks = plan_blocks(job.manifest.parts("halos"), job.workspace.budget)
    associations = job.manifest.parts("associations")
    spans = [block.span for block in blocks]
    tasks = [
        partial(
            _choose,
            block,
            overlapping(of_snapshots(associations, block.snapshot), block.span),
            spans,
            parameters,
        )
        for block in blocks
    ]
    chosen = job.run("Choosing progenitors", key, tasks, [block.parts for block in blocks])
    later = reaching(chosen, "claims")
    tasks = [
        partial(_descend, output["links"], later[i] or [output["claims"]], scratch)
        for i, output in enumerate(chosen)
    ]
    linked = job.run("Choosing descendants", key, tasks)
    limits = {kind: parameters[f"min_{kind}"] for kind in ("particles", "tracers")}
    least = " or ".join(f"{count} {kind}" for kind, count in limits.items() if count)
    dropped = {f"have fewer than {least}": total(chosen, "too_small")}
    parts = collect(linked, "links") | collect(chosen, "abacus_progenitors")
    return Output(parts, {"dropped": dropped})


def _choose(
    block: Block,
    associations: Sequence[Part],
    spans: Sequence[Span],
    parameters: Values,
    workspace: Workspace,
) -> Output:
    """A block's links to the past, and its claims on the haloes of the epoch before."""
    halos = workspace.load_all(
        block.parts, "halo_id", "snapshot", "mass", "n_particles", "n_tracers"
    )
    links = workspace.sql("abacus/traced", {"halos": halos}, **parameters)
    ids, is_traced = links["halo_id"].to_numpy(), links["is_associated"].to_numpy()
    table = workspace.load_all(associations)
    table = table[rows_within(table["halo_id"].to_numpy(), block.span)].drop_columns("snapshot")
    has_traced_halo = is_traced[rows_of(ids, table["halo_id"].to_numpy())]
    inputs = {"associations": table.append_column("is_traced", [has_traced_halo])}
    if parameters["match_by"] == "merit":
        inputs = {"associations": workspace.sql("abacus/by_merit", inputs)}
    chosen = {}
    for gap, name in ((1, "main_progenitor_id"), (2, "main_progenitor_prec_id")):
        chosen[gap] = claims = workspace.sql("abacus/choose", inputs, gap=gap, **parameters)
        mains = claims.select(["halo_id", "progenitor_id"]).filter(claims["is_main"])
        links = links.append_column(name, aligned(ids, *mains.columns))
    claims = chosen[1]
    is_split = np.zeros(len(ids), bool)
    is_split[rows_of(ids, claims["halo_id"].to_numpy()[~claims["is_listed"].to_numpy()])] = True
    listed = claims.filter(claims["is_listed"]).select(["halo_id", "progenitor_id", "is_main"])
    listed = listed.append_column("snapshot", [np.full(len(listed), block.snapshot, np.int32)])
    return Output(
        {
            "links": [
                workspace.spill(
                    block.snapshot, links.append_column("is_potential_split", [is_split])
                )
            ],
            "claims": [workspace.spill(block.snapshot, claims)],
            "abacus_progenitors": [workspace.write("abacus_progenitors", block.snapshot, listed)],
        },
        {
            "reaches": places(spans, claims["progenitor_id"].to_numpy()),
            "too_small": int((~is_traced).sum()) if block.snapshot else 0,
        },
    )


def _descend(own: Part, later: Sequence[Part], scratch: str, workspace: Workspace) -> Output:
    """Complete a block's links with the descendants, and write them to this scratch folder."""
    links, claims = workspace.load(own), workspace.load_range(later, "progenitor_id", own.span)
    ids, pair = links["halo_id"].to_numpy(), ["progenitor_id", "halo_id"]
    # Most haloes are claimed once, and the rules need not see them.
    rows = rows_of(ids, claims["progenitor_id"].to_numpy())
    rivals = claims.filter((np.bincount(rows) > 1)[rows])
    won = workspace.sql("abacus/descend", {"later_claims": rivals}).rename_columns(pair)
    descendants = aligned(ids, *pa.concat_tables([claims.select(pair), won]).columns)
    links = links.append_column("descendant_id", descendants).select(_LINK_COLUMNS)
    return Output({"links": [replace(workspace, scratch=scratch).spill(own.snapshot, links)]})


METHOD = Method(_link, reads=("halos", "associations"))
