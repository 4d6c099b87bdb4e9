"""`hmtree ingest`: from a finder's files to cleaned trees."""

import os
import time
from collections.abc import Iterable, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from hmtree.association.stage import associate, choose_engine
from hmtree.commands.growth import carry_over, check_columns, warn_of_absent_epochs, warn_of_changes
from hmtree.commands.pipeline import Summary, build_method, check_can_link, finish, job_for
from hmtree.cosmology import Cosmology
from hmtree.errors import HmtreeError, warn
from hmtree.jobs.job import Job, Progress
from hmtree.jobs.workspace import Workspace
from hmtree.methods.registry import get_method
from hmtree.parameters import resolve
from hmtree.readers.base import Epoch, ReadOptions, Source
from hmtree.readers.flags import read_options
from hmtree.readers.imported.beside import keep_trees, no_trees, with_trees
from hmtree.readers.load import load_epochs
from hmtree.readers.registry import open_source, open_tables
from hmtree.store.manifest import Manifest, Output, store_root
from hmtree.store.writer import writing


def ingest(
    source: str | Path | Mapping[str, Any],
    store: str | Path,
    *,
    format: str | None = None,
    method: str | None = None,
    preset: str | None = None,
    snapshots: str | Iterable[int] | None = None,
    allow_incomplete: bool = False,
    keep_positions: bool = False,
    column: Mapping[str, str] | Iterable[str] | None = None,
    box_size: float | None = None,
    particle_mass: float | None = None,
    omega_m: float | None = None,
    hubble: float | None = None,
    engine: str = "auto",
    memory: str | int | None = None,
    threads: int | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
    **parameters: Any,
) -> Summary:
    """Read halo catalogues into a store, and build their trees.

    `source` is a path, or `{"halos": table, "memberships": table}`, where a table is an Arrow
    table, a data frame, a structured array or a dict of arrays. `column` may be `{theirs: ours}`.

    The keywords are the flags of `hmtree ingest`, and `parameters` those of the trees, such as
    `f_thresh` or `kappa`. `scheduler` may be a Dask `Client`. `progress` is called with a step's
    label, its finished tasks and all its tasks. Run again, it does only what is new or unfinished.
    """
    started, root, engine = time.monotonic(), store_root(store), choose_engine(engine)
    options = read_options(
        column,
        allow_incomplete=allow_incomplete,
        keep_positions=keep_positions,
        needs_tracers=method is None or get_method(method).needs_tracers,
        box_size=box_size,
        particle_mass=particle_mass,
        omega_m=omega_m,
        hubble=hubble,
    )
    path, opened = _open(source, format, options)
    opened = with_trees(opened)
    if snapshots is not None:
        opened = replace(opened, epochs=_chosen(opened.epochs, snapshots))
    method = method or opened.default_method
    values = resolve(method, opened.defaults, preset, parameters)
    manifest = Manifest(asdict(opened.simulation), [], opened.columns, opened.defaults, method)
    check_can_link(manifest, method)
    if method == "imported" and not opened.trees:
        raise no_trees(opened)
    for omission in opened.omissions:
        warn(f"Left out: {omission}.")
    with (
        writing(root, create=True) as writer,
        job_for(writer, manifest, memory, threads, scheduler, progress) as job,
    ):
        methods = {method: values}
        if writer.published:
            carry_over(writer.published, manifest, opened, root, may_extend=snapshots is None)
            warn_of_changes(writer.published.methods.get(method, values), values)
            # A store may be older than one of its methods' parameters.
            methods = {
                name: resolve(name, opened.defaults | stored, None, {})
                for name, stored in writer.published.methods.items()
            } | methods
            for name in methods:
                check_can_link(manifest, name)
        _load(job, opened)
        if writer.published:
            check_columns(writer.published, manifest, root)
        if snapshots is None:
            redshifts = [row["redshift"] for row in manifest.snapshots]
            warn_of_absent_epochs(opened.planned_redshifts, redshifts)
        left_out = list(opened.omissions)
        if "imported" in methods:
            left_out += keep_trees(job, opened, options)
        joined = associate(job, engine)
        _date_epochs(job, opened.simulation.cosmology)
        for name, its_values in methods.items():
            build_method(job, name, its_values)
        record = {"command": "ingest", "source": path, "omissions": left_out}
        return finish(job, method, started, record | {"engine": engine, "joined": joined})


def _open(source: Any, format: str | None, options: ReadOptions) -> tuple[str, Source]:
    """Words for a source in the store's record, and the source opened."""
    if isinstance(source, Mapping):
        return "tables in memory", open_tables(source, format, options)
    if not isinstance(source, str | os.PathLike):
        raise HmtreeError(
            f"The source is a {type(source).__name__}. "
            'Give a path, or {"halos": table, "memberships": table}.'
        )
    path = Path(source).expanduser().resolve()
    return str(path), open_source(path, format, options)


def _chosen(epochs: list[Epoch], wanted: str | Iterable[int]) -> list[Epoch]:
    """Epochs by their places in the source, as numbers or as text such as `0,5:20:2,-1`."""
    places = range(len(epochs))
    chosen: set[int] = set()
    try:
        for item in wanted.split(",") if isinstance(wanted, str) else wanted:
            if ":" in str(item):
                chosen.update(places[slice(*(int(n) if n else None for n in str(item).split(":")))])
            else:
                chosen.add(places[int(item)])
    except (ValueError, IndexError, TypeError):
        chosen.clear()
    if not chosen:
        raise HmtreeError(
            f"--snapshots {wanted} does not choose among the source's epochs, which count from 0 "
            f"to {len(epochs) - 1}. Give numbers and Python slices, such as 0,10,-1 or ::2."
        )
    return [epochs[place] for place in sorted(chosen)]


def _load(job: Job, source: Source) -> None:
    """Read the epochs, and list them after those that the store keeps."""
    manifest = job.manifest
    known = [(row["redshift"], row["source_snapshot"]) for row in manifest.snapshots]
    prepared = source.prepare(job, source.epochs) if source.prepare else source.epochs
    load_epochs(job, dict(enumerate(prepared, len(known))))
    known += [(float(epoch.redshift), int(epoch.source_snapshot)) for epoch in source.epochs]
    manifest.snapshots = [
        {
            "snapshot": snapshot,
            "redshift": redshift,
            "source_snapshot": number,
            "n_halos": sum(p.rows for p in manifest.stages[f"catalogue/{snapshot}"].parts["halos"]),
        }
        for snapshot, (redshift, number) in enumerate(known)
    ]


def _date_epochs(job: Job, cosmology: Cosmology) -> None:
    """Give the epochs their ages and distances."""
    rows = job.manifest.snapshots
    redshifts = [row["redshift"] for row in rows]
    facts = job.stage(
        "distances",
        [cosmology, redshifts],
        lambda _: _background(cosmology, redshifts, job.workspace),
    ).facts
    for row, age, distance in zip(rows, facts["ages"], facts["distances"], strict=True):
        row |= {"age": age, "comoving_distance": distance}


def _background(cosmology: Cosmology, redshifts: list[float], workspace: Workspace) -> Output:
    chi, z = cosmology.distance_table(redshifts)
    table = {
        "comoving_distance": chi[:-1].astype(np.int64),
        "redshift": z[:-1],
        "slope": np.diff(z),
    }
    part = workspace.write("distances", None, table, key="comoving_distance")
    facts = {"ages": cosmology.ages(redshifts), "distances": cosmology.distances(redshifts)}
    return Output({"distances": [part]}, facts)
