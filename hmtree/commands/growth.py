"""What an ingest owes to the store that is there already, and to the epochs that are not."""

from collections.abc import Sequence
from math import isclose
from pathlib import Path

import pyarrow.parquet as pq

from hmtree.errors import HmtreeError, warn
from hmtree.parameters import Values, flag_of
from hmtree.readers.base import Source
from hmtree.store.manifest import Manifest

# Two redshifts are of one epoch if 1 + z agrees to this, which allows for rounding in text.
_SAME_EPOCH = 1e-4


def carry_over(
    old: Manifest, new: Manifest, source: Source, root: Path, *, may_extend: bool
) -> None:
    """Keep a store's past, and any epochs that it has from before the source's first."""
    first, present = source.epochs[0], {e.source_snapshot: e.redshift for e in source.epochs}
    absent = [row for row in old.snapshots if row["source_snapshot"] not in present]
    compared = list(new.simulation) if absent else ["name", "box_size", "source_format", "seed"]
    for name in compared:
        if old.simulation[name] != new.simulation[name]:
            raise HmtreeError(
                f"{root} holds another simulation: its {name} is {old.simulation[name]}, and the "
                f"source's is {new.simulation[name]}. Ingest into a new folder."
            )
    for row in old.snapshots:
        redshift = present.get(row["source_snapshot"], row["redshift"])
        if not isclose(1 + redshift, 1 + row["redshift"], rel_tol=_SAME_EPOCH):
            raise HmtreeError(
                f"{root} holds snapshot {row['source_snapshot']} at z = {row['redshift']:.6g}, and "
                f"the source's of that number, at z = {redshift:.6g}, would replace it. Number new "
                "epochs on from the store's, give all the epochs, or ingest into a new folder."
            )
    if changed := [name for name in new.simulation if old.simulation[name] != new.simulation[name]]:
        warn(f"This ingest replaces the store's {' and '.join(changed)} with the source's.")
    for row in absent:
        is_before = (
            row["redshift"] > first.redshift and row["source_snapshot"] < first.source_snapshot
        )
        # Imported trees may have added columns to the store's.
        if not (may_extend and is_before and new.columns.items() <= old.columns.items()):
            raise HmtreeError(
                f"{root} holds the epoch at z = {row['redshift']:.4g}, which this ingest would "
                "drop. Give all its epochs, or ingest into a new folder."
            )
        new.snapshots.append(row)
        new.stages[f"catalogue/{row['snapshot']}"] = old.stages[f"catalogue/{row['snapshot']}"]
    new.default_method, new.provenance = old.default_method, list(old.provenance)


def warn_of_changes(old: Values, new: Values) -> None:
    """Say which of the stored parameters this ingest does not keep."""
    if changed := [f"{flag_of(k)} from {old[k]} to {new[k]}" for k in old if old[k] != new[k]]:
        warn(f"This ingest changes the store's {', '.join(changed)}.")


def check_columns(old: Manifest, new: Manifest, root: Path) -> None:
    """Refuse new epochs whose columns differ from those of the kept ones, and warn of any lost."""
    for relation in ("halos", "memberships"):
        paths = [root / m.parts(relation)[i].path for m, i in ((new, 0), (new, -1), (old, 0))]
        first, last, before = (
            {(field.name, str(field.type)) for field in pq.read_schema(path)}
            if path.exists()
            else set()
            for path in paths
        )
        if differing := sorted({name for name, _ in first ^ last}):
            raise HmtreeError(
                f"The new epochs' {relation} differ from {root}'s in {', '.join(differing)}. "
                "Give the flags of the first ingest, such as --keep-positions, or all the epochs."
            )
        if lost := sorted({name for name, _ in before} - {name for name, _ in last}):
            warn(
                f"The store's {relation} no longer have {', '.join(lost)}: this ingest lacks them."
            )


def warn_of_absent_epochs(planned: Sequence[float], redshifts: Sequence[float]) -> None:
    """Say what it costs that the store lacks epochs which the run was to write."""
    wanted = sorted({z for z in planned if z >= 0}, reverse=True)
    if not wanted:
        return
    # An epoch is written at the time step nearest to the redshift that was asked for.
    have = [min((abs(z - reached), z) for z in wanted)[1] for reached in redshifts]
    if between := [z for z in wanted if z not in have and have[-1] < z < have[0]]:
        warn(
            f"The epochs at z = {', '.join(f'{z:g}' for z in between)} are missing. Links that "
            "span such a gap are less sure, and haloes that move beyond --r-max are lost."
        )
    if wanted.index(have[0]) > 1:
        warn(
            f"Only {len(have)} of the run's {len(wanted)} epochs are here, from z = {have[0]:g}. "
            "Branches start there, so more formation times are lower limits, and cleaning "
            "misses earlier peaks."
        )
