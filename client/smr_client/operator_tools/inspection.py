"""`smr-client inspect`: how each file is read."""

import filecmp
from itertools import combinations
from pathlib import Path
from typing import Any

from smr_client.reading.catalogue import SiteCatalogue
from smr_client.reading.files import read_file
from smr_client.reading.folder import list_folder
from smr_client.reading.reports import ColumnReport
from smr_common.formula.columns import Kind
from smr_common.refusals import Refusal
from smr_common.runtime.display import printable, table

_SHOWN_LEVELS = 6


def inspect_folder(data: Path) -> dict[str, Any]:
    folder = list_folder(data)
    reports = [read_file(file, len)[0] for file in folder.files]
    for (one, _), (other, report) in combinations(zip(folder.files, reports, strict=True), 2):
        if report.rows and one.stamp[:1] == other.stamp[:1] and filecmp.cmp(one.path, other.path, shallow=False):
            report.warnings.append(f"a copy of {one.name}, so its rows count twice")
    faults = [r.problem.refusal() for r in reports if r.problem]
    faults += [c.problem.refusal(c.name) for r in reports for c in r.columns if c.problem]
    try:
        catalogue = SiteCatalogue(folder, [report for report in reports if not report.problem])
    except Refusal as refusal:
        faults = faults or [refusal]
    else:
        for name in catalogue.names():
            try:
                catalogue.column(name)
            except Refusal as refusal:
                faults.append(refusal)
    problems = {fault.detail: {"code": fault.code, "column": fault.column, "detail": fault.detail} for fault in faults}
    files = [
        {
            "name": report.name,
            "format": report.format,
            "rows": report.rows,
            "columns": [
                {"name": c.name, "kind": c.kind, "missing": c.missing, "levels": _levels(c)[: _SHOWN_LEVELS + 1]}
                | ({"declared_order": True} if c.order else {})
                | ({"decimal": c.decimal} if c.kind is Kind.NUMBER else {})
                for c in report.columns
            ],
            "warnings": report.warnings,
        }
        for report in reports
        if not report.problem
    ]
    return {"files": files, "passed_over": folder.passed_over, "problems": list(problems.values())}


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
    total = sum(file["rows"] for file in inspection["files"])
    parts.append(f"{len(inspection['files'])} file(s), {total:,} rows, {len(inspection['problems'])} problem(s).")
    return "\n\n".join(filter(None, parts))


def _note(column: dict[str, Any]) -> str:
    levels = [level[:24] for level in column["levels"]]
    shown = ", ".join(levels[:_SHOWN_LEVELS] + ["..."] * (len(levels) > _SHOWN_LEVELS))
    if shown and column.get("declared_order"):
        return f"{shown} (declared order)"
    return "decimal comma" if column.get("decimal") == "," else shown
