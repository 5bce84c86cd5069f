"""A snapshot is whole or absent, lasts until it is refreshed, and does not depend on the order of the rows."""

import numpy as np
import pyarrow as pa
import pytest

from databases import fill_sqlite, name_database, on_postgres, on_sqlite, refresh, values
from smr_client.cache import store
from smr_client.cache.contents import contents_of
from smr_client.cache.database_snapshots import SnapshotStore
from smr_client.database import ordering
from smr_client.database.query import Query
from smr_client.operator_tools.inspection import inspect_folder, render_inspection
from smr_common.refusals import Code, Refusal
from support import patients, write_site
from tables import read, snapshot_of

ROWS = "CREATE TABLE t (n); INSERT INTO t VALUES (1), (2)"


def stored(folder):
    return sorted(path.suffix for path in (folder / ".cache/database").iterdir() if path.is_file())


def written(path, table, rows_a_batch):
    table = table.replace_schema_metadata({"product": "test"})
    rows, digest = ordering.write_ordered(table.to_batches(rows_a_batch), path, lambda size: None)
    reader = pa.ipc.open_file(path)
    return rows, digest, [reader.get_batch(index) for index in range(reader.num_record_batches)]


@pytest.mark.parametrize("distinct", [2, 10**6])
def test_rows_in_any_order_and_any_batches_make_the_same_file(tmp_path, monkeypatch, distinct):
    monkeypatch.setattr(ordering, "_BATCH_BYTES", 2**16)
    rng, count = np.random.default_rng(0), 20_000
    numbers = rng.integers(distinct, size=count)
    columns = {"x": numbers / 7, "truth": numbers % 2 == 0, "text": [f"{'long ' * 20}{n}" for n in numbers[::-1]]}
    table = pa.table({name: pa.array(own, mask=rng.random(count) < 0.2) for name, own in columns.items()})
    rows, _, batches = first = written(tmp_path / "a", table, 1_000)
    assert first == written(tmp_path / "b", table.take(rng.permutation(count)), 777)
    keys = [(name, "ascending") for name in columns]
    assert rows == count and len(batches) > 10 and pa.Table.from_batches(batches).sort_by(keys) == table.sort_by(keys)


def test_any_other_rows_have_another_digest(tmp_path):
    tables = [
        {"a": [1, 2], "b": ["x", "y"]},
        {"a": [2, 1], "b": ["x", "y"]},
        {"a": [1, 2, 2], "b": ["x", "y", "y"]},
        {"a": [1, 2, 1], "b": ["x", "y", "x"]},
        {"a": [1, 2], "c": ["x", "y"]},
        {"a": [1, 2], "b": ["xy", ""]},
        {"a": [1, 2], "b": ["xy", None]},
        {"a": [1, 0], "b": ["x", "y"]},
        {"a": [1, None], "b": ["x", "y"]},
    ]
    assert len({written(tmp_path / "a", pa.table(table), 9)[1] for table in tables}) == len(tables)


def test_another_order_from_postgresql_is_the_same_to_a_job_and_an_approval(tmp_path, postgres):
    query = "SELECT n, n / 7.0 AS x, md5(n::text) AS t, DATE '2020-01-01' + n AS d FROM generate_series(1, 3000) AS n"
    before = snapshot_of(on_postgres(tmp_path, postgres, f"{query} ORDER BY random()"))
    refresh(on_postgres(tmp_path, postgres, f"{query} ORDER BY n DESC", timeout="1h"))
    after = snapshot_of(tmp_path)
    assert (before.versions, contents_of(before.folder)) == (after.versions, contents_of(after.folder))
    on_postgres(tmp_path, postgres, f"{query} WHERE n > 1")
    assert contents_of(snapshot_of(tmp_path).folder) != contents_of(before.folder)


def test_the_ledger_knows_a_row_of_a_database_as_it_knew_it_in_a_file(tmp_path):
    frame = patients(300, 1)
    folders = on_sqlite(tmp_path / "database", frame), write_site(tmp_path / "file", frame)
    database, file = (snapshot_of(folder).pieces([])[0].fingerprints(np.arange(300)) for folder in folders)
    assert sorted(database) == sorted(file)


def test_a_snapshot_outlasts_a_restart_a_reboot_and_new_settings_until_it_is_refreshed(tmp_path, monkeypatch):
    versions = snapshot_of(on_sqlite(tmp_path, ROWS)).versions
    fill_sqlite(tmp_path, "INSERT INTO t VALUES (3)")
    monkeypatch.setattr(store, "_boot", lambda: "another")
    assert (snapshot_of(tmp_path).versions, values(tmp_path, "n")) == (versions, [1, 2])
    name_database(tmp_path, "sqlite:///rows.db", settings={"columns": {"n": {"scale": 10}}}, refresh="7d")
    assert values(tmp_path, "n") == [10, 20]
    shown = render_inspection(inspect_folder(tmp_path, tmp_path / ".cache"))
    assert "SQLite, 3 rows" in shown and "with 2 rows. The database now gives other rows" in shown
    assert values(tmp_path, "n") == [10, 20]
    refresh(tmp_path)
    assert values(tmp_path, "n") == [10, 20, 30]
    assert stored(tmp_path).count(".arrow") == len(list((tmp_path / ".cache/files").iterdir())) == 1


def test_a_connection_that_breaks_midway_leaves_the_snapshot_as_it_was(tmp_path, postgres, arrow):
    postgres.execute("DROP TABLE IF EXISTS breaks; CREATE TABLE breaks AS SELECT true AS now")
    query = """SELECT n, repeat('x', 200) AS filler, CASE WHEN n = 190000 AND (SELECT now FROM breaks)
        THEN pg_terminate_backend(pg_backend_pid()) END AS broken FROM generate_series(1, 200000) AS n"""
    on_postgres(tmp_path, postgres, query, arrow=arrow)
    with pytest.raises(Refusal, match="connection broke"):
        refresh(tmp_path)
    assert set(stored(tmp_path)) == {".lock"}
    postgres.execute("UPDATE breaks SET now = false")
    whole, files = refresh(tmp_path), stored(tmp_path)
    postgres.execute("UPDATE breaks SET now = true")
    with pytest.raises(Refusal, match="connection broke"):
        refresh(tmp_path)
    assert (SnapshotStore(tmp_path / ".cache").current(Query.of(tmp_path)), stored(tmp_path)) == (whole, files)
    assert len(read(tmp_path, "n")) == 200_000


def test_a_snapshot_that_is_cut_short_is_taken_again(tmp_path):
    refresh(on_sqlite(tmp_path, ROWS))
    (path,) = (tmp_path / ".cache/database").glob("*.arrow")
    path.write_bytes(path.read_bytes()[:-9])
    assert values(tmp_path, "n") == [1, 2]


def test_a_snapshot_stays_within_the_caches_bound(tmp_path):
    on_sqlite(tmp_path, patients(1_000, 1))
    with pytest.raises(Refusal) as raised:
        SnapshotStore(tmp_path / ".cache", 50_000).refresh(Query.of(tmp_path))
    assert raised.value.reason is Code.DISK_FULL and set(stored(tmp_path)) == {".lock"}


def test_no_snapshot_stays_once_the_site_is_back_on_files(tmp_path):
    refresh(on_sqlite(tmp_path, ROWS))
    (tmp_path / "dataset.yaml").unlink()
    assert len(read(write_site(tmp_path, patients(30, 1)), "age")) == 30
    assert not (tmp_path / ".cache/database").exists()
