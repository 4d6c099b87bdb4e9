"""What a task works with: the store's files, scratch files, and the SQL of `ingest/`."""

import threading
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeAlias

import duckdb
import pyarrow as pa

from hmtree.jobs.budget import Budget
from hmtree.jobs.ids import ids_of
from hmtree.jobs.process import release_memory
from hmtree.sqlfiles import literal, read_sql, scan
from hmtree.store.columns import read_columns
from hmtree.store.files import Draft, write_arrow
from hmtree.store.manifest import WORK, Part, Span
from hmtree.store.parquet import ROW_GROUP, write_parquet
from hmtree.store.views import create_macros, hide_progress_bar

Columns: TypeAlias = pa.Table | Mapping[str, Any]
# A table in memory, Parquet files of the store, or SQL that makes a relation.
Input: TypeAlias = pa.Table | Sequence[Part] | str

_FENCES = 64
_SMALL = 2**19  # bytes
# Packing the columns of a sort or a join takes longer than it saves.
_UNOPTIMIZED = "set disabled_optimizers = 'compressed_materialization{}'"
_this_thread = threading.local()


@dataclass(frozen=True)
class Workspace:
    """A task's view of the store. It is small, and is sent to Dask workers as it is."""

    root: Path
    budget: Budget
    # Within the store, the folder of the files that the job will not publish.
    scratch: str = f"{WORK}/scratch"

    def write(
        self,
        relation: str,
        snapshot: int | None,
        columns: Columns,
        *,
        key: str = "halo_id",
        row_group: int | None = None,
    ) -> Part:
        """Write one file of a relation. Its rows must be sorted by `key`.

        One that is to be read a range of keys at a time is given its `row_group`, and gets fences.
        """
        table = pa.table(columns)
        folder = relation if snapshot is None else f"{relation}/snapshot={snapshot}"
        starts = range(0, len(table), max(row_group, len(table) // _FENCES)) if row_group else []
        fences = [table[key][start].as_py() for start in starts]
        with Draft(self.root) as draft:
            write_parquet(draft, table, row_group or ROW_GROUP)
            return _kept(draft, f"{folder}/{draft.checksum}.parquet", snapshot, table[key], fences)

    def spill(self, snapshot: int | None, columns: Columns, *, key: str = "halo_id") -> Part:
        """Write a scratch file, which lasts until its stage is made. Rows are sorted by `key`."""
        table = pa.table(columns)
        with Draft(self.root) as draft:
            write_arrow(draft, table)
            return _kept(draft, f"{self.scratch}/{draft.checksum}.arrow", snapshot, table[key], [])

    def load(self, part: Part, *columns: str) -> pa.Table:
        """Read a file, or only these columns of it. A large scratch file is only mapped."""
        path = self.root / part.path
        if path.suffix == ".parquet":
            return read_columns(path, columns)
        table = _small_scratch(path) if part.size <= _SMALL else _scratch(pa.memory_map(str(path)))
        return table.select(columns) if columns else table

    def load_all(self, parts: Sequence[Part], *columns: str) -> pa.Table:
        """Read several files as one table. For a block's own files, SQL is quicker on this."""
        return pa.concat_tables(self.load(part, *columns) for part in parts)

    def load_range(self, parts: Sequence[Part], column: str, span: Span, *columns: str) -> pa.Table:
        """The rows of these files, in their order, in which a column lies within the span."""
        pieces = []
        for part in parts:
            table = self.load(part, *columns)
            keys = ids_of(table[column])
            pieces.append(table.filter((keys >= span.low) & (keys <= span.high)))
        return pa.concat_tables(pieces)

    def trim(self) -> None:
        """Give freed memory back if the process is over budget. A long task does so as it goes."""
        release_memory(beyond=self.budget.process_bytes)

    def scan(self, parts: Sequence[Part]) -> str:
        """SQL that reads these Parquet files."""
        return scan(self.root / part.path for part in parts)

    def sql(self, step: str, inputs: Mapping[str, Input], **parameters: Any) -> pa.Table:
        """Run `ingest/<step>.sql`.

        Each `{name}` in it is one of `inputs`, or else another file of `ingest/`. Each `$name` is
        one of `parameters`.
        """
        self.trim()
        try:
            return self._run(step, inputs, parameters, as_streams=True)
        except duckdb.InvalidInputException:  # the optimizer may plan to scan a stream twice
            return self._run(step, inputs, parameters, as_streams=False)

    def _run(
        self, step: str, inputs: Mapping[str, Input], parameters: dict[str, Any], as_streams: bool
    ) -> pa.Table:
        """DuckDB scans a bare stream itself, once. It leaves a table to pyarrow, at a cost."""
        connection, names = self._connection(), list[str]()

        def relation(name: str) -> str | None:
            if name not in inputs:
                return None
            if not isinstance(given := inputs[name], pa.Table):
                return given if isinstance(given, str) else self.scan(given)
            names.append(f"given_{len(names)}")
            connection.register(names[-1], given.__arrow_c_stream__() if as_streams else given)
            # The offset keeps filters in DuckDB.
            return names[-1] if as_streams else f"(from {names[-1]} offset 0)"

        try:
            text = _step_text(step, relation)
            used = connection.extract_statements(text)[0].named_parameters
            result = connection.execute(text, {name: parameters[name] for name in used})
            return pa.table(result.arrow()).combine_chunks()
        finally:
            for name in names:
                connection.unregister(name)

    @contextmanager
    def joining_as_written(self) -> Iterator[None]:
        """Have each join hash its right side. DuckDB cannot see the sizes of tables in memory."""
        connection = self._connection()
        connection.execute(
            _UNOPTIMIZED.format(",join_order,build_side_probe_side,join_filter_pushdown")
        )
        try:
            yield
        finally:
            connection.execute(_UNOPTIMIZED.format(""))

    def _connection(self) -> duckdb.DuckDBPyConnection:
        if getattr(_this_thread, "job", None) != (self.root, self.budget):
            connection = duckdb.connect(config={"threads": 1})
            spill = self.root / WORK / f"spill-{uuid.uuid4().hex}"
            connection.execute(
                f"set temp_directory = {literal(spill)};"
                f"set memory_limit = '{max(self.budget.task_bytes * 2 // 3, 64 * 10**6)}B';"
                "set enable_external_file_cache = false;" + _UNOPTIMIZED.format("")
            )
            hide_progress_bar(connection)
            create_macros(connection)
            _this_thread.job, _this_thread.connection = (self.root, self.budget), connection
        return _this_thread.connection


def _scratch(source: pa.NativeFile | pa.Buffer) -> pa.Table:
    return pa.ipc.open_file(source).read_all()


@lru_cache(maxsize=72)
def _small_scratch(path: Path) -> pa.Table:
    """Each block of a small box opens those of all the earlier epochs, which is slow to repeat."""
    with pa.OSFile(str(path)) as file:
        return _scratch(file.read_buffer())


def _step_text(step: str, relation: Callable[[str], str | None]) -> str:
    return read_sql(f"ingest/{step}").filled(
        lambda name: relation(name) or f"(\n{_step_text(name.replace('.', '/'), relation)}\n)"
    )


def _kept(
    draft: Draft, path: str, snapshot: int | None, keys: pa.ChunkedArray, fences: list[int]
) -> Part:
    draft.keep_as(path)
    low, high = (keys[0].as_py(), keys[-1].as_py()) if len(keys) else (0, -1)
    return Part(path, snapshot, len(keys), draft.size, draft.checksum, low, high, fences)
