import os
import queue
from concurrent.futures import Future
from unittest import mock

import pytest

from hmtree.jobs.budget import Budget
from hmtree.jobs.readahead import _cache, reading_ahead


def test_files_are_fetched_a_turn_ahead_unless_their_task_has_started():
    tasks, fetched = [Future() for _ in range(7)], queue.Queue()
    with (
        mock.patch("hmtree.jobs.readahead._cache", lambda paths, _: fetched.put(paths)),
        reading_ahead(tasks, list("abcdefg"), Budget(2, 100)),
    ):
        assert [fetched.get(timeout=60) for _ in range(2)] == ["c", "d"]
        tasks[4].set_running_or_notify_cancel()
        for task in tasks[:2]:
            task.set_result(None)
        assert fetched.get(timeout=60) == "f"
    tasks[2].set_result(None)
    assert fetched.empty()


@pytest.mark.parametrize(("names", "expected"), [("ab", 90), ("abab", 100), ("a?b", 60)])
def test_no_more_is_fetched_than_a_task_holds_and_a_lost_file_is_no_error(
    tmp_path, names, expected
):
    (tmp_path / "a").write_bytes(bytes(60))
    (tmp_path / "b").write_bytes(bytes(30))
    counts, sendfile = [], os.sendfile

    def counted(*arguments):
        counts.append(sendfile(*arguments))
        return counts[-1]

    with mock.patch("os.sendfile", counted):
        _cache([tmp_path / name for name in names], 100)
    assert sum(counts) == expected
