"""Bringing files into the system's cache while earlier tasks compute.

A large job's input, and what it wrote some minutes ago, are on the disk alone. Without this, each
thread would take turns to wait for the disk and to leave it idle.
"""

import os
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from hmtree.jobs.budget import Budget


@contextmanager
def reading_ahead(
    tasks: Sequence[Future[Any]], files: Sequence[Iterable[Path]], budget: Budget
) -> Iterator[None]:
    """Fetch each task's files a turn before it starts. The tasks are this process's, in order."""
    reader, turn = ThreadPoolExecutor(1), budget.threads

    def fetch(k: int) -> None:
        if not tasks[k].running() and not tasks[k].done():
            _cache(files[k], budget.task_bytes)

    def ask_for(k: int, *_: object) -> None:
        with suppress(RuntimeError):  # the step has ended
            reader.submit(fetch, k)

    for k in range(turn, len(files)):
        if k < 2 * turn:
            ask_for(k)
        else:
            tasks[k - 2 * turn].add_done_callback(partial(ask_for, k))
    try:
        yield
    finally:
        reader.shutdown(cancel_futures=True)


def _cache(paths: Iterable[Path], most: int) -> None:
    """Read up to so many bytes, without copying them. A fault is for the task to report."""
    with suppress(OSError), Path(os.devnull).open("wb") as nowhere:
        for path in paths:
            with path.open("rb") as file:
                at = 0
                while most and (count := os.sendfile(nowhere.fileno(), file.fileno(), at, most)):
                    at, most = at + count, most - count
