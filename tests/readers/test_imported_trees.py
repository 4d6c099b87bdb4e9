"""The trees of Gadget-4 and of consistent-trees, against plain readings of their files."""

import random
import shutil
from contextlib import suppress
from unittest import mock

import h5py
import numpy as np
import pyarrow as pa
import pytest

import hmtree
from hmtree.jobs.budget import Budget
from hmtree.readers.base import ReadOptions
from hmtree.readers.imported import consistent_trees, gadget4
from hmtree.readers.imported.stretches import take_rows
from tests.support.catalogues import small_tasks
from tests.support.finder_files import write_rockstar
from tests.support.sources import opened, small_catalogue

# Each halo's links, by the names that `{}` gives to a halo `h` at an output `s`.
LINKS = """
    with named as (
        select t.*, h.host_id, h.x, {} as name
        from imported.trees t join imported.halos h using (halo_id)
        join snapshots s on s.snapshot = t.snapshot
    )
    select own.name, descendant.name, main.name, host.name, own.mass, own.x
    from named own
    left join named descendant on descendant.halo_id = own.descendant_id
    left join named main on main.halo_id = own.main_progenitor_id
    left join named host on host.halo_id = own.host_id"""


def rows(views, query):
    return views.sql(query).fetchall()


def check_links(store, name, expected):
    found = {halo: rest for halo, *rest in rows(store, LINKS.format(name))}
    assert {h: row[:3] for h, row in found.items()} == {h: row[:3] for h, row in expected.items()}
    np.testing.assert_allclose(*([d[h][3:] for h in found] for d in (found, expected)), rtol=1e-6)
    listed = rows(store, "select progenitor_id, halo_id from imported.progenitors order by all")
    query = "select halo_id, descendant_id from imported.trees where descendant_id is not null"
    assert listed == sorted(rows(store, query))


def gadget_links(paths):
    def whole(name):
        pieces = []
        for path in paths:
            with h5py.File(path) as file:
                pieces += file[name][:].tolist()
        return pieces

    names = list(zip(whole("TreeHalos/SnapNum"), whole("TreeHalos/SubhaloNr"), strict=True))
    starts = np.repeat(whole("TreeTable/StartOffset"), whole("TreeTable/Length"))
    pointers = [
        whole(f"TreeHalos/Tree{n}") for n in ("Descendant", "MainProgenitor", "FirstHaloInFOFgroup")
    ]
    masses, positions = whole("TreeHalos/SubhaloMass"), whole("TreeHalos/SubhaloPos")
    return {
        name: [
            *(
                None if p[row] < 0 or start + p[row] == row else names[start + p[row]]
                for p in pointers
            ),
            1e10 * masses[row],
            positions[row][0],
        ]
        for row, (name, start) in enumerate(zip(names, starts, strict=True))
    }


def text_rows(data):
    lines = (data / "rockstar" / "tree_0_0_0.dat").read_text().splitlines()
    return [[float(cell) for cell in line.split()] for line in lines if line[0] != "#"][1:]


def text_links(listed):
    ids = {row[1] for row in listed}
    mains = {row[3]: row[1] for row in listed if row[14]}
    return {
        row[1]: [
            *(i if i in ids else None for i in (row[3], mains.get(row[1]), row[5])),
            row[10],
            row[17] % 20,
        ]
        for row in listed
    }


def test_gadget4_trees_alone(data, real_store):
    store = hmtree.connect(real_store("gadget4/trees.hdf5"))
    expected = gadget_links([data / "gadget4" / "trees.hdf5"])
    check_links(store, "(s.source_snapshot, h.source_id)", expected)
    assert rows(store, "select count(*), count(descendant_id) from trees") == [(3304, 2999)]
    assert rows(store, "select count(*) from mergers") == [(187,)]


def test_gadget4_trees_that_span_files_beside_their_catalogues(data, real_store, tmp_path):
    run, store = data / "gadget4_multifile", tmp_path / "store"
    shutil.copytree(real_store("gadget4_multifile"), store)
    with small_tasks(20_000):
        hmtree.ingest(run, store, method="imported")
    expected = gadget_links(sorted(run.glob("treedata/*")))
    check_links(hmtree.connect(store), "(s.source_snapshot, h.source_id)", expected)
    assert list(hmtree.info(store)["methods"]) == ["abacus", "imported"]
    assert len(expected) == 111


