"""`smr-client inspect`: how each file is read."""

import filecmp
from collections.abc import Iterator
from dataclasses import asdict, replace
from itertools import combinations
from pathlib import Path
from typing import Any

from smr_client.database.query import Query
from smr_client.operator_tools.database_tools import SnapshotState, database_warnings, rows_now
from smr_client.operator_tools.idle_settings import idle_settings
from smr_client.operator_tools.shared_rows import shared_rows
from smr_client.reading.catalogue import SiteCatalogue
from smr_client.reading.files import read_file
from smr_client.reading.folder import DataFile, Folder, list_folder
from smr_client.reading.reports import ColumnReport, FileReport
from smr_client.reading.scaling import Scaling
from smr_common.formula.columns import ColumnKind, column_key
from smr_common.limits import LIMITS
from smr_common.refusals import Refusal
from smr_common.runtime.display import printable, table
from smr_common.runtime.documents import to_json

_SHOWN_LEVELS = 6


def inspect_folder(data: Path, cache: Path | None = None) -> dict[str, Any]:
    """A database is asked now, and its rows are compared with the snapshot in the site's `cache`."""
    folder = list_folder(data)
    if not folder.settings.database:
        return _inspection(folder)
    query, file = Query(folder.settings.database, data.resolve()), None
    try:
        with rows_now(query, cache) as file:
            found = _inspection(replace(folder, files=(file,)))
    except Refusal as refusal:
        found = {"files": [], "passed_over": folder.passed_over, "problems": [_problem(refusal)], "warnings": []}
    found["warnings"] += database_warnings(query)
    return found | {"snapshot": to_json(SnapshotState.of(query, cache, file))}


def _problem(fault: Refusal) -> dict[str, str]:
    return {"code": fault.code, "column": fault.column, "detail": fault.detail}


def _inspection(folder: Folder) -> dict[str, Any]:
    reports = [read_file(file, len)[0] for file in folder.files]
    warnings = [*_repeats(list(zip(folder.files, reports, strict=True)))]
    if not any(report.problem for report in reports):
        warnings += idle_settings(folder.settings, reports)
    warnings += _scaled_alike(reports)
    faults = [r.problem.refusal() for r in reports if r.problem]
    for column in (column for report in reports for column in report.columns):
        if column.placeholder and column.only_open_ends:
            warnings.append(f"{column.placeholder.detail} Until then, a job may only compare the column's dates")
        elif problem := column.problem or column.placeholder:
            faults.append(problem.refusal(column.name))
    try:
        catalogue = SiteCatalogue(folder, [report for report in reports if not report.problem])
    except Refusal as refusal:
        faults = faults or [refusal]
    else:
        if len(names := catalogue.names()) > LIMITS.columns:
            warnings.append(f"`smr-server columns` lists at most {LIMITS.columns:,} columns; set `allowed_columns`")
        for name in names:
            try:
                catalogue.column(name)
            except Refusal as refusal:
                faults.append(refusal)
    problems = {fault.detail: _problem(fault) for fault in faults}
    files = [
        {
            "name": report.name,
            "format": report.format,
            "rows": report.rows,
            "columns": [
                {"name": c.name, "kind": c.kind, "missing": c.missing, "levels": _levels(c)[: _SHOWN_LEVELS + 1]}
                | ({"declared_order": True} if c.order else {})
                | ({"decimal": c.decimal} if c.kind is ColumnKind.NUMBER else {})
                | (asdict(c.scaling) if c.scaling else {})
                for c in report.columns
            ],
            "warnings": report.warnings,
        }
        for report in reports
        if not report.problem
    ]
    return {"files": files, "passed_over": folder.passed_over, "problems": [*problems.values()], "warnings": warnings}


