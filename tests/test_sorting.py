from types import SimpleNamespace

import numpy as np
import pytest

from hmtree.readers.base import Batch
from hmtree.readers.load import _memberships
from hmtree.sorting import sort_keys


@pytest.mark.parametrize("mask", [0, 1, 0x7FFF7FFF7FFF, 0x00F000000F00, 2**63 - 1])
@pytest.mark.parametrize("count", [0, 1, 5000, 100_000])
def test_radix_sort_is_numpys_stable_sort(mask, count):
    rng = np.random.default_rng(count)
    keys, values = rng.integers(0, 2**63, count) & mask, rng.integers(-(2**63), 2**63, count)
    before = keys.copy()
    expected = np.argsort(before, kind="stable")
    ordered, order = sort_keys(keys)
    assert (order == expected).all()
    assert (ordered == before[expected]).all()
    assert (sort_keys(keys, values)[1] == values[expected]).all()
    assert (keys == before).all()


@pytest.mark.parametrize("seed", range(6))
def test_a_catalogue_keeps_its_tracers_however_their_ids_cluster(seed):
    """They are sorted within the buckets' own room, which one full bucket must not overrun."""
    rng = np.random.default_rng(seed)
    centres = np.sort(rng.integers(0, 2**63 - 10**6, 3))
    sizes = np.roll([30_001, 5, 700], seed)
    ids = np.concatenate(
        [c + rng.permutation(10**6)[:n] for c, n in zip(centres, sizes, strict=True)]
    )
    ids, weights = rng.permutation(ids), rng.random(len(ids), np.float32)
    counts = rng.multinomial(len(ids), np.full(40, 1 / 40))
    halos = {"halo_id": 100 + np.arange(40), "n_tracers": counts}
    batch = Batch(halos, {"particle_id": ids, "weight": weights})
    table, _ = _memberships(batch, halos, SimpleNamespace(snapshot=0), "file")
    given = zip(ids, np.repeat(halos["halo_id"], counts), weights, strict=True)
    found = (table[name].to_numpy() for name in ("particle_id", "halo_id", "weight"))
    assert list(zip(*found, strict=True)) == sorted(given)
