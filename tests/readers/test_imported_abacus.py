"""Abacus's released associations and cleaning files, as the method `imported`."""

import random
import shutil
import warnings
from types import SimpleNamespace

import numpy as np
import pytest

import hmtree
from hmtree.jobs.budget import Budget
from hmtree.jobs.workspace import Workspace
from hmtree.parameters import resolve
from hmtree.readers.abacus.checksums import Listed
from hmtree.readers.asdf import AsdfFile
from hmtree.readers.base import ReadOptions
from hmtree.readers.imported.associations import Released, import_superslab
from hmtree.readers.imported.beside import with_trees
from hmtree.readers.registry import open_source
from hmtree.store.manifest import WORK, read_manifest
from tests.support.abacus_files import write_asdf
from tests.support.catalogues import rows, small_tasks

pytestmark = pytest.mark.filterwarnings("ignore:Only .* epochs are here")

LAST = {"z0.200": "z0.200", "z0.150": "z0.147", "z0.100": "z0.100"}
LINKS = """
    select halo_id, main_progenitor_id, main_progenitor_prec_id, descendant_id, is_associated,
        is_potential_split, root_id from {}.trees order by 1"""


def fetch(
    data, root, epochs=LAST, *, sim="sim", merger="sim/merger", cleaning="sim/cleaning", **how
):
    """Copy some epochs, as a user would fetch them. `epochs` has their two kinds of name."""
    small = data / "abacus_small"
    (root / merger).mkdir(parents=True)
    for nominal, reached in epochs.items():
        for kind in ("info", *how.get("particles", ())):
            folder = f"halos/{nominal}/halo_{kind}"
            shutil.copytree(small / folder, root / sim / folder, copy_function=shutil.copyfile)
        for path in small.glob(f"merger/associations_{reached}.*"):
            shutil.copyfile(path, root / merger / path.name)
        target = root / cleaning / nominal / ("" if how.get("flat") else "cleaned_halo_info")
        target.mkdir(parents=True)
        for path in small.glob(f"cleaning/{nominal}/cleaned_halo_info/*"):
            shutil.copyfile(path, target / path.name)
    for folder in root.glob("**/"):
        folder.chmod(0o755)
    return root / sim


def read(path, *names):
    with AsdfFile(path) as file:
        return file.header, {name: file.array(name).read() for name in names or file.columns}


def released_cleaning(folder):
    found = []
    for path in folder.rglob("cleaned_halo_info_*.asdf"):
        _, columns = read(path, "haloindex", "is_merged_to", "N_total")
        ids, hosts, totals = (values.tolist() for values in columns.values())
        found += zip(ids, [None if host < 0 else host for host in hosts], totals, strict=True)
    return sorted(found)


def cleaning_of(store, condition="true"):
    columns = "halo_id, merged_into_id, n_total"
    return rows(store, f"select {columns} from imported.cleaning where {condition} order by 1")


def test_a_whole_box_without_particles_is_imported_row_for_row(data, real_store, tmp_path):
    small, sim, store = data / "abacus_small", tmp_path / "sim", tmp_path / "store"
    for folder in small.glob("halos/*/halo_info"):
        (sim / "halos" / folder.parent.name).mkdir(parents=True)
        (sim / folder.relative_to(small)).symlink_to(folder)
    for name in ("merger", "cleaning"):
        (sim / name).symlink_to(small / name)
    summary = hmtree.ingest(sim, store)
    assert (summary.method, summary.n_tracers, summary.dropped) == ("imported", 0, [])
    links, lists = [], []
    for _, columns in map(read, (small / "merger").iterdir()):
        ids, listed = columns["HaloIndex"], columns["Progenitors"]
        mains = [columns[name].clip(0) for name in ("MainProgenitor", "MainProgenitorPrec")]
        flags = [columns[name] for name in ("IsAssociated", "IsPotentialSplit")]
        links += zip(ids, *mains, *flags, columns["MainProgenitorFrac"], strict=True)
        owners = np.repeat(ids, columns["NumProgenitors"])
        lists += zip(owners[listed > 0], listed[listed > 0], strict=True)
    query = """
        select halo_id, coalesce(main_progenitor_id, 0), coalesce(main_progenitor_prec_id, 0),
            is_associated, is_potential_split, coalesce(main_f_donate, 0)
        from trees where snapshot > 0 order by 1"""
    assert rows(store, query) == sorted(links)
    assert rows(store, "select halo_id, progenitor_id from progenitors order by all") == sorted(
        lists
    )
    assert cleaning_of(store, "snapshot > 0") == released_cleaning(small / "cleaning")
    # The files name no descendants. Those that hmtree infers are the ones that the particles give.
    ours = real_store("abacus_small", preset="abacussummit")
    assert rows(store, LINKS.format("imported")) == rows(ours, LINKS.format("abacus"))


