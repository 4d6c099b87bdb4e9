"""Running `ingest/share.sql` on a range of particles. Each epoch is read once, for both gaps."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import pyarrow as pa

from hmtree.association.ranges import Join
from hmtree.association.tracers import Tracers
from hmtree.jobs.workspace import Workspace
from hmtree.sorting import sort_keys

_STRETCH = 250_000


def shares_by_sql(join: Join, workspace: Workspace) -> Iterator[tuple[int, pa.Table]]:
    """What each snapshot's haloes share with those of the two before."""
    recent: dict[int, Tracers] = {}
    for snapshot, scale in join.scales.items():
        wanted = range(snapshot - 2, snapshot + 1)
        recent = {s: recent[s] for s in wanted if s in recent}
        recent |= {s: Tracers.read(join, s, workspace) for s in wanted if s not in recent}
        yield snapshot, _share([recent[s] for s in wanted], scale, workspace)


def _share(epochs: list[Tracers], scale: float, workspace: Workspace) -> pa.Table:
    edges, found = epochs[-1].edges(_STRETCH), []
    with workspace.joining_as_written():
        for *earlier, now in zip(*(_stretches(epoch, edges) for epoch in epochs), strict=True):
            inputs = {"memberships": now, "earlier_memberships": pa.concat_tables(earlier)}
            found.append(workspace.sql("share", inputs, scale=scale))
    shares = pa.concat_tables(found)
    return shares.take(sort_keys(shares["halo_id"].to_numpy())[1])


def _stretches(epoch: Tracers, edges: np.ndarray) -> Iterator[pa.Table]:
    table = pa.table(list(epoch[:3]), epoch._fields[:3])
    for starts, stops in pairwise(epoch.cuts(edges).tolist()):
        yield pa.concat_tables(table[a:b] for a, b in zip(starts, stops, strict=True))
