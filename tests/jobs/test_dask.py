import os
import platform
import signal
import sys
import time
from concurrent.futures import Future
from contextlib import ExitStack
from subprocess import PIPE, Popen

import dask
import numpy as np
import psutil
import pyarrow as pa
import pytest
from distributed import Client, LocalCluster

import hmtree
from hmtree.jobs.executors import executor_for
from tests.support.abacus_files import write_abacus
from tests.support.catalogues import contents, random_catalogue


def local_cluster(n_workers):
    return LocalCluster(
        n_workers=n_workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )


@pytest.fixture(scope="module")
def client():
    with local_cluster(2) as cluster, Client(cluster) as client:
        yield client


def test_a_cluster_gives_the_local_store_though_a_worker_is_killed(client, tmp_path):
    source = write_abacus(random_catalogue(5, epochs=5), tmp_path / "run")
    options = {"fill_to_redshift": 0.3, "patch": "10,12,10,12"}
    hmtree.ingest(source, tmp_path / "local", **options)
    victims = list(client.run(os.getpid).values())[:1]

    def progress(label, finished, total):
        if label == "Associating haloes" and finished == 1 and victims:
            os.kill(victims.pop(), signal.SIGKILL)

    hmtree.ingest(source, tmp_path / "cluster", scheduler=client, progress=progress, **options)
    assert not victims
    assert contents(tmp_path / "cluster") == contents(tmp_path / "local")
    hmtree.build(tmp_path / "local", f_thresh=0.2)
    summary = hmtree.build(tmp_path / "cluster", f_thresh=0.2, scheduler=client.scheduler.address)
    assert contents(tmp_path / "cluster") == contents(tmp_path / "local")
    computed = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
    assert computed > summary.n_tasks_run > 0


def test_a_worker_gives_memory_back_at_its_own_limit_and_not_the_clusters(client, tmp_path):
    client.wait_for_workers(2)
    with executor_for(tmp_path, "1GB", None, client) as (_, budget):
        assert (budget.threads, budget.process_bytes) == (2, 10**9)


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the heap's settings are glibc's")
def test_workers_keep_freed_memory_during_a_job_only_though_it_fails(client, tmp_path):
    def heap():
        array, process = np.ones(2 * 10**8, np.uint8), psutil.Process()
        held = process.memory_info().rss
        del array
        return held - process.memory_info().rss < 10**8, pa.default_memory_pool().backend_name

    client.wait_for_workers(2)
    before = client.run(heap)
    assert not any(keeps for keeps, _ in before.values())
    with pytest.raises(KeyError), executor_for(tmp_path, "1GB", None, client):
        assert list(client.run(heap).values()) == [(True, "system")] * 2
        raise KeyError
    assert client.run(heap) == before


def test_a_workers_error_is_the_users_message(client, tmp_path):
    source = write_abacus(random_catalogue(5, epochs=2), tmp_path / "run")
    path = max(source.glob("halos/*/halo_pid_B/*.asdf"))
    path.write_bytes(path.read_bytes()[:-1] + b"?")
    with pytest.raises(hmtree.HmtreeError, match=f"{path.name} is damaged"):
        hmtree.ingest(source, tmp_path / "store", scheduler=client)


@pytest.mark.parametrize("moment", [0, 1], ids=["between steps", "within a step"])
def test_a_job_that_loses_its_cluster_says_so_and_can_be_finished(moment, tmp_path):
    source = write_abacus(random_catalogue(5, epochs=5), tmp_path / "run")
    with local_cluster(1) as cluster, dask.config.set({"distributed.comm.timeouts.connect": "5s"}):

        def progress(label, finished, total):
            if label == "Associating haloes" and finished == moment:
                cluster.close()

        with pytest.raises(hmtree.HmtreeError, match="The Dask cluster went away"):
            address = cluster.scheduler_address
            hmtree.ingest(source, tmp_path / "store", scheduler=address, progress=progress)
    for store in ("store", "local"):
        hmtree.ingest(source, tmp_path / store)
    assert contents(tmp_path / "store") == contents(tmp_path / "local")


def test_the_command_shows_no_traceback_when_its_scheduler_is_killed(monkeypatch, tmp_path):
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", "5s")
    source = write_abacus(random_catalogue(5, epochs=5), tmp_path / "run")
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:

        def start(*command):
            process = Popen([sys.executable, "-m", *command], stderr=PIPE, text=True)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        scheduler = start("dask", "scheduler", "--port", "0", *local)
        address = next(line for line in scheduler.stderr if "Scheduler at:" in line).split()[-1]
        start("dask", "worker", address, "--no-nanny", "--nthreads", "1", *local)
        job = start("hmtree", "ingest", source, tmp_path / "store", "--scheduler", address)
        while job.poll() is None and not any(tmp_path.glob("store/hmtree-work/receipts/*")):
            time.sleep(0.01)
        scheduler.kill()
        errors = job.communicate(timeout=120)[1]
    assert job.returncode == 1 and "Traceback" not in errors
    assert "The Dask cluster went away" in errors


def test_a_result_lost_with_the_scheduler_is_not_waited_for(client, monkeypatch, tmp_path):
    monkeypatch.setattr("distributed.cfexecutor.ClientExecutor.submit", lambda *_: Future())
    with (
        Client(client.scheduler.address, set_as_default=False) as own,
        pytest.raises(hmtree.HmtreeError, match="The Dask cluster went away"),
        executor_for(tmp_path, None, None, own) as (executor, _),
    ):
        future = executor.submit(int)
        own.close()
        future.result(timeout=60)
    assert future.done()


def test_a_cluster_without_workers_is_given_up(monkeypatch, tmp_path):
    monkeypatch.setattr("hmtree.jobs.executors._WAIT_FOR_WORKERS", 0.2)
    source = write_abacus(random_catalogue(5, epochs=2), tmp_path / "run")
    with local_cluster(0) as cluster, pytest.raises(hmtree.HmtreeError, match="No worker joined"):
        hmtree.ingest(source, tmp_path / "store", scheduler=cluster.scheduler_address)
