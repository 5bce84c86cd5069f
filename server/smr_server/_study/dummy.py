"""Write a plan's dummy rows as one folder a site."""

import csv
import io
import shutil
from collections.abc import Callable
from datetime import date, timedelta
from math import isnan
from pathlib import Path
from typing import Any

import yaml

from smr_common.errors import SmrError
from smr_common.formula.labels import MISSING_WORDS, is_number_label, number_label
from smr_common.identity.pools import LEAST_MEMBERS
from smr_common.protocol.job import require
from smr_common.runtime.display import spreadsheet_text
from smr_common.runtime.files import write_file
from smr_common.study.plan import PlanVariable, StudyPlan, VariableKind
from smr_server._study import ROWS, SITES
from smr_server._study.rows import DummyRows, Table

MARKER = "README-dummy.txt"  # A site passes over it as a document.
_LEAST_ROWS, _MOST_ROWS, _MOST_SITES, _MOST_CELLS = 20, 1_000_000, 100, 20_000_000


def write_dummy(
    plan: StudyPlan, out: Path, warn: Callable[[str], None], rows: int = ROWS, sites: int = SITES, seed: int = 0
) -> list[Path]:
    """Return the sites' folders. `out` must be new or empty, and nothing is left in it after a failure."""
    require(plan.variables, "The plan has no `variables`, so there are no rows to make. Add its dictionary.")
    most = min(_MOST_ROWS, _MOST_CELLS // len(plan.variables))
    require(_LEAST_ROWS <= rows <= most, f"--rows must be from {_LEAST_ROWS} to {most:,} for this plan.")
    least = LEAST_MEMBERS if plan.pool else 1
    require(least <= sites <= _MOST_SITES, f"--sites must be from {least} to {_MOST_SITES} for this plan.")
    require(seed >= 0, "--seed must be 0 or more.")
    maker = DummyRows(plan)
    folders: list[Path] = []
    try:
        if out.exists() and (not out.is_dir() or any(out.iterdir())):
            raise SmrError("file", f"{out} is not an empty folder, so nothing was written. Give --out a new one.")
        for number in range(sites):
            (folder := out / f"dummy{number + 1}").mkdir(parents=True)
            folders.append(folder)
            write_file(folder / MARKER, f"Dummy rows for the study {plan.name}, seed {seed}. They describe nobody.\n")
            write_file(folder / "dataset.yaml", _dataset_file(plan, maker.variables))
            write_file(folder / "dummy.csv", _csv(maker.site(number, rows, seed)))
    except BaseException as error:
        for folder in folders:
            shutil.rmtree(folder, ignore_errors=True)
        if isinstance(error, OSError):
            raise SmrError("file", f"Cannot write in {out}: {error.strerror}. Choose another --out.") from None
        raise
    for warning in maker.warnings:
        warn(warning)
    return folders


def _cell(level: str) -> str:
    return level if is_number_label(level) else spreadsheet_text(level)


def _dataset_file(plan: StudyPlan, variables: dict[str, PlanVariable]) -> str:
    """Leave the reader nothing to guess, and undo what keeps a spreadsheet from running a name or a level."""
    columns: dict[str, dict[str, Any]] = {}
    for name, variable in variables.items():
        is_text = not all(map(is_number_label, variable.levels))
        own = {
            "from": spreadsheet_text(name) * (spreadsheet_text(name) != name),
            "kind": "text" * is_text,
            "case": "keep" * (len({level.casefold() for level in variable.levels}) < len(variable.levels)),
            "not_missing": [level for level in variable.levels if level in MISSING_WORDS],
            "codes": {_cell(level): level for level in variable.levels if _cell(level) != level},
        }
        if settings := {key: value for key, value in own.items() if value}:
            columns[name] = settings
    keys = {"version": 1, "unit": plan.unit, "separator": ",", "decimal": ".", "header_row": 1, "columns": columns}
    return yaml.safe_dump({key: value for key, value in keys.items() if value}, sort_keys=False, allow_unicode=True)


def _speller(variable: PlanVariable) -> Callable[[float], str]:
    match variable.kind:
        case VariableKind.FACTOR:
            cells = [*map(_cell, variable.levels)]
            return lambda place: cells[int(place)]
        case VariableKind.BOOLEAN:
            return lambda truth: "TRUE" if truth else "FALSE"
        case VariableKind.DATE:
            return lambda days: (date(1970, 1, 1) + timedelta(days)).isoformat()
    return number_label


def _csv(table: Table) -> str:
    spellers = [_speller(table.variables[name]) for name in table.columns]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(spreadsheet_text, table.columns))
    for row in zip(*table.columns.values(), strict=True):
        writer.writerow("" if isnan(value) else spelt(float(value)) for spelt, value in zip(spellers, row, strict=True))
    return text.getvalue()
