"""Tables laid out for people: boxes, padding, headers of several rows, totals and footnotes."""

import gzip
import io
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from smr_client.operator_tools.inspection import inspect_folder
from smr_client.reading import delimited
from smr_client.reading.chunks import LONGEST_LINE
from smr_client.reading.conversion import convert
from smr_client.reading.dataset_file import DatasetSettings
from smr_client.reading.files import locate, read_file
from smr_client.reading.folder import DataFile, list_folder
from smr_common.formula.columns import ColumnKind
from smr_common.refusals import Code, Refusal
from tables import read

RNG = np.random.default_rng(2)
ROWS = 36
TABLE = pd.DataFrame(
    {
        "id": [f"P{n:03}" for n in range(ROWS)],
        "ward": np.repeat(["North wing", "Oncology", "St Mary"], ROWS // 3),
        "seen": pd.Timestamp("2024-01-01 08:30") + pd.to_timedelta(RNG.integers(0, 300, ROWS), "D"),
        "age": RNG.integers(18, 90, ROWS),
        "cost": RNG.uniform(10, 5_000, ROWS).round(2),
        "crp": np.where(np.arange(ROWS) % 7 == 3, np.nan, RNG.uniform(0, 30, ROWS).round(1)),
    }
)
NAMES = list(TABLE)
BODY = [["" if pd.isna(cell) else cell for cell in row] for row in TABLE.astype({"seen": str}).to_numpy().tolist()]


def assert_reads_as_table(folder, names=NAMES):
    expected = TABLE.assign(seen=(TABLE.seen - pd.Timestamp(0)) / pd.Timedelta(days=1))[names]
    assert read(folder, *names).fillna(-1).to_numpy().tolist() == expected.fillna(-1).to_numpy().tolist()


def warnings_of(folder):
    return " ".join(inspect_folder(folder)["files"][0]["warnings"])


def as_csv(rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def save(folder, suffix, rows, merges=()):
    if suffix == "csv":
        (folder / "t.csv").write_text(as_csv(rows))
        return
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append([None if cell == "" else cell for cell in row])
    for cells in merges:
        book.active.merge_cells(cells)
    book.save(folder / "t.xlsx")


def lines(rows, left, between, right, align="<"):
    return "".join(left + between.join(f"{cell!s:{align}20}" for cell in row) + right + "\n" for row in rows)


def rule(left, between, right, dash="-"):
    return lines([[dash * 20] * len(NAMES)], left, between, right)


BOX = rule("+-", "-+-", "-+")
BAR, DASH = "\u2502", "\u2500"
HTML = "<html><table>" + "".join("<tr>" + "".join(f"<td>{cell}</td>" for cell in row) for row in [NAMES, *BODY])
XML_ROWS = "".join(
    "<Row>"
    + "".join(
        f'<Cell ss:Index="{at}"><Data ss:Type="{"String" if isinstance(cell, str) else "Number"}">{cell}</Data></Cell>'
        for at, cell in enumerate(row, 1)
        if cell != ""
    )
    + "</Row>"
    for row in [NAMES, *BODY]
)
TEXTS = {
    "mysql.txt": f"mysql> select a, b from t;\n{BOX}{lines([NAMES], '| ', ' | ', ' |')}{BOX}"
    f"{lines(BODY, '| ', ' | ', ' |')}{BOX}36 rows in set (0.01 sec)\n",
    "psql.txt": lines([NAMES], " ", " | ", "", "^")
    + rule("-", "-+-", "-")
    + lines(BODY, " ", " | ", "")
    + "(36 rows)\n",
    "markdown.txt": lines([NAMES, [":---"] * 6, *BODY], "| ", " | ", " |"),
    "duckdb.txt": rule("\u250c", "\u252c", "\u2510", DASH)
    + lines([NAMES, ["varchar", "varchar", "timestamp", "int32", "double", "double"]], BAR, BAR, BAR, "^")
    + rule("\u251c", "\u253c", "\u2524", DASH)
    + lines(BODY, BAR, BAR, BAR)
    + rule("\u2514", "\u2534", "\u2518", DASH),
    "sqlcmd.txt": lines([NAMES], "", " ", "")
    + rule("", " ", "")
    + lines(BODY, "", " ", "")
    + "\n(36 rows affected)\n\nCompletion time: 2024-05-05T10:00:00\n",
    "sqlplus.txt": "".join(
        "\n" + lines([NAMES], "", " ", "", ">") + rule("", " ", "") + lines(BODY[at : at + 12], "", " ", "", ">")
        for at in (0, 12, 24)
    )
    + "\n36 rows selected.\n",
    "unruled.txt": lines([NAMES, *BODY], "", " ", ""),
    "pandas.txt": TABLE.to_string(),
    "tabs.xls": TABLE.to_csv(sep="\t", index=False),
    "utf16.xls": TABLE.to_csv(sep="\t", index=False).encode("utf-16"),
    "commas.xlsx": TABLE.to_csv(index=False),
    "html.xls": HTML + "</table></html>",
    "xml.xls": f'<?xml version="1.0"?><Workbook><Worksheet><Table>{XML_ROWS}</Table></Worksheet></Workbook>',
    "short rows.csv": as_csv([NAMES, *BODY]).replace(",\n", "\n"),
    "one short row.csv": as_csv([NAMES, *BODY]).replace(",\n", "\n", 1),
    "wide title.csv": "Export, ward, visit, age, cost, all, final\n" + as_csv([NAMES, *BODY]),
    **{
        f"note {number}.csv": as_csv([NAMES, *BODY]) + note
        for number, note in enumerate(
            [
                "Source: registry, 2024\n",
                "* Costs exclude drugs, devices, travel, meals, rent, tax, and tips\n",
                "Extracted on January 5, 2024\nValues are rounded, and some are missing.\n",
                "\nCRP, C-reactive protein; ICU, intensive care unit, any, of, them\n",
            ]
        )
    },
}


@pytest.mark.parametrize("name", TEXTS)
def test_an_export_reads_as_its_table(tmp_path, name):
    content = TEXTS[name]
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    assert_reads_as_table(tmp_path)


def test_a_timestamps_space_does_not_separate(tmp_path):
    names = ["id", "seen", "age", "cost"]
    (tmp_path / "t.txt").write_text(TABLE[names].to_csv(index=False).replace(",", " ") + "\n(36 rows affected)\n")
    assert_reads_as_table(tmp_path, names)


def test_output_that_shows_only_some_rows_is_refused(tmp_path):
    (tmp_path / "t.txt").write_text(TEXTS["mysql.txt"] + "only showing top 36 rows\n")
    with pytest.raises(Refusal, match="unreadable-file"):
        read(tmp_path, "age")


def test_a_row_that_lost_a_field_is_refused_and_fill_accepts_it(tmp_path):
    save(tmp_path, "csv", [NAMES, *BODY[:20], BODY[20][:2] + BODY[20][3:], *BODY[21:]])
    with pytest.raises(Refusal) as caught:
        read(tmp_path, "age")
    assert "line 22: 5 fields" in caught.value.detail
    (tmp_path / "dataset.yaml").write_text("fill: true")
    assert len(read(tmp_path, "age")) == ROWS


@pytest.mark.parametrize("name", ["t.xlsx", "t.xls", "t.csv"])
def test_a_workbook_whose_zip_times_disagree_or_whose_ending_is_wrong(tmp_path, name):
    TABLE.to_excel(saved := io.BytesIO(), index=False)
    content = bytearray(saved.getvalue())
    for member in zipfile.ZipFile(saved).infolist():
        content[member.header_offset + 10] ^= 1
    (tmp_path / name).write_bytes(content)
    assert_reads_as_table(tmp_path)


HEADERS = {
    "units": ([NAMES, ["", "", "", "years", "EUR", "mg/L"]], []),
    "one unit": ([NAMES, ["", "", "", "", "", "(mg/L)"]], []),
    "survey": ([NAMES, ["Your id", "Where?", "When?", "How old?", "Cost", "CRP"], [f"{{Q{n}}}" for n in range(6)]], []),
    "groups": ([["id", "ward", "Visit", "", "Lab", ""], ["", "", *NAMES[2:]]], ["A1:A2", "B1:B2", "C1:D1", "E1:F1"]),
    "one group": ([[*NAMES[:4], "Lab", ""], ["", "", "", "", "cost", "crp"]], ["A1:A2", "E1:F1"]),
    "groups over all": ([["Patient", "", "", "Measures", "", ""], NAMES], ["A1:C1", "D1:F1"]),
    "groups and units": ([[*NAMES[:4], "Lab", ""], ["", "", "", "years", "cost", "crp"]], ["E1:F1"]),
    "three rows": (
        [["id", "Stay", "", "", "", ""], ["", "Visit", "", "", "Lab", ""], ["", *NAMES[1:]]],
        ["A1:A3", "B1:F1", "B2:D2", "E2:F2"],
    ),
}


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize("form", HEADERS)
def test_a_header_of_several_rows(tmp_path, suffix, form):
    save(tmp_path, suffix, [*HEADERS[form][0], *BODY], HEADERS[form][1])
    assert_reads_as_table(tmp_path)


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_names_that_repeat_take_their_groups(tmp_path, suffix):
    header = [["id", "Before", "", "After", ""], ["", "sbp", "dbp", "sbp", "dbp"]]
    save(tmp_path, suffix, header + [[n, 120, 80, 130 + n, 85] for n in range(5)], ["A1:A2", "B1:C1", "D1:E1"])
    assert read(tmp_path, "id", "before_dbp", "after_sbp").iloc[-1].tolist() == [4, 80, 134]


@pytest.mark.parametrize("first", [["P900", "", "", "unknown", "pending", ""], ["", "", "", "<18", "<5", ""]])
def test_a_first_row_with_stray_words_is_not_taken_for_a_header(tmp_path, first):
    save(tmp_path, "csv", [NAMES, first, *BODY])
    with pytest.raises(Refusal) as caught:
        read(tmp_path, "age")
    assert "`data_row`" in caught.value.detail
    (tmp_path / "dataset.yaml").write_text("data_row: 3")
    assert_reads_as_table(tmp_path)


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_a_column_without_a_header_is_reported_and_can_be_named(tmp_path, suffix):
    save(tmp_path, suffix, [[name.replace("cost", "") for name in NAMES], *BODY])
    assert "column 5 has values but no header" in warnings_of(tmp_path)
    (tmp_path / "dataset.yaml").write_text("columns: {cost: {from: column 5}}")
    assert_reads_as_table(tmp_path)


def summary(rows, first, second="", statistic="sum"):
    return [
        first,
        second,
        "",
        *pd.DataFrame(rows, columns=NAMES)[NAMES[3:]].replace("", np.nan).astype(float).agg(statistic).round(2),
    ]


WARDS = [BODY[:12], BODY[12:24], BODY[24:]]
SUMMARIES = {
    "subtotals": [row for ward in WARDS for row in (*ward, summary(ward, "Subtotal"))] + [summary(BODY, "Total")],
    "excel's": [row for ward in WARDS for row in (*ward, summary(ward, "", f"{ward[0][1]} Total"))]
    + [summary(BODY, "", "Grand Total")],
    "beside the group": [row for ward in WARDS for row in (*ward, summary(ward, "Zwischensumme", ward[0][1]))],
    "above each group": [row for ward in WARDS for row in (summary(ward, f"Total for {ward[0][1]}"), *ward)],
    "without labels": [row for ward in WARDS for row in (*ward, summary(ward, ""))],
    "on top": [summary(BODY, "All"), *BODY],
    "with a count": [*BODY, summary(BODY, "Total (n=36)")],
    "of patients": [*BODY, summary(BODY, "Total: 36 patients")],
    "no label": [*BODY, summary(BODY, "")],
    "statistics": [*BODY, *(summary(BODY, name.title(), "", name) for name in ("mean", "std", "min", "max", "count"))],
    "another language": [*BODY, summary(BODY, "Yhteens\u00e4", "kaikki")],
    "all wards": [*BODY, summary(BODY, "", "All wards")],
    "stale": [*BODY[:30], summary(BODY, "Total so far"), *BODY[30:]],
}


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize("form", SUMMARIES)
def test_summary_rows_are_passed_over_with_a_warning(tmp_path, suffix, form):
    save(tmp_path, suffix, [NAMES, *SUMMARIES[form]])
    assert_reads_as_table(tmp_path)
    assert "totals" in warnings_of(tmp_path)


def test_summary_rows_can_be_kept_and_do_not_shift_a_faults_line(tmp_path):
    save(tmp_path, "csv", [NAMES, *SUMMARIES["subtotals"]])
    assert locate(list_folder(tmp_path).files[0], 24) == "t.csv, line 28"
    (tmp_path / "dataset.yaml").write_text("summary_rows: keep")
    assert len(read(tmp_path, "age")) == ROWS + 4


def test_subtotals_are_found_across_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "_CHUNK_BYTES", (2**18, 2**18))
    groups = np.random.default_rng(3).integers(1, 99, (50, 900))
    rows = [[(f"G{n}", value) for value in group] + [(f"G{n} Total", group.sum())] for n, group in enumerate(groups)]
    (tmp_path / "t.csv").write_text("group,v\n" + "".join(map(as_csv, rows)))
    assert read(tmp_path, "v").v.tolist() == groups.ravel().tolist()


@pytest.mark.parametrize("seed", range(25))
def test_levels_that_sound_like_summaries_are_data(tmp_path, seed):
    rng = np.random.default_rng(seed)
    rows = int(rng.choice([20, 60, 400]))
    levels = ["Partial", "Total", "Subtotal", "Total knee", "Average", "N", "ALL"]
    frame = pd.DataFrame({"kind": rng.choice(levels, rows, p=rng.dirichlet([4, *[0.5] * 6]))})
    frame = frame.assign(sex=rng.choice(["f", "m", None], rows, p=[0.48, 0.48, 0.04]), died=rng.integers(0, 2, rows))
    frame = frame.assign(stays=rng.poisson(2, rows), bmi=rng.normal(25, 3, rows).round(1)).iloc[:, : 3 + seed % 3]
    frame.to_csv(tmp_path / "t.csv", index=False)
    assert read(tmp_path, "kind").kind.tolist() == frame.kind.tolist()


@pytest.mark.parametrize(
    "last", ["Average,{age_mean:.0f},{cost_mean:.0f}", "Median,{age_median},{cost_median}", "Total patients,36,"]
)
def test_a_last_row_of_statistics_where_no_cell_is_left_empty(tmp_path, last):
    known = {f"{name}_{how}": TABLE[name].agg(how) for name in ("age", "cost") for how in ("mean", "median")}
    (tmp_path / "t.csv").write_text(TABLE[["ward", "age", "cost"]].to_csv(index=False) + last.format(**known))
    assert_reads_as_table(tmp_path, ["ward", "age", "cost"])


def test_an_identifier_that_sounds_like_a_summary_is_data(tmp_path):
    frame = TABLE.assign(id=[f"{state}-{n}" for state in ("SC", "SD", "N", "TN") for n in range(9)])
    frame.to_csv(tmp_path / "t.csv", index=False)
    assert read(tmp_path, "id").id.tolist() == frame.id.tolist()


def test_one_column_of_phrases_is_not_split_at_its_spaces(tmp_path):
    answers = ["Did not try", "Do not know", "Did try", "Did not try"] * 5
    (tmp_path / "t.csv").write_text("\n".join(["answer", *answers]))
    assert read(tmp_path, "answer").answer.tolist() == answers


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("x,g\n,\n1,a\nNA,NA\n\n2,b\n,c\n", [None, 1, None, 2, None]),
        ("x,g\n1,a\n2,b\nTotal,\nSource: us, 2024, all\n\n(2 rows)\n", [1, 2, None, None]),
        ("g,x\na,1\nb,2\nc,3\nTotal,6\nd\n", [1, 2, 3, 6, None]),
        ("x\n1\n\n2\nNA\n", [1, None, 2, None]),
    ],
)
def test_row_for_row_keeps_every_row(tmp_path, content, expected):
    (tmp_path / "t.csv").write_text(content)
    file = DataFile.at(tmp_path / "t.csv", "t.csv", DatasetSettings()).row_for_row({"x": ColumnKind.NUMBER})
    report, (batch,) = read_file(file, lambda batch: batch)
    place = [column.name for column in report.columns].index("x")
    values = convert(batch.column(place), report.columns[place], ColumnKind.NUMBER).data
    assert [None if np.isnan(value) else value for value in values] == expected


@pytest.mark.parametrize("rows_before", [0, 50_000])
def test_an_endless_line_is_refused_without_being_held(tmp_path, rows_before):
    piece = gzip.compress(b"7" * 2**23)
    (tmp_path / "t.csv.gz").write_bytes(gzip.compress(b"a,b\n" + b"1,2\n" * rows_before) + piece * 128)
    tracemalloc.start()
    with pytest.raises(Refusal) as caught:
        read(tmp_path, "a")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert caught.value.reason is Code.UNREADABLE_FILE
    assert "a line of over 8 MiB" in caught.value.detail
    assert peak < 8 * LONGEST_LINE
