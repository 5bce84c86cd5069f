"""In every format, adding any one row changes no other row's values, no kind and no refusal of a job with noise."""

import csv
import gzip
import html
import tempfile
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smr_client.cache.cell_pieces import cell_pieces
from smr_client.cache.store import Cache
from smr_client.executors import LocalThreads
from smr_client.operator_tools.inspection import differences_with_noise
from smr_common.formula.columns import ColumnKind
from smr_common.formula.expressions import parse_expression
from smr_common.formula.values import Factor
from smr_common.refusals import Code, Refusal

TEXTS = [
    *("1", "042", "V70", "1.5", "1,5", "1.234", "1,234", "345.10", "345.1", "1E51", "CHF 2", "9007199254740993", "12%"),
    *("2020-02-03", "2020-02-03 10:00+01:00", "03/04/2020", "30/04/2020", "04/30/2020", "9999-12-31", "0000-00-00"),
    *("Total", "Note: see above", "a", "b", "TRUE", "no", "", "NA", "?", ".A", "-", "26:00:00", "10:30", "Zürich"),
    *('5"', "x;y|z", "p\tq", "two\nlines,and\nmore,still", "# remark", "(3 rows)", "99"),
]
TEXT = st.sampled_from(TEXTS)
BYTES = st.one_of(TEXT.map(str.encode), st.sampled_from([b"Z\xfcrich", b"\x81\xff", b"\0\0\0\0\0\0\0\0"]))
NUMBER = st.sampled_from([1.0, 2.0, 3.0, 9.0, 99.0, 1.234, -5.0, 1e9, None])
CELL = st.one_of(
    TEXT, NUMBER, st.sampled_from([True, date(2020, 1, 2), datetime(2020, 1, 2, 3), time(), timedelta(hours=30)])
)
PINNED = "missing: [99]\ncolumns: {a: {kind: text, case: keep}, b: {kind: number, decimal: '.'}}"


def delimited(separator, encoding="utf-8", name="t.csv"):
    def write(folder, rows):
        opener = gzip.open if name.endswith(".gz") else open
        with opener(folder / name, "wt", encoding=encoding, newline="") as file:
            csv.writer(file, delimiter=separator).writerows([("a", "b"), *rows])

    return write


def raw_lines(folder, rows):
    """Nothing is quoted, so a row may be ragged."""
    lines = (b",".join(row).replace(b"\n", b" ") for row in rows)
    (folder / "t.csv").write_bytes(b"\n".join([b"a,b", *lines]))


def workbook(folder, rows):
    book = openpyxl.Workbook()
    for row in [("a", "b"), *rows]:
        book.active.append(row)
    book.save(folder / "t.xlsx")


def web_page(folder, rows):
    cells = ("".join(f"<td>{html.escape(cell)}</td>" for cell in row) for row in [("a", "b"), *rows])
    (folder / "t.xls").write_text("<table><tr>" + "</tr><tr>".join(cells) + "</tr></table>")


def columnar(one, other, save=pq.write_table, name="t.parquet"):
    def write(folder, rows):
        arrays = [pa.array([row[at] for row in rows], kind) for at, kind in enumerate((one, other))]
        save(pa.table(arrays, names=["a", "b"]), folder / name)

    return write


def statistics(suffix, writer, **options):
    def write(folder, rows):
        frame = pd.DataFrame({"a": [row[0] for row in rows], "b": [row[1] for row in rows]})
        path = folder / f"t.{suffix}"
        getattr(pyreadstat, writer)(frame.astype({"a": object, "b": float}), str(path), **options)
        path.write_bytes(path.read_bytes().replace(b"Z?rich", b"Z\xfcrich"))

    return write


LABELS = {"variable_value_labels": {"b": {1: "Yes", 2: "No", 3: "No"}}}
STORED = st.tuples(st.sampled_from([*TEXTS, "Z?rich"]), NUMBER)
LONG = st.sampled_from([1, 99, 10**15, 2**53 - 1, 2**53 + 1, -(2**62), None])
MOMENT = st.sampled_from([datetime(2020, 1, 2, 3), datetime(9999, 12, 31), datetime(1, 1, 1), None])
FORMATS = {
    "comma": (delimited(","), st.tuples(TEXT, TEXT)),
    "semicolon": (delimited(";", "cp1252"), st.tuples(TEXT, TEXT)),
    "tab": (delimited("\t", "utf-16"), st.tuples(TEXT, TEXT)),
    "space": (delimited(" ", name="t.txt.gz"), st.tuples(TEXT, TEXT)),
    "text as xls": (delimited("\t", name="t.xls"), st.tuples(TEXT, TEXT)),
    "ragged bytes": (raw_lines, st.lists(BYTES, max_size=4)),
    "xlsx": (workbook, st.lists(CELL, min_size=2, max_size=3)),
    "html": (web_page, st.tuples(TEXT, TEXT)),
    "parquet": (columnar(pa.binary(), pa.int64()), st.tuples(BYTES, LONG)),
    "decimals": (columnar(pa.string(), pa.decimal128(20, 0)), st.tuples(TEXT, LONG.map(lambda n: n and Decimal(n)))),
    "arrow": (
        columnar(pa.timestamp("us", "Europe/Paris"), pa.float32(), pyarrow.feather.write_feather, "t.arrow"),
        st.tuples(MOMENT, NUMBER),
    ),
    "spss": (statistics("sav", "write_sav", **LABELS), STORED),
    "stata": (statistics("dta", "write_dta", **LABELS), STORED),
    "sas": (statistics("xpt", "write_xport", variable_format={"b": "TIME8."}), STORED),
}


