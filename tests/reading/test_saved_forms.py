"""One table, saved in the ways that programs and people save it, always reads as the same values."""

import csv
import gzip
import re
import unicodedata
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyreadstat
import pytest

from smr_client.operator_tools.inspection import inspect_folder
from smr_client.reading import delimited
from smr_common.refusals import Refusal
from tables import read

RNG = np.random.default_rng(1)
ROWS = 60
TABLE = pd.DataFrame(
    {
        "birth_date": pd.Timestamp("1990-01-01") + pd.to_timedelta(RNG.integers(0, 9_000, ROWS), "D"),
        "age": RNG.integers(18, 90, ROWS),
        "income": RNG.uniform(-3_000, 90_000, ROWS).round(2),
        "city": RNG.choice(["Zürich", "Genève", "Biel, BE", None], ROWS),
        "code": RNG.choice(["01", "007", "10"], ROWS),
        "smoker": RNG.random(ROWS) < 0.4,
        "dose": np.where(np.arange(ROWS) % 11 == 3, np.nan, RNG.normal(size=ROWS).round(3)),
    }
)
TEXT = TABLE.to_csv(index=False)
HEADER, BODY = TEXT.split("\n", 1)


def assert_reads_as_table(folder, skip=()):
    expected = TABLE.assign(birth_date=(TABLE.birth_date - pd.Timestamp(0)).dt.days).drop(columns=list(skip))
    found = read(folder, *expected.columns)
    for name in expected:
        assert [None if pd.isna(v) else v for v in found[name]] == [
            None if pd.isna(v) else v for v in expected[name]
        ], name


def saved(**options):
    return TABLE.to_csv(**{"index": False} | options)


def money(group, mark):
    return TABLE.assign(income=[f"{v:,.2f}".translate({44: group, 46: mark}) for v in TABLE.income])


TEXTS = {
    "plain": TEXT,
    "BOM": TEXT.encode("utf-8-sig"),
    "UTF-16": saved(sep="\t").encode("utf-16"),
    "UTF-16 without a mark": TEXT.encode("utf-16-be"),
    "cp1252": TEXT.encode("cp1252"),
    "mixed encodings": TEXT[:900].encode() + TEXT[900:].encode("cp1252"),
    "decomposed accents": unicodedata.normalize("NFD", TEXT),
    "semicolons": saved(sep=";"),
    "bars": saved(sep="|"),
    "spaces": saved(sep=" ", na_rep="NA"),
    "sep line": "sep=;\r\n" + saved(sep=";"),
    "decimal comma": saved(sep=";", decimal=","),
    "quoted decimal comma": saved(decimal=","),
    "thousands commas": money(",", ".").to_csv(index=False),
    "thousands points": money(".", ",").to_csv(index=False, sep=";", decimal=","),
    "thousands spaces": money("\u202f", ",").to_csv(index=False, sep=";", decimal=","),
    "thousands apostrophes": money("'", ".").to_csv(index=False),
    "typeset minus": re.sub(r",-", ",\u2212", TEXT),
    "minus in brackets": re.sub(r",-([0-9.]+)", r",(\1)", TEXT),
    "minus behind": re.sub(r",-([0-9.]+)", r",\1-", TEXT),
    "wide digits": TABLE.assign(
        age=TABLE.age.astype(str).str.translate({48 + n: 0xFF10 + n for n in range(10)})
    ).to_csv(index=False),
    "empty units row": f"{HEADER}\n,-,-,,,,-\n{BODY}",
    "all quoted": saved(quoting=csv.QUOTE_ALL),
    "space after commas": saved(sep="|", quoting=csv.QUOTE_NONNUMERIC).replace("|", ", "),
    "padded cells": saved(sep="|").replace("|", " | "),
    "CRLF": saved(lineterminator="\r\n"),
    "CR": saved(lineterminator="\r"),
    "no last line end": TEXT.rstrip(),
    "title rows": "Clinic export, final\nMade on:,2024-01-31\n\n" + TEXT,
    "padded title": "Clinic export,,,,,,\n,,,,,,\n" + TEXT,
    "comments": "# made by us\n" + TEXT + "# the end\n",
    "blank rows": "\n" + TEXT.replace("\n", "\n\n", 9).replace("\n\n", "\n,,,,,,\n  \n", 2) + "\n,,,,,,\n",
    "footer": TEXT + "\n(60 rows affected)\n\x1a",
    "total row": TEXT + f"Total,{TABLE.age.sum()},{TABLE.income.sum():.2f},,,,\n",
    "repeated header": TEXT.replace("\n", f"\n{HEADER}\n", 3),
    "unnamed index": saved(index=True),
    "R's row names": saved(index=True, index_label=False),
    "separator after each row": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "separator after every line": TEXT.replace("\n", ",\n"),
    "header case and spacing": " Birth Date ,AGE,Income ,City,CODE,Smoker,Dose\n" + BODY,
    "column order": TABLE[TABLE.columns[::-1]].to_csv(index=False),
    **{f"missing as {word}": saved(na_rep=word) for word in ("NA", "n/a", "NULL", "None", ".", "-", "?", "#N/A", " ")},
    "TRUE": TEXT.replace("True", "TRUE").replace("False", "false"),
    "T": TEXT.replace("True", "T").replace("False", "F"),
    "WAHR": TEXT.replace("True", "WAHR").replace("False", "FALSCH"),
    **{
        form: saved(date_format=form)
        for form in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%Y", "%Y-%m-%dT00:00:00+05:00")
    },
    "gzip": gzip.compress(TEXT.encode()),
    "zstd": pa.compress(TEXT.encode("utf-16"), "zstd", asbytes=True),
}


