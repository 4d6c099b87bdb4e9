import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from hmtree.store.columns import read_columns
from hmtree.store.files import Draft
from hmtree.store.manifest import WORK
from hmtree.store.parquet import write_parquet


def columns_of(rng, count):
    integers = {
        f"i{bits}": rng.integers(0, 2**bits, count) for bits in (0, 1, 7, 31, 33, 56, 57, 63)
    }
    return integers | {
        "extremes": rng.choice([-(2**63), 2**63 - 1, 0, -1], count),
        "small_extremes": rng.choice([-(2**31), 2**31 - 1, 0], count).astype(np.int32),
        "rising": np.cumsum(rng.integers(0, 9, count)) + 10**14,
        "x": rng.normal(size=count).astype(np.float32),
        "y": rng.choice([np.inf, -np.inf, -0.0, 1e-310], count),
        "z": rng.choice([np.nan, 1.0, 2.0], count),
        "mass": rng.integers(0, 3000, count) * 2.1e9,
        "weight": (rng.integers(0, 5000, count) ** 2).astype(np.float32),
        "redshift": np.full(count, 0.1),
        "is_it é": rng.random(count) < 0.5,
    }


def written(folder, table, row_group):
    (folder / WORK).mkdir()
    with Draft(folder) as draft:
        write_parquet(draft, table, row_group)
        draft.keep_as("t.parquet")
    return folder / "t.parquet"


def assert_same_bits(found, table):
    assert (found.column_names, found.schema.types) == (table.column_names, table.schema.types)
    for name in table.column_names:
        assert found[name].is_null().equals(table[name].is_null()), name
        ours, given = (t[name].drop_null().to_numpy().tobytes() for t in (found, table))
        assert ours == given, name


@pytest.mark.parametrize("is_sliced", [False, True])
@pytest.mark.parametrize("share_null", [0, 0.3, 1])
@pytest.mark.parametrize(
    ("count", "row_group"),
    [(0, 9), (1, 9), (2, 9), (129, 200), (513, 600), (514, 31), (40_000, 32_768)],
)
def test_every_reader_reads_what_was_written(tmp_path, count, row_group, share_null, is_sliced):
    rng, skipped = np.random.default_rng(count), 3 * is_sliced
    table = pa.table(
        {
            k: pa.array(v, mask=rng.random(len(v)) < share_null)
            for k, v in columns_of(rng, skipped + count).items()
        }
    )[skipped:]
    path, connection = written(tmp_path, table, row_group), duckdb.connect()
    assert_same_bits(pq.read_table(path), table)
    assert_same_bits(pa.table(connection.read_parquet(str(path)).arrow()), table)
    for names in ([], table.column_names[-2::-1], ["is_it é", "mass"]):
        assert_same_bits(read_columns(path, names), table.select(names) if names else table)
    # A filter skips row groups by their statistics, and must lose no row by it.
    for name in ("i33", "extremes", "small_extremes", "rising", "x", "y", "z", "mass"):
        for value in table[name].drop_null().to_pylist()[:: count // 2 + 1]:
            query = f"select count(*) from '{path}' where {name} >= $1"
            connection.register("given", table)
            expected = connection.execute(
                f"select count_if({name} >= $1) from given", [value]
            ).fetchall()
            assert connection.execute(query, [value]).fetchall() == expected


@pytest.mark.parametrize("further", [{}, {"name": ["a", "b", "c", "d"]}])
def test_a_table_in_pieces_is_read_whole_whoever_wrote_it(tmp_path, further):
    whole = pa.table({"x": [-1.5, -2.5, 3.5, -0.5], "halo_id": [7, 8, 9, 10]} | further)
    path = written(tmp_path, pa.concat_tables([whole[:1], whole[1:1], whole[1:]]), 2)
    assert read_columns(path, []) == whole
    assert read_columns(path, ["halo_id"]) == whole.select(["halo_id"])
    bounds = [pq.read_metadata(path).row_group(k).column(0).statistics for k in range(2)]
    assert [(b.min, b.max) for b in bounds] == [(-2.5, -1.5), (-0.5, 3.5)]
