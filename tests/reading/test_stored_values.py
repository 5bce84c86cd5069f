"""A number, a date, a code for missing and an order of levels mean the same in every format."""

from datetime import date, datetime
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pyreadstat
import pytest

from smr_client.cache.fingerprints import fingerprints
from smr_client.operator_tools.inspection import inspect_folder, render_inspection
from smr_client.reading.dataset_file import DatasetSettings
from smr_client.reading.files import read_file
from smr_client.reading.folder import DataFile
from smr_client.reading.precision import as_doubles, untruncated
from smr_common.refusals import Code, Refusal
from tables import one_column, read, snapshot_of


def days(*dates):
    return [day and (datetime.fromisoformat(day) - datetime(1970, 1, 1)).total_seconds() / 86_400 for day in dates]


def values_of(folder, settings="", name="v"):
    (folder / "dataset.yaml").write_text(settings)
    return [None if pd.isna(value) else value for value in read(folder, name)[name]]


def order_of(folder):
    return snapshot_of(folder).catalogue.column("v").order


@pytest.mark.parametrize(
    "array",
    [
        *(pa.array([0.35, -7.1, None]).cast(kind, safe=False) for kind in (pa.float16(), pa.float32())),
        *(
            pa.array([Decimal("0.35"), Decimal("-7.1"), None], kind)
            for kind in (pa.decimal32(5, 2), pa.decimal128(10, 2), pa.decimal128(38, 18), pa.decimal256(60, 30))
        ),
    ],
    ids=lambda array: str(array.type),
)
def test_a_number_is_the_same_in_every_width(tmp_path, array):
    pyarrow.feather.write_feather(pa.table({"v": array}), tmp_path / "t.arrow")
    assert values_of(tmp_path) == [0.35, -7.1, None]
    assert values_of(tmp_path, "missing: -7.1") == [0.35, None, None]


def test_any_single_or_decimal_reads_as_its_text_does():
    rng = np.random.default_rng(5)
    singles = (rng.normal(size=20_000) * 10.0 ** rng.integers(-20, 6, 20_000)).astype(np.float32)
    assert as_doubles(pa.array(singles)).tolist() == [float(str(value)) for value in singles]
    decimals = [Decimal(int(number)).scaleb(-4) for number in rng.integers(-(10**12), 10**12, 5_000)]
    assert as_doubles(pa.array(decimals, pa.decimal128(18, 4))).tolist() == list(map(float, decimals))


@pytest.mark.parametrize("width", [4, 5, 7])
def test_a_number_that_sas_cut_short_gets_its_digits_back(width):
    typed = np.random.default_rng(width).uniform(-99, 99, 500).round(2)
    cut = (typed.view(np.uint64) & ~np.uint64(2 ** (64 - 8 * width) - 1)).view(np.float64)
    assert untruncated(cut, width, hexadecimal=False).tolist() == typed.tolist()


def test_rows_keep_the_fingerprints_that_released_ledgers_hold(tmp_path):
    columns = {"single": pa.array([0.35, None], pa.float32()), "double": [0.35, 2.0], "word": ["a", "b"]}
    pq.write_table(pa.table(columns | {"day": [date(2024, 1, 2), None]}), tmp_path / "t.parquet")
    report, (batch,) = read_file(DataFile.at(tmp_path / "t.parquet", "t", DatasetSettings()), lambda batch: batch)
    assert fingerprints(batch, report.columns).tolist() == [6101119005880086316, 2213587707558929944]