def _repeats(files: list[tuple[DataFile, FileReport]]) -> Iterator[str]:
    """Note in its report each file whose rows count twice, and yield the same for the whole folder."""
    copies = set()
    for (one, _), (other, report) in combinations(files, 2):
        if report.rows and one.stamp[:1] == other.stamp[:1] and filecmp.cmp(one.path, other.path, shallow=False):
            report.warnings.append(f"a copy of {one.name}, so its rows count twice")
            copies.add(other.name)
            yield f"{other.name} is {report.warnings[-1]}"
    for report, warning in shared_rows([pair for pair in files if pair[0].name not in copies]):
        report.warnings.append(warning)
        yield warning


def _scaled_alike(reports: list[FileReport]) -> Iterator[str]:
    """Files that name a column differently may well measure it differently."""
    headers: dict[str, dict[str, str]] = {}
    for column in (column for report in reports for column in report.columns if column.scaling):
        headers.setdefault(column.name, {})[column_key(column.header)] = f"`{column.header}`"
    for name, own in headers.items():
        if len(own) > 1:
            yield f"`{name}` has one scale for {' and '.join(own.values())}; check that they are in the same unit"


def differences_with_noise(data: Path) -> Iterator[str]:
    """Say where a job with noise, which guesses nothing from the rows, reads a file otherwise than `inspect`."""
    folder = list_folder(data)
    for file, alone in zip(folder.files, folder.read_as(cell_by_cell=True).files, strict=True):
        guessed, plain = read_file(file, len)[0], read_file(alone, len)[0]
        if plain.problem:
            yield plain.problem.detail
        elif [column.name for column in guessed.columns] != [column.name for column in plain.columns]:
            advice = "Set `header_row`, `data_row` and `separator` in dataset.yaml."
            yield f"Jobs with noise find other columns in {file.name}. {advice}"
        elif guessed.rows != plain.rows:
            counts = f"{plain.rows:,} rows in {file.name}, not {guessed.rows:,}"
            yield f"Jobs with noise read {counts}. Remove its notes and totals, or set `data_row` in dataset.yaml."


def _levels(column: ColumnReport) -> list[str]:
    declared = [level for level in column.order if level in column.labels]
    return declared + sorted(column.labels.keys() - set(declared))


def render_inspection(inspection: dict[str, Any]) -> str:
    parts = []
    for file in inspection["files"]:
        rows = [
            ("  Column", "Kind", "Missing", ""),
            *((f"  {c['name']}", c["kind"], f"{c['missing']:,}", _note(c)) for c in file["columns"]),
        ]
        lines = [printable(f"{file['name']}: {file['format']}, {file['rows']:,} rows")]
        lines += [table(rows, "<<>")] * bool(file["columns"])
        parts.append("\n".join(lines + [printable(f"  Warning: {warning}") for warning in file["warnings"]]))
    parts.append("\n".join(printable(f"Passed over {name}: {why}") for name, why in inspection["passed_over"].items()))
    parts.append("\n".join(printable(f"Problem [{p['code']}] {p['detail']}") for p in inspection["problems"]))
    shown = tuple(warning for file in inspection["files"] for warning in file["warnings"])
    parts.append(
        "\n".join(printable(f"Warning: {text}") for text in inspection["warnings"] if not text.endswith(shown))
    )
    if snapshot := inspection.get("snapshot"):
        parts.append(f"{SnapshotState(**snapshot).text()}.")
    parts.append(f"{totals_of(inspection)}, {len(inspection['problems'])} problem(s).")
    return "\n\n".join(filter(None, parts))


def totals_of(inspection: dict[str, Any]) -> str:
    source = "1 query" if "snapshot" in inspection else f"{len(inspection['files'])} file(s)"
    return f"{source}, {sum(file['rows'] for file in inspection['files']):,} rows"


def _note(column: dict[str, Any]) -> str:
    levels = [level[:24] for level in column["levels"]]
    shown = ", ".join(levels[:_SHOWN_LEVELS] + ["..."] * (len(levels) > _SHOWN_LEVELS))
    if shown and column.get("declared_order"):
        return f"{shown} (declared order)"
    notes = ["decimal comma" if column.get("decimal") == "," else shown]
    if "scale" in column:
        notes.append(f"scaled ({Scaling(column['scale'], column['offset'])})")
    return ", ".join(filter(None, notes))
