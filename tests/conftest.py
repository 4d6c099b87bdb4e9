import os
from pathlib import Path
from unittest import mock

import pandas  # noqa: F401  (or a command run in this process would hide it from pyarrow for good)
import pytest
from filelock import FileLock

import hmtree
from hmtree.cli import main
from tests.support.catalogues import ingest_catalogue, random_catalogue, small_tasks
from tests.support.forest import make_skipping_store

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session", autouse=True)
def _no_waiting_for_the_disk():
    with mock.patch("os.fsync", lambda descriptor: None):
        yield


@pytest.fixture(scope="session")
def data():
    """The folder of real simulation output, which is not part of the repository."""
    if not DATA.is_dir():
        reason = "the reference data is not in ../shared/data"
        if os.environ.get("HMTREE_REQUIRE_DATA"):
            pytest.fail(reason)
        pytest.skip(reason)
    return DATA


def _shared_store(tmp_path_factory, name, make):
    """A store that is made once for all test processes. Tests must not change it."""
    base = tmp_path_factory.getbasetemp()
    store = (base.parent if os.environ.get("PYTEST_XDIST_WORKER") else base) / name / "store"
    store.parent.mkdir(exist_ok=True)
    with FileLock(store.parent / "lock"):
        if not (store / "manifest.json").exists():
            make(store)
    return store


@pytest.fixture(scope="session")
def real_store(data, tmp_path_factory):
    """Gives the shared store of a folder of the reference data, with options of `ingest`."""

    def store_of(source, **options):
        name = "-".join([source, *(f"{k}-{v}" for k, v in options.items())]).replace("/", "-")
        return _shared_store(
            tmp_path_factory, name, lambda store: hmtree.ingest(data / source, store, **options)
        )

    return store_of


@pytest.fixture(scope="session")
def random_store(tmp_path_factory):
    """Gives `random_catalogue(seed)` and its shared store, which is cut into many blocks."""

    def store_of(seed):
        catalogue = random_catalogue(seed)

        def make(store):
            with small_tasks(25_000):
                ingest_catalogue(catalogue, store)

        return catalogue, _shared_store(tmp_path_factory, f"random-{seed}", make)

    return store_of


@pytest.fixture(scope="session")
def demo_store(tmp_path_factory):
    """The shared store of `hmtree demo`."""
    return _shared_store(tmp_path_factory, "demo", hmtree.demo)


@pytest.fixture(scope="session")
def skipping_store(tmp_path_factory):
    """A shared store with subhaloes, a light cone, and a second method that skips snapshots."""
    return _shared_store(tmp_path_factory, "skipping", make_skipping_store)


@pytest.fixture
def command(monkeypatch, capsys):
    """Run the command line, and give its exit code and standard output."""

    def run(*arguments):
        monkeypatch.setattr("sys.argv", ["hmtree", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, capsys.readouterr().out

    return run