@pytest.mark.parametrize("form", TEXTS)
def test_a_text_file_reads_the_same_however_it_is_saved(tmp_path, form):
    content = TEXTS[form]
    name = {"gzip": "t.csv.gz", "zstd": "t.csv.zst"}.get(form, "t.csv")
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    assert_reads_as_table(tmp_path)


def test_files_at_one_site_may_differ(tmp_path):
    TABLE[:20].rename(columns=str.upper).to_csv(tmp_path / "a.csv", sep=";", decimal=",", encoding="cp1252")
    TABLE[20:40].assign(smoker=lambda f: f.smoker.map({True: "yes", False: "no"})).to_excel(
        tmp_path / "b.xlsx", index=False
    )
    (tmp_path / "c").mkdir()
    TABLE[40:].to_parquet(tmp_path / "c" / "part.parquet")
    (tmp_path / "d.csv").write_text(HEADER)
    (tmp_path / "e.csv").touch()
    assert_reads_as_table(tmp_path)


@pytest.mark.parametrize("compression", ["uncompressed", "zstd"])
def test_feather(tmp_path, compression):
    pyarrow.feather.write_feather(TABLE.astype({"city": "category"}), tmp_path / "t.feather", compression, chunksize=7)
    assert_reads_as_table(tmp_path)


def test_hive_folders_become_columns(tmp_path):
    TABLE.reset_index().to_parquet(tmp_path, partition_cols=["city", "smoker"])
    (tmp_path / "_SUCCESS").touch()
    found = read(tmp_path, "index", "city", "smoker").sort_values("index")
    assert found.city.fillna("").tolist() == TABLE.city.fillna("").tolist()
    assert found.smoker.tolist() == TABLE.smoker.tolist()


def workbook(folder, change):
    TABLE.to_excel(folder / "t.xlsx", index=False, startrow=2, startcol=1)
    book = openpyxl.load_workbook(folder / "t.xlsx")
    change(book, book.active)
    book.save(folder / "t.xlsx")


def decorate(book, sheet):
    sheet["B1"] = "Clinic export"
    sheet.merge_cells("B1:E1")
    sheet["C4"], sheet["D5"] = str(sheet["C4"].value), f" {sheet['D5'].value:,} "
    sheet.append([None, "Total", int(TABLE.age.sum())])
    book.create_sheet("About", 0).append(["Exported by the registry"])


def test_a_workbook_with_a_title_a_total_a_cover_and_numbers_as_text(tmp_path):
    workbook(tmp_path, decorate)
    assert_reads_as_table(tmp_path)


def test_two_sheets_of_data_are_not_guessed_between(tmp_path):
    workbook(tmp_path, lambda book, sheet: book.copy_worksheet(sheet))
    with pytest.raises(Refusal, match="ambiguous-table"):
        read(tmp_path, "age")
    (tmp_path / "dataset.yaml").write_text("sheet: Sheet1")
    assert_reads_as_table(tmp_path)


@pytest.mark.parametrize(("suffix", "writer"), [("sav", "write_sav"), ("dta", "write_dta"), ("xpt", "write_xport")])
def test_sas_stata_and_spss(tmp_path, suffix, writer):
    getattr(pyreadstat, writer)(TABLE.astype({"smoker": int}).fillna({"city": ""}), str(tmp_path / f"t.{suffix}"))
    assert_reads_as_table(tmp_path)


