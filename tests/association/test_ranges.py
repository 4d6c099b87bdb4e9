import numpy as np
import pyarrow as pa
import pytest

from hmtree.association.ranges import LAST_ID, Join, plan_ranges
from hmtree.jobs.budget import Budget
from hmtree.jobs.workspace import Workspace
from hmtree.store.manifest import WORK, Part, Span
from hmtree.store.members import read_members


@pytest.mark.parametrize("top", [10**7, 2**63 - 1])
@pytest.mark.parametrize("task_bytes", [130_000, 2_000_000])
def test_ranges_keep_to_the_budget_however_few_the_fences(top, task_bytes):
    rng, budget = np.random.default_rng(0), Budget(2, task_bytes)
    files = [np.sort(rng.integers(0, top // (1 + i % 2), 32_000)) for i in range(16)]
    parts = [
        Part(str(i), i // 8, len(ids), 0, "", int(ids[0]), int(ids[-1]), ids[::500].tolist())
        for i, ids in enumerate(files)
    ]
    ranges = plan_ranges(Join({1: 1.0}, parts), budget)
    assert [r.low for r in ranges] + [LAST_ID + 1] == [0] + [r.high + 1 for r in ranges]
    for epoch in (files[:8], files[8:]):
        ids = np.sort(np.concatenate(epoch))
        held = np.diff(np.searchsorted(ids, [r.low for r in ranges]), append=len(ids))
        assert held.max() < 1.25 * budget.tracers
    assert len(ranges) < 1.3 * len(ids) / budget.tracers + 2


@pytest.mark.parametrize("top", [300, 10**7, 2**58, 2**63 - 1])
@pytest.mark.parametrize(("count", "row_group"), [(1, 9), (130, 7), (3000, 513), (20_000, 9000)])
@pytest.mark.parametrize("further", [np.int32, np.float64, str])
def test_a_range_of_an_epoch_is_what_a_filter_keeps(tmp_path, top, count, row_group, further):
    rng, workspace = np.random.default_rng(count), Workspace(tmp_path, Budget(1, 10**9))
    (tmp_path / WORK).mkdir()
    tables = [
        pa.table(
            {
                "weights": pa.array(np.arange(n).astype(further), mask=rng.random(n) < 0.5),
                "halo_id": rng.integers(0, top, n) // (1 if kinds > 1 else top),
                "particle_id": np.sort(rng.integers(0, top, n, endpoint=True)),
                "weight": (rng.integers(0, kinds, n) / 3).astype(np.float32),
            }
        )
        for n, kinds in ((count, 1), (0, 1), (count, 40), (count, 10**6))
    ]
    parts = [workspace.write("m", 0, t, key="particle_id", row_group=row_group) for t in tables]
    whole = pa.concat_tables(tables)
    ids = whole["particle_id"].to_numpy()
    edges = [(0, LAST_ID), (0, 0), (ids[0], ids[0]), (LAST_ID, LAST_ID)]
    edges += np.sort(rng.choice([*ids, *(ids - 1).clip(0)], (6, 2))).tolist()
    for low, high in edges:
        expected = whole.filter((ids >= low) & (ids <= high))
        for columns in ((), ("halo_id",), ("halo_id", "weight")):
            join = Join({}, parts, int(low), int(high), size=int(rng.integers(0, 2 * count)))
            arrays, ends = join.read_epoch(0, workspace, *columns)
            assert ends[-1] == len(expected)
            for name, array in zip(("particle_id", *columns), arrays, strict=True):
                assert np.array_equal(array, expected[name].to_numpy()), name
    # Only a table with text is left to pyarrow.
    stop = read_members(tmp_path / parts[0].path, Span(0, LAST_ID), {}, 0)
    assert stop == (None if further is str else count)
