"""Putting the fragments in the place of the haloes that were split, and linking the result."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import pyarrow as pa

from hmtree.cosmology import SPEED_OF_LIGHT
from hmtree.jobs.blocks import holding, places, rows_of
from hmtree.jobs.ids import NONE, ids_of, or_null
from hmtree.jobs.job import Job, collect
from hmtree.jobs.workspace import Input, Workspace
from hmtree.methods.base import plain_links
from hmtree.methods.hacc.overlaps import labels_of
from hmtree.methods.hacc.splitting import SplitBlock
from hmtree.readers.base import IDS_IN_SLAB, MAX_HALOS_IN_SLAB
from hmtree.readers.load import x_extent
from hmtree.store.manifest import Output, Part

# Shares of equal particle counts must not lose a tie by their last digit.
_ROUNDING = 1e-12
_INHERITED = ["halo_id", "snapshot", "redshift", "n_particles", "n_tracers", "mass", "host_id"]
# What is known of a fragment, beyond what is of any halo.
_OF_SPLIT = ["descendant_id", "n_shared", "share", "is_largest"]


@dataclass(frozen=True)
class _Epoch:
    """What the blocks of one epoch share."""

    fragments: list[Part]
    later_halos: list[Part]
    # Comoving Mpc/h that a halo moves until the next epoch, for each km/s.
    drift: float
    box_size: float
    # The first fragment ID of each slab that lies in several blocks. A file is a range of IDs,
    # so none may span one of these.
    cuts: list[int]


def place_fragments(job: Job, key: str, epochs: Sequence[Sequence[SplitBlock]]) -> Output:
    """Write `hacc_halos`, `hacc_fragments`, `hacc_progenitors` and the links."""
    chi = [snapshot["comoving_distance"] for snapshot in job.manifest.snapshots]
    drifts = [(now - then) / SPEED_OF_LIGHT for now, then in pairwise(chi)] + [0.0]
    step = job.step("Placing fragments", key, sum(map(len, epochs)))
    placed: list[Output] = []
    halos: list[Part] = []
    for blocks, drift in zip(reversed(epochs), reversed(drifts), strict=True):
        fragments, box_size = [b.fragments for b in blocks], job.manifest.simulation["box_size"]
        epoch = _Epoch(fragments, halos, drift, box_size, _cuts(blocks))
        outputs = step.run([partial(_place, block, epoch) for block in blocks])
        halos = _in_order(outputs, "hacc_halos")
        placed = outputs + placed
    descents = _in_order(placed, "descents")
    reached = {path: starts for output in placed for path, starts in output.facts["reaches"]}
    earlier: dict[int, list[Part]] = {}
    for part in descents:
        for start in reached[part.path]:
            earlier.setdefault(start, []).append(part)
    tasks = [partial(_link, part, earlier.get(part.low) or [part]) for part in descents]
    parts = collect(job.run("Choosing progenitors", key, tasks), "links", "hacc_progenitors")
    parts |= {name: _in_order(placed, name) for name in ("hacc_halos", "hacc_fragments")}
    extents = {k: v for output in placed for k, v in output.facts["x_extents"].items()}
    return Output(parts, {"x_extents": extents})


def _cuts(blocks: Sequence[SplitBlock]) -> list[int]:
    spans = [b.block.span for b in blocks if b.block.span.low <= b.block.span.high]
    meetings = [(a.high // IDS_IN_SLAB, b.low // IDS_IN_SLAB) for a, b in pairwise(spans)]
    shared = {slab for slab, following in meetings if slab == following}
    return sorted(slab * IDS_IN_SLAB + MAX_HALOS_IN_SLAB for slab in shared)


def _in_order(outputs: Sequence[Output], relation: str) -> list[Part]:
    """A relation's files by ID. A snapshot keeps an empty one only if it has no other."""
    parts = collect(outputs, relation)[relation]
    filled = [part for part in parts if part.rows]
    empty = {part.snapshot: part for part in parts}
    for part in filled:
        empty.pop(part.snapshot, None)
    return sorted([*filled, *empty.values()], key=lambda part: (part.snapshot or 0, part.low))