@pytest.mark.parametrize(
    "layout",
    [
        {"merger": "merger/sim", "cleaning": "cleaning/sim"},
        {"sim": "small/sim", "merger": "merger/small/sim", "cleaning": "cleaning/small/sim"},
        {"merger": "sim/merger", "cleaning": "sim/cleaning"},
        {"merger": "sim/merger", "cleaning": "sim/cleaning", "flat": True},
    ],
)
def test_every_layout_is_found(data, tmp_path, layout):
    sim = fetch(data, tmp_path, {"z0.100": "z0.100"}, **layout)
    trees = with_trees(open_source(sim / "halos", None, ReadOptions())).trees
    assert (trees.merger, trees.cleaning) == tuple(
        tmp_path / layout[n] for n in ("merger", "cleaning")
    )
    assert sorted(trees._cleaning("z0.100")) == [0, 1, 2, 3]


def test_the_production_build_s_cleaning_is_read(data, tmp_path):
    mini = data / "abacusutils_mini"
    with pytest.warns(hmtree.HmtreeWarning, match="only one epoch"):
        hmtree.ingest(mini / "Mini_N64_L32", tmp_path / "store", method="imported")
    assert cleaning_of(tmp_path / "store") == released_cleaning(mini / "cleaning")


def test_a_store_holds_both_methods_and_builds_without_its_source(data, tmp_path):
    sim, store = fetch(data, tmp_path, particles=("pid_A", "pid_B"), flat=True), tmp_path / "store"
    theirs = released_cleaning(sim / "cleaning")
    with small_tasks(200_000):
        hmtree.ingest(sim, store, method="imported")
    shutil.rmtree(sim)
    hmtree.build(store, method="abacus", preset="abacussummit", kappa=1.1)
    assert cleaning_of(store) == theirs
    compared = hmtree.query(store, "compare_methods").df()
    assert (compared.n_same_progenitors == compared.n_halos).all()
    assert (compared.n_same_host < compared.n_halos).all()
    hmtree.build(store, kappa=1.1)
    views = hmtree.connect(store)
    for query in (LINKS, "from {}.cleaning order by 1"):
        one, other = (views.sql(query.format(m)).fetchall() for m in ("imported", "abacus"))
        assert one == other
    hmtree.build(store, cleaning_rules="imported")
    assert cleaning_of(store) == theirs


@pytest.mark.parametrize(
    ("method", "preset", "given", "rules"),
    [
        ("imported", None, {"major_merger_ratio": 0.1}, "imported"),
        ("imported", "abacussummit", {"kappa": 2}, "imported"),
        ("imported", None, {"host_radius": 2}, "released"),
        ("imported", None, {"cleaning_rules": "released"}, "released"),
        ("imported", "paper", {}, "paper"),
        ("abacus", None, {}, "paper"),
        ("abacus", "abacussummit", {}, "released"),
        ("abacus", None, {"cleaning_rules": "imported"}, None),
        ("imported", None, {"cleaning_rules": "imported", "kappa": 3}, None),
    ],
)
def test_imported_cleaning_stands_until_other_parameters_are_asked_for(
    method, preset, given, rules
):
    base = {"cleaning_rules": "imported"}
    if rules:
        assert resolve(method, base, preset, given)["cleaning_rules"] == rules
    else:
        with pytest.raises(hmtree.HmtreeError, match="goes only with --method imported"):
            resolve(method, base, preset, given)


def test_what_is_missing_is_refused_or_recorded(data, tmp_path):
    sim, store = fetch(data, tmp_path, {"z0.300": "z0.300"} | LAST), tmp_path / "store"
    (sim / "merger" / "associations_z0.100.2.asdf").unlink()
    shutil.rmtree(sim / "cleaning" / "z0.150")
    with warnings.catch_warnings(record=True, action="always") as said:
        with pytest.raises(hmtree.HmtreeError, match=r"associations_z0\.100\.2\.asdf is missing"):
            hmtree.ingest(sim, store)
        assert not store.exists()
        summary = hmtree.ingest(sim, store, allow_incomplete=True)
    assert any("No cleaning files were imported for z = 0.147." in str(w.message) for w in said)
    mains = [read(path)[1]["MainProgenitor"] for path in sim.glob("merger/*z0.200*")]
    cut, omitted = summary.dropped
    assert cut.startswith(f"{(np.concatenate(mains) > 0).sum()} haloes have their main progenitor")
    assert hmtree.info(store)["provenance"][0]["omissions"] == [omitted]


