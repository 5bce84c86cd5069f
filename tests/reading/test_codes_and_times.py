"""Codes stay apart, times keep their hours, and labels keep their codes."""

import uuid
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

from smr_client.operator_tools.inspection import inspect_folder, render_inspection
from smr_client.work.tables import FolderTable
from smr_common.formula.evaluation import Evaluator
from smr_common.formula.expressions import parse_expression
from smr_common.formula.signatures import columns_of
from smr_common.formula.values import Factor
from smr_common.refusals import Code, Refusal
from tables import one_column, read, snapshot_of


def value_of(folder, text):
    expr = parse_expression(text)
    snapshot = snapshot_of(folder)
    FolderTable(None, snapshot, "job").require_real_dates([expr])
    found = []
    for piece in snapshot.pieces([*columns_of(expr)]):
        values = Evaluator(piece.columns().__getitem__, piece.rows, None).evaluate(expr)[0]
        if isinstance(values, Factor):
            found += [[*values.labels, None][code] for code in values.codes]
        else:
            found += [None if np.isnan(value) else value for value in values.data.tolist()]
    return found


def refusal_of(folder, text):
    with pytest.raises(Refusal) as refused:
        value_of(folder, text)
    return refused.value


def parquet(folder, **columns):
    pq.write_table(pa.table(columns), folder / "t.parquet")


def arrow(folder, *chunks):
    with pa.ipc.new_stream(folder / "t.arrows", pa.schema({"v": chunks[0].type})) as stream:
        for chunk in chunks:
            stream.write(pa.record_batch({"v": chunk}))


def workbook(folder, *cells, shown=None):
    book = openpyxl.Workbook()
    for row in [("n", "v"), *enumerate(cells)]:
        book.active.append(row)
    for (cell,) in book.active["B2" : f"B{len(cells) + 1}"] if shown else ():
        cell.number_format = shown
    book.save(folder / "t.xlsx")


def spss(folder, values, labels, name="t.sav"):
    pyreadstat.write_sav(pd.DataFrame({"v": values}), str(folder / name), variable_value_labels={"v": labels})


@pytest.mark.parametrize(
    ("values", "settings"),
    [
        (["9007199254740992", "9007199254740993", "-9007199254740993"], ""),
        (["345.10", "345.1", "V58.6"] * 3, ""),
        (["345.10", "345.1", "250.0", "250"], "columns: {v: {kind: text}}"),
        (["1E51", "10E50", "2E10"], ""),
        (["CHF 1", "CHF 2", "CHF 4"], ""),
    ],
)
def test_codes_in_text_stay_as_they_are(tmp_path, values, settings):
    assert one_column(tmp_path, values, settings) == values


@pytest.mark.parametrize("values", [["345.10", "345.1", "250.00"], ["1", "1,2", "2,3"]])
def test_what_may_be_codes_or_numbers_is_reported(tmp_path, values):
    with pytest.raises(Refusal, match="`kind`") as refused:
        one_column(tmp_path, values)
    assert refused.value.reason is Code.AMBIGUOUS_NUMBER


@pytest.mark.parametrize("retyped", ["low.", "\uff4c\uff4f\uff57"])
def test_a_level_that_is_typed_a_little_differently_is_reported(tmp_path, retyped):
    with pytest.raises(Refusal, match="may be one level"):
        one_column(tmp_path, ["low", "high", retyped])


def test_lists_are_text_beside_decimal_points(tmp_path):
    (tmp_path / "t.csv").write_text('v,x\n"1,2",0.5\n2,1.5\n"1,3",2.25\n')
    assert read(tmp_path, "v", "x").to_dict("list") == {"v": ["1,2", "2", "1,3"], "x": [0.5, 1.5, 2.25]}


def test_a_recoding_tells_declared_codes_apart(tmp_path):
    settings = "columns: {v: {kind: text, codes: {'345.1': fits}, missing: ['999.90']}}"
    assert one_column(tmp_path, ["345.10", "345.1", "999.9", "999.90"], settings) == ["345.10", "fits", "999.9", None]


