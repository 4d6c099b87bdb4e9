"""A job: stages that are skipped when nothing changed, made of tasks that resume after a kill."""

import gc
import json
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor, as_completed, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import duckdb
import xxhash

from hmtree._version import __version__
from hmtree.errors import HmtreeError, ResourceError
from hmtree.jobs.readahead import reading_ahead
from hmtree.jobs.workspace import Workspace
from hmtree.store.files import Draft, has_size, is_intact
from hmtree.store.manifest import WORK, Manifest, Output, Part, to_json
from hmtree.store.writer import Writer, sync

# A function of the workspace that can be pickled: a `functools.partial` of a module's function.
Task = Callable[[Workspace], Output]
# Called with a step's label, its finished tasks, and all its tasks.
Progress = Callable[[str, int, int], None]
_RECEIPTS = f"{WORK}/receipts"


def digest(*values: Any) -> str:
    """A key for whatever goes into a piece of work."""
    return xxhash.xxh3_128_hexdigest(to_json(values).encode())


def content_of(*relations: Sequence[Part]) -> list[list[str]]:
    """The checksums of these files, to stand for them in a key."""
    return [[part.checksum for part in parts] for parts in relations]


def collect(outputs: Iterable[Output], *relations: str) -> dict[str, list[Part]]:
    """Put the files of these relations together, from the tasks that wrote them."""
    outputs = list(outputs)
    return {name: [p for out in outputs for p in out.parts.get(name, [])] for name in relations}


def total(outputs: Iterable[Output], fact: str) -> int:
    """The sum of a count that tasks report."""
    return sum(output.facts[fact] for output in outputs)


@dataclass
class Job:
    """The making of `manifest`, which starts with no stages and is then published by `writer`."""

    writer: Writer
    manifest: Manifest
    workspace: Workspace
    executor: Executor
    progress: Progress | None = None
    tasks_run: int = 0
    tasks_resumed: int = 0
    _sound: set[str] = field(default_factory=set)
    _aside: Executor = field(default_factory=lambda: ThreadPoolExecutor(2))
    _sweeps: list[Future[None]] = field(default_factory=list)
    _syncs: dict[str, Future[None]] = field(default_factory=dict)

    def published(self, name: str, key: str) -> Output | None:
        """The store's present stage of this name, if it has this key and all its files."""
        stage = self.writer.published.stages.get(name) if self.writer.published else None
        if stage and stage.key == key and all(has_size(self.writer.root, p) for p in stage.files()):
            return stage
        return None

    def stage(
        self, name: str, inputs: Any, make: Callable[[str], Output], reads: Sequence[Part] = ()
    ) -> Output:
        """Add a stage to the manifest. Unless the store has it, `make` makes it from its key.

        The key is of `inputs` and of the files that the stage `reads`.
        """
        key = digest(__version__, name, inputs, content_of(reads))
        if not (stage := self.published(name, key)):
            self.check(reads)
            stage = self.once(key, partial(make, key))
        stage.key = key
        self.manifest.stages[name] = stage
        return stage

    def once(self, key: str, make: Callable[[], Output]) -> Output:
        """Run some steps with a scratch folder of their own, which goes as soon as they are done.

        A job that resumes after that finds a receipt for them all.
        """
        root, outer = self.writer.root, self.workspace
        if receipt := _receipt(root, key):
            output, n_tasks = receipt
            if not self._damaged(output.files()):
                self.accept(output.files())
                self.tasks_resumed += n_tasks
                return output
        before = self.tasks_run + self.tasks_resumed
        self.workspace = inner = replace(outer, scratch=f"{outer.scratch}-{key}")
        try:
            output = make()
        finally:
            self.workspace = outer
        _leave_receipt(root, key, output, self.tasks_run + self.tasks_resumed - before)
        self._sweeps.append(self._aside.submit(shutil.rmtree, root / inner.scratch, True))
        return output

    def check(self, parts: Sequence[Part]) -> None:
        """Refuse to build on a damaged file, whose fault would pass into files that look sound."""
        if damaged := self._damaged(parts):
            raise HmtreeError(
                f"{self.writer.root / damaged[0].path} is damaged: it does not match its checksum. "
                "Restore it from a copy, or delete it and run the ingest again."
            )

    def _damaged(self, parts: Sequence[Part]) -> list[Part]:
        unseen = [part for part in parts if part.path not in self._sound]
        futures = [self.executor.submit(is_intact, self.writer.root, part) for part in unseen]
        self._sound |= {
            p.path for p, future in zip(unseen, futures, strict=True) if future.result()
        }
        return [part for part in unseen if part.path not in self._sound]

    def step(self, label: str, key: str, n_tasks: int) -> "Step":
        """Start a step of the stage with this key. No two steps of a stage share a label."""
        return Step(self, label, digest(key, label, self.workspace.budget), n_tasks)

    def run(
        self, label: str, key: str, tasks: Sequence[Task], reads: Sequence[Sequence[Part]] = ()
    ) -> list[Output]:
        """Run a step whose tasks do not depend on each other. `reads` is as for `Step.run`."""
        paths = [[self.writer.root / part.path for part in parts] for parts in reads]
        return self.step(label, key, len(tasks)).run(tasks, reads=paths)

    def accept(self, parts: Iterable[Part]) -> None:
        """Take new files as sound, and send them to the disk while the tasks go on."""
        for part in parts:
            self._sound.add(part.path)
            if not part.path.startswith(WORK) and part.path not in self._syncs:
                self._syncs[part.path] = self._aside.submit(sync, self.writer.root / part.path)

    def publish(self) -> None:
        """Make the manifest the store."""
        self.accept(self.manifest.files())
        for future in (*self._syncs.values(), *self._sweeps):
            future.result()
        self.writer.publish(self.manifest)

    def close(self) -> None:
        """Stop the background work, once the spent scratch files are gone."""
        wait(self._sweeps)
        self._aside.shutdown(cancel_futures=True)


