"""Cleaning, first half: which haloes of a block are flagged, and each one's own host."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from hmtree.jobs.blocks import gather, holding, overlapping, rows_of
from hmtree.jobs.ids import NONE, ids_of
from hmtree.jobs.workspace import Input, Workspace
from hmtree.parameters import Values
from hmtree.store.manifest import Output, Part
from hmtree.trees.grow import ROUNDING

_NO_HOSTS = pa.Table.from_batches(
    [], pa.schema({"halo_id": pa.int64(), "host_id": pa.int64(), "host_rule": pa.string()})
)
_OF_HALO = ("n_particles", "n_tracers", "x", "y", "z")
# The search for a near host starts this far out, in Mpc/h, and widens until it covers the box.
_FIRST_RADIUS, _WIDENING = 4.0, 4
_FLAGGED_SIZE = 6  # a flagged halo's part of the budget, in haloes


class BlockFiles(NamedTuple):
    """A block's files of the tree index."""

    trees: Part
    histories: Part
    runs: Part


@dataclass(frozen=True)
class Surroundings:
    """The files that the blocks of one epoch share."""

    halos: list[Part]
    runs: list[Part]
    progenitors: list[Part]
    # Of the epochs that a link can reach from this one.
    earlier_trees: list[Part]
    earlier_merges: list[Part]
    tree_order: list[Part]
    # By checksum, the centre and half-width in x of the files of haloes for which it is known.
    x_extents: dict[str, list[float]]
    box_size: float

    def near(self, x: np.ndarray, radius: float) -> list[Part]:
        """The files that may hold haloes within `radius` of any of these positions."""
        found = []
        for part in self.halos:
            centre, half_width = self.x_extents.get(part.checksum, (0.0, self.box_size))
            offset = (x - centre + self.box_size / 2) % self.box_size - self.box_size / 2
            if (abs(offset) <= half_width + radius).any():
                found.append(part)
        return found or self.halos[:1]


def plan_merges(
    blocks: Sequence[BlockFiles], around: Surroundings, parameters: Values, workspace: Workspace
) -> Output:
    """Flag the haloes of consecutive blocks, and find their hosts.

    A search goes over much of the epoch, so it is made for the haloes of several blocks at once.
    """
    is_released = parameters["cleaning_rules"] != "paper"
    # The paper flags beyond kappa, and the released code at kappa too.
    kappa = parameters["kappa"] * (1 - ROUNDING if is_released else 1 + ROUNDING)
    parameters, most = parameters | {"kappa": kappa}, workspace.budget.halos // _FLAGGED_SIZE
    plans, lot, runs = [], list[pa.Table](), list[Part]()
    for block in blocks:
        flagged = _flag(block, around, parameters, workspace)
        if lot and sum(map(len, lot)) + len(flagged) > most:
            plans.append(_plan(pa.concat_tables(lot), runs, around, parameters, workspace))
            lot, runs = [], []
        lot.append(flagged)
        runs.append(block.runs)
    plans.append(_plan(pa.concat_tables(lot), runs, around, parameters, workspace))
    return Output({"plan": plans})


def _flag(
    block: BlockFiles, around: Surroundings, parameters: Values, workspace: Workspace
) -> pa.Table:
    (trees, histories, _), kappa = block, parameters["kappa"]
    is_released = parameters["cleaning_rules"] != "paper"
    links = workspace.load(trees, "halo_id", "main_progenitor_id", "is_potential_split")
    past = workspace.load(histories, "mass", "peak_mass", "peak_depth")
    inherited = _NO_HOSTS if is_released else _inherited(links, around, workspace)
    # Most haloes are at or near their peak, and the rules need not see them.
    may_be = past["peak_mass"].to_numpy() > kappa * past["mass"].to_numpy()
    may_be[rows_of(links["halo_id"].to_numpy(), inherited["halo_id"].to_numpy())] = True
    if parameters["clean_splits"]:
        may_be |= links["is_potential_split"].to_numpy()
    rows = np.flatnonzero(may_be)
    inputs = {"trees": links.take(rows), "histories": past.take(rows), "inherited": inherited}
    flagged = workspace.sql("cleaning/flag", inputs, **parameters)
    halos = workspace.load_all(overlapping(around.halos, trees.span), "halo_id", *_OF_HALO)
    halos = halos.take(rows_of(halos["halo_id"].to_numpy(), flagged["halo_id"].to_numpy()))
    for name in _OF_HALO:
        flagged = flagged.append_column(name, halos[name])
    return flagged