@pytest.mark.parametrize("kind", [pa.int64(), pa.uint64(), pa.decimal128(22, 0)])
def test_long_whole_numbers_keep_their_digits(tmp_path, kind):
    numbers = [7, 2**53, 2**53 + 1, 2**62 + 1]
    parquet(tmp_path, v=pa.array([Decimal(n) for n in numbers]).cast(kind))
    assert value_of(tmp_path, "v") == [*map(str, numbers)]


def test_typed_text_stays_text_and_serves_where_a_number_is_wanted(tmp_path):
    parquet(tmp_path, v=["1.10", "1.1", "2", None], many=["1", "2", "3", "4"])
    assert value_of(tmp_path, "v") == ["1.10", "1.1", "2", None]
    assert value_of(tmp_path, "v > 1.5") == [0, 0, 1, None]
    assert value_of(tmp_path, 'v == "1.1"') == [0, 1, 0, None]
    parquet(tmp_path, v=[str(n / 8) for n in range(300)])
    assert value_of(tmp_path, "v") == [n / 8 for n in range(300)]


@pytest.mark.parametrize(
    ("start", "end", "hours"),
    [
        ("2023-10-10 07:45:00", "2023-10-11T11:15:00.000", 27.5),
        ("13/10/2023 12:30 AM", "13/10/2023 12:45 pm", 12.25),
        ("2023-03-26T01:00+01:00", "2023-03-26T04:00+02:00", 2),
        ("2023-03-12 01:00 EST", "2023-03-12 09:00Z", 3),
        ("01JAN2020:23:00:00", "02JAN2020:01:00:00", 2),
    ],
)
def test_timestamps_in_text_keep_their_time(tmp_path, start, end, hours):
    (tmp_path / "t.csv").write_text(f"a,b\n{start},{end}\n")
    assert value_of(tmp_path, "(b - a) * 24") == pytest.approx([hours], abs=1e-12)


@pytest.mark.parametrize(("zone", "day"), [("Z", 6), ("UTC", 6), ("+05:30", 7), ("Europe/Berlin", 7)])
def test_stored_timestamps_keep_their_time_and_their_own_day(tmp_path, zone, day):
    start = datetime(2023, 3, 25, 23, 30, tzinfo=UTC)
    kind = pa.timestamp("ns", zone)
    parquet(tmp_path, a=pa.array([start]).cast(kind), b=pa.array([start + timedelta(hours=6)]).cast(kind))
    assert value_of(tmp_path, "b - a") == [0.25]
    assert value_of(tmp_path, "a <= '2023-03-25'") == [day == 6]


def test_durations_are_days_in_every_format(tmp_path):
    spans = [timedelta(hours=15), timedelta(hours=36)]
    parquet(tmp_path, v=pa.array(spans, pa.duration("s")))
    workbook(tmp_path, *spans)
    (tmp_path / "t.csv").write_text("v\n0 days 15:00:00\n36:00:00\nPT15H\nP1DT12H\n")
    assert value_of(tmp_path, "v") == [0.625, 1.5] * 4


def test_clocks_are_levels_that_serve_as_numbers(tmp_path):
    assert one_column(tmp_path, ["06:00", "18:00:00"]) == ["06:00", "18:00:00"]
    assert value_of(tmp_path, "v * 24") == [6, 18]


@pytest.mark.parametrize("zero", ["0000-00-00", "0000-00-00 00:00:00", "00.00.0000", "1899-12-30", "0001-01-01"])
def test_a_zero_date_is_missing(tmp_path, zero):
    assert one_column(tmp_path, ["1970-01-02", zero]) == [1, None]
    assert "read as missing" in render_inspection(inspect_folder(tmp_path))


