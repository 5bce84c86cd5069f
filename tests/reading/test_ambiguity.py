"""What a file leaves open is reported with its place, and dataset.yaml settles it."""

import gzip

import numpy as np
import pandas as pd
import pytest

from played import SiteUnderTest
from smr_common.formula.columns import ColumnKind
from smr_common.refusals import Code, Refusal
from support import column, fit_in_process, patients, write_site
from tables import one_column, read, snapshot_of

NUMBERS = [str(number) for number in range(20, 50)]
JANUARY_2, FEBRUARY_1 = 19_724, 19_754  # Of 2024, in days since 1970.


@pytest.mark.parametrize(
    ("values", "separator", "reason", "line", "settings", "settled"),
    [
        (["17", "1,234"], ",", Code.AMBIGUOUS_NUMBER, 3, 'decimal: "."', [17, 1234]),
        (["17", "1,234"], ";", Code.AMBIGUOUS_NUMBER, 3, 'columns: {v: {decimal: ","}}', [17, 1.234]),
        (["1.234", "17"], ";", Code.AMBIGUOUS_NUMBER, 2, 'files: {"t.*": {decimal: ","}}', [1234, 17]),
        (["987", "1.234"], "\t", Code.AMBIGUOUS_NUMBER, 3, 'decimal: ","', [987, 1234]),
        (["1.5", "2.5", "2,5"], ";", Code.AMBIGUOUS_NUMBER, 4, 'columns: {v: {codes: {"2,5": 2.5}}}', [1.5, 2.5, 2.5]),
        (["01/02/2024"] * 2, ",", Code.AMBIGUOUS_DATE, 2, "date_order: dmy", [FEBRUARY_1] * 2),
        (["01/02/2024"] * 2, ",", Code.AMBIGUOUS_DATE, 2, "date_order: mdy", [JANUARY_2] * 2),
        (["01/02/24"] * 2, ",", Code.AMBIGUOUS_DATE, 2, "columns: {v: {date_format: '%d/%m/%y'}}", [FEBRUARY_1] * 2),
        (["Male", "male"], ",", Code.AMBIGUOUS_LEVELS, 3, "columns: {v: {case: lower}}", ["male"] * 2),
        (["Male", "male"], ",", Code.AMBIGUOUS_LEVELS, 3, "columns: {v: {case: keep}}", ["Male", "male"]),
        (["07", "7"], ",", Code.AMBIGUOUS_LEVELS, 3, "columns: {v: {kind: number}}", [7, 7]),
        (["1", "2", "unknown", "1"], ",", Code.STRAY_TEXT, 4, "missing: [unknown]", [1, 2, None, 1]),
        (
            ["0", "1"] + ["not done"] * 4,
            ",",
            Code.STRAY_TEXT,
            4,
            "columns: {v: {kind: text}}",
            ["0", "1"] + ["not done"] * 4,
        ),
        (
            ["<5"] * 3 + NUMBERS,
            ",",
            Code.STRAY_TEXT,
            2,
            "columns: {v: {codes: {<5: 2.5}}}",
            [2.5] * 3 + list(range(20, 50)),
        ),
        (
            ["2024-01-02"] * 2 + ["soon"],
            ",",
            Code.STRAY_TEXT,
            4,
            "columns: {v: {missing: soon}}",
            [JANUARY_2] * 2 + [None],
        ),
    ],
)
def test_an_open_case_is_reported_with_its_line_and_then_settled(
    tmp_path, values, separator, reason, line, settings, settled
):
    with pytest.raises(Refusal) as caught:
        one_column(tmp_path, values, separator=separator)
    assert (caught.value.reason, caught.value.column) == (reason, "v")
    assert f"t.csv, line {line}, column `v`" in caught.value.detail
    assert len(read(tmp_path, "n")) == len(values)  # The other columns stay usable.
    assert one_column(tmp_path, values, settings, separator) == settled


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (["1,234", "1,234,567"], [1234, 1234567]),
        (["1,234", "0,5"], [1.234, 0.5]),
        (["1.234", "17"], [1.234, 17]),
        (["+1", "1e3", " 2 ", "-.5"], [1, 1000, 2, -0.5]),
        (["01/02/2024", "13/01/2024"], [FEBRUARY_1, JANUARY_2 + 11]),
        (["0", "1", "2+", "2+", "2+", "1.0"], ["0", "1", "2+", "2+", "2+", "1"]),
        (["None", "Mild", " Mild\u00a0", "NA"], ["None", "Mild", "Mild", None]),
        (["+", "-"], ["+", "-"]),
        (["F", "F"], ["F", "F"]),
        (["12345678901234567891", "12345678901234567892"], ["12345678901234567891", "12345678901234567892"]),
        (["5' 10\"", "6' 1\"", "tall"], ["5' 10\"", "6' 1\"", "tall"]),
    ],
)
def test_what_the_column_itself_settles(tmp_path, values, expected):
    assert one_column(tmp_path, values) == expected