def test_trees_are_not_imported_onto_a_damaged_file(data, real_store, tmp_path):
    store = shutil.copytree(real_store("gadget4_multifile"), tmp_path / "store")
    path = max(store.glob("halos/*/*.parquet"))
    path.write_bytes(path.read_bytes()[:50] + b"?" + path.read_bytes()[51:])
    with pytest.raises(hmtree.HmtreeError, match=f"{path.name} is damaged"):
        hmtree.ingest(data / "gadget4_multifile", store, method="imported")


def test_consistent_trees_alone(data, real_store):
    store, listed = hmtree.connect(real_store("rockstar/locations.dat")), text_rows(data)
    check_links(store, "h.source_id", text_links(listed))
    query = "select count(*), sum(is_phantom::int), count(orig_halo_id) from halos"
    assert rows(store, query) == [(6445, 184, 6261)]
    assert rows(store, "select min(source_snapshot), count(*) from snapshots") == [(2, 22)]
    radii = dict(rows(store, "select source_id, Rvir from halos"))
    assert radii == pytest.approx({row[1]: row[11] / 1000 for row in listed})


def test_consistent_trees_beside_rockstar_shares_its_halo_ids(data, tmp_path):
    store, listed = tmp_path / "store", [row for row in text_rows(data) if row[31] < 4]
    with mock.patch("hmtree.readers.imported.tree_text._BLOCK", 50_000), small_tasks(10**7):
        summary = hmtree.ingest(data / "rockstar", store, method="imported", snapshots="1:6")
    hmtree.build(store, method="abacus")
    compared, store = hmtree.query(store, "compare_methods").df(), hmtree.connect(store)
    check_links(store, "t.imported_id", text_links(listed))
    query = """
        select imported_id, snapshot, source_id from halos join trees using (halo_id, snapshot)"""
    real = [(row[1], row[31] + 1, row[30]) for row in listed if not row[8]]
    assert sorted(rows(store, query)) == sorted(real)
    assert summary.dropped[0].startswith(f"{summary.n_halos - len(real)} haloes of the catalogues")
    query = "select imported_id, sam_Mvir from imported.halos join imported.trees using (halo_id)"
    assert dict(rows(store, query)) == pytest.approx({row[1]: row[9] for row in listed})
    query = """select comment from duckdb_columns()
        where (schema_name, table_name, column_name) = ('imported', 'halos', 'sam_Mvir')"""
    assert rows(store, query) == [("Mass smoothed over the history, in Msun/h.",)]

    # The comparison, against the two methods' rows in plain Python.
    links = "select halo_id, main_progenitor_id, descendant_id from {}.trees"
    here, other = ({h: r for h, *r in rows(store, links.format(m))} for m in ("imported", "abacus"))
    both = here.keys() & other.keys()
    lists = [
        set(rows(store, f"select #1, #2 from {m}.progenitors")) for m in ("imported", "abacus")
    ]
    expected = {
        "n_halos": len(real),
        "n_only_here": len(listed) - len(real),
        "n_only_other": len(other) - len(real),
        "n_same_main_progenitor": sum(here[h][0] == other[h][0] for h in both),
        "n_same_descendant": sum(here[h][1] == other[h][1] for h in both),
        "n_same_progenitors": len(both - {halo for halo, _ in lists[0] ^ lists[1]}),
        "n_linked_only_other": sum(bool(other[h][0] and not here[h][0]) for h in both),
    }
    assert all(expected.values())
    assert compared[list(expected)].sum().to_dict() == expected


