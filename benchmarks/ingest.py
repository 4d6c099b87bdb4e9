"""Time `hmtree ingest` and `hmtree build` against abacusutils merely loading the same input."""

import shutil
import statistics
import time
import warnings
from pathlib import Path

from abacusnbody.data.compaso_halo_catalog import CompaSOHaloCatalog
from harness import BOX, ingest, parser, print_table, run, tiled

import hmtree

FIELDS = ["N", "x_L2com", "v_L2com", "npstartA", "npoutA", "npstartB", "npoutB"]
MEMORY = ("--memory", "1GB")


def yardstick(source: Path) -> float:
    """Seconds for abacusutils to load every epoch, after one warm-up."""
    epochs = sorted(source.glob("halos/z*"))
    for loaded in (epochs[:1], epochs):
        started = time.perf_counter()
        for epoch in loaded:
            subsamples = {"A": True, "B": True, "pid": True}
            CompaSOHaloCatalog(epoch, cleaned=False, subsamples=subsamples, fields=FIELDS)
    return time.perf_counter() - started


def main() -> None:
    """Print the table."""
    options = parser(__doc__)
    options.add_argument(
        "--repeats", type=int, default=3, help="of the yardstick and plain ingests"
    )
    options.add_argument("--large", action="store_true", help="also ingest ten times as much")
    arguments = options.parse_args()
    warnings.simplefilter("ignore")
    folder, store = arguments.folder, arguments.folder / "store"
    source, small = tiled(folder, arguments.tiles, 8), tiled(folder, 1, 8)
    for method in ("abacus", "acacia", "hacc"):  # compiles the kernels
        ingest(small, store, "--method", method)
    pairs = [(yardstick(source), ingest(source, store, *MEMORY)) for _ in range(arguments.repeats)]
    yard = statistics.median(seconds for seconds, _ in pairs)
    usual = statistics.median(ran.seconds for _, ran in pairs)
    about = hmtree.info(store)
    size = sum(path.stat().st_size for path in store.glob("memberships/*/*"))
    rows = [
        ("Input", f"{about['n_tracers']:,} tracers, {about['n_halos']:,} haloes", ""),
        ("Yardstick", f"{yard:.1f} s", ""),
        ("Ingest", f"{usual / yard:.2f} yardsticks ({usual:.1f} s)", "1.25, then 0.63"),
        ("Peak memory", f"{max(ran.peak_bytes for _, ran in pairs) / 1e9:.2f} GB", "1.25"),
        ("`memberships` on disk", f"{size / about['n_tracers']:.2f} bytes a tracer", "6"),
        ("Whole store on disk", f"{about['n_bytes'] / about['n_tracers']:.1f} bytes a tracer", ""),
    ]
    for flags in (("--f-thresh", "0.45"), ("--kappa", "3")):
        share = run("build", store, *flags, *MEMORY).seconds / usual
        rows.append((f"`build {' '.join(flags)}`", f"{share:.2f} ingests", "0.5"))
    for flags, unit, name, target in (
        (("--engine", "sql"), yard, "yardsticks", "3"),
        (("--preset", "abacussummit"), usual, "ingests", ""),
        (("--method", "acacia"), usual, "ingests", "2"),
        (("--method", "hacc"), usual, "ingests", "2"),
    ):
        ran = ingest(source, store, *flags, *MEMORY)
        result = f"{ran.seconds / unit:.2f} {name}, {ran.peak_bytes / 1e9:.2f} GB"
        rows.append((f"`ingest {' '.join(flags)}`", result, target))
    if BOX.is_dir():
        taken = statistics.median(ingest(BOX, store).seconds for _ in range(arguments.repeats))
        rows.append(("Ingest of `abacus_medium`", f"{taken:.1f} s", "10"))
    if arguments.large:
        large = tiled(folder, round(arguments.tiles * 10 ** (1 / 3)), 8)
        ran = ingest(large, store, *MEMORY)
        growth = hmtree.info(store)["n_tracers"] / about["n_tracers"]
        rows += [
            (
                f"Time a tracer, {growth:.1f} times the input",
                f"{ran.seconds / usual / growth:.2f} times",
                "1.3",
            ),
            ("Peak memory on that input", f"{ran.peak_bytes / 1e9:.2f} GB", "1.25"),
        ]
        for method in ("acacia", "hacc"):
            other = ingest(large, store, "--method", method, *MEMORY)
            result = f"{other.seconds / ran.seconds:.2f} ingests, {other.peak_bytes / 1e9:.2f} GB"
            rows.append((f"`ingest --method {method}` on that input", result, "2, and 1.25"))
    shutil.rmtree(store)
    print_table(rows)


if __name__ == "__main__":
    main()