def test_value_labels_and_missing_codes_of_spss_and_stata(tmp_path):
    labels = {"sex": {1: "male", 2: "female"}, "pain": {0: "none at all"}}
    frame = pd.DataFrame({"sex": [1, 2, 9, 1], "pain": [0, 3, -99, 7]})
    missing = {"sex": [9], "pain": [{"lo": -99, "hi": -1}]}
    pyreadstat.write_sav(frame, str(tmp_path / "a.sav"), variable_value_labels=labels, missing_ranges=missing)
    tagged = frame.astype(object).replace({9: "a", -99: "b"})
    pyreadstat.write_dta(
        tagged, str(tmp_path / "b.dta"), variable_value_labels=labels, missing_user_values={"sex": ["a"], "pain": ["b"]}
    )
    found = read(tmp_path, "sex", "pain")
    assert found.sex.tolist() == ["male", "female", None, "male"] * 2
    assert found.pain.fillna(-1).tolist() == [0, 3, -1, 7] * 2
    assert "only some have labels" in inspect_folder(tmp_path)["files"][0]["warnings"][0]


def test_other_files_are_passed_over_and_listed(tmp_path):
    (tmp_path / "t.csv").write_text(TEXT)
    others = ["README.txt", "~$t.xlsx", ".~lock.t.csv#", ".hidden.csv", "plan.pdf", "link.csv"]
    for name in others[:-1]:
        (tmp_path / name).write_text("a,b\n1,2\n")
    (tmp_path / "link.csv").symlink_to("t.csv")
    inspection = inspect_folder(tmp_path)
    assert sorted(inspection["passed_over"]) == sorted(others)
    assert [(file["name"], file["rows"]) for file in inspection["files"]] == [("t.csv", ROWS)]
    (tmp_path / "u.csv").write_text(TEXT)
    assert inspect_folder(tmp_path)["files"][1]["warnings"] == ["a copy of t.csv, so its rows count twice"]


@pytest.mark.parametrize("late", ["007", " 007", "0x1F", "12345678901234567891", "9007199254740993"])
def test_a_late_code_among_integers_is_not_parsed_as_one(tmp_path, late):
    (tmp_path / "t.csv").write_text("a,b\n" + "".join(f"{n},{n % 2 + 8}\n" for n in range(900)) + f"5,{late}\n" * 3)
    assert read(tmp_path, "a", "b").b.tolist()[-4:] == ["9", *[late.strip()] * 3]


@pytest.mark.parametrize("late", [2**31 - 1, 2**31, -(2**31) - 1, 2**32 + 5, 10**14])
def test_a_late_large_integer_keeps_its_value(tmp_path, late):
    (tmp_path / "t.csv").write_text("a,b\n" + "".join(f"{n},{n % 2 + 8}\n" for n in range(900)) + f"5,{late}\n")
    assert read(tmp_path, "a", "b").b.tolist()[-2:] == [9, late]


def test_chunks_never_cut_a_quoted_line_end_and_types_come_from_all_of_them(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "_CHUNK_BYTES", (2**18, 2**18))
    rows = 40_000
    frame = pd.DataFrame(
        {"x": np.arange(rows) + 0.5, "late": "1", "code": "7", "note": ['two\nlines, "quoted"', "one"] * (rows // 2)}
    )
    frame = frame.astype({"x": object}).assign(empty=None)
    frame.loc[rows - 9, ["late", "code", "empty", "x"]] = ["1.25", "08", "word", "-"]
    frame.to_csv(tmp_path / "t.csv", index=False)
    found = read(tmp_path, "x", "late", "code", "note", "empty")
    assert (found.x.isna().sum(), found.x.iloc[-1], found.late.sum()) == (1, rows - 0.5, rows + 0.25)
    assert found.code.value_counts().to_dict() == {"7": rows - 1, "08": 1}
    assert found.note.value_counts().tolist() == [rows // 2] * 2
    assert found["empty"].dropna().tolist() == ["word"]


@pytest.mark.filterwarnings("error::DeprecationWarning")
def test_an_opendocument_sheet_whose_merged_cells_calamine_cannot_tell(tmp_path):
    cell = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    rows = "".join(
        f"<table:table-row>{cell.format(a)}{cell.format(b)}</table:table-row>" for a, b in ("nv", "1a", "2b")
    )
    with zipfile.ZipFile(tmp_path / "t.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        book.writestr(
            "content.xml", f'<office:document><table:table table:name="S">{rows}</table:table></office:document>'
        )
    assert read(tmp_path, "n", "v").to_numpy().tolist() == [[1, "a"], [2, "b"]]