@pytest.mark.filterwarnings("ignore::hmtree.HmtreeWarning")
def test_links_that_skip_snapshots_come_back_from_an_export(skipping_store, tmp_path):
    hmtree.export(skipping_store, tmp_path / "t.dat", method="skipping")
    hmtree.ingest(tmp_path / "t.dat", tmp_path / "store")
    query = """
        select h.{0}, p.{0}, a.depth, h.snapshot - a.snapshot from {1}.all_progenitors a
        join halos h using (halo_id) join halos p on p.halo_id = a.progenitor_id order by all"""
    back = rows(hmtree.connect(tmp_path / "store"), query.format("source_id", "imported"))
    assert back == rows(hmtree.connect(skipping_store), query.format("halo_id", "skipping"))
    assert any(depth == 1 < gap for _, _, depth, gap in back)


def parsed(module, path, **options):
    trees = module._open(path, ReadOptions(**options))
    return [stretch.parse() for stretch in trees.stretches(Budget(1, 10**8))]


@pytest.fixture
def few_trees(data, tmp_path):
    """The last 12 trees of the real file, in two files with their `locations.dat`."""
    header, *trees = (data / "rockstar" / "tree_0_0_0.dat").read_text().split("#tree ")
    located = "#TreeRootID FileID Offset Filename\n"
    for number, some in enumerate((trees[-12:-6], trees[-6:])):
        name = f"tree_0_0_{number}.dat"
        (tmp_path / name).write_text("#tree ".join([header.replace("\n359 ", "\n6 "), *some]))
        located += "".join(f"{tree.split()[0]} {number} 0 {name}\n" for tree in some)
    (tmp_path / "locations.dat").write_text(located)
    return tmp_path


def test_all_the_files_of_a_run_are_read_or_missed(few_trees):
    with pytest.warns(hmtree.HmtreeWarning, match="only a part of a run"):
        assert len(parsed(consistent_trees, few_trees / "tree_0_0_1.dat")) == 2
    (few_trees / "tree_0_0_1.dat").unlink()
    with pytest.raises(hmtree.HmtreeError, match=r"tree_0_0_1\.dat is missing"):
        parsed(consistent_trees, few_trees)
    assert len(parsed(consistent_trees, few_trees, allow_incomplete=True)) == 1


def test_without_locations_the_files_must_fill_a_cube(few_trees):
    (few_trees / "locations.dat").unlink()
    with pytest.raises(hmtree.HmtreeError, match=r"tree_0_1_0\.dat is missing.* 8 files.*only 2"):
        parsed(consistent_trees, few_trees)
    assert len(parsed(consistent_trees, few_trees, allow_incomplete=True)) == 2
    header = (few_trees / "tree_0_0_0.dat").read_text().partition("\n6 ")[0]
    for cell in ("0_1_0", "0_1_1", "1_0_0", "1_0_1", "1_1_0", "1_1_1"):
        (few_trees / f"tree_{cell}.dat").write_text(header + "\n0\n")
    assert len(parsed(consistent_trees, few_trees)) == 2


def test_a_damaged_snap_idx_is_taken_from_another_file(few_trees):
    before = consistent_trees._open(few_trees, ReadOptions()).epochs
    path = few_trees / "tree_0_0_0.dat"
    lines = [
        line.split(" ") if line[0] == "#" else line.split()
        for line in path.read_text().splitlines()
    ]
    next(line for line in lines if len(line) > 31 and line[0][0] != "#")[31] = "x"
    path.write_text("".join(" ".join(line) + "\n" for line in lines))
    assert consistent_trees._open(few_trees, ReadOptions()).epochs == before


def test_trees_without_rockstars_ids_are_refused_beside_it(few_trees):
    for path in few_trees.glob("tree_*"):
        path.write_text(path.read_text().replace("Orig_halo_ID", "Other_ID"))
    source = opened(write_rockstar(small_catalogue(), few_trees))
    with pytest.raises(hmtree.HmtreeError, match="no column Orig_halo_ID"):
        consistent_trees.find_beside(source).open(ReadOptions())


