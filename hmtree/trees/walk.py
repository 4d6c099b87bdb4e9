"""The index's last pass: walks along main branches, which give their runs and `histories`."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from hmtree.jobs.blocks import gather, rows_of, split_by_file, waves
from hmtree.jobs.ids import NONE
from hmtree.jobs.workspace import Workspace
from hmtree.kernels import frozen, kernel
from hmtree.sorting import permuted
from hmtree.store.manifest import Output, Part

_WIDENED = ("snapshot", "length", "first_snapshot", "peak_depth")
_OF_PEAK = ("earlier_peak", "earlier_peak_mass", "mass", "main_mass", "main_snapshot")


def walk_block(
    method: str,
    own: int,
    grown: Sequence[Part],
    numbered: Sequence[Part],
    redshifts: Sequence[float],
    workspace: Workspace,
) -> Output:
    """Write the runs and the histories of the block at position `own`."""
    snapshot = grown[own].snapshot or 0
    past, z = workspace.load(grown[own]), np.array(redshifts)
    last_major = past["last_major"].to_numpy()
    z_form, is_lower_limit = _formation(past, grown[: own + 1], z, workspace)
    wide = {name: past[name].cast(pa.int32()) for name in _WIDENED}
    histories = {
        "halo_id": past["halo_id"],
        "snapshot": wide["snapshot"],
        "mass": past["mass"],
        "z_form": z_form,
        "z_form_is_lower_limit": is_lower_limit,
        "peak_mass": np.maximum(past["mass"], past["earlier_peak_mass"]),
        "z_peak": z[past["peak_snapshot"].to_numpy()],
        "branch_length": wide["length"],
        "z_last_major_merger": pa.array(z[last_major], mask=last_major == NONE),
        "first_snapshot": wide["first_snapshot"],
        "peak_depth": wide["peak_depth"],
    }
    runs = _runs(own, grown, numbered, workspace)
    tables = {f"{method}_histories": histories, f"{method}_runs": runs}
    return Output({name: [workspace.write(name, snapshot, rows)] for name, rows in tables.items()})


def _runs(
    own: int, grown: Sequence[Part], numbered: Sequence[Part], workspace: Workspace
) -> dict[str, np.ndarray]:
    """Each halo's main branch, as the ranges of the depth-first order that it goes through."""
    past = workspace.load(grown[own])
    rows, depth = np.arange(len(past)), np.zeros(len(past), np.int32)
    head = {name: past[name].to_numpy() for name in ("run", "jump")}
    found = [(rows, depth, workspace.load(numbered[own])["order"].to_numpy(), head["run"])]
    while (goes_on := head["jump"] != NONE).any():
        rows, depth, ids = rows[goes_on], (depth + head["run"])[goes_on], head["jump"][goes_on]
        head = gather(workspace, grown, ids, *head)
        found.append((rows, depth, gather(workspace, numbered, ids, "order")["order"], head["run"]))
    order = np.argsort(np.concatenate([step[0] for step in found]), kind="stable")
    rows, depth, start, length = (
        permuted(np.concatenate(c), order) for c in zip(*found, strict=True)
    )
    return {
        "halo_id": permuted(past["halo_id"].to_numpy(), rows),
        "snapshot": np.full(len(rows), grown[own].snapshot, np.int32),
        "mass": permuted(past["mass"].to_numpy(), rows),
        "first_depth": depth,
        "run_start": start,
        "run_end": start + length - 1,
    }


def _formation(
    past: pa.Table, grown: Sequence[Part], z: np.ndarray, workspace: Workspace
) -> tuple[np.ndarray, np.ndarray]:
    """Where each main branch first reaches half the present mass, and whether it starts there.

    A walker steps from peak to earlier peak for as long as that still has half the mass. Epochs
    are visited from the latest to the earliest, so that each block is opened once.
    """
    half, walker = past["mass"].to_numpy() / 2, past["halo_id"].to_numpy().copy()
    z_form, is_lower_limit = np.empty(len(past)), np.empty(len(past), bool)
    walking = np.arange(len(past))
    for wave in reversed(waves(grown)):
        for part, where in split_by_file([grown[i] for i in wave], permuted(walker, walking)):
            table, here = workspace.load(part), permuted(walking, where)
            rows = rows_of(table["halo_id"].to_numpy(), permuted(walker, here))
            peaks = tuple(frozen(table[name].to_numpy()) for name in _OF_PEAK)
            _step(peaks, rows, here, half, z, z[part.snapshot or 0], walker, z_form, is_lower_limit)
        walking = np.flatnonzero(walker != NONE)
    return z_form, is_lower_limit


@kernel
def _step(
    peaks: tuple[np.ndarray, ...],
    rows: np.ndarray,
    here: np.ndarray,
    half: np.ndarray,
    z: np.ndarray,
    z_here: float,
    walker: np.ndarray,
    z_form: np.ndarray,
    is_lower_limit: np.ndarray,
) -> None:
    """Move on or stop the walkers that are `here`, at these rows of a block."""
    earlier_peak, earlier_peak_mass, mass, main_mass, main_snapshot = peaks
    for k in range(len(here)):
        i, row = np.uint64(here[k]), np.uint64(rows[k])
        walker[i] = earlier_peak[row] if earlier_peak_mass[row] >= half[i] else NONE
        a, a_before, before = 1 / (1 + z_here), 1 / (1 + z[main_snapshot[row]]), main_mass[row]
        between = 1 / (a_before + (a - a_before) * (half[i] - before) / (mass[row] - before)) - 1
        is_lower_limit[i] = main_snapshot[row] == NONE
        z_form[i] = z_here if is_lower_limit[i] else between
