"""The light cone's first pass: branches as unbroken paths, and the haloes that are near the cone.

Each position is moved by whole boxes to lie nearest its main progenitor's, so a branch stays in one
copy of the box when it drifts over an edge. Like the index, this looks haloes up by position.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from hmtree.cosmology import SPEED_OF_LIGHT
from hmtree.jobs.blocks import gather, overlapping, places, rows_of
from hmtree.jobs.ids import NONE, ids_of
from hmtree.jobs.workspace import Workspace
from hmtree.store.manifest import Output, Part, Span
from hmtree.trees.sky import Sky

_LINKS = ["halo_id", "main_progenitor_id", "descendant_id"]
_SPEEDS = ("vx", "vy", "vz")
_POINT = pa.struct(
    dict.fromkeys(("chi", *"xyz"), pa.float64())
    | dict.fromkeys(_SPEEDS, pa.float32())
    | {"mass": pa.float64()}
)
NO_POINTS = pa.Table.from_batches(
    [], pa.schema(dict.fromkeys(_LINKS, pa.int64()) | {"point": _POINT})
)


def track_block(
    halos: Sequence[Part],
    earlier: Sequence[Part],
    spans: Sequence[Span],
    sky: Sky,
    chi: Sequence[float],
    trees: Part,
    workspace: Workspace,
) -> Output:
    """Write a block's `tracks`, and as `wanted` its haloes near the cone and their progenitors.

    A halo is near if the step from its main progenitor may cross, or its own drift in either
    direction. So half steps that are made up for want of the other haloes never cross.
    """
    snapshot, links = trees.snapshot or 0, workspace.load(trees, *_LINKS)
    ids, main = links["halo_id"].to_numpy(), ids_of(links["main_progenitor_id"])
    own = workspace.load_all(overlapping(halos, trees.span), "halo_id", *"xyz", *_SPEEDS, "mass")
    if len(own) != len(ids):
        own = own.take(rows_of(own["halo_id"].to_numpy(), ids))
    first = min((part.low for part in earlier if part.rows), default=2**63 - 1)
    main = np.where(main >= first, main, NONE)
    has_main = main != NONE
    before = gather(workspace, earlier, main, "snapshot", *"xyz")
    position, step = {}, np.zeros(len(ids))
    for axis in "xyz":
        x, theirs = own[axis].to_numpy().astype(np.float64), before[axis]
        anchor = np.where(has_main & ~np.isnan(theirs), theirs, sky.box_corner + sky.box_size / 2)
        position[axis] = x + sky.box_size * np.ceil((anchor - x) / sky.box_size - 0.5)
        step += has_main * abs(position[axis] - anchor)
    farthest = np.array(chi)[np.where(has_main, before["snapshot"], max(snapshot - 1, 0))]
    nearest = (chi[snapshot] + chi[min(snapshot + 1, len(chi) - 1)]) / 2
    speed = sum(abs(own[v].fill_null(0).to_numpy().astype(np.float64)) for v in _SPEEDS)
    step += speed * (farthest - nearest) / SPEED_OF_LIGHT
    is_near = sky.may_meet(list(position.values()), step, nearest, farthest)
    wanted = np.concatenate([np.sort(main[is_near & has_main]), ids[is_near]])
    tracks = {name: links[name] for name in _LINKS} | position
    tracks |= {name: own[name] for name in (*_SPEEDS, "mass")}
    tracks["snapshot"] = np.full(len(ids), snapshot, np.int16)
    return Output(
        {
            "tracks": [workspace.spill(snapshot, tracks)],
            "wanted": [workspace.spill(snapshot, {"halo_id": wanted})],
        },
        {"reaches": places(spans, main)},
    )


def as_points(tracks: pa.Table, chi: Sequence[float]) -> pa.Table:
    """Tracks as `ingest/lightcone` takes them, with all but the links in a struct `point`."""
    point = {"chi": pa.array(np.array(chi)[tracks["snapshot"].to_numpy()])}
    point |= {axis: pa.array(tracks[axis].to_numpy(), from_pandas=True) for axis in "xyz"}
    point |= {name: tracks[name].combine_chunks() for name in (*_SPEEDS, "mass")}
    column = pa.StructArray.from_arrays(list(point.values()), list(point))
    return tracks.select(_LINKS).append_column("point", column)
