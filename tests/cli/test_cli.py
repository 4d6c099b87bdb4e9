import csv
import io
import json
import os
import pty
import shutil
import subprocess
import sys

import pyarrow.parquet as pq
import pytest
from typer.testing import CliRunner

import hmtree
from hmtree.cli import app
from tests.support.abacus_files import write_abacus
from tests.support.catalogues import random_catalogue, rows, run_cli
from tests.support.stores import files_of

QUERY = "select halo_id, main_progenitor_id, mass, 'a, \"b\"' as text from trees order by 1"


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cli")
    source = write_abacus(random_catalogue(2, epochs=3), folder / "run")
    flags = ["--kappa", 3, "--observer", "1,2,3", "--observer=-1500,0,0", "--clean-splits"]
    return source, folder / "store", run_cli("ingest", source, folder / "store", *flags)


def invoke(*arguments, **options):
    return (
        CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False, **options).stdout
    )


def test_ingest_sums_up_and_info_tells_what_ran(made):
    _, store, ran = made
    ((n_halos, n_linked),) = rows(store, "select count(*), count(main_progenitor_id) from trees")
    assert ran.returncode == 0 and f"read     {n_halos} haloes" in ran.stdout
    assert f"linked   {n_linked} " in ran.stdout and "fewer than 50 particles" in ran.stdout
    about = invoke("info", store)
    assert "numba engine" in about and "--kappa 3.0" in about and "--clean-splits" in about
    assert json.loads(invoke("info", store, "--json"))["methods"]["abacus"]["observer"] == [
        [1, 2, 3],
        [-1500, 0, 0],
    ]


def test_every_format_holds_the_whole_result(made, tmp_path):
    store, expected = made[1], rows(made[1], QUERY)
    printed = json.loads(invoke("sql", store, QUERY, "--format", "json"))
    assert [tuple(row.values()) for row in printed] == expected
    assert json.loads(invoke("sql", store, QUERY + " limit 0", "--format", "json")) == []
    _, *lines = csv.reader(io.StringIO(invoke("sql", store, QUERY, "--format", "csv")))
    assert [(int(a), int(b) if b else None, float(c), d) for a, b, c, d in lines] == expected
    invoke("sql", store, QUERY, "--output", tmp_path / "it's.parquet")
    assert [
        tuple(row.values()) for row in pq.read_table(tmp_path / "it's.parquet").to_pylist()
    ] == expected
    table = invoke("sql", store, QUERY).splitlines()
    assert [(int(line.split()[0]), float(line.split()[2])) for line in table[2:]] == [
        row[:3:2] for row in expected
    ]


@pytest.mark.parametrize(
    "statement",
    [
        "copy (select 1) to '{}/manifest.json'",
        "explain analyze copy (select 1) to '{}/manifest.json'",
        "select 1; /* é */ ATTACH '{}/hmtree.duckdb' as s; drop view s.halos",
        "attach '{}/hmtree.duckdb' as s (read_only false); drop view s.halos",
        "attach '{}/hmtree.duckdb' as read_only; drop view read_only.halos",
        "set enable_profiling = 'json'; set profiling_output = '{}/manifest.json'; select 1",
        "export database '{}'",
    ],
)
def test_sql_cannot_change_the_store(made, statement):
    store, before = made[1], files_of(made[1])
    with pytest.raises(hmtree.HmtreeError, match="cannot change the store"):
        hmtree.sql(store, statement.format(store))
    hmtree.sql(store, "drop view trees; create table mine as select 'copy' as copy")
    assert rows(
        store, f"attach '{store}/hmtree.duckdb' as s (read_only); select count(*) from s.simulation"
    ) == [(1,)]
    assert files_of(store) == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["ingest", "{tmp}/nowhere", "{tmp}/new"], "nowhere does not exist"),
        (["ingest", "{tmp}", "{tmp}/new"], "holds no halo catalogue"),
        (["ingest", "{source}", "{tmp}"], "is not an hmtree store"),
        (["ingest", "{source}", "{tmp}/new", "--f-thresh", "nan"], "--f-thresh must be"),
        (["build", "{tmp}"], "is not an hmtree store"),
        (["sql", "{store}", "select nope from trees"], 'Referenced column "nope" not found'),
        (["sql", "{store}", "select error('late') from trees", "-o", "{tmp}/notes.txt"], "late"),
        (["sql", "{store}", "select 1", "-o", "{store}/manifest.json"], "inside the store"),
    ],
)
def test_a_mistake_gets_one_message_and_changes_nothing(made, tmp_path, arguments, message):
    (tmp_path / "notes.txt").write_text("mine")
    ran = run_cli(*(a.format(tmp=tmp_path, source=made[0], store=made[1]) for a in arguments))
    assert (ran.returncode, ran.stdout) == (1, "")
    assert (
        ran.stderr.startswith("Error: ") and message in ran.stderr and "Traceback" not in ran.stderr
    )
    assert files_of(tmp_path) == {"notes.txt": b"mine"}


def test_a_closed_pipe_is_silent(made):
    command = [
        sys.executable,
        "-m",
        "hmtree",
        "sql",
        made[1],
        "from range(200000)",
        "--format",
        "csv",
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"range\n"
        process.stdout.close()
        assert process.stderr.read() == b""


def test_the_prompt_goes_on_after_a_mistake(made):
    ours, theirs = pty.openpty()
    os.write(ours, b"selec;\ncreate table t as\nselect 6 * 7 as answer;\nfrom t;\nquit\n")
    ran = run_cli("sql", made[1], stdin=theirs, timeout=120)
    os.close(ours)
    os.close(theirs)
    assert ran.returncode == 0 and "Parser Error" in ran.stderr and "42" in ran.stdout
    assert (
        invoke("sql", made[1], "--format", "csv", input="select 1 a;\nselect 2 b") == "a\n1\nb\n2\n"
    )


def test_a_query_imports_nothing_that_only_a_job_needs(random_store):
    env = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    ran = run_cli("sql", random_store(0)[1], "select count(*) from trees", env=env)
    imported = {line.split("|")[-1].strip() for line in ran.stderr.splitlines()}
    assert "duckdb" in imported and not ran.returncode
    assert not imported & {"numba", "astropy", "scipy", "sqlalchemy", "h5py"}


def test_a_job_leaves_idle_packages_unimported(random_store, tmp_path):
    shutil.copytree(random_store(0)[1], tmp_path / "store")
    env = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    ran = run_cli("build", tmp_path / "store", "--f-thresh", "0.4", env=env)
    imported = {line.split("|")[-1].strip() for line in ran.stderr.splitlines()}
    assert "numba" in imported and not ran.returncode
    assert not imported & {"astropy", "pandas.core", "scipy.linalg._basic"}


def test_help_and_completion_import_nothing_heavy():
    ran = run_cli("--help", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    imported = {line.split("|")[-1].strip() for line in ran.stderr.splitlines()}
    assert "typer" in imported and "--install-completion" in ran.stdout
    assert not imported & {"numpy", "duckdb", "pyarrow", "numba", "astropy", "sqlalchemy", "scipy"}
    asked = {"_HMTREE_COMPLETE": "complete_bash", "COMP_WORDS": "hmtree ing", "COMP_CWORD": "1"}
    assert run_cli(env=os.environ | asked).stdout.strip() == "ingest"
    assert invoke("--version") == f"hmtree {hmtree.__version__}\n"
