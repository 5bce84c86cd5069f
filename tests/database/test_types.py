"""A column is what the database says it is, and dataset.yaml applies as to a file."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
import yaml

from databases import fill_sqlite, on_postgres, on_sqlite, refresh, refusal_of, values
from smr_client.cache.cell_pieces import cell_pieces
from smr_client.cache.store import Cache
from smr_client.executors import LocalThreads
from smr_client.operator_tools.inspection import inspect_folder
from smr_client.reading.dataset_file import load_dataset_settings
from smr_common.formula.columns import ColumnKind
from smr_common.formula.values import Factor
from smr_common.refusals import Code, Refusal
from support import ROOT
from tables import read, snapshot_of


def day(text, hours=0):
    return (date.fromisoformat(text) - date(1970, 1, 1)).days + hours / 24


def selecting(columns):
    """`columns` has each one's type and two literals. A third row is all NULL."""
    rows = [", ".join(f"{own[n]}::{own[0]}" for own in columns.values()) for n in (1, 2)]
    rows.append(", ".join(["NULL"] * len(columns)))
    listed = ", ".join(f"({n}, {row})" for n, row in enumerate(rows))
    return f"SELECT * FROM (VALUES {listed}) AS t (n, {', '.join(columns)})"


UUID = "6f1c0a52-1111-4222-8333-944455566677"
TYPES = {
    "small": ("smallint", 7, "'-3'", "number", [7, -3]),
    "single": ("real", 0.35, "'NaN'", "number", [0.35, None]),
    "double": ("float8", 1.234, 1e300, "number", [1.234, 1e300]),
    "exact": ("numeric(12, 3)", 1.234, "'-1000000.35'", "number", [1.234, -1000000.35]),
    "free": ("numeric", "'NaN'", 1e-20, "number", [None, 1e-20]),
    "long": ("bigint", 2**62 + 1, 2**62 + 2, "text", [str(2**62 + 1), str(2**62 + 2)]),
    "longer": ("numeric", 10**25 + 1, 10**25 + 2, "text", [str(10**25 + 1), str(10**25 + 2)]),
    "truth": ("boolean", "true", "false", "boolean", [1, 0]),
    "born": ("date", "'1950-03-04'", "'2020-02-29'", "date", [day("1950-03-04"), day("2020-02-29")]),
    "seen": ("timestamp", "'2020-01-02 06:00'", "'2020-01-03'", "date", [day("2020-01-02", 6), day("2020-01-03")]),
    "zoned": (  # On the clock of the server's zone, in winter and in summer.
        *("timestamptz", "'2020-01-01 23:00Z'", "'2020-07-01 22:00Z'"),
        *("date", [day("2020-01-02"), day("2020-07-02")]),
    ),
    "clock": ("time", "'06:00'", "'18:30:15'", "text", ["06:00:00", "18:30:15"]),
    "stay": ("interval", "'36 hours'", "'-2 days'", "number", [1.5, -2]),
    "code": ("text", "'007'", "'1.5'", "text", ["007", "1.5"]),
    "digits": ("varchar(9)", "'1.0'", "'2.0'", "text", ["1.0", "2.0"]),
    "word": ("text", "'NA'", "'NULL'", "text", ["NA", "NULL"]),
    "said": ("text", "'true'", "'false'", "text", ["true", "false"]),
    "written": ("text", "'2020-01-02'", "''", "text", ["2020-01-02", None]),
    "padded": ("char(6)", "'Zürich'", "'None'", "text", ["Zürich", "None"]),
    "uid": ("uuid", f"'{UUID}'", "NULL", "text", [UUID, None]),
    "nothing": ("integer", "NULL", "NULL", "empty", [None, None]),
}


def test_postgresqls_types(tmp_path, postgres, arrow):
    on_postgres(tmp_path, postgres, selecting(TYPES), arrow=arrow)
    catalogue = snapshot_of(tmp_path).catalogue
    found = {name: (catalogue.kind(name), values(tmp_path, name)) for name in TYPES}
    assert found == {name: (kind, [*expected, None]) for name, (*_, kind, expected) in TYPES.items()}


def test_types_that_the_arrow_driver_would_misread(tmp_path, postgres):
    postgres.execute("CREATE TYPE mood AS ENUM ('low', 'high'); CREATE DOMAIN dose AS numeric(5, 2)")
    columns = {
        "price": ("money", 12.34, 1_000, [12.34, 1_000]),
        "mood": ("mood", "'low'", "'high'", ["low", "high"]),
        "dose": ("dose", 0.35, 2, [0.35, 2]),
        "ends": ("date", "'infinity'", "'-infinity'", [day("9999-12-31"), None]),
        "until": ("timestamptz", "'infinity'", "'-infinity'", [day("9999-12-31"), None]),
        "bits": ("bit(3)", "'101'", "'001'", ["101", "001"]),
        "list": ("int[]", "'{1,2}'", "'{}'", ["{1,2}", "{}"]),
    }
    on_postgres(tmp_path, postgres, selecting(columns))
    assert {name: values(tmp_path, name) for name in columns} == {name: [*c[3], None] for name, c in columns.items()}