def test_another_column_of_the_file_can_settle_it(tmp_path):
    (tmp_path / "t.csv").write_text("a;b;c;d\n1,234;0,5;01/02/2024;25/12/2023\n2,000;1,25;01/02/2024;26/12/2023\n")
    assert read(tmp_path, "a", "c").to_numpy().tolist() == [[1.234, FEBRUARY_1], [2, FEBRUARY_1]]


GOOD = "".join(f"{n},{n}.5,w{n % 3}\n" for n in range(30))


@pytest.mark.parametrize(
    ("name", "content", "reason", "words"),
    [
        ("t.csv", f"a,b,c\n{GOOD}\n1,2,5,w\n{GOOD}", Code.RAGGED_ROW, "line 33: 4 fields"),
        ("t.csv", f"a,b,c\n{GOOD}1,2\n", Code.RAGGED_ROW, "line 32: 2 fields"),
        ("t.csv", f'a,b,c\n{GOOD}1,2,"w\n{GOOD}', Code.RAGGED_ROW, "line 32: an unclosed quote"),
        ("t.csv", f"a,a,c\n{GOOD}", Code.DUPLICATE_HEADER, "twice"),
        ("t.csv", GOOD, Code.NO_HEADER, "looks like data"),
        ("t.csv", "a,b,c\n1,2,Москва\n".encode("cp1251"), Code.AMBIGUOUS_ENCODING, "Set `encoding`"),
        ("t.csv", "a,b,c\n1,2,Zürich\n".encode("mac-roman"), Code.AMBIGUOUS_ENCODING, "Set `encoding`"),
        ("t.csv", "a,b,c\n1,2,Zürich\n".encode("gbk"), Code.AMBIGUOUS_ENCODING, "Set `encoding`"),
        ("t.csv", b"PK\3\4\0\0\0\0junk" * 9, Code.UNREADABLE_FILE, "t.csv"),
        ("t.csv.gz", gzip.compress(f"a,b,c\n{GOOD}".encode())[:-30], Code.UNREADABLE_FILE, "t.csv.gz"),
        *(
            (f"t.{suffix}", b"junk" * 99, Code.UNREADABLE_FILE, f"t.{suffix}")
            for suffix in ("parquet", "feather", "xlsx", "sav", "zip")
        ),
        ("dataset.yaml", "colums: {}", Code.BAD_DATASET_FILE, "did you mean `columns`"),
        ("README.md", "", Code.NO_DATA, "--data"),
    ],
    ids=lambda value: value if isinstance(value, Code) else "",
)
def test_a_faulty_file_is_refused_with_its_place(tmp_path, name, content, reason, words):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(Refusal) as caught:
        read(tmp_path, "a")
    assert caught.value.reason is reason
    assert words in caught.value.detail