@pytest.mark.parametrize("day", ["9999-12-31", "2999-01-01", "1900-01-01", "1753-01-01", "1970-01-01"])
@pytest.mark.parametrize("stored", [False, True])
def test_a_placeholder_date_must_be_settled(tmp_path, day, stored):
    days = ["2020-01-01", "2021-05-05", day, day, day]
    parquet(tmp_path, v=[*map(date.fromisoformat, days)]) if stored else one_column(tmp_path, days)
    refusal = refusal_of(tmp_path, "is.na(v)")
    assert refusal.reason is Code.PLACEHOLDER_DATE
    assert day in refusal.detail
    for key, expected in (("missing", 1), ("not_missing", 0)):
        (tmp_path / "dataset.yaml").write_text(f"columns: {{v: {{{key}: ['{day}']}}}}")
        assert value_of(tmp_path, "is.na(v)") == [0, 0, *[expected] * 3]


def test_an_open_end_may_be_compared_and_a_real_day_is_no_placeholder(tmp_path):
    one_column(tmp_path, ["2020-01-01", "9999-12-31"])
    assert value_of(tmp_path, "v > '2030-01-01'") == [0, 1]
    one_column(tmp_path, ["1950-03-04", "1990-03-04", *["1970-01-01"] * 3])
    assert value_of(tmp_path, "year(v)") == [1950, 1990, 1970, 1970, 1970]


def test_a_code_for_missing_in_a_date_cell(tmp_path):
    workbook(tmp_path, date(1970, 1, 3), 999, 9, 0, time(), shown="yyyy-mm-dd")
    (tmp_path / "dataset.yaml").write_text("columns: {v: {missing: [999, 9]}}")
    assert value_of(tmp_path, "v") == [2, None, None, None, None]


def test_a_labelled_column_answers_to_its_codes_and_its_labels(tmp_path):
    spss(tmp_path, [1.0, 8.0, 9.0], {1: "Given", 8: "Withdrawn", 9: "Withdrawn"})
    assert value_of(tmp_path, "v") == ["Given", "Withdrawn (8)", "Withdrawn (9)"]
    assert value_of(tmp_path, "v %in% c(8, 9)") == value_of(tmp_path, "v > 1") == [0, 1, 1]
    assert value_of(tmp_path, "v == 'Given'") == value_of(tmp_path, "v == 1") == [1, 0, 0]


def test_files_that_code_a_label_differently_give_no_numbers(tmp_path):
    spss(tmp_path, [1.0, 2.0], {1: "Low", 2: "High"})
    spss(tmp_path, [1.0, 0.0], {0: "Low", 1: "High"}, "u.sav")
    assert refusal_of(tmp_path, "v > 1").reason is Code.WRONG_KIND


def test_a_condition_ignores_case(tmp_path):
    one_column(tmp_path, ["yes", "no"])
    assert value_of(tmp_path, 'v != "Yes"') == [0, 1]


def test_a_transport_library_needs_the_name_of_its_data_set(tmp_path):
    path = tmp_path / "t.xpt"
    parts = []
    for name, values in (("DM", [1.0, 2.0]), ("VS", [3.0, 4.0, 5.0])):
        pyreadstat.write_xport(pd.DataFrame({"v": values}), str(path), table_name=name, file_format_version=5)
        parts.append(path.read_bytes())
    path.write_bytes(parts[0] + parts[1][240:])
    assert "DM, VS" in refusal_of(tmp_path, "v").detail
    for name, values in (("dm", [1, 2]), ("VS", [3, 4, 5])):
        (tmp_path / "dataset.yaml").write_text(f"sheet: {name}")
        assert value_of(tmp_path, "v") == values


def test_an_accent_in_a_transport_file(tmp_path):
    path = tmp_path / "t.xpt"
    pyreadstat.write_xport(pd.DataFrame({"v": ["Z?rich", "Genève"]}), str(path), column_labels=["?mol"])
    path.write_bytes(path.read_bytes().replace(b"?", b"\xfc"))
    assert value_of(tmp_path, "v") == ["Zürich", "Genève"]