def test_a_difference_of_times_allows_for_the_change_of_clocks(tmp_path, postgres, arrow):
    columns = {"t": ("timestamptz", "'2020-03-28 12:00'", "'2020-03-29 12:00'")}
    (piece,) = snapshot_of(on_postgres(tmp_path, postgres, selecting(columns), arrow=arrow)).pieces(["t"])
    times = piece.columns()["t"]
    universal = times.data - times.zones
    assert 24 * (np.nanmax(universal) - np.nanmin(universal)) == pytest.approx(23)


LOOSE = """
CREATE TABLE t (n INTEGER, weight REAL, smoker BOOLEAN, born DATE, seen TEXT, code VARCHAR(5), free, stray INT, id INT);
INSERT INTO t VALUES
  (0, 1.234, 1, '1950-03-04', '2020-01-02 06:00:00', '007', 1, 5, 4611686018427387905),
  (1, '', 0, '', '2020-01-03', 'NA', 2.5, 'unknown', 4611686018427387906),
  (2, 'NA', 'TRUE', NULL, NULL, 1.5, '3', 7, 3),
  (3, 70, NULL, '2020-02-29', '', NULL, NULL, 8, NULL);
"""


def test_sqlites_loose_types(tmp_path):
    on_sqlite(tmp_path, LOOSE, "SELECT *, code || '' AS joined, date(seen) AS on_day, n * 0.5 AS half FROM t")
    expected = {
        "weight": ("number", [1.234, None, None, 70]),
        "smoker": ("boolean", [1, 0, 1, None]),
        "born": ("date", [day("1950-03-04"), None, None, day("2020-02-29")]),
        "seen": ("date", [day("2020-01-02", 6), day("2020-01-03"), None, None]),
        "code": ("text", ["007", "NA", "1.5", None]),
        "free": ("number", [1, 2.5, 3, None]),
        "id": ("text", ["4611686018427387905", "4611686018427387906", "3", None]),
        "joined": ("text", ["007", "NA", "1.5", None]),
        "on_day": ("date", [day("2020-01-02"), day("2020-01-03"), None, None]),
        "half": ("number", [0, 0.5, 1, 1.5]),
    }
    catalogue = snapshot_of(tmp_path).catalogue
    assert {name: (catalogue.kind(name), values(tmp_path, name)) for name in expected} == expected
    with pytest.raises(Refusal, match="'unknown' is not a number"):
        catalogue.column("stray")


def test_a_type_that_shows_only_in_a_late_row(tmp_path):
    query = """WITH RECURSIVE s(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM s WHERE n < 100000)
        SELECT n, iif(n < 100000, n, 0.5) AS x, iif(n < 100000, NULL, '007') AS y FROM s"""
    on_sqlite(tmp_path, "CREATE TABLE t (n)", query)
    assert (values(tmp_path, "x")[-2:], values(tmp_path, "y")[-2:]) == ([99_999, 0.5], [None, "007"])


def test_the_settings_of_columns_apply(tmp_path):
    frame = pd.DataFrame(
        {"n": [0, 1, 2], "wt_lb": [100, 999, 200], "g": [1, 2, 1], "answer": ["ja", "nein", "ja"]}
        | {"age": ["41", "NA", "7.5"], "land": ["NA", "de", "?"], "on": ["02.01.1970", None, "03.01.1970"]}
        | {"stage": ["2", "10", "NA"], "icd": ["007", "7", "NA"]}
    )
    columns = {
        "weight": {"from": "wt_lb", "scale": 0.5, "missing": [999]},
        "sex": {"from": "g", "codes": {1: "male", 2: "female"}},
        "answer": {"codes": {"ja": 1, "nein": 0}},
        "age": {"kind": "number"},
        "land": {"missing": ["?"], "case": "upper"},
        "on": {"date_format": "%d.%m.%Y"},
        "stage": {"levels": ["2", "10"], "missing": ["NA"]},
        "icd": {"codes": {"007": "giardiasis"}},
    }
    on_sqlite(tmp_path, frame, settings={"columns": columns})
    assert {name: values(tmp_path, name) for name in columns} == {
        "weight": [50, None, 100],
        "sex": ["male", "female", "male"],
        "answer": [1, 0, 1],
        "age": [41, None, 7.5],
        "land": ["NA", "DE", None],
        "on": [1, None, 2],
        "stage": ["2", "10", None],
        "icd": ["giardiasis", "7", "NA"],
    }
    assert snapshot_of(tmp_path).catalogue.column("stage").order == ("2", "10")


def test_inspect_tells_of_numbers_that_are_stored_as_text(tmp_path):
    (shown,) = inspect_folder(on_sqlite(tmp_path, pd.DataFrame({"age": ["41", "52"], "arm": ["a", "-"]})))["files"]
    assert shown["warnings"] == ["`age` is stored as text; `kind: number` in dataset.yaml makes it numbers"]


