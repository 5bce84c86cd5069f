"""Read one file of any format into raw batches and a report."""

import csv
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import PurePosixPath
from typing import TypeVar
from urllib.parse import unquote

import pyarrow as pa

from smr_client.executors import map_in_threads
from smr_client.reading.columnar import open_arrow, open_parquet
from smr_client.reading.delimited import open_delimited
from smr_client.reading.evidence import Evidence, gather
from smr_client.reading.folder import DataFile
from smr_client.reading.raw_columns import raw_column
from smr_client.reading.reports import FileReport, Problem
from smr_client.reading.source import BATCH_ROWS, Source
from smr_client.reading.statistics_files import open_statistics
from smr_client.reading.verdicts import SeenColumn, decide
from smr_client.reading.workbooks import open_workbook
from smr_common.formula.columns import matching_columns
from smr_common.refusals import Code, Refusal

Kept = TypeVar("Kept")
_OPENERS = {
    "text": open_delimited,
    "parquet": open_parquet,
    "arrow": open_arrow,
    "workbook": open_workbook,
    "statistics": open_statistics,
}


def read_file(
    file: DataFile, keep: Callable[[pa.RecordBatch], Kept], progress: Callable[[float], object] = lambda share: None
) -> tuple[FileReport, list[Kept]]:
    """Pass each raw batch to `keep`, from several threads, and return the report with its results in order.

    A fault in the file goes into the report. A refusal from `keep`, or a file that changes, is raised.
    """
    try:
        result = _read(file, keep, progress)
    except Refusal as refusal:
        if refusal.reason is Code.DISK_FULL:
            raise
        result = FileReport(name=file.name, problem=Problem(code=refusal.reason, detail=refusal.detail)), []
    file.require_unchanged()
    return result


def locate(file: DataFile, row: int) -> str:
    """Return where a row is, in the words of the file's format."""
    with _as_refusal(file):
        return f"{file.name}, {_OPENERS[file.format](file).locate(row)}"


@contextmanager
def _as_refusal(file: DataFile) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, csv.Error, pa.ArrowException) as error:
        advice = "Export it again, or list it under `ignore` in dataset.yaml."
        raise Refusal(Code.UNREADABLE_FILE, detail=f"{file.name}: {str(error).rstrip('.')}. {advice}") from None


def _read(
    file: DataFile, keep: Callable[[pa.RecordBatch], Kept], progress: Callable[[float], object]
) -> tuple[FileReport, list[Kept]]:
    with _as_refusal(file):
        if file.format not in _OPENERS or not file.stamp:
            raise ValueError("this format cannot be read" if file.stamp else "the file is gone")
        source = _OPENERS[file.format](file)
        constants = _hive_columns(file, source)
        headers = [*source.headers, *constants]
        columns = {
            place: SeenColumn(*file.settings.for_header(header), Evidence())
            for place, header in enumerate(headers)
            if header
        }
        rows, kept = 0, []
        work = partial(_digest, columns, list(constants.values()), keep)
        for count, evidence, results in map_in_threads(work, source.batches):
            for column, found in zip(columns.values(), evidence, strict=True):
                column.evidence.add(found, rows)
            rows += count
            kept += results
            progress(rows / source.total_rows if source.total_rows else source.share_read())
        reports = decide(file, source, list(columns.values()))
    warnings = list(dict.fromkeys(source.warnings))
    return FileReport(name=file.name, format=source.format, rows=rows, columns=reports, warnings=warnings), kept


def _hive_columns(file: DataFile, source: Source) -> dict[str, str]:
    """Folders such as `year=2020` hold a column that the files under them leave out."""
    found = {}
    for folder in PurePosixPath(file.name).parent.parts:
        name, equals, value = map(unquote, folder.partition("="))
        if name and equals and not matching_columns(name, source.headers):
            found[name] = "" if value == "__HIVE_DEFAULT_PARTITION__" else value
    return found


def _digest(
    columns: dict[int, SeenColumn],
    constants: list[str],
    keep: Callable[[pa.RecordBatch], Kept],
    parse: Callable[[], pa.Table],
) -> tuple[int, list[Evidence], list[Kept]]:
    table = parse()
    rows = len(table)
    if not rows:
        return 0, [Evidence() for _ in columns], []
    given = [*table.columns, *(pa.chunked_array([pa.repeat(value, rows)]) for value in constants)]
    arrays, evidence = [], []
    for place, column in columns.items():
        raw = raw_column(given[place], column.settings)
        array, found = (pa.nulls(rows), Evidence(unsupported=True)) if raw is None else gather(raw, column.settings)
        arrays.append(array)
        evidence.append(found)
    batch = pa.record_batch(arrays, names=[str(place) for place in range(len(arrays))])
    step = -(-rows // -(-rows // (2 * BATCH_ROWS)))
    return rows, evidence, [keep(batch.slice(start, step)) for start in range(0, rows, step)]