def test_headers_that_differ_in_underscores_are_two_columns(tmp_path):
    (tmp_path / "t.csv").write_text("race___1,race____1\n1,0\n")
    assert read(tmp_path, "RACE___1", "race____1").to_numpy().tolist() == [[1, 0]]
    assert refusal_of(tmp_path, "race_1").reason is Code.UNKNOWN_COLUMN


def test_sas_kinds_of_missing(tmp_path):
    assert one_column(tmp_path, ["1.5", ".A", ".z", "._"]) == [1.5, None, None, None]


def test_dictionaries_of_views_and_dictionaries_that_outgrow_their_index(tmp_path):
    words = [[f"{letter}{n}" for n in range(100)] for letter in "ab"]
    for kind in (pa.string(), pa.string_view()):
        codes = pa.array(range(100), pa.int8())
        arrow(tmp_path, *(pa.DictionaryArray.from_arrays(codes, pa.array(some, kind)) for some in words))
        (tmp_path / "dataset.yaml").write_text("columns: {v: {levels: [a0]}}")
        assert value_of(tmp_path, "v") == words[0] + words[1]


def test_uuids_are_text(tmp_path):
    names = [uuid.UUID(int=n * 7**40) for n in (1, 2)]
    parquet(tmp_path, v=pa.array([name.bytes for name in names], pa.uuid()))
    assert value_of(tmp_path, "v") == [*map(str, names)]


@pytest.mark.parametrize("frequency", ["D", "h", "W", "W-MON", "W-SAT", "M", "Q", "Q-MAR", "Y", "Y-JUN"])
def test_a_period_is_its_start(tmp_path, frequency):
    periods = pd.PeriodIndex(["2021-05-17 13:00", "1961-02-03", None], freq=frequency)
    pd.DataFrame({"v": periods}).to_parquet(tmp_path / "t.parquet")
    starts = (periods.start_time[:2] - pd.Timestamp(0)) / pd.Timedelta(days=1)
    assert value_of(tmp_path, "v") == [*starts, None]


def test_a_new_export_beside_the_last_is_named_with_it(tmp_path):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"id": range(400), "x": rng.normal(size=400).round(2), "arm": rng.choice(["a", "b"], 400)})
    rows[:100].assign(exported="2024-01-31").to_csv(tmp_path / "january.csv", index=False)
    rows[200:].assign(exported="2024-01-31").to_csv(tmp_path / "others.csv", index=False)
    assert not inspect_folder(tmp_path)["warnings"]
    rows[5:120][::-1].assign(exported="2024-02-29", more=1).to_parquet(tmp_path / "new.parquet")
    (warning,) = inspect_folder(tmp_path)["warnings"]
    assert "new.parquet shares 95 rows with january.csv" in warning


def test_rows_that_are_alike_by_chance_are_no_repeated_export(tmp_path):
    rows = pd.DataFrame(np.random.default_rng(0).integers(0, 2, (400, 3)), columns=list("abc"))
    rows[:200].to_csv(tmp_path / "one.csv", index=False)
    rows[200:].to_csv(tmp_path / "two.csv", index=False)
    assert not inspect_folder(tmp_path)["warnings"]
    rows.to_csv(tmp_path / "two.csv", index=False)
    assert "shares 200 rows" in inspect_folder(tmp_path)["warnings"][0]


def test_inspect_names_settings_that_match_nothing(tmp_path):
    settings = "columns: {v: {codes: {1: m, 2: f, F: f}}, weight: {from: wieght}, age: {kind: number}}"
    one_column(tmp_path, ["1", "2"], settings)
    text = render_inspection(inspect_folder(tmp_path))
    assert all(words in text for words in ("no cell has 'F'", "`from: wieght`", "`age` under `columns`"))
    assert "'1'" not in text