@pytest.mark.parametrize("source", ["sqlite", "adbc", "psycopg"])
def test_odd_names_and_odd_queries(tmp_path, request, source):
    query = """SELECT 1 AS n, 2 AS twice, 3 AS twice, 4 AS "Größe (cm)", 5 AS "a""b", '50% :x $1 ?;' AS odd -- A note.
        ;  -- Another."""
    if source == "sqlite":
        on_sqlite(tmp_path, "CREATE TABLE t (n)", query)
    else:
        on_postgres(tmp_path, request.getfixturevalue("postgres"), query, arrow=source == "adbc")
    assert read(tmp_path, "Größe (cm)", 'a"b', "odd").iloc[0].tolist() == [4, 5, "50% :x $1 ?;"]
    with pytest.raises(Refusal, match="duplicate-header"):
        read(tmp_path, "twice")


def cells(folder, kinds):
    """Return the rows as a job with noise reads them, by their n."""
    snapshot = Cache(folder / ".cache", 10**10, LocalThreads()).snapshot(folder, cell_by_cell=True)
    (piece,) = cell_pieces(snapshot, {"n": ColumnKind.NUMBER} | kinds, [])
    columns = {
        name: [[*own.labels, "-"][code] for code in own.codes] if isinstance(own, Factor) else own.data
        for name, own in piece.load().columns().items()
    }
    return pd.DataFrame(columns).fillna(-1).set_index("n").sort_index()


@pytest.mark.parametrize("kind", [ColumnKind.NUMBER, ColumnKind.TEXT, ColumnKind.DATE])
def test_with_noise_no_row_has_a_say_in_how_another_is_read(tmp_path, kind):
    script = """CREATE TABLE t (n INT, a REAL, b BOOLEAN, c TEXT, d, e, f INT, g TEXT);
        INSERT INTO t VALUES (0, 1.234, 1, '2020-01-02', 'NA', 1.5, 7, 'NA'),
            (1, 1e-7, 0, '2020-01-03', '1.50', 123456789012345.0, 4611686018427387905, '1.50')"""
    kinds = dict.fromkeys("abcdefg", kind)
    before = cells(on_sqlite(tmp_path, script, settings={"decimal": ","}), kinds)
    fill_sqlite(tmp_path, "INSERT INTO t VALUES (2, 'word', 5, 'word', 3, 'word', 0.5, x'00')")
    refresh(tmp_path)
    after = cells(tmp_path, kinds)
    pd.testing.assert_frame_equal(after.loc[[0, 1]], before)
    assert len(after) == 3
    if kind is not ColumnKind.DATE:
        assert before.a.tolist() == ([1.234, 1e-7] if kind is ColumnKind.NUMBER else ["1.234", "1e-07"])
    if kind is ColumnKind.TEXT:
        assert before.g.tolist() == ["NA", "1.50"]


def test_an_empty_result_is_no_data_except_with_noise(tmp_path, postgres, arrow):
    folder = on_postgres(tmp_path, postgres, "SELECT 1 AS n, 'a' AS arm, 1.5 AS x WHERE false", arrow=arrow)
    refusal = refusal_of(folder)
    assert (refusal.reason, "The query gave no rows" in refusal.detail) == (Code.NO_DATA, True)
    assert cells(folder, {"arm": ColumnKind.TEXT}).shape == (0, 1)


def test_the_example_for_omop(tmp_path, postgres):
    postgres.execute("""
        CREATE SCHEMA cdm;
        CREATE TABLE cdm.person (person_id bigint, gender_concept_id integer, year_of_birth integer);
        CREATE TABLE cdm.condition_occurrence (person_id bigint, condition_concept_id int, condition_start_date date);
        INSERT INTO cdm.person VALUES (1, 8507, 1950), (2, 8532, 1960), (3, 0, 1970), (4, 8507, 2010), (5, 8532, 1940);
        INSERT INTO cdm.condition_occurrence VALUES
            (1, 201826, '2015-01-01'), (1, 201826, '2021-01-01'), (1, 4329847, '2022-05-01'),
            (2, 320128, '2019-12-31'), (2, 201826, '2020-01-01'), (2, 4329847, '2025-01-01'), (5, 4329847, '2010-01-01')
    """)
    example = yaml.safe_load((ROOT / "examples/omop/dataset.yaml").read_text())
    assert load_dataset_settings(ROOT / "examples/omop").database.query == example["database"]["query"].strip()
    on_postgres(tmp_path, postgres, example.pop("database")["query"], example)
    rows = read(tmp_path, "age", "sex", "diabetes", "hypertension", "infarction").sort_values("age")
    assert rows.to_numpy().tolist() == [[50, None, 0, 0, 0], [60, "female", 0, 1, 0], [70, "male", 1, 0, 1]]
    assert snapshot_of(tmp_path).unit == "person_id"