def test_files_that_disagree_about_a_column_are_reported(tmp_path):
    (tmp_path / "a.csv").write_text("sex,Alter,extra\n1,30,4\n2,-99,5\n")
    (tmp_path / "b.csv").write_text("sex,age\nmale,50\nfemale,60\n")
    for name, reason in (("sex", "mixed-kinds"), ("age", "partial-column"), ("extra", "partial-column")):
        with pytest.raises(Refusal, match=reason):
            read(tmp_path, name)
    assert snapshot_of(tmp_path).catalogue.kind("sex") is ColumnKind.UNUSABLE
    settings = "columns:\n  sex: {codes: {1: male, 2: female}}\n"
    settings += "  age: {from: Alter, missing: [-99]}\n  extra: {optional: yes}\n"
    (tmp_path / "dataset.yaml").write_text(settings)
    expected = [["male", 30, 4], ["female", 0, 5], ["male", 50, 0], ["female", 60, 0]]
    assert read(tmp_path, "sex", "age", "extra").fillna(0).to_numpy().tolist() == expected


def test_one_level_however_it_is_stored(tmp_path):
    frame = patients(600, 1).assign(stage=lambda f: 1 + f.index % 3)
    site = SiteUnderTest(tmp_path, frame[:200])
    write_site(site.data, frame[200:400].astype({"stage": float}), "floats.csv")
    frame[400:].astype({"stage": str}).to_parquet(site.data / "text.parquet")
    assert site.describe("score ~ factor(stage)").variables[0].levels == ("1", "2", "3")
    mixed = [frame[:300], frame[300:].astype({"stage": str})]
    assert column(fit_in_process(mixed, "score ~ factor(stage)"), "estimate") == pytest.approx(
        column(fit_in_process([frame], "score ~ factor(stage)"), "estimate")
    )


def test_a_file_that_lost_its_leading_zeros_does_not_make_new_levels(tmp_path):
    site = SiteUnderTest(tmp_path, patients(100, 1).assign(ward=["07", "12"] * 50))
    write_site(site.data, patients(100, 2).assign(ward=["12", "13"] * 50), "more.csv")
    assert site.describe("score ~ ward").variables[0].levels == ("07", "12", "13")
    write_site(site.data, patients(100, 3).assign(ward=[7, 12] * 50), "resaved.csv")
    assert site.describe("score ~ ward").reason is Code.AMBIGUOUS_LEVELS


def test_an_empty_column_is_named(tmp_path):
    refusal = SiteUnderTest(tmp_path, patients(100, 1).assign(dose=None)).describe("score ~ age + dose")
    assert (refusal.reason, refusal.column) == (Code.MIN_BLOCK_ROWS, "dose")


def test_dates_work_through_their_parts(tmp_path):
    frame = patients(900, 2).assign(seen=lambda f: pd.Timestamp("1968-12-20") + pd.to_timedelta(f.index * 3, "D"))
    site = SiteUnderTest(tmp_path, frame)
    assert site.describe("score ~ seen").reason is Code.WRONG_KIND
    table = site.first_round(
        "score ~ year(seen) + quarter(seen) + month(seen) + weekday(seen)", method="mr", where="seen >= '1969-06-01'"
    ).representatives
    dates = frame.seen[frame.seen >= "1969-06-01"].dt
    assert table.weight @ table.x[:, 1:] == pytest.approx(
        [dates.year.sum(), dates.quarter.sum(), dates.month.sum(), (dates.day_of_week + 1).sum()]
    )


@pytest.mark.parametrize(
    ("formula", "options", "value", "reason"),
    [
        ("score ~ log(dose)", {}, 0, Code.NOT_FINITE),
        ("score ~ sqrt(dose)", {}, -1, Code.NOT_FINITE),
        ("score ~ I(log(dose) > 0)", {}, -1, Code.NOT_FINITE),
        ("score ~ dose", {}, np.inf, Code.NOT_FINITE),
        ("dose ~ age", {"family": "poisson"}, -1, Code.RESPONSE_RANGE),
    ],
)
def test_a_value_that_no_fit_can_take_is_located_at_the_site_only(tmp_path, capsys, formula, options, value, reason):
    frame = patients(200, 3)
    frame.loc[40, "dose"] = value
    site = SiteUnderTest(tmp_path, frame)
    refusal = site.describe(formula, **options)
    assert (refusal.reason, refusal.detail) == (reason, "")
    assert "data.csv, line 42" in capsys.readouterr().err
    assert site.describe(formula, where="dose > 0 & dose < 99", **options).rows == 199