def _place(split: SplitBlock, epoch: _Epoch, workspace: Workspace) -> Output:
    snapshot, pieces = split.block.snapshot, workspace.load(split.fragments)
    source = workspace.load_all(split.block.parts)
    is_whole = np.ones(len(source), bool)
    is_whole[rows_of(source["halo_id"].to_numpy(), pieces["split_from_id"].to_numpy())] = False
    inputs: dict[str, Input] = {
        "pieces": pieces,
        "halos": source.select(_INHERITED).filter(~is_whole),
        "later_halos": holding(
            epoch.later_halos or split.block.parts, pieces["descendant_id"].to_numpy()
        ),
    }
    fragments = workspace.sql("hacc/fragments", inputs, drift=epoch.drift, box_size=epoch.box_size)
    # A source that was exported from this method has a `split_from_id` of its own.
    source = source.select([name for name in source.column_names if name != "split_from_id"])
    halos = pa.concat_tables([source, fragments.drop_columns(_OF_SPLIT)], promote_options="default")
    descendants = np.append(np.full(len(source), NONE), pieces["descendant_id"])
    whole, ids = workspace.load(split.whole), halos["halo_id"].to_numpy()
    descendants[rows_of(ids[: len(source)], whole["halo_id"].to_numpy())] = whole["descendant_id"]
    if len(fragments):
        rows = np.flatnonzero(np.append(is_whole, np.ones(len(fragments), bool)))
        rows = rows[np.argsort(ids[rows], kind="stable")]
        halos, descendants = halos.take(rows), descendants[rows]
    output = _write(snapshot, _with_hosts(halos, epoch, workspace), descendants, epoch, workspace)
    listed = fragments.select(["halo_id", "snapshot", "split_from_id", *_OF_SPLIT])
    output.parts["hacc_fragments"] = [workspace.write("hacc_fragments", snapshot, listed)]
    return output


def _with_hosts(halos: pa.Table, epoch: _Epoch, workspace: Workspace) -> pa.Table:
    """A host that was split gives way to its largest fragment."""
    hosts = ids_of(halos["host_id"])
    labels = labels_of(hosts, np.full(len(hosts), NONE), epoch.fragments, workspace)
    column = or_null(np.where(hosts == NONE, NONE, abs(labels)))
    return halos.set_column(halos.column_names.index("host_id"), "host_id", column)


def _write(
    snapshot: int, table: pa.Table, descendants: np.ndarray, epoch: _Epoch, workspace: Workspace
) -> Output:
    """Write a block's haloes and their descents, in files that are each fit for one task."""
    ids, later = table["halo_id"].to_numpy(), epoch.later_halos
    n_files = -(-len(ids) // workspace.budget.halos)
    edges = {0, *np.searchsorted(ids, epoch.cuts).tolist(), len(ids)}
    edges |= {len(ids) * i // n_files for i in range(n_files)}
    output = Output({"hacc_halos": [], "descents": []}, {"reaches": [], "x_extents": {}})
    for start, stop in list(pairwise(sorted(edges))) or [(0, 0)]:
        rows, heirs = table[start:stop], descendants[start:stop]
        halos = workspace.write("hacc_halos", snapshot, rows)
        descent = {name: rows[name] for name in ("halo_id", "mass", "split_from_id")}
        descents = workspace.spill(snapshot, descent | {"descendant_id": or_null(heirs)})
        output.parts["hacc_halos"].append(halos)
        output.parts["descents"].append(descents)
        reached = [later[i].low for i in places(later, heirs)]
        output.facts["reaches"].append([descents.path, reached])
        output.facts["x_extents"][halos.checksum] = x_extent(rows["x"].to_numpy(), epoch.box_size)
    return output


def _link(own: Part, earlier: Sequence[Part], workspace: Workspace) -> Output:
    inputs = {"descents": workspace.load_range(earlier, "descendant_id", own.span)}
    with workspace.joining_as_written():
        listed = workspace.sql(
            "hacc/progenitors", inputs, snapshot=own.snapshot, rounding=_ROUNDING
        )
    halos = workspace.load(own)
    links = plain_links(own.snapshot or 0, halos, listed, halos["descendant_id"])
    links = links.append_column("split_from_id", halos["split_from_id"])
    return Output(
        {
            "links": [workspace.spill(own.snapshot, links)],
            "hacc_progenitors": [workspace.write("hacc_progenitors", own.snapshot, listed)],
        }
    )
