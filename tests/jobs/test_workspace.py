import gc
from unittest import mock

import pyarrow as pa
import pytest

from hmtree.jobs.budget import Budget
from hmtree.jobs.workspace import Workspace
from hmtree.sqlfiles import SqlFile


@pytest.mark.parametrize(
    "text",
    [
        "select count(*) n from {t} join {t} using (a) where a < $below",
        "with c as not materialized (from {t}) select count(*) n from c join c d using (a) "
        "where a < $below",
    ],
)
def test_sql_may_scan_a_table_twice_and_lets_go_of_it_at_once(tmp_path, text):
    """A job seldom collects garbage, so a cycle that held the table would break its budget."""
    step, workspace = SqlFile("", "", "", {}, text), Workspace(tmp_path, Budget(1, 10**8))
    gc.collect()
    gc.disable()
    try:
        before = pa.total_allocated_bytes()
        table = pa.table({"a": pa.array(range(100_000))})
        with mock.patch("hmtree.jobs.workspace.read_sql", return_value=step):
            found = workspace.sql("", {"t": table}, below=10, unused=0)
        assert found.to_pylist() == [{"n": 10}]
        del table, found
        assert pa.total_allocated_bytes() <= before
    finally:
        gc.enable()
