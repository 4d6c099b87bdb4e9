"""What the benchmarks of ingest and of queries share: their inputs, and timing a command."""

import argparse
import itertools
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

import hmtree

SHARED = Path(__file__).resolve().parents[2] / "shared"
BOX = SHARED / "data" / "abacus_medium"
SLABS = 8
Row = tuple[str, str, str]


class Run(NamedTuple):
    """One run of a command."""

    seconds: float
    peak_bytes: int


def parser(description: str | None) -> argparse.ArgumentParser:
    """The arguments that both benchmarks take."""
    found = argparse.ArgumentParser(description=description)
    found.add_argument("folder", type=Path, help="for the inputs, which are kept, and the stores")
    found.add_argument("--tiles", type=int, default=6, help="copies of the box along each axis")
    return found


def peak_of(pid: int) -> int:
    """The most memory that a process has held so far, or 0 once it has ended."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return sum(int(line.split()[1]) * 1024 for line in lines if line.startswith("VmHWM"))


def run(*arguments: object) -> Run:
    """Time `hmtree` from the start of its process to its end. It starts no other process."""
    os.sync()
    command = [sys.executable, "-m", "hmtree", *map(str, arguments)]
    started = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    errors, peak = process.stderr, 0
    # The kernel's own count would include what this process held when it forked.
    while process.poll() is None:
        peak = max(peak, peak_of(process.pid))
        time.sleep(0.02)
    if process.returncode and errors:
        sys.exit(errors.read().decode())
    return Run(time.perf_counter() - started, peak)


def ingest(source: Path, store: Path, *flags: object) -> Run:
    """Time an ingest into a new store."""
    shutil.rmtree(store, ignore_errors=True)
    return run("ingest", source, store, *flags)


def print_table(rows: list[Row]) -> None:
    """Print measures, their values and their targets, as Markdown."""
    for row in [("Measure", "Result", "Target"), ("---",) * 3, *rows]:
        print("| " + " | ".join(row) + " |")


def tiled(folder: Path, tiles: int, epochs: int) -> Path:
    """The latest epochs of a small box, repeated. It is made once, and kept in `folder`."""
    target = folder / f"tiles-{tiles}-epochs-{epochs}"
    if not target.exists():
        draft = target.with_suffix(".draft")
        if BOX.is_dir():
            tool = [sys.executable, SHARED / "tools" / "tile_abacus.py", BOX, draft, tiles]
            flags = ["--slabs", SLABS, "--epochs", epochs]
            subprocess.run(list(map(str, tool + flags)), check=True, stdout=sys.stderr)
        else:
            _tile_demo(folder / "demo-store", draft, tiles, epochs)
        draft.rename(target)
    return target


def _tile_demo(store: Path, target: Path, tiles: int, epochs: int) -> None:
    """The demo's haloes in Abacus's layout. One that crosses a face of its copy loses its link."""
    if not store.exists():
        hmtree.demo(store)
    connection, about = hmtree.connect(store), hmtree.info(store)
    run, corners = about["simulation"], np.array(list(itertools.product(range(tiles), repeat=3)))
    for snapshot, z in list(enumerate(about["redshifts"]))[-epochs:]:
        halos, tracers = (
            connection.sql(f"from {view} where snapshot = {snapshot} order by halo_id").fetchnumpy()
            for view in ("halos", "memberships")
        )
        header = {
            "SimName": "demo",
            "BoxSize": run["box_size"] * tiles,
            "ParticleMassHMsun": run["particle_mass"],
            "H0": 100 * run["cosmology"]["hubble"],
            "Omega_M": run["cosmology"]["omega_m"],
            "Redshift": z,
            "FullStepNumber": snapshot,
            "VelZSpace_to_kms": 1.0,
            "ppd": 2**15,
        }
        for slab, copies in enumerate(np.array_split(np.arange(len(corners)), min(SLABS, tiles))):
            files = _slab(halos, tracers, copies, corners[copies], run["box_size"], tiles)
            for kind, data in files.items():
                _write(
                    target / f"halos/z{z:.3f}/halo_{kind}/halo_{kind}_{slab:03d}.asdf", header, data
                )


def _slab(
    halos: dict, tracers: dict, copies: np.ndarray, corners: np.ndarray, box: float, tiles: int
) -> dict[str, dict]:
    position, velocity = (np.column_stack([halos[v + a] for a in "xyz"]) for v in ("", "v"))
    info = {
        "N": np.tile(halos["n_particles"], len(copies)).astype(np.uint32),
        "x_L2com": ((position / box + corners[:, None]) / tiles - 0.5).reshape(-1, 3).astype("f4"),
        "v_L2com": np.tile(velocity, (len(copies), 1)),
    }
    ids, root = tracers["particle_id"], np.sqrt(tracers["weight"]).clip(0, 1023).astype(np.int64)
    packed = ids & 0x7FFF | ids >> 15 << 16 | root << 49
    files = {"info": info}
    for name, chosen in (("A", ids % 10 < 3), ("B", ids % 10 >= 3)):
        rows = np.searchsorted(halos["halo_id"], tracers["halo_id"][chosen])
        counts = np.tile(np.bincount(rows, minlength=len(position)), len(copies))
        info[f"npout{name}"] = counts.astype(np.uint32)
        info[f"npstart{name}"] = (np.cumsum(counts) - counts).astype(np.uint64)
        files[f"pid_{name}"] = {
            "packedpid": (packed[chosen] | copies[:, None] << 32).ravel().astype("u8")
        }
    return files


def _write(path: Path, header: dict, data: dict) -> None:
    import asdf

    path.parent.mkdir(parents=True, exist_ok=True)
    asdf.AsdfFile({"header": header, "data": data}).write_to(path, all_array_compression="blsc")
