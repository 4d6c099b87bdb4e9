"""What a method gives to the steps that all methods share."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from hmtree.jobs.blocks import aligned
from hmtree.jobs.job import Job
from hmtree.parameters import Values
from hmtree.store.manifest import Output


@dataclass(frozen=True)
class Method:
    """A way to link haloes.

    `link(job, key, parameters)` runs its steps under `key`, and returns these files:

    - `links`: scratch files, at least one a snapshot, in the order of the IDs, each small enough
      for a task. A row is a halo, with `halo_id`, `mass`, `main_progenitor_id`,
      `main_progenitor_prec_id`, `descendant_id`, `is_associated` and `is_potential_split`. A link
      may skip snapshots. Further columns are passed on to `trees`.
    - `<method>_progenitors`: `halo_id`, `progenitor_id`, `is_main` and `snapshot`.
    - `<method>_halos`, only if it adds haloes or alters them: all of them, laid out as `halos`.
    - Any other `<method>_<name>`, for views of its own in `schema/method/<method>/`.

    Its facts may hold `dropped`: a count of haloes for each reason that they were not traced.
    With haloes of its own, `x_extents` (as in `readers.load`) spares cleaning the distant files.
    """

    link: Callable[[Job, str, Values], Output]
    # The relations that it reads. It is run again when their files change.
    reads: tuple[str, ...]
    needs_tracers: bool = True


def plain_links(
    snapshot: int, halos: pa.Table, progenitors: pa.Table, descendants: pa.Array | pa.ChunkedArray
) -> pa.Table:
    """The links of a method that has no MainProgenitorPrec, and leaves no halo that splits."""
    ids = halos["halo_id"].to_numpy()
    mains = progenitors.select(["halo_id", "progenitor_id"]).filter(progenitors["is_main"])
    return pa.table(
        {
            "halo_id": ids,
            "mass": halos["mass"],
            "main_progenitor_id": aligned(ids, *mains.columns),
            "main_progenitor_prec_id": pa.nulls(len(ids), pa.int64()),
            "descendant_id": descendants,
            "is_associated": np.full(len(ids), snapshot > 0),
            "is_potential_split": np.zeros(len(ids), bool),
        }
    )
