"""The index's second pass, from the last epoch back: the depth-first order, and `trees`."""

from collections.abc import Sequence

import numpy as np

from hmtree.errors import HmtreeError
from hmtree.jobs.blocks import rows_of
from hmtree.jobs.ids import NONE
from hmtree.jobs.workspace import Workspace
from hmtree.sorting import copy_rows, permuted
from hmtree.store.manifest import Output, Part, Span


def number_block(
    method: str,
    links: Part,
    grown: Part,
    later: Sequence[tuple[Part, Part]],
    first_root: int,
    redshift: float,
    stretch: int,
    workspace: Workspace,
) -> Output:
    """Place a block's haloes in their descendants' trees, and its roots from `first_root` on.

    `later` has, for each block that these haloes descend into, its children and its numbers.
    """
    table, past = workspace.load(links), workspace.load(grown)
    ids, size = table["halo_id"].to_numpy(), past["size"].to_numpy()
    is_root = past["descendant"].to_numpy() == NONE
    order, root, level = np.full(len(ids), NONE), ids.copy(), np.zeros(len(ids), np.int32)
    order[is_root] = first_root + np.cumsum(size[is_root]) - size[is_root]
    for children_file, numbered_file in later:
        children = workspace.load_range([children_file], "halo_id", links.span)
        parents = workspace.load(numbered_file)
        mine, theirs = rows_of(ids, children["halo_id"].to_numpy()), children["row"].to_numpy()
        order[mine] = parents["order"].to_numpy()[theirs] + children["offset"].to_numpy()
        root[mine] = parents["root"].to_numpy()[theirs]
        level[mine] = parents["level"].to_numpy()[theirs] + 1
    if (order == NONE).any():
        raise HmtreeError(
            f"The descendant of halo {ids[order == NONE][0]} is not a later halo. "
            "Check that the links and the catalogue come from the same run."
        )
    trees = {
        "halo_id": ids,
        "snapshot": np.full(len(ids), links.snapshot, np.int32),
        "redshift": np.full(len(ids), redshift),
    }
    trees |= {name: table[name] for name in table.column_names}
    trees |= {
        "is_flyby": past["is_flyby"],
        "root_id": root,
        "depth_first_id": order,
        "last_progenitor_id": order + size - 1,
        "level": level,
    }
    numbered = {"halo_id": ids, "order": order, "root": root, "level": level}
    return Output(
        {
            "numbered": [workspace.spill(links.snapshot, numbered)],
            f"{method}_trees": [workspace.write(f"{method}_trees", links.snapshot, trees)],
        },
        {"reaches": np.flatnonzero(np.bincount(order // stretch)).tolist()},
    )


def write_stretch(
    method: str,
    span: Span,
    blocks: Sequence[tuple[Part, Part]],
    redshifts: Sequence[float],
    workspace: Workspace,
) -> Output:
    """Write a stretch of the depth-first order, in which a tree or a run is a range of rows.

    `blocks` has the grown and the numbered file of each block that has haloes in it.
    """
    count = span.high - span.low + 1
    kinds = {"halo_id": np.int64, "mass": np.float64, "level": np.int32, "run": np.int16}
    columns = {name: np.empty(count, kind) for name, kind in kinds.items()}
    snapshot = np.empty(count, np.int32)
    for grown, part in blocks:
        past, numbers = workspace.load(grown), workspace.load(part)
        order = numbers["order"].to_numpy()
        rows = np.flatnonzero((order >= span.low) & (order <= span.high))
        where = permuted(order, rows) - span.low
        snapshot[where] = part.snapshot or 0
        for name, values in columns.items():
            table = numbers if name == "level" else past
            copy_rows(table[name].to_numpy().astype(values.dtype, copy=False), rows, values, where)
    order = np.arange(span.low, span.high + 1)
    columns |= {
        "depth_first_id": order,
        "run_end": order + columns.pop("run") - 1,
        "snapshot": snapshot,
        "redshift": np.array(redshifts)[snapshot],
    }
    relation = f"{method}_tree_order"
    return Output({relation: [workspace.write(relation, None, columns, key="depth_first_id")]})
