import itertools
import shutil
from unittest import mock

import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from scipy.optimize import brentq

import hmtree
from hmtree.trees.sky import Sky
from tests.support.abacus_files import write_abacus
from tests.support.catalogues import (
    Catalogue,
    blob,
    ingest_catalogue,
    random_catalogue,
    rows,
    small_tasks,
)

C = 299792.458
REDSHIFTS = [0.1, 0.08, 0.05, 0.03, 0.0]


def chi(z, omega_m=0.3):
    return FlatLambdaCDM(100, omega_m).comoving_distance(z).value


def straight_lines(box, count, seed=0):
    """Haloes that move evenly in chi, one in three of them untraced, and their paths."""
    rng = np.random.default_rng(seed)
    start, velocity = rng.uniform(0, box, (count, 3)), rng.uniform(-1500, 1500, (count, 3))

    def position(i, distance):
        return start[i] - velocity[i] * distance / C

    epochs = [
        [
            blob(
                range(10 * i, 10 * i + 10),
                position(i, chi(z)),
                100 + i if i % 3 else 20,
                tuple(velocity[i]),
            )
            for i in range(count)
        ]
        for z in REDSHIFTS
    ]
    catalogue = Catalogue(epochs, box, 2, REDSHIFTS)
    return (
        catalogue,
        position,
        velocity,
        {h.id: min(h.tracers) // 10 for h in catalogue.halos.values()},
    )


def test_straight_lines_cross_once_in_every_copy_where_they_should(tmp_path):
    box, observer = 150.0, np.array([20.0, -30.0, 400.0])
    catalogue, position, velocity, line_of = straight_lines(box, 24)
    with small_tasks(10_000):
        ingest_catalogue(catalogue, tmp_path / "store", observer=observer, fill_to_redshift=0.09)
    expected = []
    for i, shift in itertools.product(range(24), itertools.product(range(-4, 7), repeat=3)):

        def offset(distance, i=i, shift=shift):
            return position(i, distance) + box * np.array(shift) - observer

        if np.linalg.norm(offset(0)) < 280:
            distance = brentq(lambda d: np.linalg.norm(offset(d)) - d, 0, 300)
            expected.append((i, distance, *offset(distance) + observer))
    depth = chi(0.09)
    expected = np.array(sorted(row for row in expected if row[1] <= depth))
    cone = hmtree.sql(tmp_path / "store", "from lightcone order by comoving_distance").fetchnumpy()
    lines = np.array([line_of[halo_id] for halo_id in cone["halo_id"]])
    found = np.column_stack([lines, cone["comoving_distance"], cone["x"], cone["y"], cone["z"]])
    assert len(expected) > 400
    np.testing.assert_allclose(found[np.argsort(lines, kind="stable")], expected, atol=1e-3)
    sight = found[:, 2:] - observer
    distance = np.linalg.norm(sight, axis=1)
    np.testing.assert_allclose(distance, chi(cone["redshift"]), atol=1e-3)
    ra, dec = np.radians(cone["ra"]), np.radians(cone["dec"])
    direction = np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
    np.testing.assert_allclose(direction * distance[:, None], sight, atol=1e-6)
    doppler = 1 + (direction * velocity[lines]).sum(axis=1) / C
    np.testing.assert_allclose(
        cone["redshift_observed"], (1 + cone["redshift"]) * doppler - 1, atol=1e-8
    )
    assert (cone["has_history"] == (lines % 3 > 0)).all()


@pytest.mark.parametrize("patch", [(340, 25, -20, 30), (-20, 25, -20, 30), (0, 360, 60, 90)])
def test_a_patch_is_that_part_of_the_whole_sky(tmp_path, patch):
    catalogue, *_ = straight_lines(60.0, 6)
    store, (west, east, south, north) = tmp_path / "store", patch
    ingest_catalogue(catalogue, store, fill_to_redshift=0.1)
    query = "select ra, dec, halo_id from lightcone order by all"
    in_band = [row for row in rows(store, query) if south <= row[1] <= north]
    expected = [row for row in in_band if row[0] <= east or row[0] >= west % 360 > east]
    hmtree.build(store, patch=patch)
    assert rows(store, query) == expected != []


def test_mass_and_velocity_are_interpolated(tmp_path):
    early = blob(range(10), (100, 0, 0), n=100, velocity=(0, 100, 0))
    late = blob(range(10), (100, 0, 0), n=300, velocity=(0, 300, 0))
    ingest_catalogue(
        Catalogue([[early], [late]], 400, 1, [0.1, 0.0]), tmp_path / "store", observer="0,0,0"
    )
    ((halo_id, mass, vy),) = rows(tmp_path / "store", "select halo_id, mass, vy from lightcone")
    t = 1 - 100 / chi(0.1)
    assert (halo_id, mass, vy) == (
        late.id,
        pytest.approx(early.mass * (1 + 2 * t)),
        pytest.approx(100 + 200 * t),
    )


def test_no_branch_crosses_twice_at_splits_mergers_or_edges(random_store, tmp_path):
    catalogue, original = random_store(1)
    store = shutil.copytree(original, tmp_path / "store")
    middles = (chi(catalogue.redshifts[1:]) + chi(catalogue.redshifts[:-1])) / 2
    observers = [(-middle + x, 10, 10) for middle in middles for x in np.arange(0.1, 20, 0.5)]
    hmtree.build(store, observer=observers)
    twice = """select count(*) from lightcone as later join main_branches using (halo_id)
        join lightcone as earlier on earlier.halo_id = progenitor_id
        and earlier.observer = later.observer"""
    ((crossings,),) = rows(store, "select count(*) from lightcone")
    assert rows(store, twice) == [(crossings,)]
    assert crossings > 5000


@pytest.fixture(scope="module")
def filled(real_store, tmp_path_factory):
    store = shutil.copytree(real_store("abacus_small"), tmp_path_factory.mktemp("cone") / "store")
    # Away from the axes, along which the copies line up and a shell holds the same few planes.
    hmtree.build(store, fill_to_redshift=0.3, patch="15,45,15,45")
    return store


def test_a_real_cone_is_on_the_cone_and_as_dense_as_the_snapshots(filled):
    cone = hmtree.sql(filled, "select x, y, z, redshift, ra, dec from lightcone").fetchnumpy()
    ((box,),) = rows(filled, "select box_size from simulation")
    distance = np.linalg.norm(np.column_stack([cone[axis] for axis in "xyz"]) - box / 2, axis=1)
    assert abs(distance - chi(cone["redshift"], 0.315192)).max() < 0.01
    assert (abs(cone["ra"] - 30) <= 15).all() and (abs(cone["dec"] - 30) <= 15).all()
    epochs, counts = np.array(rows(filled, "select comoving_distance, n_halos from snapshots")).T
    # Shells half a step wide, centred on the epochs and on the boundaries between them.
    edges = np.interp(np.arange(0.25, 3.8, 0.5), np.arange(len(epochs)), np.sort(epochs))
    volume = (
        np.radians(30) * (np.sin(np.radians(45)) - np.sin(np.radians(15))) * np.diff(edges**3) / 3
    )
    expected = np.interp((edges[1:] + edges[:-1]) / 2, np.sort(epochs), counts[np.argsort(epochs)])
    np.testing.assert_allclose(
        np.histogram(distance, edges)[0] / volume, expected / box**3, rtol=0.015
    )
    for middle in (np.sort(epochs)[1:4] + np.sort(epochs)[:3]) / 2:
        before, on, after = np.histogram(distance, middle + np.array([-12, -2, 2, 12]))[0]
        assert on / 4 == pytest.approx((before + after) / 20, rel=0.06)


def test_the_cleaned_cone_has_the_survivors_and_all_the_mass(filled):
    survivors = "select count(*) from lightcone semi join cleaned_halos using (halo_id)"
    ((n_raw, raw),), ((n_cleaned, cleaned),) = (
        rows(filled, f"select count(*), sum(mass) from {view}")
        for view in ("lightcone", "cleaned_lightcone")
    )
    assert rows(filled, survivors) == [(n_cleaned,)] and n_cleaned < n_raw
    assert cleaned == pytest.approx(raw, rel=0.01)


def test_abacus_observers_look_at_the_box_centred_on_zero(tmp_path):
    catalogue, *_ = straight_lines(150.0, 24)
    origins = [-70.0, -70.0, -70.0, -70.0, -70.0, -220.0, 1.0, 2.0, 3.0]
    source = write_abacus(catalogue, tmp_path / "run", LightConeOrigins=origins, NLightCones=2)
    hmtree.ingest(source, tmp_path / "store")
    assert rows(tmp_path / "store", "from observers") == [(0, *origins[:3]), (1, *origins[3:6])]
    query = (
        "select count(*), max(greatest(abs(x), abs(y), abs(z))) from lightcone where observer = 0"
    )
    ((count, reach),) = rows(tmp_path / "store", query)
    assert count == 24 and reach < 77


def test_an_empty_cone_and_a_vast_one_are_explained(random_store, tmp_path):
    store = shutil.copytree(random_store(0)[1], tmp_path / "store")
    with pytest.warns(hmtree.HmtreeWarning, match="light cone is empty.*--fill-to-redshift"):
        hmtree.build(store)
    assert rows(store, "from lightcone") == rows(store, "from cleaned_lightcone") == []
    with pytest.raises(hmtree.HmtreeError, match=r"too many copies.*--patch"):
        hmtree.build(store, fill_to_redshift=1.5)


@pytest.mark.parametrize(("seed", "method"), list(enumerate(["abacus", "acacia", "hacc"])))
@pytest.mark.filterwarnings("ignore:No cores were tracked")
def test_leaving_out_the_haloes_far_from_the_cone_changes_no_crossing(tmp_path, seed, method):
    """The cone sweeps the box in steps of 3 Mpc/h, about as far as the fastest haloes go."""
    catalogue, kept = random_catalogue(seed, epochs=9, halos=60), []
    catalogue.redshifts = [0.001 * (14 - s) for s in range(9)]
    for halo in list(catalogue.halos.values())[::4]:
        halo.velocity = tuple(300 * v for v in halo.velocity)
    options = {"method": method, "observer": [[10, 10, -20], [40, 3, 8]]}
    may_meet = Sky.may_meet

    def watched(*arguments):
        kept.extend(found := may_meet(*arguments))
        return found

    with small_tasks(60_000), mock.patch.object(Sky, "may_meet", watched):
        ingest_catalogue(catalogue, tmp_path / "near", **options)
    with mock.patch.object(Sky, "may_meet", lambda _, x, *rest: np.ones(len(x[0]), bool)):
        ingest_catalogue(catalogue, tmp_path / "all", **options)
    near, whole = (rows(tmp_path / name, "from lightcone order by all") for name in ("near", "all"))
    assert near == whole and len(whole) > 40
    assert np.mean(kept) < 0.8