@pytest.mark.parametrize(
    ("values", "settings", "expected"),
    [
        (["1,5", "999,9", "999,90"], 'missing: ["999,9"]', [1.5, None, None]),
        (["1,5", "999,9", "9999", "-"], "missing: [999.9]", [1.5, None, 9999, None]),
        (["1,5", "999,9", "9999"], 'missing: [999.9]\ndecimal: ","', [1.5, None, 9999]),
        (["1,5", "9,999", "9999"], 'missing: ["9,999"]', [1.5, None, 9999]),
        (["1.5", "9,999", "9999.0"], "missing: [9999]", [1.5, None, None]),
        (["$1.50", "-$99.00"], "missing: [-99]", [1.5, None]),
        (["13/01/2024", "01/01/1900"], "missing: [1900-01-01]", days("2024-01-13", None)),
        (["2024-01-13", "9999-12-31 23:59:59"], "missing: [31.12.9999]", days("2024-01-13", None)),
        (["1.5", "#DIV/0!", "#VALUE!"], "", [1.5, None, None]),
        (["10%", "7.1 %", "-0.35%", "0"], "", [0.1, 0.071, -0.0035, 0]),
        (["12,5%", "100%", "999"], "missing: [999]", [0.125, 1, None]),
        (["$1,234", "$5", "-$7", "$-8", "($9)", "US$ 2", "3"], "", [1234, 5, -7, -8, -9, 2, 3]),
        (["1.234,50 \u20ac", "-5,25\u00a0\u20ac", "EUR 7", "1 000 EUR"], "", [1234.5, -5.25, 7, 1000]),
        (["CHF 1'234.50", "CHF 3.00"], "", [1234.5, 3]),
        (["EUR5", "$", "$$", "$10-$20"], "", ["EUR5", "$", "$$", "$10-$20"]),
        (["5%", "10%", "placebo"] * 3, "", ["5%", "10%", "placebo"] * 3),
        (
            ["45292", "45292,75", "2024-01-02", "20240103"],
            "columns: {v: {kind: date}}",
            days("2024-01-01", "2024-01-01 18:00", "2024-01-02", "2024-01-03"),
        ),
        (["0", "23376"], "columns: {v: {origin: 1960-01-01}}", days("1960-01-01", "2024-01-01")),
        (
            ["01/02/24 10:30", "2024-03-01"],
            "columns: {v: {date_format: '%d/%m/%y'}}",
            days("2024-02-01 10:30", "2024-03-01"),
        ),
    ],
)
def test_text_is_read_by_its_value(tmp_path, values, settings, expected):
    assert one_column(tmp_path, values, settings, ";" if "$" not in values[0] else ",") == expected
    assert inspect_folder(tmp_path)["files"][0]["columns"][1]["missing"] == expected.count(None)


@pytest.mark.parametrize(
    ("values", "settings", "reason", "words"),
    [
        (["10%", "12.5"], "", Code.AMBIGUOUS_NUMBER, "line 3"),
        (["$1.50", "\u20ac2.50"], "", Code.AMBIGUOUS_NUMBER, "another unit"),
        (["2020", "2021"], "columns: {v: {kind: date}}", Code.STRAY_TEXT, "`date_format`"),
        (["01/02/24", "03/04/24"], "date_order: dmy", Code.STRAY_TEXT, "`date_format`"),
        (["01-Feb-24", "03-Apr-24"], "", Code.AMBIGUOUS_DATE, "`date_format`"),
    ],
)
def test_a_value_that_could_mean_two_things_is_refused(tmp_path, values, settings, reason, words):
    with pytest.raises(Refusal) as caught:
        one_column(tmp_path, values, settings)
    assert caught.value.reason is reason
    assert words in caught.value.detail


def test_files_in_different_currencies_are_not_pooled(tmp_path):
    (tmp_path / "a.csv").write_text("n,v\n1,$1.50\n")
    (tmp_path / "b.csv").write_text("n,v\n1,\u00a31.50\n")
    with pytest.raises(Refusal, match="mixed-kinds"):
        read(tmp_path, "v")


@pytest.mark.parametrize(("epoch", "serial"), [(datetime(1899, 12, 30), 45292), (datetime(1904, 1, 1), 43830)])
def test_serial_dates_count_from_the_workbooks_own_origin(tmp_path, epoch, serial):
    book = openpyxl.Workbook()
    book.epoch = epoch
    for row in (["n", "v"], [1, serial], [2, datetime(2024, 1, 2)], [3, 0]):
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    assert values_of(tmp_path, "columns: {v: {kind: date, missing: 0}}") == days("2024-01-01", "2024-01-02", None)


