import errno
import multiprocessing
import os
import shutil
import signal
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

import hmtree
from hmtree.store.manifest import read_manifest
from hmtree.store.writer import writing
from tests.support.abacus_files import write_abacus
from tests.support.catalogues import contents, random_catalogue, rows
from tests.support.stores import attached, files_of, run_until

LINKS = """select halo_id, descendant_id, n_total from {0}trees join {0}cleaning using (halo_id)
    order by 1"""


# The children are forked from a process that has made the slow imports, but not DuckDB's threads.
CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(["numba", "scipy.linalg", "pandas"])


def in_a_process(*arguments):
    with ProcessPoolExecutor(1, CONTEXT) as pool:
        return pool.submit(run_until, *arguments).result()


def kill_at(count, command, *arguments, **options):
    process = CONTEXT.Process(
        target=run_until, args=(count, signal.SIGKILL, command, arguments, options)
    )
    process.start()
    process.join()
    assert process.exitcode == -signal.SIGKILL


def data_of(store):
    """The files, but for the two that record when and where the store was made."""
    return {k: v for k, v in files_of(store).items() if k not in ("manifest.json", "hmtree.duckdb")}


def assert_is_one_of(store, *answers):
    assert rows(store, LINKS.format("")) in answers
    assert attached(store, "s").sql(LINKS.format("s.")).fetchall() in answers


def test_a_first_ingest_killed_anywhere_resumes(tiny, tmp_path):
    source, whole, _ = tiny
    events = in_a_process(0, None, "ingest", (source, tmp_path / "count"), {})
    resumed = []
    for point in np.linspace(1, events, 14).astype(int):
        store = tmp_path / str(point)
        kill_at(point, "ingest", source, store)
        if (store / "manifest.json").exists():
            assert rows(store, LINKS.format("")) == rows(whole, LINKS.format(""))
        else:
            with pytest.raises(hmtree.HmtreeError, match="has not finished"):
                hmtree.connect(store)
        summary = hmtree.ingest(source, store)
        resumed.append((summary.n_tasks_resumed, summary.n_tasks_run))
        assert data_of(store) == data_of(whole)
    assert any(0 < n_run < n_resumed for n_resumed, n_run in resumed)


def test_a_build_killed_anywhere_leaves_the_old_store_or_the_new(store, tmp_path):
    options, original = (
        {"f_thresh": 0.1, "kappa": 1.1},
        shutil.copytree(store, tmp_path / "original"),
    )
    old = rows(store, LINKS.format(""))
    events = in_a_process(0, None, "build", (store,), options)
    new, whole = rows(store, LINKS.format("")), data_of(store)
    assert old != new
    # After an even spread of points, close in on the rename that publishes.
    points, outcomes = set(np.linspace(1, events, 9).astype(int)), []
    low, high = 1, events
    while points or high - low > 1:
        point = points.pop() if points else (low + high) // 2
        copy = shutil.copytree(original, tmp_path / f"copy{len(outcomes)}")
        hmtree.relink(copy)
        kill_at(point, "build", copy, **options)
        assert_is_one_of(copy, old, new)
        outcomes.append(rows(copy, LINKS.format("")) == new)
        low, high = (low, min(high, point)) if outcomes[-1] else (max(low, point), high)
        hmtree.build(copy, **options)
        assert data_of(copy) == whole
        assert_is_one_of(copy, new)
    assert len(outcomes) >= 11 and len(set(outcomes)) == 2


def test_a_vacuum_killed_anywhere_leaves_the_store_whole(store, tmp_path):
    hmtree.build(store, f_thresh=0.1, min_particles=120)
    answer, original = rows(store, LINKS.format("")), shutil.copytree(store, tmp_path / "original")
    events = in_a_process(0, None, "vacuum", (store,), {})
    assert events >= 6
    listed = {part.path for part in read_manifest(store).files()}
    assert {name for name in files_of(store) if name.endswith(".parquet")} == listed
    assert len(files_of(store)) < len(files_of(original))
    for point in set(np.linspace(1, events, 6).astype(int)):
        copy = shutil.copytree(original, tmp_path / str(point))
        hmtree.relink(copy)
        kill_at(point, "vacuum", copy)
        assert_is_one_of(copy, answer)
        hmtree.vacuum(copy)
        assert data_of(copy) == data_of(store)


@pytest.mark.parametrize(
    ("how", "error", "message"),
    [
        (signal.SIGINT, KeyboardInterrupt, None),
        (
            OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)),
            hmtree.HmtreeError,
            "No space left.*resumes",
        ),
        (
            PermissionError(errno.EACCES, "Permission denied"),
            hmtree.HmtreeError,
            "Cannot write the store",
        ),
    ],
)
def test_ctrl_c_a_full_disk_and_a_locked_folder(store, how, error, message):
    old = rows(store, LINKS.format(""))
    with pytest.raises(error, match=message):
        in_a_process(30, how, "build", (store,), {"f_thresh": 0.1})
    assert_is_one_of(store, old)
    assert hmtree.build(store, f_thresh=0.1).n_tasks_resumed > 0


def test_a_changed_source_or_parameter_is_not_mixed_into_a_resumed_job(tiny, tmp_path):
    source = write_abacus(random_catalogue(12, epochs=4, halos=20, slabs=2), tmp_path / "run")
    kill_at(130, "ingest", source, tmp_path / "store", f_thresh=0.1)
    shutil.copytree(tiny[0], source, dirs_exist_ok=True)
    hmtree.ingest(source, tmp_path / "store")
    assert contents(tmp_path / "store") == tiny[2]


def test_a_finished_stage_gives_up_its_scratch_files_and_is_not_made_again(tiny, tmp_path):
    store, labels = tmp_path / "store", set()

    def stop_at_the_cleaning(label, *_):
        if label == "Cleaning":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        hmtree.ingest(tiny[0], store, progress=stop_at_the_cleaning)
    assert not list(store.rglob("*.arrow"))
    damaged = shutil.copytree(store, tmp_path / "damaged")
    hmtree.ingest(tiny[0], store, progress=lambda label, *_: labels.add(label))
    assert "Cleaning" in labels and not labels & {"Joining particles", "Growing trees"}
    assert contents(store) == tiny[2]
    max(damaged.glob("abacus_trees/*/*")).write_bytes(b"")
    hmtree.ingest(tiny[0], damaged)
    assert data_of(damaged) == data_of(store)


def test_a_second_writer_is_told(store):
    with writing(store), pytest.raises(hmtree.HmtreeError, match="Another hmtree job"):
        in_a_process(0, None, "build", (store,), {})


def test_every_file_is_synced_before_the_manifest_names_it(tiny, tmp_path, monkeypatch):
    store, synced = tmp_path / "store", set()

    def record(descriptor):
        if not (store / "manifest.json").exists():
            synced.add(os.fstat(descriptor).st_ino)

    monkeypatch.setattr(os, "fsync", record)
    hmtree.ingest(tiny[0], store)
    paths = [store / "manifest.json", *(store / part.path for part in read_manifest(store).files())]
    assert {p.stat().st_ino for path in paths for p in (path, path.parent)} <= synced