def test_particles_at_some_epochs_neither_stop_an_import_nor_empty_other_trees(data, tmp_path):
    two = {"z0.150": "z0.147", "z0.100": "z0.100"}
    sim = fetch(data, tmp_path, two, particles=("pid_A", "pid_B"))
    hmtree.ingest(sim, tmp_path / "ours")
    for folder in sim.glob("halos/z0.150/halo_pid_*"):
        shutil.rmtree(folder)
    with pytest.warns(hmtree.HmtreeWarning, match="Only some epochs"):
        assert hmtree.ingest(sim, tmp_path / "store", method="imported").n_linked > 100
        with (
            pytest.warns(hmtree.HmtreeWarning, match="the store's tracers with the source's"),
            pytest.raises(hmtree.HmtreeError, match="The abacus method links haloes by their"),
        ):
            hmtree.ingest(sim, tmp_path / "ours", method="imported")


def test_a_source_or_a_store_without_trees_says_what_to_do(data, random_store, tmp_path):
    with pytest.raises(
        hmtree.HmtreeError, match=r"looked for associations_z\*\.asdf in SIM/merger"
    ):
        hmtree.ingest(data / "abacus_medium/halos/z0.100", tmp_path / "store", method="imported")
    shutil.copytree(random_store(0)[1], tmp_path / "copy")
    with pytest.raises(hmtree.HmtreeError, match="ingest SOURCE STORE --method imported"):
        hmtree.build(tmp_path / "copy", method="imported")
    with pytest.raises(hmtree.HmtreeError, match="released trees, but not their haloes"):
        hmtree.ingest(data / "abacus_small" / "merger", tmp_path / "store")


@pytest.fixture
def superslab(data, real_store, tmp_path):
    """One superslab's associations, and a function that imports a changed copy of them."""
    store = real_store("abacus_small", preset="abacussummit")
    manifest, path = read_manifest(store), tmp_path / "associations.asdf"
    (tmp_path / WORK).mkdir()
    (tmp_path / "halos").symlink_to(store / "halos")
    spans = [part.span for part in manifest.parts("halos") if part.rows]
    steps = [row["source_snapshot"] for row in manifest.snapshots]
    parts = [part for part in manifest.parts("halos") if part.low == 129001000000000]
    slab, workspace = (
        Released(24, parts, Listed(path, None), None),
        Workspace(tmp_path, Budget(1, 10**8)),
    )
    original = data / "abacus_small" / "merger" / "associations_z0.500.1.asdf"
    return SimpleNamespace(
        original=original,
        path=path,
        run=lambda: import_superslab(spans, steps, False, slab, workspace),
    )


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("HaloIndex", lambda v: v[::-1], "its HaloIndex is not"),
        ("HaloMass", lambda v: 2 * v, "other masses"),
        ("IsAssociated", lambda v: v[1:], "146 haloes, not 147"),
        ("MainProgenitor", lambda v: np.where(v > 0, v + 1000, v), "no halo of that time"),
        ("MainProgenitor", lambda v: np.full_like(v, 129001000000000), "no halo of that time"),
        ("MainProgenitor", lambda v: v.astype(float), "wrong shape or type"),
        ("NumProgenitors", lambda v: v + 2**30, "shorter than NumProgenitors"),
        ("NumProgenitors", lambda v: -v, "not a count"),
        ("Progenitors", lambda v: np.append(v, 0), "longer than NumProgenitors"),
    ],
)
def test_associations_that_do_not_fit_are_refused(superslab, name, change, message):
    header, columns = read(superslab.original)
    write_asdf(superslab.path, header, columns | {name: change(columns[name])})
    with pytest.raises(hmtree.HmtreeError, match=f"associations.asdf.*{message}"):
        superslab.run()


def test_damaged_associations_give_an_error_or_the_same_links(superslab):
    content, rng = superslab.original.read_bytes(), random.Random(0)
    superslab.path.write_bytes(content)
    expected, refused = superslab.run(), 0
    for _ in range(120):
        at = rng.choice(
            [rng.randrange(2200), rng.randrange(content.index(b"\xd3BLK"), len(content))]
        )
        rest = bytes([rng.randrange(256)]) + content[at + 1 :] if rng.random() < 0.9 else b""
        superslab.path.write_bytes(content[:at] + rest)
        try:
            assert superslab.run() == expected
        except hmtree.HmtreeError as error:
            assert "associations.asdf" in str(error)
            refused += 1
    assert refused > 40