@dataclass
class Step:
    """Tasks of one kind, run in one or more waves. A wave may use what the earlier ones made."""

    job: Job
    label: str
    key: str
    n_tasks: int
    _started: int = 0
    _finished: int = 0

    def run(
        self,
        tasks: Sequence[Task],
        keys: Sequence[str] | None = None,
        reads: Sequence[Sequence[Path]] = (),
    ) -> list[Output]:
        """Run a wave. A task is known by its place in the step, unless it has a key of its own.

        `reads` may give, for each task, files that are worth fetching from the disk beforehand.
        """
        keys = keys or [digest(self.key, self._started + i) for i in range(len(tasks))]
        self._started += len(tasks)
        self._report()
        futures = [
            self.job.executor.submit(_resume_or_run, task, key, self.job.workspace)
            for task, key in zip(tasks, keys, strict=True)
        ]
        # A cluster's tasks run where this machine's cache is of no use.
        reads = reads if isinstance(self.job.executor, ThreadPoolExecutor) else ()
        with (
            _stopping_on_failure(futures),
            reading_ahead(futures, reads, self.job.workspace.budget),
        ):
            for future in as_completed(futures):
                output, was_resumed = future.result()
                self.job.accept(output.files())
                self.job.tasks_resumed += was_resumed
                self.job.tasks_run += not was_resumed
                self._finished += 1
                self._report()
        return [future.result()[0] for future in futures]

    def _report(self) -> None:
        if self.job.progress and self.n_tasks:
            self.job.progress(self.label, self._finished, self.n_tasks)


@contextmanager
def _stopping_on_failure(futures: list[Future[Any]]) -> Iterator[None]:
    """Let no task write once the job has given up its lock."""
    try:
        yield
    except BaseException as error:
        wait([future for future in futures if not future.cancel()])
        if isinstance(error, duckdb.OutOfMemoryException | MemoryError):
            raise ResourceError(
                "A task ran out of memory. Run the same command with more --memory, "
                "or with fewer --threads."
            ) from error
        raise


def _resume_or_run(task: Task, key: str, workspace: Workspace) -> tuple[Output, bool]:
    """Run a task and leave a receipt, unless an earlier run left one and its files are whole."""
    receipt = _receipt(workspace.root, key)
    if receipt and all(is_intact(workspace.root, part) for part in receipt[0].files()):
        return receipt[0], True
    output = task(workspace)
    gc.collect(0)  # a job collects seldom, and a cycle may hold the task's arrays
    workspace.trim()
    _leave_receipt(workspace.root, key, output, 1)
    return output, False


def _receipt(root: Path, key: str) -> tuple[Output, int] | None:
    """What an earlier run made under this key, and in how many tasks."""
    with suppress(FileNotFoundError, ValueError):
        output, n_tasks = json.loads((root / _RECEIPTS / f"{key}.json").read_bytes())
        return Output.from_json(output), n_tasks
    return None


def _leave_receipt(root: Path, key: str, output: Output, n_tasks: int) -> None:
    with Draft(root) as draft:
        draft.write(to_json([output, n_tasks]).encode())
        draft.keep_as(f"{_RECEIPTS}/{key}.json")
