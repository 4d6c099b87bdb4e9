"""Where tasks run: on threads of this process, or on a Dask cluster."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import (
    CancelledError,
    Executor,
    Future,
    InvalidStateError,
    ThreadPoolExecutor,
)
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from hmtree._version import __version__
from hmtree.errors import HmtreeError, ResourceError, require
from hmtree.jobs.budget import Budget, plan_budget
from hmtree.jobs.process import keep_freed_memory, seldom_collecting, stop_keeping_freed_memory

_WAIT_FOR_WORKERS = 3600  # seconds; a batch queue can be slow to start them


@contextmanager
def executor_for(
    root: Path, memory: str | int | None, threads: int | None, scheduler: Any
) -> Iterator[tuple[Executor, Budget]]:
    """An executor and its budget. `scheduler` is None, a Dask address or a Dask `Client`."""
    if scheduler is None:
        budget = plan_budget(memory, threads)
        with seldom_collecting(), ThreadPoolExecutor(budget.threads) as pool:
            yield pool, budget
        return
    distributed = require("distributed", "dask")
    with ExitStack() as stack:
        client = scheduler
        if isinstance(scheduler, str):
            try:
                client = stack.enter_context(distributed.Client(scheduler, set_as_default=False))
            except (OSError, ValueError) as error:
                raise ResourceError(
                    f"Cannot reach the Dask scheduler at {scheduler}: {error}. Check the address."
                ) from None
        try:
            budget = _cluster_budget(client, root, memory)
            _set_heaps(client, keep_freed_memory)
            stack.callback(_set_heaps, client, stop_keeping_freed_memory)
            yield stack.enter_context(_OnCluster(client)), budget
        except distributed.KilledWorker as error:
            raise ResourceError(
                "Dask workers keep dying on one task, most likely for want of memory. "
                "Run the same command with a lower --memory."
            ) from error
        except Exception as error:
            # What a lost scheduler raises depends on the moment, and on Dask's version.
            was_cut = isinstance(error, CancelledError | distributed.comm.CommClosedError)
            if isinstance(error, HmtreeError) or (client.status == "running" and not was_cut):
                raise
            raise ResourceError(
                f"The Dask cluster went away before the job on {root} was done. Start it again, "
                "and run the same command: the job resumes."
            ) from error


class _OnCluster(Executor):
    """Dask's executor, which alone would wait for ever on a result lost with the scheduler."""

    def __init__(self, client: Any) -> None:
        self._client, self._executor = client, client.get_executor(pure=False)
        self._pending: set[Future[Any]] = set()
        self._ended = threading.Event()
        threading.Thread(target=self._watch, daemon=True).start()

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = self._executor.submit(function, *args, **kwargs)
        self._pending.add(future)
        future.add_done_callback(self._pending.discard)
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._ended.set()

    def _watch(self) -> None:
        while not self._ended.wait(1):
            if self._client.status == "closed":
                for future in self._pending.copy():
                    with suppress(InvalidStateError):
                        future.set_exception(ConnectionError("The Dask client has closed."))


def _cluster_budget(client: Any, root: Path, memory: str | int | None) -> Budget:
    """On a cluster `memory` is each worker's, and is by default half of the worker's own limit."""
    try:
        client.wait_for_workers(1, timeout=_WAIT_FOR_WORKERS)
    except TimeoutError:
        raise ResourceError(
            f"No worker joined the Dask cluster in {_WAIT_FOR_WORKERS} s. "
            "Start its workers, and run the same command."
        ) from None
    try:
        workers = client.run(_describe_worker, root)
    except ImportError as error:
        raise ResourceError(f"Install hmtree on the Dask workers too: {error}.") from None
    sizes, totals = [], []
    for address, (version, sees_store, threads, limit) in workers.items():
        if version != __version__ or not sees_store:
            raise ResourceError(
                f"The Dask worker {address} must run hmtree {__version__} and see {root}. "
                "Use one environment, and put the store on a shared file system."
            )
        budget = plan_budget(memory or limit // 2 or None, threads)
        sizes.append(budget.task_bytes * budget.threads // threads)
        totals.append(budget.process_bytes)
    return Budget(sum(threads for _, _, threads, _ in workers.values()), min(sizes), min(totals))


def _set_heaps(client: Any, setting: Callable[[], None]) -> None:
    """A nanny has its worker map each large array afresh, which makes a job half as long again.

    This is only for speed, so a worker or a scheduler that has gone is no fault here.
    """
    if client.status == "running":
        with suppress(OSError):
            client.run(_set_heap, setting, on_error="ignore")


def _set_heap(setting: Callable[[], None], dask_worker: Any) -> None:
    if dask_worker.nanny:  # without one, the process may be the user's own
        setting()


def _describe_worker(root: Path, dask_worker: Any) -> tuple[str, bool, int, int]:
    limit = dask_worker.memory_manager.memory_limit or 0
    return __version__, root.is_dir(), dask_worker.state.nthreads, limit
