from collections import Counter, defaultdict

import numpy as np
import pytest

import hmtree
from hmtree.association.numba_engine import shares_by_numba
from hmtree.association.ranges import Join
from hmtree.association.sql_engine import shares_by_sql
from hmtree.association.tracers import Tracers
from hmtree.jobs.budget import Budget
from hmtree.jobs.workspace import Workspace
from tests.support import plain
from tests.support.catalogues import ingest_catalogue, random_catalogue, rows, small_tasks

QUERY = "select halo_id, progenitor_id, n_shared, f_donate, f_match from associations order by all"


@pytest.mark.parametrize("wild_ids", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_engines_agree_to_the_bit_however_the_work_is_cut(tmp_path, monkeypatch, seed, wild_ids):
    monkeypatch.setattr("hmtree.readers.load._LEAST_ROW_GROUP", 16)
    catalogue = random_catalogue(seed, epochs=5, slabs=1 + seed, wild_ids=wild_ids)
    results = []
    for engine, threads, task_bytes in [
        ("sql", 1, 0),
        ("numba", 3, 0),
        ("sql", 2, 30_000),
        ("numba", 2, 20_000),
    ]:
        store = tmp_path / f"{engine}{threads}"
        if task_bytes:
            with small_tasks(task_bytes):
                ingest_catalogue(catalogue, store, engine=engine)
        else:
            ingest_catalogue(catalogue, store, engine=engine, threads=threads)
        assert hmtree.info(store)["engines"] == [engine]
        results.append(rows(store, QUERY))
    assert all(result == results[0] for result in results)
    expected = plain.associations(catalogue)
    assert [row[:2] for row in results[0]] == sorted(expected)
    for halo_id, other, *values in results[0]:
        assert values == pytest.approx([float(x) for x in expected[halo_id, other]], abs=1e-10)


@pytest.mark.parametrize("box", ["abacus_small", "abacus_medium"])
def test_engines_agree_on_real_boxes(real_store, box):
    by_sql = rows(real_store(box, engine="sql"), "from associations order by all")
    assert by_sql == rows(real_store(box), "from associations order by all")
    assert len(by_sql) > 10_000


@pytest.mark.parametrize("engine", [shares_by_numba, shares_by_sql])
@pytest.mark.parametrize(("n_ids", "snapshots"), [(9_000, [0, 1, 2, 3]), (2**63, [1, 3, 4])])
def test_join_of_many_stretches_and_crowded_particles(
    tmp_path, monkeypatch, engine, n_ids, snapshots
):
    monkeypatch.setattr("hmtree.association.numba_engine._LEAST_PATHS", 100)
    monkeypatch.setattr("hmtree.association.sql_engine._STRETCH", 5_000)
    rng = np.random.default_rng(0)
    pool = rng.integers(0, n_ids, 20_000)

    def epoch(snapshot):
        sizes = (12_000, 0, 9_000) if snapshot >= 0 else (0,)
        ids = np.concatenate([np.sort(rng.choice(pool, size)) for size in sizes])
        halos = 1000 * snapshot + rng.integers(0, 900, len(ids))
        return Tracers(ids, halos, rng.integers(0, 9, len(ids)).astype("f4"), np.cumsum(sizes))

    epochs = {snapshot: epoch(snapshot) for snapshot in range(-2, 5)}
    monkeypatch.setattr(Tracers, "read", lambda _, snapshot, __: epochs[snapshot])
    counts, weights = Counter(), Counter()
    for snapshot in snapshots:
        holders = defaultdict(list)
        for other in (epochs[snapshot - 2], epochs[snapshot - 1]):
            for particle, halo in zip(*(column.tolist() for column in other[:2]), strict=True):
                holders[particle].append(halo)
        for particle, halo, weight in zip(*(c.tolist() for c in epochs[snapshot][:3]), strict=True):
            for other in holders[particle]:
                counts[snapshot, halo, other] += 1
                weights[snapshot, halo, other] += 4 * int(weight)
    join, workspace = Join(dict.fromkeys(snapshots, 4.0), []), Workspace(tmp_path, Budget(1, 10**8))
    for snapshot, table in engine(join, workspace):
        halos, *rest = table.to_pydict().values()
        assert halos == sorted(halos)
        for halo, other, n, weight in zip(halos, *rest, strict=True):
            counts[snapshot, halo, other] -= n
            weights[snapshot, halo, other] -= weight
    assert len(counts) > 100_000
    assert set(counts.values()) == set(weights.values()) == {0}


@pytest.mark.parametrize("seed", range(5))
def test_cuts_are_those_of_a_search_in_each_file(seed):
    rng = np.random.default_rng(seed)
    files = [np.sort(rng.integers(0, 300, size)) for size in rng.integers(0, 3, 6) ** 9]
    ids, ends = np.concatenate(files), np.cumsum([len(file) for file in files])
    edges = np.sort(rng.integers(-5, 305, 40))
    expected = [
        end - len(file) + np.searchsorted(file, [-9, *edges, 999])
        for file, end in zip(files, ends, strict=True)
    ]
    np.testing.assert_array_equal(Tracers(ids, ids, ids, ends).cuts(edges).T, expected)