def _plan(
    flagged: pa.Table,
    runs: Sequence[Part],
    around: Surroundings,
    parameters: Values,
    workspace: Workspace,
) -> Part:
    if not len(flagged):
        hosts = _NO_HOSTS
    elif parameters["cleaning_rules"] == "paper":
        hosts = _paper_hosts(flagged, runs, around, workspace)
    else:
        kappa, radius = parameters["kappa"], parameters["host_radius"]
        hosts = _released_hosts(flagged, runs, around, kappa, radius, workspace)
        flagged = flagged.filter(np.isin(flagged["halo_id"], hosts["halo_id"]))
    plan = workspace.sql("cleaning/plan", {"flagged": flagged, "hosts": hosts})
    return workspace.spill(runs[0].snapshot, plan)


def imported_plan(
    trees: Sequence[Part], source_merges: Sequence[Part], around: Surroundings, workspace: Workspace
) -> Output:
    """`plan_merges`, where the source says which haloes are merged, and into which."""
    plans = []
    for part in trees:
        inputs = {
            "halos": overlapping(around.halos, part.span),
            "source_merges": overlapping(source_merges, part.span),
        }
        plan = workspace.sql("cleaning/imported", inputs, low=part.low, high=part.high)
        plans.append(workspace.spill(part.snapshot, plan))
    return Output({"plan": plans})


def _inherited(links: pa.Table, around: Surroundings, workspace: Workspace) -> pa.Table:
    """A merged halo stays merged, into whatever its host has become, unless that is itself."""
    if not around.earlier_merges:
        return _NO_HOSTS
    merges = holding(around.earlier_merges, ids_of(links["main_progenitor_id"]))
    inputs = {"trees": links, "earlier_merges": merges}
    with workspace.joining_as_written():
        table = workspace.sql("cleaning/inherit", inputs)
    ids, host = table["halo_id"].to_numpy(), table["earlier_host_id"].to_numpy().copy()
    last_earlier = max(part.high for part in around.earlier_trees)
    while (is_earlier := (host != NONE) & (host <= last_earlier)).any():
        found = gather(workspace, around.earlier_trees, host[is_earlier], "descendant_id")
        host[is_earlier] = found["descendant_id"]
    is_here = (host != NONE) & (host <= max(part.high for part in around.halos)) & (host != ids)
    return pa.table({"halo_id": ids[is_here], "host_id": host[is_here]})


def _paper_hosts(
    flagged: pa.Table, runs: Sequence[Part], around: Surroundings, workspace: Workspace
) -> pa.Table:
    inputs: dict[str, Input] = {
        "flagged": flagged,
        "own_runs": runs,
        "runs": around.runs,
        "progenitors": around.progenitors,
    }
    found = [workspace.sql("cleaning/related_hosts", inputs)]
    flagged = flagged.filter(ids_of(flagged["inherited_host_id"]) == NONE)
    radius = _FIRST_RADIUS
    while len(flagged := flagged.filter(~np.isin(flagged["halo_id"], found[-1]["halo_id"]))):
        least_mass = flagged["lost_mass"].to_numpy().min() * (1 - ROUNDING)
        inputs, grid = _search(flagged, around, radius)
        found.append(workspace.sql("cleaning/nearest_hosts", inputs, least_mass=least_mass, **grid))
        if radius >= around.box_size:
            break
        radius *= _WIDENING
    return pa.concat_tables(found)


def _released_hosts(
    flagged: pa.Table,
    runs: Sequence[Part],
    around: Surroundings,
    kappa: float,
    radius: float,
    workspace: Workspace,
) -> pa.Table:
    tables = (workspace.load(part, "halo_id", "run_start", "run_end") for part in runs)
    own = pa.concat_tables(t.filter(np.isin(t["halo_id"], flagged["halo_id"])) for t in tables)
    first, last = (holding(around.tree_order, own[n].to_numpy()) for n in ("run_start", "run_end"))
    inputs, grid = _search(flagged, around, radius)
    near = around.near(flagged["x"].to_numpy(), radius)
    inputs |= {
        "own_runs": runs,
        "runs": _beside(around.runs, near),
        "progenitors": _beside(around.progenitors, near),
        "tree_order": [part for part in around.tree_order if part in first or part in last],
    }
    return workspace.sql("cleaning/released_hosts", inputs, kappa=kappa, least_mass=0.0, **grid)


def _beside(parts: Sequence[Part], halos: Sequence[Part]) -> list[Part]:
    """The files that have rows for the haloes of these files."""
    paths = {part.path for halo_file in halos for part in overlapping(parts, halo_file.span)}
    return [part for part in parts if part.path in paths]


def _search(
    flagged: pa.Table, around: Surroundings, radius: float
) -> tuple[dict[str, Input], Values]:
    """The inputs and parameters of `cleaning/neighbours.sql`."""
    radius = min(radius, around.box_size)
    cells = min(max(1, int(around.box_size / radius)), 10**6)
    inputs: dict[str, Input] = {
        "flagged": flagged,
        "near_halos": around.near(flagged["x"].to_numpy(), radius),
    }
    grid = {"radius": radius, "cells": cells, "box_size": around.box_size, "rounding": ROUNDING}
    return inputs, grid