def test_far_dates_in_int96(tmp_path):
    dates = ["9999-12-31", "1600-02-29", "1900-01-01", "1969-12-31"]
    table = pa.table({"v": pa.array([datetime.fromisoformat(f"{day} 23:59:59.999999") for day in dates])})
    pq.write_table(table, tmp_path / "t.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    assert pd.Series(values_of(tmp_path, "missing: [1900-01-01]")).floordiv(1).dropna().tolist() == days(
        *dates[:2], dates[3]
    )


SPSS_2024 = (date(2024, 4, 1) - date(1582, 10, 14)).days * 86_400
SAS_2024 = (date(2024, 4, 1) - date(1960, 1, 1)).days
STATA = {
    "%tdDD/NN/CCYY": SAS_2024,
    "%-td": SAS_2024,
    "%dD_m_Y": SAS_2024,
    "%tm": 771,
    "%tq": 257,
    "%tcCCYY": SAS_2024 * 864e5,
}
SAS = ("MONYY7.", "WORDDATE18.", "YYQ6.", "MMDDYYS10.", "WEEKDATE29.", "E8601DA10.")


@pytest.mark.parametrize(
    ("suffix", "writer", "formats"),
    [
        ("dta", "write_dta", STATA),
        ("sav", "write_sav", dict.fromkeys(("MOYR8", "QYR8", "WKYR10", "EDATE10", "DATETIME20"), SPSS_2024)),
        ("xpt", "write_xport", dict.fromkeys(SAS, SAS_2024) | {"DTDATE9.": SAS_2024 * 86_400}),
    ],
)
def test_a_display_format_makes_a_number_a_date(tmp_path, suffix, writer, formats):
    frame = pd.DataFrame({f"c{n}": [float(value), np.nan] for n, value in enumerate(formats.values())})
    shown = dict(zip(frame, formats, strict=True))
    getattr(pyreadstat, writer)(frame, str(tmp_path / f"t.{suffix}"), variable_format=shown)
    for name, form in shown.items():
        assert values_of(tmp_path, name=name) == days("2024-04-01", None), form


def test_a_date_beyond_the_year_9999_does_not_stop_an_spss_file(tmp_path):
    frame = pd.DataFrame({"v": [SPSS_2024, SPSS_2024 + 86_400.0 * 4_000_000, 1e300]})
    pyreadstat.write_sav(frame, str(tmp_path / "t.sav"), variable_format={"v": "DATE11"})
    assert values_of(tmp_path)[:2] == [days("2024-04-01")[0] + later for later in (0, 4_000_000)]


def labelled(folder, name, codes, labels):
    writer = pyreadstat.write_sav if name.endswith("sav") else pyreadstat.write_dta
    writer(pd.DataFrame({"v": codes}), str(folder / name), variable_value_labels={"v": labels})


@pytest.mark.parametrize("name", ["t.sav", "t.dta"])
@pytest.mark.parametrize(
    ("labels", "settings"),
    [({9: "refused"}, "missing: [9]"), ({9: "refused"}, "missing: [refused]"), ({}, "columns: {v: {missing: 9}}")],
)
def test_a_labelled_code_can_be_missing_and_the_rest_keep_their_order(tmp_path, name, labels, settings):
    labelled(tmp_path, name, [1, 9, 0], {1: "case", 0: "control"} | labels)
    assert values_of(tmp_path, settings) == ["case", None, "control"]
    assert order_of(tmp_path) == ("control", "case")
    assert "control, case (declared order)" in render_inspection(inspect_folder(tmp_path))


def test_the_order_follows_the_operators_codes(tmp_path):
    labelled(tmp_path, "t.dta", [1, 0], {0: "Kontrolle", 1: "Fall"})
    for codes in ("{0: control, 1: case}", "{Kontrolle: control, Fall: case}"):
        assert values_of(tmp_path, f"columns: {{v: {{codes: {codes}}}}}") == ["case", "control"]
        assert order_of(tmp_path) == ("control", "case")


