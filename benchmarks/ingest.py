"""Time `hmtree ingest` and `hmtree build` against abacusutils merely loading the same input."""

import compileall
import os
import shutil
import statistics
import time
import warnings
from collections import defaultdict
from pathlib import Path

from abacusnbody.data.compaso_halo_catalog import CompaSOHaloCatalog
from distributed import Client, LocalCluster
from harness import BOX, Row, Run, ingest, parser, peak_of, print_table, run, tiled

import hmtree

FIELDS = ["N", "x_L2com", "v_L2com", "npstartA", "npoutA", "npstartB", "npoutB"]
MEMORY = ("--memory", "1GB")
BUILDS = ("--f-thresh 0.45", "--kappa 3")
# Other ways to ingest, each with the unit of its time and its target.
INGESTS = {
    "--engine sql": ("yardstick", "3"),
    "--preset abacussummit": ("ingest", ""),
    "--method acacia": ("ingest", "2"),
    "--method hacc": ("ingest", "2"),
}


def yardstick(source: Path) -> float:
    """Seconds for abacusutils to load every epoch, after one warm-up."""
    epochs = sorted(source.glob("halos/z*"))
    for loaded in (epochs[:1], epochs):
        started = time.perf_counter()
        for epoch in loaded:
            subsamples = {"A": True, "B": True, "pid": True}
            CompaSOHaloCatalog(epoch, cleaned=False, subsamples=subsamples, fields=FIELDS)
    return time.perf_counter() - started


def on_dask(source: Path, small: Path, store: Path) -> Run:
    """An ingest on two warm workers of one thread each. The peak is that of the larger."""
    options = {"host": "127.0.0.1", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        for folder in (small, source):
            ran = ingest(folder, store, "--scheduler", cluster.scheduler_address, *MEMORY)
        return Run(ran.seconds, max(map(peak_of, client.run(os.getpid).values())))


def rounds(source: Path, small: Path, store: Path, count: int) -> dict[str, list[Run]]:
    """Every measure in turn, several times over, so that a slow spell falls on all alike."""
    runs = defaultdict(list)
    for _ in range(count):
        runs["yardstick"].append(Run(yardstick(source), 0))
        runs["ingest"].append(ingest(source, store, *MEMORY))
        for flags in BUILDS:
            runs[flags].append(run("build", store, *flags.split(), *MEMORY))
        for flags in INGESTS:
            runs[flags].append(ingest(source, store, *flags.split(), *MEMORY))
        runs["dask"].append(on_dask(source, small, store))
        if BOX.is_dir():
            runs["box"].append(ingest(BOX, store))
    return runs


def spread(values: list[float]) -> str:
    """The median, and the range."""
    return f"{statistics.median(values):.2f} ({min(values):.2f} to {max(values):.2f})"


def ratio(runs: list[Run], units: list[Run]) -> str:
    """Each round's time over that of its own unit."""
    return spread([ran.seconds / unit.seconds for ran, unit in zip(runs, units, strict=True)])


def peak(runs: list[Run]) -> str:
    """The most memory that any of these runs took."""
    return f"{max(ran.peak_bytes for ran in runs) / 1e9:.2f} GB"


def usual_rows(source: Path, small: Path, store: Path, count: int) -> list[Row]:
    """The measures on the usual input."""
    ingest(source, store, *MEMORY)
    about = hmtree.info(store)
    size = sum(path.stat().st_size for path in store.glob("memberships/*/*"))
    runs = rounds(source, small, store, count)
    rows = [
        ("Input", f"{about['n_tracers']:,} tracers, {about['n_halos']:,} haloes", ""),
        ("Yardstick, in seconds", spread([ran.seconds for ran in runs["yardstick"]]), ""),
        ("Ingest, in seconds", spread([ran.seconds for ran in runs["ingest"]]), ""),
        ("Ingest, in yardsticks", ratio(runs["ingest"], runs["yardstick"]), "1.25, then 0.63"),
        ("Peak memory", peak(runs["ingest"]), "1.25"),
        ("`memberships` on disk", f"{size / about['n_tracers']:.2f} bytes a tracer", "6"),
        ("Whole store on disk", f"{about['n_bytes'] / about['n_tracers']:.1f} bytes a tracer", ""),
    ]
    for flags in BUILDS:
        rows.append((f"`build {flags}`, in ingests", ratio(runs[flags], runs["ingest"]), "0.5"))
    for flags, (unit, target) in INGESTS.items():
        result = f"{ratio(runs[flags], runs[unit])}, {peak(runs[flags])}"
        rows.append((f"`ingest {flags}`, in {unit}s", result, target))
    result = f"{ratio(runs['dask'], runs['ingest'])}, {peak(runs['dask'])} a worker"
    rows.append(("`ingest --scheduler`, two workers, in ingests", result, ""))
    if runs["box"]:
        seconds = spread([ran.seconds for ran in runs["box"]])
        rows.append(("Ingest of `abacus_medium`, in seconds", seconds, "10"))
    return rows


def large_rows(source: Path, large: Path, store: Path) -> list[Row]:
    """The measures on the large input, each run once. Ingests of the usual one go either side."""
    usual = [ingest(source, store, *MEMORY).seconds for _ in range(3)]
    n_usual = hmtree.info(store)["n_tracers"]
    ran = ingest(large, store, *MEMORY)
    growth = hmtree.info(store)["n_tracers"] / n_usual
    usual += [ingest(source, store, *MEMORY).seconds for _ in range(3)]
    slowing = ran.seconds / statistics.median(usual) / growth
    rows = [
        (
            f"Ingest of {growth:.1f} times the input",
            f"{ran.seconds:.0f} s, {peak([ran])}",
            "1.25 GB",
        ),
        ("Its time a tracer", f"{slowing:.2f} times", "1.3"),
    ]
    for method in ("acacia", "hacc"):
        other = ingest(large, store, "--method", method, *MEMORY)
        result = f"{other.seconds / ran.seconds:.2f} ingests, {peak([other])}"
        rows.append((f"`ingest --method {method}` on that input", result, "2, and 1.25"))
    return rows


def main() -> None:
    """Print the table."""
    options = parser(__doc__)
    options.add_argument("--rounds", type=int, default=5, help="of the measures on the usual input")
    options.add_argument("--large", action="store_true", help="also ingest ten times as much")
    arguments = options.parse_args()
    warnings.simplefilter("ignore")
    folder, store = arguments.folder, arguments.folder / "store"
    source, small = tiled(folder, arguments.tiles, 8), tiled(folder, 1, 8)
    # As pip does, but for an editable install; then the kernels.
    compileall.compile_dir(Path(hmtree.__file__).parent, quiet=1)
    for flags in INGESTS:
        ingest(small, store, *flags.split())
    rows = usual_rows(source, small, store, arguments.rounds)
    if arguments.large:
        rows += large_rows(source, tiled(folder, round(arguments.tiles * 10 ** (1 / 3)), 8), store)
    shutil.rmtree(store)
    print_table(rows)


if __name__ == "__main__":
    main()
