"""The commands that make trees."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

import hmtree
from hmtree.cli.options import (
    Memory,
    Method,
    Preset,
    Scheduler,
    Store,
    Threads,
    with_tree_parameters,
)
from hmtree.cli.progress import progress_report


@contextmanager
def _job(scheduler: str | None) -> Iterator[Callable[[str, int, int], None]]:
    """Set this process up for a job, and report its progress."""
    from hmtree.jobs.process import hiding_idle_packages, reuse_freed_memory, seldom_collecting

    reuse_freed_memory()
    # Dask's client logs the traceback of a lost scheduler, which the job reports itself.
    for logger in ("distributed.client", "distributed.batched", "tornado.application"):
        logging.getLogger(logger).addFilter(lambda record: not record.exc_info)
    # Dask warns of a client whose packages are not those of its workers.
    with (
        seldom_collecting(),
        nullcontext() if scheduler else hiding_idle_packages(),
        progress_report() as progress,
    ):
        yield progress


@with_tree_parameters
def ingest(
    source: Annotated[Path, typer.Argument(help="The halo catalogues.", readable=False)],
    store: Store,
    format: Annotated[
        str | None, typer.Option(help="The source's format; by default, told from its content.")
    ] = None,
    method: Annotated[
        str | None, typer.Option(help="How to link haloes; by default, as suits the source.")
    ] = None,
    preset: Preset = None,
    snapshots: Annotated[
        str | None,
        typer.Option(help="Only these epochs, counted from the earliest: such as 0,10,-1 or ::2."),
    ] = None,
    allow_incomplete: Annotated[
        bool, typer.Option("--allow-incomplete", help="Go on without missing files, and record it.")
    ] = False,
    keep_positions: Annotated[
        bool, typer.Option("--keep-positions", help="Store the tracers' positions and velocities.")
    ] = False,
    column: Annotated[
        list[str] | None,
        typer.Option(
            help="Read a table's column as one of hmtree's. May be repeated.", metavar="THEIRS=OURS"
        ),
    ] = None,
    box_size: Annotated[
        float | None,
        typer.Option(help="Side of the box in comoving Mpc/h, if the source lacks it."),
    ] = None,
    particle_mass: Annotated[
        float | None, typer.Option(help="A particle's mass in Msun/h, if the source lacks it.")
    ] = None,
    omega_m: Annotated[
        float | None,
        typer.Option(help="Matter density of a flat universe, if the source lacks it."),
    ] = None,
    hubble: Annotated[
        float | None, typer.Option(help="H0 over 100 km/s/Mpc, if the source lacks it.")
    ] = None,
    engine: Annotated[str, typer.Option(help="The particle join: auto, sql or numba.")] = "auto",
    memory: Memory = None,
    threads: Threads = None,
    scheduler: Scheduler = None,
    **parameters: Any,
) -> None:
    """Read halo catalogues into a store, and build their trees.

    Run again, it resumes an unfinished job, or adds the epochs that are new.
    """
    with _job(scheduler) as progress:
        summary = hmtree.ingest(
            source,
            store,
            format=format,
            method=method,
            preset=preset,
            snapshots=snapshots,
            allow_incomplete=allow_incomplete,
            keep_positions=keep_positions,
            column=column,
            box_size=box_size,
            particle_mass=particle_mass,
            omega_m=omega_m,
            hubble=hubble,
            engine=engine,
            memory=memory,
            threads=threads,
            scheduler=scheduler,
            progress=progress,
            **parameters,
        )
    print(summary)


@with_tree_parameters
def build(
    store: Store,
    method: Method = None,
    preset: Preset = None,
    reset: Annotated[
        bool, typer.Option("--reset", help="Start from the defaults, not the stored parameters.")
    ] = False,
    make_default: Annotated[
        bool, typer.Option("--make-default", help="Let unqualified views mean this method.")
    ] = False,
    memory: Memory = None,
    threads: Threads = None,
    scheduler: Scheduler = None,
    **parameters: Any,
) -> None:
    """Build the trees again, with other parameters or another method.

    Parameters that are not given keep their stored values.
    """
    with _job(scheduler) as progress:
        summary = hmtree.build(
            store,
            method=method,
            preset=preset,
            reset=reset,
            make_default=make_default,
            memory=memory,
            threads=threads,
            scheduler=scheduler,
            progress=progress,
            **parameters,
        )
    print(summary)
