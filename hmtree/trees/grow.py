"""The index's first pass, from the earliest epoch on: what each halo inherits from its past."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from hmtree.jobs.blocks import gather, places, rows_of
from hmtree.jobs.ids import NONE, ids_of
from hmtree.jobs.workspace import Workspace
from hmtree.sorting import permuted
from hmtree.store.manifest import Output, Part, Span

# Ratios of masses are ratios of particle counts, and must not miss a threshold by rounding.
ROUNDING = 1e-12
_OF_MAIN = (
    "mass snapshot main descendant length first_snapshot run jump earlier_peak earlier_peak_mass "
    "peak_snapshot peak_depth last_major"
)
# Of snapshots and counts of them. These scratch files are the largest that a job writes.
_SMALL = np.int16


def grow_block(
    method: str,
    links: Part,
    earlier: Sequence[Part],
    descending: Sequence[Part],
    spans: Sequence[Span],
    redshift: float,
    major_ratio: float,
    workspace: Workspace,
) -> Output:
    """Sum up the past of a block's haloes from that of their progenitors, and write `mergers`.

    `earlier` is this pass's output for all earlier blocks, and `descending` those of them that
    have descendants here.
    """
    table, snapshot = workspace.load(links), links.snapshot or 0
    own = {
        "halo_id": table["halo_id"].to_numpy(),
        "mass": table["mass"].to_numpy(),
        "snapshot": np.full(len(table), snapshot, _SMALL),
        "main": ids_of(table["main_progenitor_id"]),
        "descendant": ids_of(table["descendant_id"]),
    }
    main = gather(workspace, earlier, own["main"], *_OF_MAIN.split())
    children = _children(own, descending, links.span, workspace)
    mergers = _mergers(own, main, children, redshift)
    own |= _branch(own, main)
    own["size"] = 1 + np.bincount(children["row"], children["size"], len(table)).astype(np.int64)
    own["last_major"] = main["last_major"].astype(_SMALL)
    is_major = mergers["mass_ratio"].to_numpy() >= major_ratio * (1 - ROUNDING)
    own["last_major"][rows_of(own["halo_id"], mergers["halo_id"].to_numpy()[is_major])] = snapshot
    prec = ids_of(table["main_progenitor_prec_id"])
    own["is_flyby"] = (prec != NONE) & (main["main"] != NONE) & (prec != main["main"])
    has_main = own["main"] != NONE
    earliest = min(
        main["snapshot"][has_main].min(initial=snapshot), children["snapshot"].min(initial=snapshot)
    )
    placed = {name: children[name] for name in ("halo_id", "offset")}
    placed["row"] = children["row"].astype(np.int32)
    return Output(
        {
            "grown": [workspace.spill(snapshot, own)],
            "children": [workspace.spill(snapshot, placed, key="row")],
            f"{method}_mergers": [workspace.write(f"{method}_mergers", snapshot, mergers)],
        },
        {
            "reaches": places(spans, own["descendant"]),
            "rooted": int(own["size"][own["descendant"] == NONE].sum()),
            "traced": int(table["is_associated"].to_numpy().sum()),
            "linked": int(has_main.sum()),
            "longest_link": int(snapshot - earliest),
        },
    )


def _children(
    own: dict[str, np.ndarray], descending: Sequence[Part], span: Span, workspace: Workspace
) -> dict[str, np.ndarray]:
    """The haloes that descend into the block, by the row of their descendant, main ones first.

    `offset` is how far after its descendant a halo comes in the depth-first order.
    """
    names = ["halo_id", "descendant", "size", "mass", "snapshot"]
    if descending:
        table = workspace.load_range(descending, "descendant", span, *names)
        found = {name: table[name].to_numpy() for name in names}
    else:
        found = {name: np.zeros(0, own.get(name, own["halo_id"]).dtype) for name in names}
    found["row"] = rows_of(own["halo_id"], found["descendant"])
    found["is_side"] = found["halo_id"] != own["main"][found["row"]]
    order = np.argsort(2 * found["row"] + found["is_side"], kind="stable")
    found = {name: permuted(values, order) for name, values in found.items()}
    before = np.cumsum(found["size"]) - found["size"]
    is_first = np.diff(found["row"], prepend=-1) != 0
    found["offset"] = 1 + before - np.maximum.accumulate(np.where(is_first, before, 0))
    return found


def _mergers(
    own: dict[str, np.ndarray],
    main: dict[str, np.ndarray],
    children: dict[str, np.ndarray],
    redshift: float,
) -> pa.Table:
    side = children["is_side"]
    row, mass = children["row"][side], children["mass"][side]
    main_mass, lacks_main = main["mass"][row].astype(np.float64), own["main"][row] == NONE
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = np.minimum(mass, main_mass) / np.maximum(mass, main_mass)
    return pa.table(
        {
            "halo_id": own["halo_id"][row],
            "progenitor_id": children["halo_id"][side],
            "snapshot": own["snapshot"][row].astype(np.int32),
            "redshift": np.full(len(row), redshift),
            "mass_ratio": pa.array(ratio, mask=lacks_main | np.isnan(ratio)),
            "progenitor_mass": mass,
            "main_progenitor_mass": pa.array(main_mass, mask=lacks_main),
        }
    )


def _branch(own: dict[str, np.ndarray], main: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """What is known of the main branch.

    Its first `run` members descend into each other, so they are consecutive in the depth-first
    order. It then goes on at the halo `jump`, which descends elsewhere. Of equal peaks the
    latest counts.
    """
    has_main = own["main"] != NONE
    continues = has_main & (main["descendant"] == own["halo_id"])
    peak_mass = np.maximum(main["mass"], main["earlier_peak_mass"], dtype=np.float64)
    is_peak = own["mass"] >= peak_mass

    def small(values: np.ndarray) -> np.ndarray:
        return values.astype(_SMALL, copy=False)

    return {
        "length": small(np.where(has_main, main["length"] + 1, 1)),
        "first_snapshot": small(np.where(has_main, main["first_snapshot"], own["snapshot"])),
        "run": small(np.where(continues, main["run"] + 1, 1)),
        "jump": np.where(continues, main["jump"], own["main"]),
        "peak_snapshot": small(np.where(is_peak, own["snapshot"], main["peak_snapshot"])),
        "peak_depth": small(np.where(is_peak, 0, main["peak_depth"] + 1)),
        "earlier_peak": np.where(main["mass"] == peak_mass, own["main"], main["earlier_peak"]),
        "earlier_peak_mass": peak_mass,
        "main_mass": main["mass"].astype(np.float64, copy=False),
        "main_snapshot": small(main["snapshot"]),
    }