def listed(values):
    if isinstance(values, Factor):
        return [None if code < 0 else values.labels[code] for code in values.codes]
    return [None if np.isnan(value) else value for value in values.data.tolist()]


def cells_of(folder, kinds, *uses):
    snapshot = Cache(folder / ".cache", 10**10, LocalThreads()).snapshot(folder, cell_by_cell=True)
    pieces = [piece.load() for piece in cell_pieces(snapshot, kinds, [*map(parse_expression, uses)])]
    assert all(piece.values[name].kind is kind for piece in pieces for name, kind in kinds.items())
    return {name: [value for piece in pieces for value in listed(piece.values[name])] for name in kinds}


def as_read(write, rows, dataset):
    """Return each row as text, as numbers and as dates."""
    with tempfile.TemporaryDirectory() as name:
        write(folder := Path(name), rows)
        (folder / "dataset.yaml").write_text(dataset)
        readings = [
            cells_of(folder, dict.fromkeys("ab", kind))
            for kind in (ColumnKind.TEXT, ColumnKind.NUMBER, ColumnKind.DATE)
        ]
    return list(zip(*(column for reading in readings for column in reading.values()), strict=True))


@pytest.mark.parametrize("form", FORMATS)
@settings(max_examples=25)
@given(data=st.data(), dataset=st.sampled_from(["version: 1", PINNED]))
def test_an_added_row_changes_no_other(form, data, dataset):
    write, row = FORMATS[form]
    rows = data.draw(st.lists(row, min_size=form in ("spss", "stata", "sas"), max_size=6))
    at = data.draw(st.integers(0, len(rows)))
    before, after = (as_read(write, each, dataset) for each in (rows, [*rows[:at], data.draw(row), *rows[at:]]))
    assert after == before or any(after[:at] + after[at + 1 :] == before for at in range(len(after)))


def test_an_unlabelled_code_leaves_the_labels(tmp_path):
    FORMATS["spss"][0](tmp_path, [("x", 1), ("x", 3), ("x", 7)])
    assert cells_of(tmp_path, {"b": ColumnKind.TEXT}) == {"b": ["Yes", "No (3)", "7"]}


def test_a_yes_is_one_unless_the_job_asks_for_a_code(tmp_path):
    statistics("sav", "write_sav", variable_value_labels={"b": {1: "Yes", 2: "No"}})(tmp_path, [("x", 1), ("x", 2)])
    assert cells_of(tmp_path, {"b": ColumnKind.NUMBER}, "b") == {"b": [1, 0]}
    assert cells_of(tmp_path, {"b": ColumnKind.NUMBER}, "b == 2") == {"b": [1, 2]}


def test_a_latin_value_leaves_the_others(tmp_path):
    FORMATS["parquet"][0](tmp_path, [("Genève".encode(), 1), (b"Z\xfcrich", 2)])
    assert cells_of(tmp_path, {"a": ColumnKind.TEXT}) == {"a": ["Genève", "Zürich"]}


@pytest.mark.parametrize("more", [[], [("V70", "1")]])
def test_a_code_keeps_its_zero(tmp_path, more):
    FORMATS["comma"][0](tmp_path, [("042", "1"), *more])
    assert cells_of(tmp_path, {"a": ColumnKind.TEXT})["a"][0] == "042"


def test_a_placeholder_is_missing_unless_it_is_only_compared(tmp_path):
    FORMATS["comma"][0](tmp_path, [("9999-12-31", "1"), ("1900-01-01", "1"), ("1970-01-02 12:00", "1")])
    assert cells_of(tmp_path, {"a": ColumnKind.DATE}, "year(a)") == {"a": [None, None, 1.5]}
    assert cells_of(tmp_path, {"a": ColumnKind.DATE}, "a > '2020-01-01'") == {"a": [2_932_896, None, 1.5]}


@pytest.mark.parametrize(
    "content",
    [
        '"a" "b"\n"1" 5 6\n"2" 7 8\n',
        "sep=;\nPatients;;;\n\na;b\n5;6\na;b\n7;8;\n",
        "+---+---+\n| a | b |\n+---+---+\n| 5 | 6 |\n| 7 | 8 |\n+---+---+\n2 rows in set\n",
        '\ufeffa,b,c\r5,6,"x\r1,2,3"\r7,8\r',
    ],
)
def test_layouts_that_the_header_shows(tmp_path, content):
    (tmp_path / "t.txt").write_text(content, newline="")
    assert cells_of(tmp_path, dict.fromkeys("ab", ColumnKind.NUMBER)) == {"a": [5, 7], "b": [6, 8]}


def test_an_unclosed_quote_spoils_only_its_row(tmp_path):
    (tmp_path / "t.csv").write_text('a,b\n1,"x\n2,y\n3,"z"\n')
    assert cells_of(tmp_path, {"a": ColumnKind.NUMBER}) == {"a": [None, 2, 3]}


def test_values_never_pass_for_a_header_and_the_operator_hears_of_a_title(tmp_path):
    (tmp_path / "t.csv").write_text("Export of 2024\n\na,b\n" + "1,2\n3,4\n" * 5)
    with pytest.raises(Refusal) as refused:
        cells_of(tmp_path, {"a": ColumnKind.NUMBER})
    assert refused.value.reason is Code.NO_HEADER
    assert "header_row" in next(differences_with_noise(tmp_path))
    (tmp_path / "dataset.yaml").write_text("header_row: 3")
    assert cells_of(tmp_path, {"a": ColumnKind.NUMBER}) == {"a": [1, 3] * 5}
    assert not list(differences_with_noise(tmp_path))
