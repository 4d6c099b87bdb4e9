"""The trees of ACACIA (Ivkovic and Teyssier 2022, MNRAS 510, 959), section 4.

The modules follow the way of the data: `tracers`, `candidates`, `matching` and `orphans`. The
rules are in `ingest/acacia`.
"""

from collections.abc import Sequence
from functools import partial

import pyarrow as pa

from hmtree.jobs.blocks import Block, aligned, plan_blocks
from hmtree.jobs.job import Job, collect
from hmtree.jobs.workspace import Workspace
from hmtree.methods.acacia.candidates import find_candidates
from hmtree.methods.acacia.matching import Matches, match
from hmtree.methods.acacia.orphans import find_jumpers, follow_orphans
from hmtree.methods.acacia.tracers import choose_tracers
from hmtree.methods.base import Method, plain_links
from hmtree.parameters import Values
from hmtree.store.manifest import Output, Part


def _link(job: Job, key: str, parameters: Values) -> Output:
    blocks = plan_blocks(job.manifest.parts("halos"), job.workspace.budget)
    tracers = choose_tracers(job, key, parameters)
    candidates = find_candidates(job, key, blocks, tracers, parameters)
    matches, orphans = match(job, key, blocks, candidates, tracers.parts["heads"])
    followed = follow_orphans(job, key, blocks, matches, orphans, tracers, parameters["max_jump"])
    jumpers = find_jumpers(job, key, followed.parts.pop("claims"))
    tasks = [partial(_link_block, *pair, jumpers) for pair in zip(blocks, matches, strict=True)]
    parts = collect(job.run("Linking haloes", key, tasks), "links", "acacia_progenitors")
    parts |= collect([tracers], "acacia_tracer_orders")
    dropped = {"have no member in the source's binding order": tracers.facts["unranked"]}
    return Output(parts | followed.parts | {"acacia_jumpers": jumpers}, {"dropped": dropped})


def _link_block(
    block: Block, matches: Matches, jumpers: Sequence[Part], workspace: Workspace
) -> Output:
    halos, pair = workspace.load_all(block.parts, "halo_id", "mass"), ["progenitor_id", "halo_id"]
    later = [part for part in jumpers if (part.snapshot or 0) >= block.snapshot]
    arriving = workspace.load_range(matches.arriving, "halo_id", block.span)
    values = {"snapshot": block.snapshot, **block.span._asdict()}
    progenitors = workspace.sql(
        "acacia/progenitors", {"arriving": arriving, "jumpers": later}, **values
    )
    # A jump comes last, and so takes the place of a merger.
    jumps = workspace.load_range(later, "progenitor_id", block.span, *pair)
    leaving = pa.concat_tables([workspace.load(matches.leaving, *pair), jumps])
    descendants = aligned(halos["halo_id"].to_numpy(), *leaving.columns)
    links = plain_links(block.snapshot, halos, progenitors, descendants)
    listed = workspace.write("acacia_progenitors", block.snapshot, progenitors)
    return Output(
        {"links": [workspace.spill(block.snapshot, links)], "acacia_progenitors": [listed]}
    )


METHOD = Method(_link, reads=("halos", "memberships", "associations"))
