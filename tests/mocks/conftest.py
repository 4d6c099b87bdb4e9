"""A box of known haloes, enough for statistics, with subhaloes, particles and a light cone."""

import json
from dataclasses import dataclass
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pyarrow.parquet as pq
import pytest
from astropy.cosmology import Flatw0waCDM

import hmtree
from hmtree.cosmology import Cosmology
from hmtree.readers.base import Batch, Epoch, Reader, Simulation, Source
from hmtree.readers.registry import READERS

BOX, N, TRACERS = 200.0, 4000, 12
REDSHIFTS = (0.6, 0.5)
COSMOLOGY = Cosmology(0.7, 0.3, 0.7, -0.9, 0.2)
OBSERVER = (-1320.0, 90.0, 80.0)


@dataclass(frozen=True)
class Slab:
    snapshot: int
    files: tuple

    def batches(self, max_halos, max_tracers):
        """Every tenth halo is a subhalo of the one before it, and ends with a third of its mass."""
        rng, rows = np.random.default_rng(0), np.arange(N)
        ids, is_sub = (self.snapshot + 1) * 10**12 + rows, rows % 10 == 9
        mass = 10 ** (12 + 2.8 * rng.random(N) ** 3) / np.where(is_sub, 1 + 2 * self.snapshot, 1)
        position = rng.uniform(0, BOX, (N // 40, 3))[rng.integers(N // 40, size=N)]
        position += rng.normal(0, 1, (N, 3)) * (0.5 + 5e13 / mass[:, None])  # biased by mass
        position[is_sub] = position[rows[is_sub] - 1] + rng.normal(0, 0.2, (N // 10, 3))
        motion = np.hstack([position, rng.normal(0, 300, (N, 3))])
        names = ("x", "y", "z", "vx", "vy", "vz")
        halos = dict(zip(names, motion.T, strict=True)) | {
            "halo_id": ids,
            "mass": mass,
            "n_particles": (mass / 1e9).astype(int),
            "n_tracers": np.full(N, TRACERS),
            "host_id": np.ma.array(ids - 1, mask=~is_sub),
            "sigma_v": np.ma.array(rng.uniform(200, 900, N), mask=rows % 4 == 0),
        }
        spread = rng.normal(0, 1, (N * TRACERS, 6)) * [0.4, 0.4, 0.4, 400, 400, 400]
        tracers = dict(zip(names, (motion.repeat(TRACERS, axis=0) + spread).T, strict=True))
        yield Batch(halos, tracers | {"particle_id": np.arange(N * TRACERS)})


@pytest.fixture(scope="session")
def box(tmp_path_factory):
    """The store, an open connection, and `make`, which gives a mock as a data frame."""
    folder = tmp_path_factory.mktemp("mocks")
    store, marker = folder / "it's a [store]", folder / "source"
    marker.touch()
    source = Source(
        Simulation("known", BOX, 1e9, COSMOLOGY, "test", "all"),
        [Epoch(z, s + 1, [Slab(s, (marker,))]) for s, z in enumerate(REDSHIFTS)],
        {"sigma_v": "3D velocity dispersion, in km/s."},
    )
    with mock.patch.dict(READERS, test=Reader("", bool, lambda path, options: source)):
        hmtree.ingest(marker, store, format="test", keep_positions=True, observer=OBSERVER)

    def make(model="hod", **options):
        hmtree.mock(store, folder / "mock.parquet", model=model, **options)
        table = pq.read_table(folder / "mock.parquet")
        frame = table.to_pandas()
        frame.attrs = json.loads(table.schema.metadata[b"hmtree"])
        return frame

    def frame(query):
        return connection.sql(query).df()

    connection = hmtree.connect(store)
    return SimpleNamespace(
        store=store,
        file=folder / "mock.parquet",
        make=make,
        frame=frame,
        halos=frame("from halos where snapshot = 1").set_index("halo_id"),
        size=BOX,
        redshift=REDSHIFTS[-1],
        observer=np.array(OBSERVER),
        cosmology=Flatw0waCDM(
            100 * COSMOLOGY.hubble, COSMOLOGY.omega_m, w0=COSMOLOGY.w0, wa=COSMOLOGY.wa
        ),
        offset=lambda a, b: (np.asarray(b, float) - np.asarray(a, float) + BOX / 2) % BOX - BOX / 2,
    )