GRADES = ["mid", "high", "low"] * 4
DECLARED = ("low", "mid", "high")


@pytest.mark.parametrize("suffix", ["parquet", "feather"])
@pytest.mark.parametrize(
    ("table", "order"),
    [
        (pa.Table.from_pandas(pd.DataFrame({"v": pd.Categorical(GRADES, DECLARED)})), DECLARED),
        (pa.table({"v": pa.DictionaryArray.from_arrays([1, 2, 0], DECLARED, ordered=True)}), DECLARED),
        (pa.table({"v": pa.array(GRADES).dictionary_encode()}), ()),
        (pa.table({"v": GRADES}), ()),
    ],
    ids=["pandas", "ordered", "encoding", "text"],
)
def test_a_categorical_declares_an_order_and_an_encoding_does_not(tmp_path, suffix, table, order):
    if suffix == "parquet":
        pq.write_table(table, tmp_path / "t.parquet", row_group_size=2)
    else:
        pyarrow.feather.write_feather(table, tmp_path / "t.feather", chunksize=2)
    assert order_of(tmp_path) == order


def test_an_order_that_parquet_did_not_keep_is_not_made_up(tmp_path):
    pd.DataFrame({"v": pd.Categorical(GRADES, DECLARED)}).to_parquet(tmp_path / "t.parquet", use_dictionary=False)
    assert order_of(tmp_path) == ()
    assert "without its order" in inspect_folder(tmp_path)["files"][0]["warnings"][0]


def test_the_orders_of_a_sites_files_are_joined_unless_they_disagree(tmp_path):
    labelled(tmp_path, "a.dta", [1, 2], {1: "low", 2: "mid"})
    labelled(tmp_path, "b.sav", [1, 2], {1: "mid", 2: "high"})
    (tmp_path / "c.csv").write_text("v\nhigh\nlow\n")
    assert order_of(tmp_path) == DECLARED
    labelled(tmp_path, "d.dta", [1, 2], {1: "mid", 2: "low"})
    with pytest.raises(Refusal) as caught:
        order_of(tmp_path)
    assert caught.value.reason is Code.AMBIGUOUS_LEVELS
    assert "d.dta puts 'mid' before 'low'" in caught.value.detail
    (tmp_path / "dataset.yaml").write_text("columns: {v: {levels: [high, mid, low]}}")
    assert order_of(tmp_path) == DECLARED[::-1]


@pytest.mark.parametrize(
    ("marker", "name"),
    [
        (".hoodie/hoodie.properties", "Hudi"),
        ("metadata/v2.metadata.json", "Iceberg"),
        ("metadata/00001-6a3f-11ee.metadata.json", "Iceberg"),
        ("_delta_log/0.json", "Delta"),
    ],
)
def test_a_table_that_keeps_old_rows_is_refused_by_name_whatever_is_ignored(tmp_path, marker, name):
    for path in (marker, "data/old.parquet"):
        (tmp_path / "lake" / path).parent.mkdir(parents=True)
        pq.write_table(pa.table({"v": [1]}), tmp_path / "lake" / path)
    (tmp_path / "dataset.yaml").write_text("ignore: ['*metadata*', '*_delta_log']")
    for folder in (tmp_path, tmp_path / "lake", tmp_path / "lake" / "data"):
        with pytest.raises(Refusal) as caught:
            read(folder, "v")
        assert name in caught.value.detail
    (tmp_path / "snapshot.csv").write_text("v\n2\n")
    assert values_of(tmp_path, "ignore: lake") == [2]


def test_two_versions_of_a_hudi_file_are_refused_without_its_hidden_folder(tmp_path):
    for instant in ("20240101000000000", "20240202000000000"):
        pq.write_table(pa.table({"v": [1]}), tmp_path / f"9f1c-0_0-21-22_{instant}.parquet")
    with pytest.raises(Refusal) as caught:
        read(tmp_path, "v")
    assert "Hudi" in caught.value.detail