@pytest.mark.parametrize("sizes", [[0], [5], [0, 3, 0, 0, 40, 1, 0]])
def test_rows_are_taken_from_chunks_as_arrow_would(sizes):
    rng = np.random.default_rng(0)
    table = pa.concat_tables(pa.table({"a": rng.random(size)}) for size in sizes)
    table = table.append_column("b", [np.arange(len(table))])
    for count in (0, 2 * len(table)):
        wanted = rng.integers(0, max(1, len(table)), count)
        assert take_rows(table, wanted) == table.take(wanted)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda lines: lines[:-1], "line .*: num_prog is '1'"),
        (lambda lines: [*lines[:-1], lines[-1][:-3]], "cut short"),
        (lambda lines: [*lines, lines[-1]], "which another halo has too"),
        (lambda lines: [*lines, "#tree 1\n"], "counts 6 trees, but it has 7"),
        (lambda lines: [line for line in lines if "box size" not in line], "box size"),
        (lambda lines: [line.replace("h0 = 0.678", "h0 = 0.7") for line in lines], "two simul"),
        (lambda lines: [], "does not start with comments"),
    ],
)
def test_damaged_text_is_named(few_trees, change, message):
    path = few_trees / "tree_0_0_0.dat"
    path.write_text("".join(change(path.read_text().splitlines(keepends=True))))
    with pytest.raises(hmtree.HmtreeError, match=rf"tree_0_0_0\.dat.*{message}"):
        parsed(consistent_trees, few_trees)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("TreeHalos/TreeDescendant", 500, "row 1 has a TreeDescendant outside its tree"),
        ("TreeHalos/TreeMainProgenitor", 0, "not its progenitor's heir"),
        ("TreeHalos/SnapNum", 99, "not in TreeTimes"),
        ("TreeTable/Length", 2**30, "does not divide"),
        ("Nhalos_ThisFile", 2**60, "Nhalos_Total"),
        ("NumFiles", 2**30, "trees.2.hdf5 is missing"),
    ],
)
def test_damaged_gadget4_trees_are_named(data, tmp_path, name, value, message):
    for path in data.glob("gadget4_multifile/treedata/*"):
        shutil.copyfile(path, tmp_path / path.name)
    with h5py.File(tmp_path / "trees.0.hdf5", "r+") as file:
        if "/" in name:
            file[name][1] = value
        else:
            file["Header"].attrs[name] = value
    with pytest.raises(hmtree.HmtreeError, match=message):
        parsed(gadget4, tmp_path)


def test_trees_of_other_catalogues_are_refused(data, tmp_path):
    run = tmp_path / "run"
    shutil.copytree(data / "gadget4_multifile", run, copy_function=shutil.copyfile)
    with h5py.File(run / "treedata" / "trees.1.hdf5", "r+") as file:
        file["TreeHalos/SubhaloPos"][3] += 1
    with pytest.raises(hmtree.HmtreeError, match=r"not of the catalogues beside it: halo \d+ is"):
        hmtree.ingest(run, tmp_path / "store", method="imported")


def fuzz(module, path, trials):
    """Damage gives an error, or trees whose links are still whole."""
    content, rng, refused = path.read_bytes(), random.Random(0), trials
    for _ in range(trials):
        damaged = bytearray(content)
        for _ in range(rng.choice([1, 1, 5])):
            at = rng.randrange(len(damaged))
            new = rng.choice([b"\n", b" ", b"-", b"#", b'"', b"9" * 25, b"nan", rng.randbytes(1)])
            damaged[at : at + rng.choice([len(new), len(new), len(new), 40])] = new
        path.write_bytes(damaged)
        with suppress(hmtree.HmtreeError):
            for trees in parsed(module, path.parent):
                has_main = np.flatnonzero(trees.main >= 0)
                assert (trees.descendant[trees.main[has_main]] == has_main).all()
            refused -= 1
    assert 0 < refused < trials


def test_fuzzed_text(few_trees):
    (few_trees / "tree_0_0_1.dat").unlink()
    (few_trees / "locations.dat").unlink()
    fuzz(consistent_trees, few_trees / "tree_0_0_0.dat", 150)


@pytest.mark.filterwarnings("ignore::hmtree.HmtreeWarning")
def test_fuzzed_gadget4_trees(random_store, tmp_path):
    hmtree.export(random_store(0)[1], tmp_path / "trees.hdf5")
    fuzz(gadget4, tmp_path / "trees.hdf5", 60)
